"""EM and state densities for the AR-HMM and the standard HMM, against direct computations."""

import itertools

import numpy as np
import pytest
import torch
from torch.distributions import Normal
from torch.testing import assert_close

from ldmtorch import ARHMM, TrajectoryHMM
from ldmtorch.ops import plain_torch
from tests.nn.cases import FULL_COVARIANCE, LENGTHS, OBSERVED, B, D, S, T, build, over, with_nan_padding

AR_FORMS = [case for case in OBSERVED + FULL_COVARIANCE if case[0] is ARHMM]


def batch(frames=T):
    torch.manual_seed(1)
    return torch.randint(S, (B, frames)), torch.randn(B, frames, D).double()


def test_the_update_is_least_squares_in_each_state():
    states, y = batch(100)
    layer = ARHMM.from_states(S, D, order=2, dtype=torch.float64)
    layer.m_step(layer.e_step(states, y))
    values, padded = layer.values(), np.pad(y.numpy(), ((0, 0), (2, 0), (0, 0)))
    for state, d in itertools.product(range(S), range(D)):
        b, t = np.nonzero(states.numpy() == state)
        design = np.stack([padded[b, t + 1, d], padded[b, t, d], np.ones(len(b))], 1)
        weights, squares, *_ = np.linalg.lstsq(design, padded[b, t + 2, d])
        found = [*values["coefficients"][state, d], values["bias"][state, d], values["variance"][state, d]]
        np.testing.assert_allclose(torch.stack(found).detach(), [*weights, squares[0] / len(b)], atol=1e-10)


@over(AR_FORMS)
def test_state_densities_are_the_distribution_s(kind, options):
    layer = build(kind, options, states=True)
    y, band = with_nan_padding(batch()[1]), torch.randint(S, (B, T, 2))
    expected = torch.stack([layer(band[..., w], LENGTHS).frame_log_prob(y) for w in range(2)], -1).detach()
    assert_close(layer.state_log_prob(band, y, LENGTHS), expected)
    dense = layer.emissions(torch.arange(S).expand(B, S), y, LENGTHS)
    assert_close(dense.gather(2, band), expected)


