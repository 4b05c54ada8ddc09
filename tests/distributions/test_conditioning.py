"""Masks and conditioning, against dense Gaussians."""

import math

import mpmath
import pytest
import torch
from torch.testing import assert_close

from ldmtorch import ops
from ldmtorch.distributions import Autoregressive, Trajectory
from tests.distributions.chains import Model, conditional, entropy
from tests.ops import oracle
from tests.ops.oracle import LENGTHS, B, T, assert_agrees, both_paths, normal

MAIN = [Model("diagonal", 2, 3), Model("full", 2, 2), Model("trajectory", 2), Model("centred")]
OTHERS = [
    Model("diagonal", 11, 1),
    Model("diagonal", 2, 0),
    Model("diagonal", 1, 9),
    Model("full", 3, 1),
    Model("full", 1, 2),
    Model("full", 2, 0),
    Model("trajectory", windows=((1.0,),)),
    Model("trajectory", 1, windows=((-1.0, 1.0, 0.0), (2.0,), (0.2, 0.1, 0.0, -0.1, -0.2))),
    Model("mixed"),
]
EVERY = [*MAIN, *(pytest.param(model, marks=pytest.mark.slow) for model in OTHERS)]


@both_paths
@pytest.mark.parametrize("model", EVERY, ids=str)
def test_values_and_gradients_match_a_dense_gaussian(path, model):
    mask = model.mask()

    def batched(y, other, **parameters):
        with path():
            dist = model.build(LENGTHS, **parameters)
            gappy = y.masked_fill(~mask, math.nan)
            given = dist.condition(gappy, mask)
            return {
                "log_prob": dist.log_prob(gappy, mask=mask),
                "mean": given.mean,
                "variance": given.variance,
                "hidden": given.log_prob(other.masked_fill(mask, math.nan)),
                "entropy": given.entropy(),
            }

    def dense(b, y, other, **parameters):
        hidden = ~mask[b, : len(y)].flatten()
        log_prob, mean, covariance = conditional(*model.dense(**parameters), y, ~hidden)
        left = covariance[hidden][:, hidden]
        return {
            "log_prob": log_prob,
            "mean": mean.reshape(y.shape),
            "variance": covariance.diagonal().reshape(y.shape),
            "hidden": oracle.log_density(other.flatten()[hidden], mean[hidden], left),
            "entropy": entropy(left),
        }

    values = {name: normal(B, T, model.features) for name in ("y", "other")}
    assert_agrees(batched, dense, model.parameters() | values)


@pytest.mark.parametrize("model", [*MAIN, *OTHERS], ids=str)
def test_empty_and_full_masks_and_empty_sequences(model):
    lengths = torch.tensor([7, 0, 4, 1])
    dist = model.build(lengths, **model.parameters())
    y, nothing = dist.sample(), torch.zeros(B, T, dtype=torch.bool)
    blind, seen = dist.condition(y * math.nan, nothing), dist.condition(y, ~nothing)
    assert dist.log_prob(y * math.nan, nothing).eq(0).all()
    assert_close((blind.mean, blind.variance, blind.entropy()), (dist.mean, dist.variance, dist.entropy()))
    assert_close(blind.log_prob(y), dist.log_prob(y))
    assert_close(dist.log_prob(y, torch.arange(T) < lengths[:, None]), dist.log_prob(y))
    assert torch.equal(seen.mean, y) and torch.equal(seen.sample(), y) and not seen.stddev.any()
    assert_close(seen.entropy(), torch.zeros(B, dtype=torch.float64))
    for batch, frames in ((0, 3), (2, 0)):
        empty, y = model.build(**model.parameters(batch, frames)), normal(batch, frames, model.features)
        given = empty.condition(y, y[..., 0] > 0)
        assert given.mean.shape == given.variance.shape == given.sample().shape == y.shape
        assert given.entropy().tolist() == empty.log_prob(y, y[..., 0] > 0).tolist() == [0] * batch


@pytest.mark.parametrize("model", MAIN, ids=str)
def test_samples_are_joint_draws_through_the_observations(model):
    parameters, mask, y = model.parameters(), model.mask(), normal(B, T, model.features)
    padded = {name: oracle.with_nan_padding(value).requires_grad_() for name, value in parameters.items()}
    given = model.build(LENGTHS, **padded).condition(y, mask)
    samples, hidden = given.rsample((4000,)), ~mask[0].flatten()
    prior = model.dense(**{name: value[0] for name, value in parameters.items()})
    _, mean, covariance = conditional(*prior, y[0], mask[0])
    root = torch.linalg.cholesky(covariance[hidden][:, hidden])
    white = torch.linalg.solve(root, (samples[:, 0].flatten(1) - mean)[:, hidden].T)
    assert white.mean(1).abs().max() < 0.08 and (white.cov() - torch.eye(len(root))).abs().max() < 0.1
    assert samples[:, 0, mask[0]].eq(y[0, mask[0]]).all() and not samples[:, 1, 1:].any()
    loss = samples[:5].square().sum() + given.stddev.sum()
    assert all(grad.isfinite().all() for grad in torch.autograd.grad(loss, [*padded.values()]))
    assert_close(given.log_prob(samples[:3])[2], given.log_prob(samples[2]))


