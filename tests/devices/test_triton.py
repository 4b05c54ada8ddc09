"""The Triton kernels against dense Gaussians, with lengths, NaN padding, odd sizes and strided views."""

import pytest
import torch

from ldmtorch import nn, ops
from ldmtorch._backend.dispatch import twins
from ldmtorch._backend.dispatch.registry import OPERATORS
from ldmtorch.distributions import Autoregressive, LinearDynamical, Trajectory
from ldmtorch.nn import _filters
from tests.ops import oracle
from tests.ops.oracle import assert_agrees, normal, positive

LENGTHS = torch.tensor([6, 1, 4])
B, T, D = 3, 6, 3


@pytest.fixture
def launched(device, monkeypatch):
    """The names of the twins that run. Their self-checks, which have tests of their own, are left out."""
    names, run = set(), twins.run

    def recording(operator, arguments):
        names.add(operator.name)
        return run(operator, arguments)

    monkeypatch.setattr(twins, "run", recording)
    monkeypatch.setattr(twins, "_check", lambda *_: None)
    return names


def strided(tensor, device):
    """The same values on the device, in every other element of memory whose axes are in reverse order."""
    backwards = list(range(tensor.ndim))[::-1]
    moved = tensor.to(device).permute(backwards)
    return torch.stack([torch.full_like(moved, torch.nan), moved], -1)[..., 1].permute(backwards)


def on(device, function):
    def moved(**inputs):
        results = function(**{name: strided(value, device) for name, value in inputs.items()})
        return {name: value.cpu() for name, value in results.items()}

    return moved


def with_gradients(*names):
    return {*names, *(f"{name}_gradient" for name in names)}


@pytest.mark.parametrize("order", [1, 2, 3])
def test_recursions_and_their_covariances(device, launched, order):
    def batched(a, x, q, initial, spread):
        return {
            "y": ops.linear_recursion(a, x, LENGTHS, initial=initial),
            "covariance": ops.recursion_covariance(a, q, LENGTHS, initial_variance=spread),
        }

    def dense(b, a, x, q, initial, spread):
        mean, covariance = oracle.state_prior(a, x, q, initial, spread)
        by_feature = torch.einsum("sdtd->dst", covariance.reshape(-1, D, order + len(x), D))
        return {"y": mean.reshape(-1, D)[order:], "covariance": oracle.band_of(by_feature, order + 1)[order:]}

    framed = {"a": normal(B, T, D, order, scale=0.4), "x": normal(B, T, D), "q": positive(B, T, D)}
    starts = {"initial": normal(B, order, D), "spread": positive(B, order, D)}
    assert_agrees(on(device, batched), dense, framed, starts, lengths=LENGTHS)
    # From three lags on, a covariance is found from differences, with a full transition.
    assert launched == with_gradients("linear_recursion", *["recursion_covariance"] * (order < 3))


@pytest.mark.parametrize("order", [0, 3])
def test_the_autoregressive_likelihood(device, launched, order):
    def batched(y, a, c, q):
        return {"log_prob": Autoregressive(a, c, q.expand(B, T, D), LENGTHS).log_prob(y)}

    def dense(b, y, a, c, q):
        mean, covariance = oracle.state_prior(a, c, q.expand_as(c))
        first = order * D
        return {"log_prob": oracle.log_density(y.flatten(), mean[first:], covariance[first:, first:])}

    framed = {"y": normal(B, T, D), "a": normal(B, T, D, order, scale=0.4), "c": normal(B, T, D)}
    assert_agrees(on(device, batched), dense, framed, shared={"q": positive(D)}, lengths=LENGTHS)
    assert launched == with_gradients("autoregressive_log_prob")


def dense_likelihood(y, a, c, q, r, mean, spread, seen):
    if a.ndim == 2:
        a, c = torch.stack([2 * a, -a * a], -1), (1 - a) ** 2 * c
    prior = oracle.state_space(a, c, q, r, initial_mean=mean, initial_variance=spread)
    return oracle.posterior(prior, y, seen)[0], prior[2].reshape(y.shape)


