"""The LDMs' E-step against a dense posterior, and EM against known parameters."""

import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from ldmtorch import ARHMM, LDM, CriticallyDampedLDM, TrajectoryHMM
from ldmtorch.nn._em.dynamics import _cubic_roots
from ldmtorch.nn._layer.links import spectral_radius
from tests.em.test_em import climb, features_of
from tests.nn.cases import LATENT, D, S, build, over, speech_like

RESTARTING = [case for case in LATENT if case[1].get("restart")]


def dense_posterior(values, y):
    """For one second-order segment with full matrices: log p(y), E x [T, n] and E xx' [T, n, T, n]."""
    frames, n = len(y), len(values["bias"])
    operator = torch.eye(frames * n).double().reshape(frames, n, frames, n)
    for t in range(1, frames):
        for k in range(2):
            operator[t, :, max(t - 1 - k, 0)] -= values["coefficients"][..., k]
    drive, noise = values["bias"].repeat(frames, 1), values["state_variance"].repeat(frames, 1)
    drive[0], noise[0] = values["initial_mean"], values["initial_variance"]
    drive[1:2] += values["initial_velocity"]
    response = operator.reshape(frames * n, -1).inverse()
    mean, prior = response @ drive.flatten(), response * noise.flatten() @ response.T
    loading = torch.block_diag(*[values["loading"]] * frames)
    covariance = loading @ prior @ loading.T + values["noise_variance"].repeat(frames).diag()
    predicted = loading @ mean + values["offset"].repeat(frames)
    gain = prior @ loading.T @ covariance.inverse()
    mean = mean + gain @ (y.flatten() - predicted)
    second = prior - gain @ loading @ prior + mean.outer(mean)
    score = MultivariateNormal(predicted, covariance).log_prob(y.flatten())
    return score, mean.reshape(frames, n), second.reshape(frames, n, frames, n)


def test_the_smoothed_statistics_are_a_dense_posterior_s():
    layer = build(LDM, {"transition": "full", "latent_features": 2, "restart": True, "tied": []}, states=True)
    durations, y = torch.tensor([[5, 1, 2, 5]]), torch.randn(1, 13, D).double()
    stats = layer.e_step(torch.full((1, 4), 2), y, durations=durations)
    values = {name: value[2].detach() for name, value in layer.values().items()}
    total, lags, start, observed = 0, 0, 0, 0
    for segment in y[0].split(durations[0].tolist()):
        score, mean, second = dense_posterior(values, segment)
        total, start, observed = (
            total + score,
            start + second[0, :, 0].diagonal(),
            observed + mean.T @ segment,
        )
        for t in range(1, len(segment)):
            # x[t], and then the two lags of each channel
            frame = torch.tensor([t, t, *[t - 1, max(t - 2, 0)] * 2])
            channel = torch.tensor([0, 1, 0, 0, 1, 1])
            lags = lags + second[frame, channel][:, frame, channel]
    assert_close(stats.log_likelihood, total)
    assert_close(stats.moments["dynamics"][2, 0, :6, :6], lags)
    assert_close(stats.moments["initial"][2, :, 0, 0], start)
    assert_close(stats.moments["observed"][2, :2], observed)


@over(
    [
        *RESTARTING,
        (LDM, {"transition": "full", "restart": True}),
        (LDM, {"latent_features": 4, "restart": True}),
    ]
)
def test_shared_gains_give_the_statistics_of_the_general_smoother(kind, options):
    layer, (states, y, durations) = build(kind, options, states=True), speech_like()
    shared = layer.e_step(states, y, durations=durations)
    general = layer.e_step(states, y, durations=durations, mask=torch.ones(y.shape[:2], dtype=torch.bool))
    assert_close((shared.moments, shared.log_likelihood), (general.moments, general.log_likelihood))


@over([(CriticallyDampedLDM, {}), (LDM, {"latent_features": 2, "restart": True})])
@pytest.mark.parametrize("has_states", [False, True])
@pytest.mark.parametrize("axes", [2, 3])
def test_missing_values_are_marginalised(kind, options, has_states, axes):
    layer, (states, y, durations) = build(kind, options, states=has_states), speech_like()
    context, mask = states if has_states else features_of(states), torch.rand(y.shape[:axes]) > 0.3
    y[~mask] = torch.nan
    expected = layer(context, durations=durations).log_prob(y, mask).sum().detach()
    assert_close(climb(layer, context, y, 8, durations=durations, mask=mask)[0], expected)


