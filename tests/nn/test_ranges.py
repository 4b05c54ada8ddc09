"""Values at the very ends of a parameter's range can be assigned, are stored, and go on training."""

import copy
import math

import pytest
import torch
from torch.testing import assert_close

from ldmtorch import ARHMM, LDM, CriticallyDampedLDM, ops


def cycle(period, radius):
    return torch.tensor([2 * radius * math.cos(2 * math.pi / period), -(radius**2)], dtype=torch.float64)


TIED = {"tied": ["coefficients"]}
STARTS = [
    (LDM, {"order": 1, **TIED}, "coefficients", 1.0, 0.5),
    (LDM, {"order": 1}, "coefficients", 0.9995, 0.5),
    (LDM, {"order": 1, "transition": "full", **TIED}, "coefficients", 0.999, 0.5),
    (LDM, TIED, "coefficients", torch.tensor([2.0, -1.0]), torch.tensor([0.5, 0.2])),
    (ARHMM, {"order": 1, **TIED}, "coefficients", -1.0, 0.5),
    (ARHMM, {"order": 2}, "coefficients", cycle(365, 0.999), torch.tensor([0.5, 0.2])),
    (CriticallyDampedLDM, {}, "phi", 0.0, 0.5),
    (CriticallyDampedLDM, {"tied": ["phi"]}, "phi", 0.9995, 0.5),
    (ARHMM, {"order": 0}, "variance", math.exp(16), math.exp(13)),
]


@pytest.mark.parametrize(("kind", "options", "name", "start", "truth"), STARTS)
def test_training_moves_on_from_the_end_of_a_range(kind, options, name, start, truth):
    torch.manual_seed(0)
    layer, context = kind(1, 1, limit_growth=False, **options), torch.zeros(8, 200, 1)
    if kind is not ARHMM:
        layer.assign(state_variance=1.0, noise_variance=0.01)
    y, goal = layer.assign(**{name: truth})(context).sample(), layer.values(context)[name].detach()
    optimizer = torch.optim.Adam(getattr(layer.assign(**{name: start}), name).parameters(), 0.1, (0.8, 0.9))
    for step in range(70):
        optimizer.zero_grad()
        (-layer(context).log_prob(y).mean()).backward()
        optimizer.param_groups[0]["lr"] = 0.1 if step < 55 else 0.02
        optimizer.step()
    assert_close(layer.values(context)[name], goal, rtol=0.15, atol=0.05)


@pytest.mark.parametrize(
    "taps", [cycle(365, 0.999), cycle(5000, 0.99999), cycle(math.inf, 0.98), cycle(2.001, 0.999)]
)
@pytest.mark.parametrize("kind", [LDM, ARHMM])
def test_any_stable_filter_can_follow_a_network_and_stays_stable(kind, taps):
    torch.manual_seed(0)
    layer = kind(4, 2, order=2, dtype=torch.float64).assign(coefficients=taps)
    context = torch.randn(1, 500, 4).double() * torch.logspace(-3, 3, 500)[:, None]
    assert_close(layer.values(context)["coefficients"], taps.expand(1, 500, 2, 2), rtol=1e-12, atol=0)
    layer.coefficients.weight.data.normal_()
    first, second = layer.values(context)["coefficients"].unbind(-1)
    assert (second.abs() < 1).all() and (first.abs() < 1 - second).all()


def test_a_state_dict_says_how_its_numbers_are_to_be_read():
    edge, usual = (LDM.from_states(2, 1, order=1).assign(coefficients=value) for value in (1.0, 0.3))
    for source, target in ((edge, usual), (usual, edge)):
        target = copy.deepcopy(target)
        target.load_state_dict({}, strict=False)
        target.load_state_dict(source.state_dict())
        assert_close(target.select_states([0, 1]).values(), source.values(), rtol=0, atol=0)
    edge.load_state_dict({"bias.weight": torch.zeros(2, 1)}, strict=False)
    assert edge.values()["coefficients"].eq(1).all()
    edge.reset_parameters()
    assert_close(edge.state_dict(), LDM.from_states(2, 1, order=1).state_dict())


def test_a_layer_at_the_end_of_its_range_has_its_value_on_every_route():
    layer, context = CriticallyDampedLDM(4, 2).assign(phi=torch.tensor([0.0, 0.4])), torch.randn(1, 5, 4)
    with ops.plain_torch():
        expected = layer(context).phi
    assert_close(layer(context).phi, expected)
    assert_close(expected, torch.tensor([0.0, 0.4]).expand(1, 5, 2))


@pytest.mark.parametrize("search", [ops.forward_backward, ops.viterbi])
@pytest.mark.parametrize("shape", [(2, 3), (2, 7, 3)])
def test_logits_of_staying_give_what_their_probabilities_give(search, shape):
    emissions, logits = torch.randn(2, 7, 3).double(), torch.randn(shape).double()
    logits[1, ..., 2] = torch.nan
    sizes = torch.tensor([7, 5]), torch.tensor([3, 2])
    found = search(emissions, None, *sizes, stay_logits=logits.requires_grad_())
    expected = search(emissions, logits.nan_to_num().sigmoid(), *sizes)
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(each.log_likelihood.sum(), logits) for each in (found, expected)))


@pytest.mark.parametrize(
    ("dtype", "logit"), [(torch.bfloat16, 6.5), (torch.float16, 9.0), (torch.float32, 20.0)]
)
def test_a_stay_that_rounds_to_one_is_named_and_its_logit_is_exact(dtype, logit):
    logits, emissions = torch.full((1, 2), logit, dtype=dtype, requires_grad=True), torch.zeros(1, 10, 2)
    with pytest.warns(RuntimeWarning, match="stay is exactly 1.*stay_logits"):
        ops.forward_backward(emissions, logits.sigmoid())
    leave = 1 / (1 + math.exp(logit))
    expected = math.log(9 * leave**2 * (1 - leave) ** 8)
    found = ops.forward_backward(emissions, None, stay_logits=logits).log_likelihood
    assert found.item() == pytest.approx(expected, rel=1e-6)
    assert torch.autograd.grad(found, logits)[0].max() < -0.9


def test_a_layer_takes_the_logits_of_staying_under_autocast():
    layer, rows, y = ARHMM(8, 2), torch.randn(1, 2, 8), torch.randn(1, 50, 2)
    logits = torch.full((1, 2), 6.5, dtype=torch.bfloat16, requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16):
        expected = layer.marginal_log_prob(rows, y, stay=logits.double().sigmoid())
        assert_close(layer.marginal_log_prob(rows, y, stay_logits=logits), expected)
        with pytest.warns(RuntimeWarning, match="stay_logits"):
            layer.marginal_log_prob(rows, y, stay=logits.sigmoid())
