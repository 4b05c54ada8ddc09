"""The layers under PyTorch's own machinery: state dicts, every way of differentiating, export and devices."""

import copy
import io
import pickle

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from ldmtorch import ARHMM, LDM, CriticallyDampedLDM, TrajectoryHMM, ops
from ldmtorch._backend import checks
from ldmtorch.nn import Regression
from tests.nn.cases import ALL, DURATIONS, LENGTHS, B, D, F, T, build, context_for, over, with_nan_padding


def with_a_module(**keywords):
    return ARHMM(F, D, order=2, summarizers=[nn.Sequential(nn.Linear(2, 1), nn.Flatten(-2))], **keywords)


class Scores(nn.Module):
    """A user's network: a layer with its log density and its mean."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, context, y, durations):
        dist = self.layer(context, durations=durations, num_frames=y.shape[1])
        return dist.log_prob(y) + dist.mean.square().sum((1, 2))


def scores(kind, options, *, states=False, dtype=torch.float64):
    layer = build(kind, options, states=states, dtype=dtype)
    return Scores(layer), (context_for(layer), torch.randn(B, T, D, dtype=dtype), DURATIONS)


OPTIONS = [
    *ALL,
    (ARHMM, {"windows": "fixed_offset", "transition": "full", "limit_growth": False}),
    (LDM, {"transition": "full", "tied": ["coefficients"], "fixed": {"state_variance": 1.0}}),
    (TrajectoryHMM, {"variance_boost": 3.0}),
    (Regression, {"ramp": True}),
]
FEW = [(CriticallyDampedLDM, {})]


def quick_and_slow(test):
    """A few options always, and the rest with the slow tests."""
    cases = [pytest.param(*case, marks=[] if case in FEW else [pytest.mark.slow]) for case in OPTIONS]
    return pytest.mark.parametrize(
        ("kind", "options"), cases, ids=lambda value: getattr(value, "__name__", str(value))
    )(test)


@quick_and_slow
def test_forward_mode_and_torch_func_agree_with_reverse_mode(kind, options):
    module, (context, *rest) = scores(kind, options)
    module.requires_grad_(False)
    direction = torch.randn_like(context)
    (gradient,) = torch.autograd.grad(module(context.requires_grad_(), *rest).sum(), context)
    context, expected = context.detach(), (gradient * direction).sum((1, 2))
    with forward_ad.dual_level():
        assert_close(
            forward_ad.unpack_dual(module(forward_ad.make_dual(context, direction), *rest)).tangent, expected
        )
    each = torch.func.vmap(torch.func.grad(lambda *row: module(*(part[None] for part in row))[0]))
    assert_close(each(context, *rest), gradient)


@quick_and_slow
def test_an_exported_program_is_saved_and_loaded(kind, options):
    module, arguments = scores(kind, options, states=options.get("restart", False))
    file = io.BytesIO()
    torch.export.save(torch.export.export(module, arguments), file)
    others = arguments[0].flip(0), -arguments[1], DURATIONS.flip(1)
    assert_close(torch.export.load(io.BytesIO(file.getvalue())).module()(*others), module(*others))


@pytest.mark.slow
@over(OPTIONS)
def test_every_option_traces_into_one_graph(kind, options):
    module, arguments = scores(kind, options, states=options.get("restart", False))
    torch.compiler.reset()
    assert_close(torch.compile(module, fullgraph=True, backend="eager")(*arguments), module(*arguments))


@pytest.mark.slow
@over([(CriticallyDampedLDM, {"ramp": True, "restart": True})])
def test_the_default_compiler_gives_the_same_values_and_gradients(kind, options):
    module, arguments = scores(kind, options, dtype=torch.float32)
    torch.compiler.reset()
    found, expected = (each(*arguments).sum() for each in (torch.compile(module, fullgraph=True), module))
    assert_close(found, expected)
    gradients = (torch.autograd.grad(value, list(module.parameters())) for value in (found, expected))
    assert_close(*gradients, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("scale", [1.0, 300.0])
@pytest.mark.parametrize("features", [3, 17])
def test_the_damped_layer_s_shortcuts_are_the_general_route(scale, features):
    layer = CriticallyDampedLDM(F, features, limit_growth=False)
    context, y = scale * torch.randn(B, T, F), with_nan_padding(torch.randn(B, T, features))

    def results(layer, context, y):
        dist = layer(context.requires_grad_(), LENGTHS)
        value = dist.log_prob(y.requires_grad_())
        loss = (value * torch.arange(1, 4)).sum() + dist.mean.sum()
        return [value, *torch.autograd.grad(loss, [context, y, dist.phi, *layer.parameters()])]

    for found, expected in zip(
        results(layer, context, y),
        results(copy.deepcopy(layer).double(), context.double(), y.double()),
        strict=True,
    ):
        assert_close(found.double(), expected, rtol=0, atol=1e-4 * expected.abs().max().item())


def test_the_shortcuts_have_second_derivatives_and_keep_nan():
    layer, context, y = CriticallyDampedLDM(F, D), torch.randn(1, 4, F), torch.randn(1, 4, D)
    found = torch.autograd.functional.hessian(lambda x: layer(x).log_prob(y).sum(), context)
    with ops.plain_torch():
        assert_close(
            found,
            torch.autograd.functional.hessian(lambda x: layer(x).log_prob(y).sum(), context),
            rtol=1e-3,
            atol=1e-4,
        )
    assert all(value.isnan().all() for value in layer.values(context * torch.nan).values())


def test_a_module_given_as_a_summarizer_is_part_of_the_layer():
    layer, other = with_a_module(dtype=torch.float64), with_a_module().double()
    context, y = torch.randn(B, T, F).double(), torch.randn(B, T, D).double()
    older = {name: value for name, value in layer.state_dict().items() if "summarizer" not in name}
    other.load_state_dict(older)
    assert not torch.equal(other(context).log_prob(y), layer(context).log_prob(y))
    other.load_state_dict(layer.state_dict())
    for twin in (other, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(context).log_prob(y), layer(context).log_prob(y))
        twin(context).log_prob(y).sum().backward()
        assert all(parameter.grad is not None for parameter in twin.parameters())
    assert "summarizer_modules.0.0.weight" in layer.gradient_only_parameters()


@pytest.mark.slow
def test_a_summarizer_s_module_is_exported():
    class Density(Scores):
        def forward(self, context, y):
            return self.layer(context).log_prob(y)

    module, arguments = Density(with_a_module()), (torch.randn(B, T, F), torch.randn(B, T, D))
    file = io.BytesIO()
    torch.export.save(torch.export.export(module, arguments), file)
    assert_close(torch.export.load(io.BytesIO(file.getvalue())).module()(*arguments), module(*arguments))


def test_the_variance_boost_is_in_the_state_dict_and_older_ones_keep_the_layer_s():
    saved = nn.Sequential(TrajectoryHMM(F, D, variance_boost=2.7)).half().state_dict()
    network = nn.Sequential(TrajectoryHMM(F, D, variance_boost=1.5))
    network.load_state_dict({name: value for name, value in saved.items() if "boost" not in name})
    assert network[0].variance_boost == 1.5
    network.load_state_dict(saved)
    assert (
        network[0].variance_boost == network[0].options["variance_boost"] == 2.7
        and "0.variance_boost" in saved
    )


@pytest.mark.parametrize("taps", [[1.0], [-1.0], [0.9999], [2.0, -1.0], [1.5, -0.5], [0.0, 1.0], [1.0, -1.0]])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_unit_roots_can_be_assigned(taps, dtype):
    layer = LDM.from_states(2, 1, order=len(taps), dtype=dtype).assign(
        coefficients=torch.tensor(taps, dtype=dtype)
    )
    assert_close(layer.values()["coefficients"][0, 0], torch.tensor(taps, dtype=dtype), rtol=2e-7, atol=0)


@pytest.mark.parametrize(
    ("layer", "values", "message"),
    [
        (
            LDM(F, D, latent_features=1),
            {"state_variance": 1e5},
            r"4.5e-05 and 2.2e\+04 while it follows a network",
        ),
        (LDM(F, D, latent_features=1, tied=[]), {"loading": 9.0}, "loading must be between -8 and 8"),
        (LDM(F, D, order=1), {"coefficients": 1.0}, "coefficients must be a stable filter.* not tied, got 1"),
        (LDM.from_states(1, D, order=1), {"coefficients": 1.01}, "no pole outside the unit circle, got 1.01"),
        (LDM.from_states(1, D), {"coefficients": torch.tensor([0.5, 1.0])}, "no pole outside"),
        (LDM.from_states(1, D), {"noise_variance": 0.0}, "noise_variance must be between 1.8e-35"),
        (ARHMM(F, D), {"bias": 1e60}, "bias must be finite"),
        (ARHMM(F, D), {"bias": "high"}, "bias must be a number or a tensor"),
        (ARHMM(F, 2, transition="full"), {"variance": torch.tensor([[1, 0.5], [0, 1]])}, "symmetric"),
    ],
)
def test_assign_refuses_what_it_cannot_hold_and_changes_nothing(layer, values, message):
    before = copy.deepcopy(layer.state_dict())
    with pytest.raises(ValueError, match=message):
        layer.assign(**{"bias": 3.0, **values})
    assert_close(layer.state_dict(), before, rtol=0, atol=0)


class NoFloat64(TorchDispatchMode):
    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        tensors = [leaf for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)]
        assert not any(tensor.is_meta and tensor.dtype == torch.float64 for tensor in tensors), op
        return result


@over(OPTIONS[:-1])
def test_no_float64_is_made_on_a_device_that_lacks_it(kind, options, monkeypatch):
    monkeypatch.setattr(checks, "WITHOUT_FLOAT64", {"meta"})
    with NoFloat64():
        layer = kind(F, D, device="meta", **options)
        layer.assign(
            **{"means" if kind is TrajectoryHMM else "bias" if hasattr(layer, "bias") else "target": 1.0}
        )
        context = torch.empty(B, 5, F, device="meta")
        layer(context, durations=DURATIONS.to("meta"), num_frames=T)
        if kind is ARHMM and layer.framewise:
            layer.emissions(context, torch.empty(B, T, D, device="meta"))


def test_the_links_kernel_serves_batched_gradients_and_stops_at_a_clamp():
    layer, context = CriticallyDampedLDM(F, D), torch.randn(1, 6, F) * torch.logspace(0, 3, 6)[:, None]

    def logs(x):
        return torch.cat([value.abs().log() for name, value in layer.values(x).items() if name != "phi"], -1)

    with ops.plain_torch():
        expected = torch.autograd.functional.jacobian(logs, context)
    assert (expected[0, -1, D:] == 0).all(-1).all(-1).all(-1).any()
    for vectorize in (False, True):
        assert_close(torch.autograd.functional.jacobian(logs, context, vectorize=vectorize), expected)
