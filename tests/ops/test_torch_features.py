"""The ops as citizens of PyTorch: other devices, higher derivatives, compilation, autocast and copies."""

import copy
from functools import partial

import pytest
import torch
from torch.autograd import forward_ad
from torch.utils._python_dispatch import TorchDispatchMode

from ldmtorch import nn, ops
from ldmtorch.distributions import Autoregressive, LinearDynamical, Trajectory

# A constructor, and the shapes of its tensors after [B, T]. All have two features.
FAMILIES = {
    "autoregressive": (Autoregressive, [(2, 2), (2,), (2,)]),
    "full autoregressive": (
        lambda a, c, q, **options: Autoregressive.full(a, c, q.diag_embed(), **options),
        [(2, 2, 1), (2,), (2,)],
    ),
    "trajectory": (Trajectory, [(3, 2), (3, 2)]),
    "damped": (LinearDynamical.critically_damped, [(2,), (2,), (2,), (2,)]),
    "loading": (LinearDynamical, [(3, 2), (3,), (3,), (2,), (2, 3)]),
}
every_family = pytest.mark.parametrize("family", FAMILIES)
LAYERS = {
    "ARHMM": lambda: nn.ARHMM(4, 3),
    "CriticallyDampedLDM": lambda: nn.CriticallyDampedLDM(4, 3),
    "LDM": lambda: nn.LDM(4, 3, latent_features=2),
    "TrajectoryHMM": lambda: nn.TrajectoryHMM(4, 3),
}
every_layer = pytest.mark.parametrize("name", LAYERS)


def arguments(family, batch=2, frames=5, device="cpu"):
    """y, and then the constructor's tensors."""
    shapes = [(2,), *FAMILIES[family][1]]
    tensors = [0.2 + 0.5 * torch.rand(batch, frames, *shape, dtype=torch.float64) for shape in shapes]
    return [tensor.to(device).requires_grad_() for tensor in tensors]


def everything(family, lengths, y, *parameters):
    dist = FAMILIES[family][0](*parameters, lengths=lengths)
    results = [dist.log_prob(y), dist.mean, dist.variance]
    return results + ([dist.smooth(y).mean, dist.filter(y).variance] if hasattr(dist, "smooth") else [])


def total(results):
    return sum(result.square().sum() for result in results)


class Recorder(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.calls.append((op, args))
        return op(*args, **(kwargs or {}))


@every_family
def test_other_devices_never_synchronise_and_take_logarithmic_depth(family):
    # A meta tensor has no values, so any attempt to read one on the host raises.
    y, *parameters = arguments(family, device="meta")
    lengths = torch.tensor([5, 2], device="meta")
    sample = FAMILIES[family][0](*parameters, lengths=lengths).rsample()
    total([sample, *everything(family, lengths, y, *parameters)]).backward()
    assert all(tensor.grad.shape == tensor.shape for tensor in (y, *parameters))

    counts = []
    for frames in (16, 256):
        with torch.no_grad(), ops.plain_torch(), Recorder() as recorder:
            everything(family, None, *arguments(family, 1, frames))
        counts.append(len(recorder.calls))
    assert counts[1] < 2.5 * counts[0]


@every_family
def test_second_derivatives_match_finite_differences(family):
    def gradient(tensors, create_graph):
        loss = total(everything(family, torch.tensor([5, 2]), *tensors))
        return torch.autograd.grad(loss, tensors, create_graph=create_graph)

    tensors = arguments(family)
    direction = [torch.randn_like(tensor) for tensor in tensors]
    found = torch.autograd.grad(gradient(tensors, True), tensors, direction)
    ahead, behind = (
        gradient([tensor + step * way for tensor, way in zip(tensors, direction, strict=True)], False)
        for step in (1e-6, -1e-6)
    )
    expected = [(a - b) / 2e-6 for a, b in zip(ahead, behind, strict=True)]
    torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-5)


