"""One EM step against exact arithmetic and dense Gaussians, in any units, far from zero and with gaps."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from ldmtorch import ARHMM, LDM, CriticallyDampedLDM, TrajectoryHMM
from tests.nn.cases import LATENT, OBSERVED, F, build, over, speech_like

# The scale, and the offset in units of it.
UNITS = [(1e-9, 0.0), (1e-9, 1e6), (1.0, 0.0), (1.0, -1e8), (1e9, 0.0), (1e9, 300.0)]
in_any_units = pytest.mark.parametrize(("scale", "offset"), UNITS)
with_gaps = pytest.mark.parametrize("gaps", [0.0, 0.2])
DURATIONS = torch.tensor([[9, 12, 8, 11], [13, 10, 9, 0]])
STATES = torch.tensor([[0, 1, 0, 1], [1, 0, 1, 0]])


def batch(scale, offset, gaps, features=2):
    """Frame states, smooth data with NaN where unobserved, and the mask."""
    generator = torch.Generator().manual_seed(3)
    noise = torch.randn(2, 41, features, generator=generator, dtype=torch.float64)
    states = torch.zeros(2, 40, dtype=torch.long)
    for row, ids, counts in zip(states, STATES, DURATIONS, strict=True):
        row[: counts.sum()] = ids.repeat_interleave(counts)
    mask = torch.rand(2, 40, features, generator=generator) >= gaps
    mask &= (torch.arange(40) < DURATIONS.sum(1, keepdim=True))[..., None]
    y = scale * (offset + noise[:, 1:] + 0.6 * noise[:, :-1] + states[..., None])
    return states, y.masked_fill(~mask, torch.nan), mask


def stepped(layer, y, mask):
    """The values after one step, from statistics that were collected a sequence at a time."""
    parts = zip(STATES.split(1), y.split(1), DURATIONS.split(1), mask.split(1), strict=True)
    layer.m_step(sum(layer.e_step(ids, frames, durations=d, mask=m) for ids, frames, d, m in parts))
    return {name: value.detach() for name, value in layer.values().items()}


def exact_regression(rows):
    """The weights and the mean squared error of the first column on the others, in rational numbers."""
    rows = np.array([[Fraction(value) for value in row] for row in rows])
    system = rows[:, 1:].T @ np.roll(rows, -1, 1)
    for pivot in range(len(system)):
        system[pivot] /= system[pivot, pivot]
        others = np.arange(len(system)) != pivot
        system[others] -= np.outer(system[others, pivot], system[pivot])
    errors = rows[:, 0] - rows[:, 1:] @ system[:, -1]
    return [float(weight) for weight in system[:, -1]], float(errors @ errors / len(rows))


@in_any_units
@with_gaps
@pytest.mark.parametrize("restart", [False, True])
def test_an_autoregression_is_least_squares_on_frames_whose_past_was_observed(scale, offset, gaps, restart):
    states, y, mask = batch(scale, offset, gaps)
    found = stepped(ARHMM.from_states(2, 2, order=2, restart=restart, dtype=torch.float64), y, mask)
    for state, d in itertools.product(range(2), range(2)):
        rows, firsts = [], []
        for b, t in ((states == state) & mask[..., d]).nonzero().tolist():
            start = max(edge for edge in [0, *DURATIONS[b].cumsum(0).tolist()] if edge <= t)
            lags = [max(u, start) if restart else u for u in (t - 1, t - 2)]
            row = [y[b, t, d].item(), *(y[b, u, d].item() if u >= 0 else 0.0 for u in lags), 1.0]
            if restart and t == start:
                firsts.append([row[0], 1.0])
            elif np.isfinite(row).all():
                rows.append(row)
        weights, variance = exact_regression(rows)
        np.testing.assert_allclose(found["coefficients"][state, d], weights[:2], rtol=0, atol=1e-7)
        assert found["bias"][state, d] == pytest.approx(weights[2], rel=1e-7, abs=0)
        assert found["variance"][state, d] == pytest.approx(variance, rel=1e-7, abs=0)
        if len(firsts) > 1:
            (mean,), variance = exact_regression(firsts)
            assert found["initial_mean"][state, d] == pytest.approx(mean, rel=1e-12, abs=0)
            assert found["initial_variance"][state, d] == pytest.approx(variance, rel=1e-7, abs=0)


@in_any_units
@with_gaps
def test_the_standard_hmm_takes_the_mean_and_variance_of_each_window(scale, offset, gaps):
    states, y, mask = batch(scale, offset, gaps)
    found = stepped(TrajectoryHMM.from_states(2, 2, dtype=torch.float64), y, mask)
    centred = torch.nn.functional.pad(y - scale * offset, (0, 0, 1, 1), value=torch.nan)
    before, now, after = centred[:, :-2], centred[:, 1:-1], centred[:, 2:]
    windows = torch.stack([now, (after - before) / 2 + 0 * now, after - 2 * now + before], 2).numpy()
    found["means"][:, 0] -= scale * offset
    for state in range(2):
        own = windows[states == state]
        np.testing.assert_allclose(found["means"][state], np.nanmean(own, 0), rtol=0, atol=1e-7 * scale)
        np.testing.assert_allclose(found["variances"][state], np.nanvar(own, 0), rtol=1e-7)


def dense_second_moments(values, y, mask):
    """For a first-order segment that starts afresh: E zz' `[T, m, T, m]` of z[t] = (x[t], y[t], 1)."""
    (frames, features), n = y.shape, len(values["bias"])
    size = n + features + 1
    operator = torch.eye(frames * size).double().reshape(frames, size, frames, size)
    for t in range(frames):
        operator[t, n:-1, t, :n] = -values["loading"]
        if t:
            operator[t, :n, t - 1, :n] = -values["transition"]
    one = torch.ones(1).double()
    drive = torch.cat([values["bias"], values["offset"], one]).repeat(frames, 1)
    noise = torch.cat([values["state_variance"], values["noise_variance"], 0 * one]).repeat(frames, 1)
    drive[0, :n], noise[0, :n] = values["initial_mean"], values["initial_variance"]
    response = operator.reshape(frames * size, -1).inverse()
    mean, covariance = response @ drive.flatten(), response * noise.flatten() @ response.T
    seen = torch.nn.functional.pad(mask, (n, 1)).flatten()
    gain = covariance[:, seen] @ covariance[seen][:, seen].inverse()
    mean = mean + gain @ (y[mask] - mean[seen])
    return (covariance - gain @ covariance[seen] + mean.outer(mean)).reshape(frames, size, frames, size)


