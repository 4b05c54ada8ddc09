"""Which way an operator takes on a device other than the CPU, and what happens when Triton fails there."""

import math
import subprocess
import sys
import types
import warnings
from functools import partial

import pytest
import torch

from ldmtorch import nn, ops
from ldmtorch._backend import checks
from ldmtorch._backend.dispatch import devices, twins
from ldmtorch._backend.dispatch.registry import OPERATORS, tensors_in
from ldmtorch.models import NeuralModel, Prediction
from ldmtorch.training._validation import ValidationScores
from tests.nn.test_protocols import NoFloat64
from tests.ops.oracle import normal, positive
from tests.ops.test_torch_features import Recorder
from tests.tiny import network


def our_calls(recorder):
    return [op._opname for op, _ in recorder.calls if op.namespace == "ldmtorch"]


@pytest.mark.parametrize("layer_class", [nn.CriticallyDampedLDM, nn.LDM, nn.ARHMM, nn.TrajectoryHMM])
@pytest.mark.parametrize("padded", [False, True])
def test_a_layer_takes_at_most_100_calls_and_never_waits_for_the_device(layer_class, padded):
    """A meta tensor has no values, so any attempt to read one on the host raises."""
    layer = layer_class(192, 60, device="meta")
    context, y = (
        torch.empty(4, 600, 192, device="meta", requires_grad=True),
        torch.empty(4, 600, 60, device="meta"),
    )
    lengths = torch.empty(4, dtype=torch.long, device="meta") if padded else None
    with Recorder() as recorder:
        dist = layer(context, lengths)
        (dist.mean.sum() - dist.log_prob(y).sum()).backward()
    assert len(recorder.calls) <= 100
    for op, arguments in recorder.calls:
        assert all(tensor.is_meta or tensor.ndim == 0 for tensor in tensors_in(arguments)), op
        assert op.namespace != "ldmtorch" or twins.covers(OPERATORS[op._opname], arguments), op


def test_small_inputs_make_the_round_trip_and_large_ones_take_the_scans():
    def route(batch, frames):
        with Recorder() as recorder:
            ops.banded_cholesky(torch.empty(batch, frames, 60, 3, device="meta"))
        return our_calls(recorder)

    assert route(4, 600) == ["banded_cholesky"]
    assert route(256, 600) == []


def test_scans_that_square_the_number_of_states_are_never_chosen():
    emissions = torch.empty(64, 600, 200, device="meta")
    with Recorder() as recorder:
        ops.forward_backward(emissions, emissions[:, 0])
        ops.markov_forward_backward(emissions, emissions[0, :200])
    assert our_calls(recorder) == ["hmm_sums", "markov_passes"]


def test_every_operator_is_kept_out_of_cuda_graphs():
    for name in OPERATORS:
        assert torch.Tag.cudagraph_unsafe in getattr(torch.ops.ldmtorch, name).default.tags, name


@pytest.mark.parametrize("misplaced", ["phi", "target"])
def test_tensors_on_two_devices_are_refused_by_name_and_disable_no_twin(fresh_twins, misplaced):
    given = {name: torch.ones(1, 3, 2, device="meta") for name in ("phi", "target")}
    given[misplaced] = torch.ones(1, 3, 2)
    with pytest.raises(ValueError, match=f"must be on one device, got.* {misplaced}[^;]* on cpu"):
        ops.damped_recursion(**given)
    arguments = *given.values(), torch.ones(1, 2, 2, device="meta"), torch.tensor([3], device="meta")
    with pytest.raises(ValueError, match=f"{misplaced} on cpu"):  # Inference mode enters here.
        devices.run(OPERATORS["damped_recursion"], *arguments)
    assert not twins._failed


@pytest.mark.parametrize(
    "build",
    [nn.CriticallyDampedLDM, partial(nn.LDM, latent_features=2), nn.ARHMM, nn.TrajectoryHMM, nn.Regression],
)
def test_a_mask_on_another_device_is_moved_and_y_or_a_state_is_refused_by_name(build):
    layer, context = build(5, 3, device="meta"), torch.empty(2, 12, 5, device="meta")
    dist, y, mask = layer(context), torch.zeros(2, 12, 3), torch.rand(2, 12, 3) < 0.5
    for name in {"log_prob", "condition", "final_state", "filter", "smooth"} & set(dir(dist)):
        with pytest.raises(ValueError, match="y must be on the distribution's device, meta, got cpu"):
            getattr(dist, name)(y, mask)
    for given in (mask, mask[..., 0]):
        assert dist.log_prob(y.to("meta"), given).is_meta
        assert dist.condition(y.to("meta"), given).mean.is_meta
    if build is nn.ARHMM:
        state = build(5, 3)(torch.zeros(2, 12, 5)).final_state(y)
        with pytest.raises(ValueError, match="state must be on"):
            layer(context, state=state)
        for method in (layer.emissions, layer.e_step):
            with pytest.raises(ValueError, match="y must be on the layer's device"):
                method(context, y)


def test_validation_scores_make_no_float64_on_a_device_that_lacks_it(monkeypatch):
    monkeypatch.setattr(checks, "WITHOUT_FLOAT64", {"meta"})
    model = NeuralModel(11, 3, 5, 5, layer=network("ARHMM"), frame_network=network(hidden_features=[7]))
    meta = torch.device("meta")
    with NoFloat64():
        natural, flags = torch.empty(2, 6, 5, device=meta), torch.empty(2, 6, dtype=torch.bool, device=meta)
        streams = [nn.ARHMM(5, size, device=meta)(natural, torch.tensor([6, 4])) for size in (3, 2)]
        ValidationScores(model.to(meta), meta).add(
            Prediction(streams, natural[..., 0]), natural, flags, flags
        )