@over(LATENT)
@pytest.mark.parametrize("has_states", [False, True])
def test_the_data_driven_start_beats_the_default_in_any_units(kind, options, has_states):
    layer, (states, y, durations) = build(kind, options, states=has_states, jitter=0), speech_like(12)
    context, y = states.clamp(min=1) if has_states else features_of(states), 0.01 * y
    if layer.has_loading and layer.loading.source == "features":
        with pytest.raises(ValueError, match="tied loading"):
            layer.initialize(context, y, durations=durations)
        return
    before = layer.e_step(context, y, durations=durations)
    layer.initialize(context, y, durations=durations)
    course = climb(layer, context, y, 3, durations=durations)
    assert course[0] > before.log_likelihood + 2 * D * before.frames
    if has_states:
        assert layer(torch.tensor([[0]]), durations=torch.tensor([[20]])).stddev.max() < 0.1


@pytest.mark.parametrize("transition", ["diagonal", "full"])
def test_growing_data_leave_the_spectral_radius_under_one(transition):
    torch.manual_seed(0)
    y = (1.1 ** torch.arange(40.0)[:, None] + 0.01 * torch.randn(8, 40, 2)).double()
    layer = LDM.from_states(1, 2, transition=transition, dtype=torch.float64)
    climb(layer, torch.zeros(8, 40, dtype=torch.long), y, 15)
    filters = layer.values()["coefficients"].detach()
    radius = spectral_radius(filters if transition == "full" else filters[:, :, None, None])
    assert 0.95 < radius.max() < 1


def test_the_cubic_s_real_roots_are_found():
    torch.manual_seed(0)
    roots = torch.randn(3, 100).double()
    found = _cubic_roots(torch.ones(100), -roots.sum(0), (roots * roots.roll(1, 0)).sum(0), -roots.prod(0))
    assert_close(found.sort(0).values, roots.sort(0).values, atol=1e-5, rtol=0)
    assert_close(_cubic_roots(*torch.tensor([2.0, -1, 2, -1])), torch.full((3,), 0.5))


def per_state(first, second):
    return torch.tensor([first, second], dtype=torch.float64)


NOISE = {"state_variance": per_state([0.1], [0.05]), "noise_variance": per_state([0.05], [0.1])}
LEVELS = per_state([1.0, -1], [-0.5, 0.5])
START = {"initial_mean": -LEVELS, "initial_variance": 0.2, "initial_velocity": 0.3 * LEVELS}
ROTATIONS = per_state([[0.7, 0.4], [-0.4, 0.7]], [[0.5, 0], [0.3, -0.4]])[..., None]
TAPS = per_state([[1.2, -0.5]], [[0.3, 0.4]])


@pytest.mark.parametrize(
    ("kind", "options", "truth"),
    [
        (ARHMM, {"order": 2}, {"coefficients": TAPS, "bias": LEVELS, "variance": per_state([0.1], [0.3])}),
        (
            ARHMM,
            {"order": 1, "transition": "full"},
            {"coefficients": ROTATIONS, "bias": LEVELS, "variance": torch.tensor([[0.3, 0.2], [0.2, 0.3]])},
        ),
        (TrajectoryHMM, {"windows": [[1]]}, {"means": LEVELS[:, None], "variances": 0.3}),
        (CriticallyDampedLDM, {}, {"phi": per_state([0.5], [0.25]), "target": LEVELS, **NOISE}),
        (
            CriticallyDampedLDM,
            {"restart": True},
            {"phi": per_state([0.5], [0.25]), "target": LEVELS, **NOISE, **START},
        ),
        (LDM, {"restart": True}, {"coefficients": TAPS, "bias": LEVELS, **NOISE, **START}),
        (LDM, {"order": 1, "transition": "full"}, {"coefficients": ROTATIONS, "bias": LEVELS, **NOISE}),
    ],
)
def test_em_recovers_known_parameters_from_their_samples(kind, options, truth):
    torch.manual_seed(0)
    teacher, student = (kind.from_states(2, 2, dtype=torch.float64, **options) for _ in range(2))
    states, durations = torch.randint(2, (20, 60)), torch.randint(4, 14, (20, 60))
    y = teacher.assign(**truth)(states, durations=durations).sample()
    iterations = {ARHMM: 2, TrajectoryHMM: 2}.get(kind, 100 if options.get("restart") else 40)
    course = climb(student, states, y, iterations, durations=durations)
    assert_close(student.values(), teacher.values(), atol=0.1, rtol=0)
    for name in {"state_variance", "noise_variance", "variance"} & set(truth):
        assert_close(student.values()[name], teacher.values()[name], atol=0.035, rtol=0)
    # EM is slow to divide the noise between state and observation, where the likelihood is nearly flat.
    assert course[-1] > teacher(states, durations=durations).log_prob(y).sum() - 0.005 * durations.sum()


