"""A parameter has one meaning: results depend on what a distribution shows, and on what a submodule gives."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize, prune
from torch.testing import assert_close

from ldmtorch import ARHMM, LDM, CriticallyDampedLDM, TrajectoryHMM
from ldmtorch.nn import Regression, fit_em
from tests.nn.cases import LENGTHS, B, D, F, T, build, context_for, over

KINDS = [
    (CriticallyDampedLDM, {}),
    (CriticallyDampedLDM, {"tied": ["noise_variance", "phi"]}),
    (CriticallyDampedLDM, {"latent_features": 2}),
    (LDM, {"tied": ["noise_variance", "state_variance"]}),
    (ARHMM, {"tied": ["variance"]}),
    (ARHMM, {"transition": "full", "order": 1}),
    (ARHMM, {"summarizers": [lambda past: past[..., 0].tanh()], "order": 1}),
    (TrajectoryHMM, {"tied": ["variances"]}),
    (TrajectoryHMM, {"covariance": "full"}),
    (Regression, {}),
]
SPREAD = ("state_variance", "noise_variance", "loading", "offset")
PARAMETERS = {
    "_CriticallyDamped": ("phi", "target", *SPREAD),
    "LinearDynamical": ("coefficients", "bias", *SPREAD),
    "Autoregressive": ("coefficients", "bias", "conditional_variance"),
    "_FullAutoregressive": ("coefficients", "bias", "covariance"),
    "Summarized": ("coefficients", "bias", "innovation_variance"),
    "Trajectory": ("means", "variances"),
    "Transformed": ("transform",),
}


def scored(kind, options, dtype):
    layer = build(kind, options, states=False).to(dtype)
    context, y = torch.randn(B, T, F).to(dtype), torch.randn(B, T, D).to(dtype)
    return layer(context, LENGTHS), y


@over(KINDS)
def test_every_parameter_of_a_distribution_has_its_gradient_in_every_dtype(kind, options):
    def gradients(dtype):
        dist, y = scored(kind, options, dtype)
        held = (getattr(dist, name) for name in PARAMETERS[type(dist).__name__])
        inputs = [tensor for tensor in held if tensor is not None and tensor.requires_grad]
        return torch.autograd.grad(dist.log_prob(y).sum(), inputs)

    for narrow, wide in zip(gradients(torch.float32), gradients(torch.float64), strict=True):
        assert_close(narrow.double(), wide, rtol=0, atol=1e-4 * wide.abs().max().item())
    assert all(gradient.any() for gradient in gradients(torch.bfloat16))


@over(KINDS)
def test_assigning_to_an_attribute_takes_effect_or_is_refused(kind, options):
    def forms():
        dist, y = scored(kind, options, torch.float64)
        mask = (torch.arange(T) < 5).expand(B, T)
        return [dist, dist.condition(y, mask), dist.expand((2, B))], y

    names = {name for names in PARAMETERS.values() for name in names} | {"lengths", "observed", "mask"}
    for place, name in ((place, name) for place in range(3) for name in sorted(names)):
        distributions, y = forms()
        dist = distributions[place]
        if (value := getattr(dist, name, None)) is None:
            continue
        before = dist.log_prob(y)
        try:
            setattr(dist, name, value * 0.9 if value.is_floating_point() else torch.ones_like(value))
        except AttributeError as error:
            assert str(error).startswith(f"{name} cannot be assigned")
        else:
            assert not torch.allclose(dist.log_prob(y), before), name


def test_the_variance_of_a_full_autoregression_follows_its_covariance():
    dist, _ = scored(ARHMM, {"transition": "full"}, torch.float64)
    expected = 2 * dist.conditional_variance
    dist.covariance = 2 * dist.covariance
    assert_close(dist.conditional_variance, expected)
    with pytest.raises(AttributeError, match="conditional_variance"):
        dist.conditional_variance = expected


WRAPPERS = {
    "prune": lambda head: prune.l1_unstructured(head, "weight", 0.5),
    "spectral_norm": nn.utils.spectral_norm,
    "weight_norm": nn.utils.weight_norm,
    "parametrization": parametrizations.spectral_norm,
    "prune_bias": lambda head: prune.l1_unstructured(head, "weight" if head.bias is None else "bias", 1),
}
MEANS = [(CriticallyDampedLDM, "target"), (LDM, "bias"), (ARHMM, "coefficients"), (TrajectoryHMM, "means")]


@pytest.mark.filterwarnings("ignore:.*weight_norm. is deprecated")
@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("states", [False, True])
@pytest.mark.parametrize(("kind", "name"), MEANS)
def test_a_wrapped_parameter_trains_and_the_layer_follows_it(kind, name, states, wrapper):
    layer, plain = (build(kind, {}, states=states, dtype=torch.float32) for _ in range(2))
    context, y, head = context_for(layer, (B, T)), torch.randn(B, T, D), getattr(layer, name)
    WRAPPERS[wrapper](head)
    before, optimizer = copy.deepcopy(head.state_dict()), torch.optim.SGD(head.parameters(), 1e-4)
    for _ in range(2):
        layer(context).log_prob(y).sum().backward()
        optimizer.step()
    assert all((value != before[key]).any() for key, value in head.named_parameters())

    found = layer.eval()(context).log_prob(y)
    for part, parameter in getattr(plain, name).named_parameters():
        parameter.data = getattr(head, part).detach()
    assert_close(found, plain(context).log_prob(y))
    assert_close(layer.values(), plain.values())
    for call in (
        lambda: layer.assign(**{name: 0.1}),
        layer.reset_parameters,
        lambda: fit_em(layer, [(context, y)]),
    ):
        with pytest.raises(ValueError, match=f"cannot .* {name}"):
            call()


@pytest.mark.parametrize("states", [False, True])
@pytest.mark.parametrize("tied", [[], ["noise_variance"]])
def test_a_forward_hook_runs_once_and_may_replace_the_value(tied, states):
    layer, seen = build(CriticallyDampedLDM, {"tied": tied}, states=states, dtype=torch.float32), []
    context = context_for(layer, (B, T))
    expected = layer(context).noise_variance
    layer.noise_variance.register_forward_hook(lambda head, inputs, value: seen.append(value) or 2 * value)
    assert_close(layer(context).noise_variance, 2 * expected)
    assert_close(seen, [expected])
    with pytest.raises(ValueError, match="e_step cannot run the hooks on noise_variance"):
        layer.e_step(context, torch.randn(B, T, D))


def test_em_reads_a_parametrization_that_is_frozen():
    layer, plain = (build(ARHMM, {}, states=True) for _ in range(2))
    parametrize.register_parametrization(layer.coefficients, "weight", nn.Tanh()).requires_grad_(False)
    plain.assign(coefficients=layer.coefficients.weight).coefficients.requires_grad_(False)
    context, y = context_for(layer, (B, T)), torch.randn(B, T, D)
    for each in (layer, plain):
        each.m_step(each.e_step(context, y))
    assert_close(layer.values(), plain.values())