@every_family
def test_function_transforms_work(family):
    def log_prob(y, *parameters):
        return FAMILIES[family][0](*(tensor[None] for tensor in parameters)).log_prob(y[None])[0]

    y, *parameters = arguments(family)
    expected = torch.autograd.grad(FAMILIES[family][0](*parameters).log_prob(y).sum(), parameters[0])[0]
    torch.testing.assert_close(torch.vmap(torch.func.grad(log_prob, 1))(y, *parameters), expected)


def hidden_states(emissions, logits, stay):
    lengths = torch.tensor([3, 2])
    posterior = ops.markov_forward_backward(emissions, logits.softmax(-1), lengths)
    return [
        *posterior,
        ops.markov_viterbi(emissions, logits.softmax(-1), lengths).log_likelihood,
        ops.forward_backward(emissions, stay, lengths).log_likelihood,
        ops.semi_markov_forward_backward(emissions, stay.mT, lengths).log_likelihood,
    ]


def differentiable(family):
    """A function that goes through all of a family's operators to one vector, and its arguments."""
    if family == "hidden states":
        function = hidden_states
        tensors = [0.2 + 0.5 * torch.rand(shape).double() for shape in ((2, 3, 2), (2, 2), (2, 3, 2))]
    else:
        function, tensors = partial(everything, family, torch.tensor([3, 2])), arguments(family, frames=3)

    def flat(*tensors):
        return torch.cat([result.flatten() for result in function(*tensors)])

    return flat, tuple(tensor.detach() for tensor in tensors)


def assert_every_mode_agrees(function, tensors):
    """Products with the Jacobian, by each of PyTorch's means, against those of an ordinary backward pass."""
    leaves = [tensor.clone().requires_grad_() for tensor in tensors]
    out = function(*leaves)
    weights, direction = torch.randn(2, len(out), dtype=out.dtype), tuple(map(torch.randn_like, tensors))

    def pull_back(weight, **options):
        return torch.autograd.grad(out, leaves, weight, retain_graph=True, **options)

    expected = [torch.stack(rows) for rows in zip(*map(pull_back, weights), strict=True)]
    torch.testing.assert_close(list(pull_back(weights, is_grads_batched=True)), expected)
    torch.testing.assert_close(list(torch.vmap(pull_back)(weights)), expected)
    torch.testing.assert_close(list(torch.vmap(torch.func.vjp(function, *tensors)[1])(weights)), expected)

    along = sum((rows * way).flatten(1).sum(1) for rows, way in zip(expected, direction, strict=True))
    torch.testing.assert_close(weights @ torch.func.jvp(function, tensors, direction)[1], along)
    with torch.no_grad(), forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(function(*map(forward_ad.make_dual, tensors, direction))).tangent
    torch.testing.assert_close(weights @ tangent, along)


@pytest.mark.parametrize("family", [*FAMILIES, "hidden states"])
def test_every_way_of_differentiating_agrees(family):
    assert_every_mode_agrees(*differentiable(family))


@pytest.mark.slow
@every_family
def test_every_way_of_differentiating_agrees_through_gaps(family):
    def conditioned(y, *parameters):
        dist = FAMILIES[family][0](*parameters, lengths=torch.tensor([4, 3]))
        mask = torch.tensor([[True, False, False, True], [False, True, True, True]])
        given = dist.condition(y, mask)
        results = dist.log_prob(y, mask=mask), given.mean, given.variance, dist.entropy()
        return torch.cat([result.flatten() for result in results])

    assert_every_mode_agrees(conditioned, tuple(tensor.detach() for tensor in arguments(family, frames=4)))


def test_second_derivatives_keep_apart_a_tensor_that_is_passed_twice_and_allow_offloading():
    x = (0.2 + 0.5 * torch.rand(1, 4, 2, dtype=torch.float64)).requires_grad_()
    with torch.autograd.graph.save_on_cpu():
        (found,) = torch.autograd.grad(ops.damped_recursion(x, x).sum(), x, create_graph=True)
    torch.testing.assert_close(found, torch.autograd.grad(ops.damped_recursion(x, x).sum(), x)[0])
    assert torch.autograd.gradgradcheck(lambda x: ops.damped_recursion(x, x), x, check_fwd_over_rev=True)