@pytest.mark.parametrize("tied", [None, []])
def test_em_recovers_a_model_with_a_loading_up_to_its_basis(tied):
    torch.manual_seed(0)
    options = {"latent_features": 2, "restart": True, "tied": tied, "dtype": torch.float64}
    teacher, student = (CriticallyDampedLDM.from_states(S, 6, **options) for _ in range(2))
    teacher.assign(phi=0.3 + 0.5 * torch.rand(S, 2), target=torch.randn(S, 2), initial_mean=torch.randn(S, 2))
    states, durations = torch.randint(S, (20, 60)), torch.randint(4, 14, (20, 60))
    truth = teacher.assign(noise_variance=0.05, state_variance=0.05, initial_variance=0.2)(
        states, durations=durations
    )
    y = truth.sample()
    student.initialize(states, y, durations=durations)
    course = climb(student, states, y, 30, durations=durations)
    assert abs(course[-1] - truth.log_prob(y).sum()) < 0.05 * durations.sum()
    assert (student(states, durations=durations).mean - truth.mean).square().mean() < 0.02 * truth.mean.var()


def started(y, states, durations, channels=1):
    layer = LDM.from_states(2, y.shape[-1], latent_features=channels, restart=True, dtype=torch.float64)
    layer.initialize(states, y, durations=durations)
    return layer(states, durations=durations)


def ramps_and_noise():
    """Feature 0 rises in one state and falls in the other. The rest share one louder, white noise."""
    torch.manual_seed(0)
    states, durations = torch.arange(2).repeat(20, 5), torch.full((20, 10), 10)
    ramp = torch.linspace(-1, 1, 10).double()
    mean = torch.cat([ramp, -ramp]).repeat(5)
    y = 0.1 * torch.randn(20, 100, 4).double()
    y[..., 0] += mean
    y[..., 1:] += 3 * torch.randn(20, 100, 1)
    return y, states, durations, mean


def test_the_start_gives_its_channel_to_smooth_movement_and_not_to_loud_noise():
    y, states, durations, mean = ramps_and_noise()
    assert (started(y, states, durations).mean[..., 0] - mean).square().mean() < 0.05 * mean.var()


@pytest.mark.parametrize("channels", [1, 2])
def test_the_start_is_the_same_in_any_unit_of_each_feature(channels):
    y, states, durations, _ = ramps_and_noise()
    units = torch.tensor([0.01, 1.0, 30.0, 0.2]).double()
    plain, scaled = (started(y * unit, states, durations, channels) for unit in (1, units))
    assert_close(scaled.mean / units, plain.mean, atol=1e-6, rtol=0)


@pytest.mark.parametrize("constant", [0.0, 0.1, 1e6])
def test_a_constant_feature_takes_no_channel_of_the_start(constant):
    y, states, durations, mean = ramps_and_noise()
    y[..., 3] = constant
    start = started(y, states, durations).mean
    assert (start[..., 0] - mean).square().mean() < 0.05 * mean.var()
    assert_close(start[..., 3], y[..., 3])


def test_a_start_from_single_frames_finds_their_common_factor():
    torch.manual_seed(0)
    y = (torch.randn(500, 1, 1) * torch.tensor([1.0, -2.0, 3.0]) + 0.1 * torch.randn(500, 1, 3)).double()
    start = started(y, torch.zeros(500, 1, dtype=torch.long), torch.ones(500, 1, dtype=torch.long))
    independent = torch.distributions.Normal(y.mean(0), y.std(0)).log_prob(y).sum()
    assert start.log_prob(y).sum() > independent + 2 * len(y)