@pytest.mark.parametrize("model", MAIN, ids=str)
def test_conditioning_twice_is_conditioning_on_both(model):
    dist, first, second = model.build(LENGTHS, **model.parameters()), model.mask(), model.mask()
    y = dist.sample()
    once, both = dist.condition(y, first), dist.condition(y, first | second)
    twice = once.condition(y + first, second)
    assert_close((twice.mean, twice.variance), (both.mean, both.variance))
    assert_close(once.log_prob(y, second), dist.log_prob(y, first | second) - dist.log_prob(y, first))


@both_paths
@pytest.mark.parametrize("model", MAIN[:3], ids=str)
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
def test_any_scale_offset_and_conditioning(path, model, seed):
    """Each feature has its own unit and zero, and the variances within one span four orders of magnitude."""
    torch.manual_seed(seed)
    frames, features = 12, model.features
    scale = 10.0 ** torch.tensor([[-9, 9], [9, 9], [-9, -9], [3, -6], [0, 7], [-4, 1]][seed]).double()
    offset = scale * normal(features, scale=1e4)
    plain = {name: value.requires_grad_() for name, value in model.parameters(1, frames).items()}
    spread, y, mask = (
        10 ** (4 * torch.rand(1, frames, 1, 1).double() - 2),
        normal(1, frames, features),
        model.mask(1, frames),
    )
    if model.kind == "trajectory":
        unit = plain | {"variances": plain["variances"] * spread}
        means = unit["means"] * scale + torch.tensor([[1], [0], [0]]) * offset
        moved = {"means": means, "variances": unit["variances"] * scale**2}
    else:
        full = model.kind == "full"
        # The dense oracle would lose its own digits on filters that grow.
        unit = plain | {"a": 0.6 * plain["a"], "q": plain["q"] * (spread if full else spread[..., 0])}
        a = unit["a"] * (scale[:, None] / scale)[..., None] if full else unit["a"]
        reached = a * (torch.arange(model.order) < torch.arange(frames)[:, None]).reshape(
            frames, *[1] * (a.ndim - 3), -1
        )
        carried = reached.sum(-1) @ offset if full else reached.sum(-1) * offset
        q = unit["q"] * (scale[:, None] * scale if full else scale**2)
        moved = {"a": a, "c": unit["c"] * scale + offset - carried, "q": q}
    with path():
        dist = model.build(**moved)
        given = dist.condition(y * scale + offset, mask)
        log_prob = dist.log_prob(y * scale + offset, mask) + (mask * scale.log()).sum()
        found = log_prob[0], ((given.mean - offset) / scale).flatten(), (given.variance / scale**2).flatten()
    log_prob, mean, covariance = conditional(*model.dense(**{k: v[0] for k, v in unit.items()}), y, mask)
    for ours, dense in zip(found, (log_prob, mean, covariance.diagonal()), strict=True):
        assert_close(ours, dense, rtol=1e-7, atol=1e-7)
        weights = torch.randn_like(dense)
        grads = [
            torch.autograd.grad(x, plain, weights, retain_graph=True, materialize_grads=True)
            for x in (ours, dense)
        ]
        assert_close(*grads, rtol=1e-5, atol=1e-5)


@both_paths
@pytest.mark.parametrize("taps", [[2.0, -1.0], [1.05], [0.999]], ids=str)
def test_a_long_forecast_is_the_recursion_itself(path, taps):
    ones = torch.ones(1, 2000, 1, dtype=torch.float64)
    a, y = torch.tensor(taps).double().expand(1, 2000, 1, -1), normal(1, 2000, 1)
    dist, mask = Autoregressive(a, ones, ones), torch.arange(2000)[None] < 10
    with path():
        given, rest = dist.condition(y, mask), Autoregressive(a[:, 10:], ones[:, 10:], ones[:, 10:])
        mean = ops.linear_recursion(rest.coefficients, rest.bias, initial=y[:, :10].flip(1)[:, : len(taps)])
        assert_close((given.mean[:, 10:], given.variance[:, 10:]), (mean, rest.variance), rtol=1e-7, atol=0)
        assert_close(dist.log_prob(y, mask), dist.frame_log_prob(y)[:, :10].sum(1))