@pytest.mark.parametrize("lags", [(), (1,), (2,)], ids=["damped", "first order", "second order"])
def test_the_kalman_likelihood_and_the_mean(device, launched, lags):
    mask = torch.rand(B, T, D) < 0.7
    build = LinearDynamical if lags else LinearDynamical.critically_damped

    def batched(y, a, c, q, r, mean, spread):
        dist = build(a, c, q, r, lengths=LENGTHS, initial_mean=mean, initial_variance=spread)
        seen = mask.to(device)
        return {"log_prob": dist.log_prob(torch.where(seen, y, torch.nan), seen), "mean": dist.mean}

    def dense(b, y, **model):
        return dict(
            zip(("log_prob", "mean"), dense_likelihood(y, **model, seen=mask[b, : len(y)]), strict=True)
        )

    order = lags[0] if lags else 2
    framed = {"y": normal(B, T, D), "a": 0.6 * positive(B, T, D, *lags), "c": normal(B, T, D)}
    starts = {"mean": normal(B, order, D), "spread": positive(B, order, D)}
    assert_agrees(
        on(device, batched), dense, framed | {"q": positive(B, T, D)}, starts, {"r": positive(D)}, LENGTHS
    )
    assert launched == with_gradients(
        "channel_log_likelihood", "linear_recursion" if lags else "damped_recursion"
    )


def test_the_kalman_likelihood_keeps_its_accuracy_at_every_scale(device, launched):
    """Each feature is a problem of its own: a scale, a noise, a state noise and a start, relative to it."""
    problems = [
        (scale, *variances)
        for scale in (1e-9, 1.0, 1e9)
        for variances in [(1e-12, 1, 1), (1e6, 1, 1), (0, 1, 0), (1, 0, 1), (1e-12, 1, 1e6), (1, 1e-12, 1e6)]
    ]
    scale, noise, state_noise, start = torch.tensor(problems, dtype=torch.float64).T
    size = len(problems)
    inputs = {
        "y": scale * (1e3 + normal(1, T, size)),
        "a": torch.where(torch.arange(size) % 2 == 0, 1.0, 0.7 * positive(1, T, size)),  # with unit roots
        "c": scale * (1e3 + normal(1, T, size)),
        "q": scale**2 * state_noise * positive(1, T, size),
        "r": scale**2 * noise * positive(1, T, size),
        "mean": scale * (1e3 + normal(1, 2, size)),
        "spread": scale**2 * start * positive(1, 2, size),
    }
    y, a, c, q, r, mean, spread = (value.requires_grad_().to(device) for value in inputs.values())
    dist = LinearDynamical.critically_damped(
        a, c, q, r, initial_mean=mean, initial_variance=spread, validate_args=False
    )
    found, seen = dist.log_prob(y).sum().cpu(), torch.ones(T, 1, dtype=torch.bool)
    expected = sum(
        dense_likelihood(*(value[0, :, d, None] for value in inputs.values()), seen)[0] for d in range(size)
    )
    torch.testing.assert_close(found, expected, rtol=1e-8, atol=0)
    ours, theirs = (torch.autograd.grad(value, inputs) for value in (found, expected))
    for name in inputs:
        assert ((ours[name] - theirs[name]).abs().amax(1) <= 1e-5 * theirs[name].abs().amax(1)).all(), name
    assert launched == with_gradients("channel_log_likelihood")


@pytest.mark.parametrize(
    "windows",
    [
        ops.DEFAULT_WINDOWS,
        pytest.param([[1.0]], marks=pytest.mark.slow),
        pytest.param([[0.1, 0.0, -0.3, 0.7, 0.0], [2.0], [0.0, 0.0, 1.0]], marks=pytest.mark.slow),
    ],
)
def test_the_trajectory_and_its_likelihood(device, launched, windows):
    def batched(y, means, variances):
        dist = Trajectory(means, variances, windows, LENGTHS)
        return {"mean": dist.mean, "log_prob": dist.log_prob(y)}

    def dense(b, y, means, variances):
        matrices = oracle.window_matrices(windows, len(y))
        covariance = torch.einsum("wts,twd,wtu->dsu", matrices, 1 / variances, matrices).inverse()
        mean = torch.einsum("dus,wts,twd->du", covariance, matrices, means / variances)
        return {"mean": mean.T, "log_prob": sum(map(oracle.log_density, y.T, mean, covariance))}

    size = B, T, len(windows), D
    framed = {"y": normal(B, T, D), "means": normal(*size), "variances": positive(*size)}
    assert_agrees(on(device, batched), dense, framed, lengths=LENGTHS)
    assert launched == with_gradients("mlpg", "trajectory_log_prob")