class Program(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, *tensors):
        return self.function(*tensors)


@pytest.mark.slow
@pytest.mark.parametrize("family", [*FAMILIES, "hidden states"])
def test_an_exported_program_is_saved_loaded_and_differentiated_in_every_way(family, tmp_path):
    function, tensors = differentiable(family)
    torch.export.save(torch.export.export(Program(function), tensors), tmp_path / "program.pt2")
    loaded = torch.export.load(tmp_path / "program.pt2")
    assert "ldmtorch" in str(loaded.graph)
    torch.testing.assert_close(loaded.module()(*tensors), function(*tensors))
    assert_every_mode_agrees(loaded.module(), tensors)


@pytest.mark.slow
def test_the_default_backend_compiles_every_operator_with_a_gradient_of_its_own():
    def loss(tensors):
        lengths = torch.tensor([3, 2])
        dists = {name: FAMILIES[name][0](*tensors[name][1:], lengths=lengths) for name in names}
        results = [
            result for name, dist in dists.items() for result in (dist.log_prob(tensors[name][0]), dist.mean)
        ]
        return total([*results, dists["autoregressive"].variance, *hidden_states(*tensors["hidden states"])])

    names = [name for name in FAMILIES if name != "full autoregressive"]
    tensors = {name: differentiable(name)[1] for name in (*names, "hidden states")}
    leaves = [tensor.requires_grad_() for group in tensors.values() for tensor in group]
    torch.compiler.reset()
    found, expected = torch.compile(loss, fullgraph=True)(tensors), loss(tensors)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(torch.autograd.grad(found, leaves), torch.autograd.grad(expected, leaves))


@every_family
def test_every_operator_passes_opcheck(family):
    with Recorder() as recorder:
        total(everything(family, torch.tensor([5, 2]), *arguments(family))).backward()
    ours = {op: args for op, args in recorder.calls if op.namespace == "ldmtorch"}
    assert len(ours) >= 4
    for op, args in ours.items():
        wants_grad = "gradient" not in op.name()
        args = [
            value.detach().requires_grad_(wants_grad and value.is_floating_point())
            if torch.is_tensor(value)
            else value
            for value in args
        ]
        torch.library.opcheck(
            op, args, test_utils=("test_schema", "test_autograd_registration", "test_faketensor")
        )


@every_family
@pytest.mark.parametrize(("batch", "frames", "lengths"), [(2, 3, [0, 0]), (2, 0, None), (0, 3, None)])
def test_nothing_to_observe_gives_zeros(family, batch, frames, lengths):
    tensors = arguments(family, batch, frames)
    results = everything(family, None if lengths is None else torch.tensor(lengths), *tensors)
    assert results[0].shape == (batch,)
    assert all(value.eq(0).all() for value in (*results, *torch.autograd.grad(results[0].sum(), tensors)))


def layer_loss(layer, context, y, lengths):
    dist = layer(context, lengths)
    return (dist.mean - y).square().sum() - dist.log_prob(y).sum()


@every_layer
def test_layers_compile_into_one_graph(name):
    layer = LAYERS[name]().double()
    data = torch.randn(2, 6, 4).double(), torch.randn(2, 6, 3).double(), torch.tensor([6, 3])
    torch.compiler.reset()
    found = torch.compile(layer_loss, fullgraph=True, backend="aot_eager")(layer, *data)
    expected = layer_loss(copied := copy.deepcopy(layer), *data)
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(
        torch.autograd.grad(found, [*layer.parameters()]),
        torch.autograd.grad(expected, [*copied.parameters()]),
    )


@every_family
def test_half_precision_is_computed_in_full_under_autocast(family):
    halves = [tensor.detach().bfloat16().requires_grad_() for tensor in arguments(family)]
    with torch.autocast("cpu", torch.bfloat16):
        found = everything(family, None, *halves)[:2]
    expected = everything(family, None, *(tensor.double() for tensor in halves))[:2]
    torch.testing.assert_close(found, [value.float() for value in expected])
    assert all(grad.isfinite().all() for grad in torch.autograd.grad(total(found), halves))