def test_a_device_without_float64_makes_the_round_trip_at_any_size(monkeypatch):
    monkeypatch.setattr(checks, "WITHOUT_FLOAT64", {"meta"})
    with Recorder() as recorder:
        ops.banded_cholesky(torch.empty(256, 600, 60, 3, device="meta"))
    assert our_calls(recorder) == ["banded_cholesky"]


def without_twins():
    """Values and gradients of operators that have no Triton kernel."""
    torch.manual_seed(0)
    lengths, logits = torch.tensor([5, 3]), torch.randn(3, 3, requires_grad=True)
    a, x = (0.3 * torch.rand(2, 5, 3, *rest).requires_grad_() for rest in [(3, 2), ()])
    model = ops.StateSpace(a, x, x + 1, torch.ones(2), torch.randn(2, 3), lengths, transition="full")
    results = [
        ops.linear_recursion(a, x, lengths, full=True),
        ops.kalman_log_likelihood(model, x[..., :2]),
        ops.kalman_smoother(model, x[..., :2]).mean,
        ops.forward_backward(x, torch.full((2, 3), 0.5), lengths).log_likelihood,
        *ops.markov_forward_backward(x, logits.softmax(1), lengths),
        *ops.markov_viterbi(x, logits.softmax(1), lengths),
    ]
    if torch.is_grad_enabled():
        results += torch.autograd.grad(sum(result.square().sum() for result in results), [a, x, logits])
    return results


@pytest.mark.parametrize("route", ["round trip", "scans", "round trip without float64", "inference"])
def test_each_route_gives_the_results_of_the_cpu(monkeypatch, route):
    expected = without_twins()
    for operator in OPERATORS.values():
        monkeypatch.setattr(operator, "scans_from", math.inf if route == "round trip" else 0)
    if "float64" in route:
        monkeypatch.setattr(checks, "WITHOUT_FLOAT64", {"cpu"})
    with devices.cpu_as_device(), torch.inference_mode(route == "inference"):
        found = without_twins()
    torch.testing.assert_close(found, expected[: len(found)], rtol=1e-4, atol=1e-5)


def recursion():
    torch.manual_seed(0)
    phi, target = (0.5 * positive(2, 4, 3)).requires_grad_(), normal(2, 4, 3)
    path = ops.damped_recursion(phi, target)
    return path, torch.autograd.grad(path.sum(), phi)


def crash(*arguments):
    raise RuntimeError("no kernel image is available")


def slightly_wrong(*arguments):
    return OPERATORS["damped_recursion"].on_cpu(*arguments) * (1 + 1e-7)


@pytest.mark.parametrize(
    ("twin", "cause"),
    [
        (None, "use Triton on cpu.*ModuleNotFoundError"),
        (crash, "kernel of damped_recursion on cpu.*no kernel image"),
        (slightly_wrong, "kernel of damped_recursion on cpu.*disagrees with the CPU kernel"),
    ],
)
def test_a_twin_that_fails_warns_once_and_the_results_stay_right(monkeypatch, fresh_twins, twin, cause):
    expected, gradient = recursion(), OPERATORS["damped_recursion_gradient"].on_cpu
    module = twin and types.SimpleNamespace(damped_recursion=twin, damped_recursion_gradient=gradient)
    monkeypatch.setitem(sys.modules, twins.TWINS["damped_recursion"].module, module)
    monkeypatch.setattr(twins, "DEVICE_TYPES", {"cpu"})
    with devices.cpu_as_device():
        with pytest.warns(RuntimeWarning, match=cause) as caught:
            torch.testing.assert_close(recursion(), expected, rtol=1e-12, atol=1e-12)
        assert len(caught) == 1
        with warnings.catch_warnings(action="error"):
            torch.testing.assert_close(recursion(), expected, rtol=1e-12, atol=1e-12)


def test_a_twin_checks_itself_once_for_each_dtype_and_leaves_the_random_state_alone(monkeypatch, fresh_twins):
    shapes = []

    def twin(*arguments):
        shapes.append(arguments[0].shape)
        return OPERATORS["damped_recursion"].on_cpu(*arguments)

    monkeypatch.setitem(
        sys.modules, twins.TWINS["damped_recursion"].module, types.SimpleNamespace(damped_recursion=twin)
    )
    monkeypatch.setattr(twins, "DEVICE_TYPES", {"cpu"})
    x, state = torch.ones(1, 2, 1), torch.get_rng_state()
    with devices.cpu_as_device():
        for phi in (x, x[:, :1], x.double()):
            ops.damped_recursion(phi, phi)
    assert [shape[1] for shape in shapes] == [11, 2, 1, 11, 2]
    assert torch.get_rng_state().equal(state)


@pytest.mark.slow
def test_the_cpu_never_imports_triton():
    program = (
        "import sys, torch, ldmtorch; ldmtorch.ARHMM(2, 2)(torch.ones(1, 3, 2)).mean; print(*sys.modules)"
    )
    assert "triton" not in subprocess.check_output([sys.executable, "-c", program], text=True).split()