@pytest.mark.parametrize("lags", [(), (1,), (4,)], ids=["damped", "first order", "fourth order"])
@pytest.mark.filterwarnings("ignore:The growth limit")
def test_the_growth_limit_drops_what_the_cpu_kernel_drops_and_resumes(device, launched, lags):
    taps, transition = 6 * normal(2, 24, 5, *lags), "diagonal" if lags else "critically_damped"
    lengths = torch.tensor([24, 15])
    expected = OPERATORS["dropped_by_growth"].on_cpu(taps, lengths, None)
    assert expected[0].any() and not expected[0].all()
    taps = strided(oracle.with_nan_padding(taps, lengths), device)
    first = ops.limit_growth(taps[:, :10], transition=transition)
    second = ops.limit_growth(taps[:, 10:], lengths - 10, transition=transition, state=first.state)
    assert torch.cat([first.dropped, second.dropped], 1).cpu().equal(expected[0])
    torch.testing.assert_close(second.state.cpu(), expected[1], rtol=1e-8, atol=0)
    assert launched == {"dropped_by_growth"}


@pytest.mark.parametrize("order", [1, 4])
def test_stable_filters_and_their_biases(device, launched, order):
    raw, level = normal(2, 2, D, order, scale=2.0), normal(2, 2, D)
    raw[0, 0, :2] = torch.tensor([[-1e4], [1e4]])
    inputs, weights = (
        (raw.requires_grad_(), level.requires_grad_()),
        (normal(*raw.shape), normal(*level.shape)),
    )

    def results(raw, level):
        taps = _filters.stable_filter(raw, 0.9995)
        values = taps.cpu(), _filters.settling_bias(taps, level).cpu()
        return values, torch.autograd.grad(values, inputs, weights)

    with ops.plain_torch():
        expected = results(*inputs)
    torch.testing.assert_close(
        results(*(strided(part, device) for part in inputs)), expected, rtol=1e-12, atol=1e-12
    )
    assert launched == with_gradients("stable_filter", "settling_bias")


def step(layer, context, y, lengths):
    dist = layer(context, lengths)
    results = [dist.log_prob(y), dist.mean]
    return results + list(
        torch.autograd.grad(results[1].square().sum() - results[0].sum(), [*layer.parameters()])
    )


@pytest.mark.parametrize(
    "layer_class",
    [
        nn.CriticallyDampedLDM,
        *(pytest.param(layer, marks=pytest.mark.slow) for layer in (nn.LDM, nn.ARHMM, nn.TrajectoryHMM)),
    ],
)
def test_layers_pass_their_self_checks_and_agree_with_the_scans_in_float32(device, layer_class):
    """There are more features than one program takes, and a sequence with no frames."""
    layer = layer_class(4, 37, device=device)
    data = torch.randn(2, 4, 4, device=device), torch.randn(2, 4, 37, device=device), torch.tensor([3, 0])
    found = step(layer, *data)
    assert len(twins._checked) >= 4
    with ops.plain_torch():
        torch.testing.assert_close(found, step(layer, *data), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(("batch", "frames"), [(0, 3), (2, 0)])
def test_empty_batches_give_zeros(device, launched, batch, frames):
    ones = torch.ones(batch, frames, 2, device=device, requires_grad=True)
    windowed = ones[:, :, None].expand(-1, -1, 3, -1)
    for dist in (
        Autoregressive(ones[..., None], ones, ones),
        LinearDynamical.critically_damped(ones, ones, ones, ones),
        Trajectory(windowed, windowed),
    ):
        assert dist.log_prob(ones).tolist() == [0] * batch
        (dist.log_prob(ones).sum() + dist.mean.sum()).backward()