def test_the_standard_hmm_drops_windows_that_touch_an_end_or_a_masked_frame():
    layer = build(TrajectoryHMM, {}, states=True)
    states, y = batch()
    mask = torch.rand(B, T) > 0.3
    values, expected = layer.values(), torch.zeros(B, T).double()
    for b, t, (w, window) in itertools.product(
        range(B), range(T), enumerate([[1], [-0.5, 0, 0.5], [1, -2, 1]])
    ):
        span = range(t - len(window) // 2, t + len(window) // 2 + 1)
        if all(0 <= u < LENGTHS[b] and mask[b, u] for u in span):
            feature = sum(weight * y[b, u] for weight, u in zip(window, span, strict=True))
            gaussian = Normal(values["means"][states[b, t], w], values["variances"][states[b, t], w].sqrt())
            expected[b, t] += gaussian.log_prob(feature).sum().detach()
    y = y.masked_fill(~mask[..., None], torch.nan)
    assert_close(layer.state_log_prob(states[..., None], y, LENGTHS, mask=mask)[..., 0], expected)
    assert_close(layer.e_step(states, y, LENGTHS, mask=mask).log_likelihood, expected.sum())


@over(OBSERVED + FULL_COVARIANCE)
def test_soft_occupancies_weigh_hard_statistics(kind, options):
    layer = build(kind, options, states=True)
    y, band = with_nan_padding(batch()[1]), torch.randint(S, (B, T, 2))
    weights = with_nan_padding(torch.tensor([1.0, 2.0]).expand(B, T, 2))
    expected = sum(layer.e_step(band[..., w], y, LENGTHS) for w in (0, 1, 1))
    dense = torch.zeros(B, T, S).scatter_add(2, band, weights)
    with plain_torch():
        plain = layer.e_step(band, y, LENGTHS, occupancies=weights)
        scores = layer.state_log_prob(band, y, LENGTHS)
    for found in (
        layer.e_step(band, y, LENGTHS, occupancies=weights),
        layer.e_step(dense, y, LENGTHS),
        plain,
    ):
        assert_close(found.moments, expected.moments)
        assert_close(found.log_likelihood, (scores * weights).nansum())
    assert_close(scores, layer.state_log_prob(band, y, LENGTHS))


def test_windows_with_the_same_span_give_the_same_model():
    states, y = batch(60)

    def fitted(windows):
        layer = ARHMM.from_states(S, D, windows=windows, dtype=torch.float64)
        layer.m_step(layer.e_step(states, y))
        return layer(states).log_prob(y), layer(states).mean

    assert_close(fitted("typical"), fitted("canonical"))
    assert_close(fitted("fixed_offset"), fitted([[1, 0, 1], [0, 0, 2], [0, 0, 1, 0, 0, -1]]))
    assert not torch.allclose(fitted("fixed_offset")[0], fitted("canonical")[0])


def test_an_ar_model_reproduces_a_standard_hmm_s_trajectory_distribution():
    hmm = build(TrajectoryHMM, {}, states=True, features=1, jitter=0.5)
    trajectory = hmm(torch.tensor([[0, 3, 1]]), durations=torch.tensor([[4, 5, 5]]))
    zero = torch.zeros(1, T, 1).double()
    slopes = [
        torch.autograd.grad(trajectory.log_prob(y.requires_grad_()), y)[0].flatten()
        for y in [zero, *torch.eye(T).double().reshape(T, 1, T, 1).clone()]
    ]
    precision = slopes[0] - torch.stack(slopes[1:])
    root = (
        torch.linalg.cholesky(precision.flip(0, 1)).flip(0, 1).T
    )  # precision = root' root, lower triangular
    filters = root / root.diagonal()[:, None]
    taps = torch.stack([torch.nn.functional.pad(-filters.diagonal(-k), (k, 0)) for k in (1, 2)], -1)
    ar = ARHMM.from_states(T, 1, order=2, dtype=torch.float64).assign(
        coefficients=taps[:, None], bias=filters @ trajectory.mean[0], variance=root.diagonal()[:, None] ** -2
    )(torch.arange(T)[None])
    y = trajectory.sample()
    assert_close(
        (ar.log_prob(y), ar.mean, ar.variance), (trajectory.log_prob(y), trajectory.mean, trajectory.variance)
    )


@pytest.mark.parametrize("transition", ["diagonal", "full"])
def test_non_linear_summarizers_are_learnt(transition):
    torch.manual_seed(0)
    y = torch.zeros(200, 32, 1).double()
    for t in range(2, 32):
        y[:, t] = 0.9 * (2 * y[:, t - 1]).sin() - 0.4 * y[:, t - 2].abs() + 0.3 * torch.randn(200, 1)
    y, states = y[:, 2:], torch.zeros(200, 30, dtype=torch.long)
    summarizers = [lambda past: (2 * past[..., 0]).sin(), lambda past: past[..., 1].abs()]
    layer = ARHMM.from_states(1, 1, order=2, summarizers=summarizers, transition=transition).double()
    layer.m_step(layer.e_step(states, y))
    assert_close(layer.values()["coefficients"].flatten(), y.new_tensor([0.9, -0.4]), atol=0.03, rtol=0)
    assert_close(layer(states).log_prob(y).sum(), layer.e_step(states, y).log_likelihood)
    with pytest.raises(NotImplementedError, match="summarizers"):
        layer(states).mean  # noqa: B018


def test_the_variance_boost_scales_the_covariance_and_keeps_the_mean():
    layer, (states, _) = build(TrajectoryHMM, {}, states=True), batch()
    plain = layer(states)
    layer.variance_boost = 3.0
    assert_close((layer(states).mean, layer(states).variance), (plain.mean, 3 * plain.variance))


def test_the_full_covariance_form_finds_the_correlation_between_features():
    teacher = build(TrajectoryHMM, {}, states=True, jitter=0.7)
    states = torch.randint(S, (40, 20)).repeat_interleave(6, 1)
    y = teacher(states).sample() @ torch.tensor([[1, 0.9, 0.8], [0, 0.4, 0.3], [0, 0, 0.3]]).double()
    scores = {}
    for covariance in ("diagonal", "full"):
        layer = TrajectoryHMM.from_states(S, D, covariance=covariance, variance_boost=3.0).double()
        for _ in range(10):
            layer.m_step(layer.e_step(states, y))
        scores[covariance] = layer(states).log_prob(y).sum() / states.numel()
    assert scores["full"] > scores["diagonal"] + 1
    dist = layer(states[:1, :12])
    samples = dist.sample((4000,))
    assert_close(samples.var(0), dist.variance, rtol=0.1, atol=0)
    assert_close(samples.mean(0), dist.mean, rtol=0, atol=0.1)


@pytest.mark.parametrize(
    "options", [{}, {"windows": [[1, 1], [0, 0, 1]]}, {"transition": "full", "order": 2}]
)
def test_unstable_states_are_counted_bounded_and_repaired(options):
    torch.manual_seed(0)
    growing = 1.2 ** torch.arange(30.0)[:, None] + 0.01 * torch.randn(30, 2)
    y, states = torch.stack([growing, torch.randn(30, 2)]).double(), torch.arange(2)[:, None].expand(2, 30)
    layer = ARHMM.from_states(2, 2, dtype=torch.float64, **options)
    stats = layer.e_step(states, y)
    layer.m_step(stats)
    unstable, stable_filter = layer.unstable_states(), layer.coefficients.weight[1].clone()
    long_stay = torch.zeros(1, 5000, dtype=torch.long)
    assert unstable[0].all() and not unstable[1].any()
    assert layer(long_stay).mean.isfinite().all()
    assert layer.stabilize(stats) == unstable.sum()
    assert not layer.unstable_states().any() and torch.equal(layer.coefficients.weight[1], stable_filter)
    assert layer(long_stay).mean.abs().max() < 10 * y.max()


def test_the_marginal_likelihood_sums_over_every_alignment():
    layer = build(ARHMM, {"order": 2}, states=False)
    context, y = torch.randn(1, 3, layer.in_features).double(), torch.randn(1, 6, D).double()
    splits = torch.tensor([split for split in itertools.product(range(1, 5), repeat=3) if sum(split) == 6])
    given = layer(context.expand(len(splits), -1, -1), durations=splits).log_prob(
        y.expand(len(splits), -1, -1)
    )
    expected = given.logsumexp(0) + 3 * np.log(0.7) + 3 * np.log(0.3)
    found = layer.marginal_log_prob(context, y, stay=0.7)[0]
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(value, list(layer.parameters())) for value in (found, expected)))
    geometric = torch.tensor([0, *(0.3 * 0.7**k for k in range(6))], dtype=y.dtype).log().expand(1, 3, 7)
    assert_close(layer.marginal_log_prob(context, y, log_durations=geometric)[0], expected)