def dense_regression(moments, output, inputs):
    weights = torch.linalg.solve(moments[inputs][:, inputs], moments[inputs, output])
    return weights, (moments[output, output] - weights @ moments[inputs, output]) / moments[-1, -1]


@in_any_units
@with_gaps
@pytest.mark.parametrize("transition", ["diagonal", "full"])
def test_an_ldm_regresses_on_a_dense_posterior(scale, offset, gaps, transition):
    """The oracle works on standardised data, and the layer on the same model in the data's units."""
    _, y, mask = batch(scale, offset, gaps, features=3)
    zeros, shift = torch.zeros(3).double(), scale * offset
    matrix = torch.tensor([[0.5, 0.1], [-0.2, 0.3]]).double()
    matrix = matrix if transition == "full" else matrix.diag().diag()
    loading = torch.tensor([[1, 0.25], [0.5, -1], [0.75, 0.5]]).double()
    unit = {"transition": matrix, "loading": loading, "offset": zeros, "noise_variance": zeros + 0.5}
    unit |= dict.fromkeys(("bias", "state_variance", "initial_mean", "initial_variance"), zeros[:2] + 0.25)
    options = {"order": 1, "transition": transition, "latent_features": 2, "restart": True, "tied": []}
    layer = LDM.from_states(2, 3, dtype=torch.float64, **options).assign(
        coefficients=(matrix if transition == "full" else matrix.diag())[..., None],
        loading=loading,
        offset=shift,
        **{name: unit[name] * scale for name in ("bias", "initial_mean")},
        **{name: unit[name] * scale**2 for name in unit if name.endswith("variance")},
    )
    found = stepped(layer, y, mask)

    steps, frames, starts = torch.zeros(2, 12, 12).double(), *torch.zeros(2, 2, 6, 6).double()
    for (b, number), count in np.ndenumerate(DURATIONS.numpy()):
        span, state = slice(DURATIONS[b, :number].sum(), DURATIONS[b, : number + 1].sum()), STATES[b, number]
        if count:
            second = dense_second_moments(unit, (y[b, span] - shift) / scale, mask[b, span])
            starts[state] += second[0, :, 0]
            frames[state] += second.diagonal(0, 0, 2).sum(-1)
            steps[state] += sum(second[t : t + 2, :, t : t + 2].reshape(12, 12) for t in range(count - 1))

    def check(name, index, expected, power):
        assert_close(found[name][index].flatten() / scale**power, expected.flatten(), rtol=1e-6, atol=1e-6)

    found["offset"] -= shift
    for state, i in itertools.product(range(2), range(2)):
        weights, variance = dense_regression(
            steps[state], 6 + i, [0, 1, 11] if transition == "full" else [i, 11]
        )
        check("coefficients", (state, i), weights[:-1], 0)
        check("bias", (state, i), weights[-1], 1)
        check("state_variance", (state, i), variance, 2)
        mean, variance = dense_regression(starts[state], i, [5])
        check("initial_mean", (state, i), mean, 1)
        check("initial_variance", (state, i), variance, 2)
    for state, d in itertools.product(range(2), range(3)):
        weights, variance = dense_regression(frames[state], 2 + d, [0, 1, 5])
        check("loading", (state, d), weights[:2], 0)
        check("offset", (state, d), weights[2], 1)
        check("noise_variance", (state, d), variance, 2)