@both_paths
@pytest.mark.parametrize("taps", [[2.0, -1.0], [3.0, -3.0, 1.0]], ids=len)
def test_a_long_gap_in_an_integrated_walk(path, taps):
    """The dense oracle is done in 50 digits, on the five frames that are seen."""
    frames, seen, values = 3000, [0, 1, 2997, 2998, 2999], [0.3, -0.2, 9e4, 9.001e4, 9.0021e4]
    response = [math.comb(t + len(taps) - 1, t) for t in range(frames)]
    ones, y = torch.ones(1, frames, 1, dtype=torch.float64), torch.full((1, frames, 1), math.nan).double()
    y[0, seen, 0] = torch.tensor(values, dtype=torch.float64)
    dist = Autoregressive(torch.tensor(taps).double().expand(1, frames, 1, -1), 0 * ones, ones)

    def between(rows, columns):
        return mpmath.matrix(
            [
                [sum(response[s - i] * response[t - i] for i in range(min(s, t) + 1)) for t in columns]
                for s in rows
            ]
        )

    with mpmath.workdps(50), path():
        inverse, cross, known = between(seen, seen) ** -1, between([1500], seen), mpmath.matrix(values)
        log_prob = -((known.T * inverse * known)[0] + mpmath.log(mpmath.det(2 * mpmath.pi * inverse**-1))) / 2
        wanted = (
            log_prob,
            (cross * inverse * known)[0],
            (between([1500], [1500]) - cross * inverse * cross.T)[0],
        )
        given = dist.condition(y, ~y.isnan())
        found = dist.log_prob(y, ~y.isnan()), given.mean[0, 1500], given.variance[0, 1500]
    assert [value.item() for value in found] == pytest.approx(list(map(float, wanted)), rel=1e-6)


def test_float32_keeps_its_accuracy_over_many_frames():
    means, variances = (
        torch.randn(1, 20_000, 3, 1),
        torch.tensor([[10.0], [1e-3], [1e-5]]).expand(1, 20_000, 3, 1),
    )
    single, double = Trajectory(means, variances), Trajectory(means.double(), variances.double())
    y, mask = single.sample(), torch.arange(20_000)[None] % 5000 > 20
    found, wanted = single.condition(y, mask), double.condition(y.double(), mask)
    assert_close((found.mean, found.variance), (wanted.mean.float(), wanted.variance.float()))
    assert_close(found.log_prob(y), wanted.log_prob(y.double()).float())


@pytest.mark.slow
def test_second_derivatives_and_forward_mode():
    model = Model("diagonal", 1, 2)
    inputs = [value.requires_grad_() for value in model.parameters(1, 5).values()]
    y, mask = normal(1, 5, 1), torch.tensor([[False, True, False, False, True]])

    def log_prob(a, c, q):
        return Autoregressive(a, c, q).log_prob(y, mask)

    assert torch.autograd.gradcheck(log_prob, inputs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(log_prob, inputs, fast_mode=True)


@pytest.mark.parametrize("model", MAIN, ids=str)
def test_bad_masks_and_values_are_named(model):
    dist, y = model.build(**model.parameters()), normal(B, T, model.features)
    for mask in (y[0] > 0, y[:, 1:] > 0, y[..., :1] > 0, y[:1, :, 0] > 0, (y > 0).float(), [True]):
        for method in (dist.log_prob, dist.condition, dist.final_state):
            with pytest.raises(ValueError, match=r"mask must be a bool tensor of shape \[4, 7\] or"):
                method(y, mask)
    with pytest.raises(ValueError, match="mask must be"):
        dist.condition(y, None)
    with pytest.raises(ValueError, match="y must have shape"):
        dist.condition(y[None], y > 0)
    with pytest.raises(ValueError, match="y must be finite"):
        dist.condition(y * math.nan, y[..., 0] > 0).mean  # noqa: B018


def test_a_mask_that_is_edited_afterwards_changes_nothing():
    dist, mask = MAIN[0].build(**MAIN[0].parameters()), MAIN[0].mask()
    given = dist.condition(dist.sample(), mask)
    before = given.mean
    mask[:] = True
    assert torch.equal(given.mean, before)


def test_single_features_are_refused_under_a_correlation_matrix():
    model = Model("centred")
    dist, mask = model.build(LENGTHS, **model.parameters()), model.mask()
    y = dist.sample()
    mask[1, 3] = torch.tensor([True, False, True])  # in the padding
    assert_close(dist.log_prob(y, mask), dist.log_prob(y, mask[..., 0]))
    mask[0, 3] = mask[1, 3]
    for method in (dist.log_prob, dist.condition):
        with pytest.raises(ValueError, match="mask must hide whole frames"):
            method(y, mask)