def in_units(layer, scale, offset):
    """Turn a layer with a fresh start into the same model of `scale * (y + offset)`."""
    values = {name: value.detach() for name, value in layer.values().items()}
    if "loading" in values:
        moved = ["offset"]
    else:
        moved = ["target", "initial_mean"]
        if "coefficients" in values:
            taps = values["coefficients"].sum(-1)
            values["bias"] = values["bias"] + offset * (1 - (taps.sum(-1) if layer.full else taps))
        if "means" in values:
            values["means"][..., 0, :] += offset
    powers = {"phi": 0, "coefficients": 0, "loading": 0, "transform": 0}
    for name, value in values.items():
        values[name] = (value + offset * (name in moved)) * scale ** powers.get(
            name, 1 + ("variance" in name)
        )
    return layer.assign(**values)


FRESH = [
    (ARHMM, {"restart": True, "tied": ["coefficients"]}),
    (ARHMM, {"restart": True, "transition": "full", "order": 1}),
    (TrajectoryHMM, {"covariance": "full"}),
    (CriticallyDampedLDM, {"restart": True}),
    (CriticallyDampedLDM, {"initial_state": True, "ramp": True, "tied": ["phi"]}),
    (CriticallyDampedLDM, {"initial_state": True, "tied": ["target"]}),
    (CriticallyDampedLDM, {"latent_features": 2}),
    (LDM, {"restart": True, "transition": "full"}),
    (LDM, {"initial_state": True}),
]


@over(FRESH)
@pytest.mark.parametrize(("scale", "offset"), [(1e-9, 1e7), (1e9, -1e7)])
def test_em_does_not_depend_on_the_units(kind, options, scale, offset):
    states, y, durations = speech_like(12)
    results = []
    for size, shift in [(1.0, 0.0), (scale, offset)]:
        layer = in_units(build(kind, options, states=True, jitter=0.02), size, shift)
        for _ in range(2):
            parts = zip(states.split(5), (size * (y + shift)).split(5), durations.split(5), strict=True)
            layer.m_step(sum(layer.e_step(ids, frames, durations=counts) for ids, frames, counts in parts))
        dist = layer(states, durations=durations)
        valid = y.isfinite()
        results.append([dist.mean[valid] / size - shift, dist.variance / size**2])
    assert_close(*results, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (ARHMM, {"restart": True, "tied": ["variance", "initial_variance"]}),
        (ARHMM, {"restart": True, "tied": ["coefficients", "variance", "initial_variance"]}),
        (TrajectoryHMM, {"tied": ["variances"]}),
        (CriticallyDampedLDM, {"initial_state": True, "tied": ["phi"]}),
    ],
)
def test_under_a_network_neither_the_data_nor_the_features_need_be_near_zero(kind, options):
    states, y, durations = speech_like(12)
    features, results = torch.randn(*states.shape, F).double(), []
    for shift in (0.0, 1e6):
        layer = build(kind, options, states=False, jitter=0)
        for name, head in layer.named_children():
            if head.weight is not None:
                head.weight.data.zero_()
                head.weight.requires_grad_(name in ("bias", "means", "target"))
        if kind is CriticallyDampedLDM:
            layer.assign(target=shift, initial_mean=shift)
        layer.m_step(layer.e_step(features + shift, y + shift, durations=durations))
        dist = layer(features + shift, durations=durations)
        results.append([dist.mean[y.isfinite()] - shift, dist.variance])
    assert_close(*results, rtol=1e-5, atol=1e-5)


@over([case for case in OBSERVED + LATENT if "tied" not in case[1]])
@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.slow
def test_the_start_suits_any_scale(kind, options, scale):
    states, y, durations = speech_like(12)
    variances = []
    for size in (1.0, scale):
        layer = build(kind, options, states=True, jitter=0)
        layer.initialize(states, size * y, durations=durations)
        variances.append(layer(states, durations=durations).variance / size**2)
    assert_close(*variances, rtol=1e-4, atol=0)
