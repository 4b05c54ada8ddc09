"""Precise sensors, vague starts, zero variances, unit roots and odd units, against 150 digits."""

import contextlib
import random

import pytest
import torch

from ldmtorch import ops
from ldmtorch.distributions import LinearDynamical
from tests.kalman import exact
from tests.kalman.models import some_slow
from tests.ops.oracle import normal, positive

FRAMES = 6
# transition, order, channels, features (None: no loading)
KINDS = [
    ("damped", 2, 1, None),
    ("full", 1, 3, 2),
    ("damped", 2, 2, 3),
    ("diagonal", 2, 1, None),
    ("diagonal", 1, 1, 1),
    ("full", 2, 2, None),
    ("full", 1, 2, 1),
    ("diagonal", 1, 1, None),
    ("diagonal", 1, 1, 3),
]


def draw(seed):
    """A model's constant parameters and its data, the mask, and a description."""
    torch.manual_seed(seed)
    pick = random.Random(seed).choice
    transition, order, size, features = KINDS[seed % len(KINDS)]
    width = features or size
    noise = pick([1e-12, 1e-12, 1e-9, 1e-6, 1e-4, 1e-2, 1, 1e6, 0 if width <= size else 1e-12])
    state = pick([1, 1, 1e-6, 0]) if noise else 1
    start, scale, shift = pick([0, 1, 1e3, 1e6, 1e6]), pick([1e-9, 1, 1, 1e9]), pick([0, 0, 1e3])
    has_unit_roots, units = (
        pick([False, True]),
        scale * 10 ** normal(size, scale=pick([0, 3 if features else 0])),
    )
    if transition == "damped":
        coefficients = torch.ones(size).double() if has_unit_roots else positive(size) - 0.2
    elif transition == "diagonal":
        walk = torch.tensor([[1.0], [2.0, -1.0]][order - 1]).double().repeat(size, 1)
        coefficients = walk if has_unit_roots else normal(size, order, scale=0.5)
    else:
        trend = torch.ones(size, size).double().triu()[..., None] * torch.tensor([1.0, 0.0][:order])
        coefficients = trend if has_unit_roots else normal(size, size, order, scale=0.5)
        coefficients = coefficients * (units[:, None] / units)[..., None]
    values = {
        "coefficients": coefficients,
        "bias": units * normal(size),
        "state_variance": state * units**2 * positive(size),
        "noise_variance": noise * scale**2 * positive(width),
        "offset": scale * shift * normal(width),
        "initial_mean": units * normal(order, size),
        "initial_variance": min(start, 1) * units**2 * positive(order, size),
    }
    if features:
        values["loading"] = scale * normal(features, size) / units
    values["y"] = build(transition, **values).sample()[0]
    values["initial_variance"] *= max(start, 1)
    seen = torch.rand(FRAMES, width) < pick([1, 0.7])
    return (
        transition,
        values,
        seen,
        f"{KINDS[seed % len(KINDS)]} {noise=} {state=} {start=} {scale=} {shift=}",
    )


def build(transition, coefficients, bias, state_variance, initial_mean, initial_variance, y=None, **rest):
    framed = (value.expand(1, FRAMES, *value.shape) for value in (coefficients, bias, state_variance))
    rest |= {"initial_mean": initial_mean[None], "initial_variance": initial_variance[None]}
    if transition == "damped":
        return LinearDynamical.critically_damped(*framed, **rest)
    return LinearDynamical(*framed, transition=transition, **rest)


def errors(seed, with_gradients=True):
    """Each result's largest error on each path, relative to the result or to its standard deviation."""
    transition, values, seen, _ = draw(seed)
    order, size = values["initial_mean"].shape
    wanted = exact.solve(seen, **values)
    signal = (values["state_variance"] + values["initial_variance"][0] + values["bias"] ** 2).sqrt()
    frames = order + torch.arange(FRAMES)[:, None] - torch.arange(order + 1)
    spread = torch.einsum("titi->ti", wanted["covariance"]).clamp(min=0).sqrt() + 1e-11 * signal
    lagged = wanted["covariance"][frames[:, :, None], :, frames[:, None, :]].permute(0, 3, 1, 4, 2)
    bounds = spread[frames].mT[..., None, None] * spread[frames].mT[:, None, None]
    if transition != "full":
        lagged, bounds = (torch.einsum("tikil->tikl", part) for part in (lagged, bounds))
    of_mean, of_variance = normal(FRAMES, size) / signal, normal(FRAMES, size) / signal**2

    def losses(found, convert):
        variance = found["covariance"].diagonal(0, 0, 2).diagonal(0, 0, 1)[order:]
        moments = (found["mean"][order:] * convert(of_mean)).sum() + (variance * convert(of_variance)).sum()
        return found["log_prob"], moments

    gradients = exact.gradients(seen, losses, **values) if with_gradients else []
    found = {}
    for path, context in {"compiled": contextlib.nullcontext, "plain": ops.plain_torch}.items():
        leaves = {name: value.clone().requires_grad_() for name, value in values.items()}
        dist, y = build(transition, **leaves), leaves["y"].masked_fill(~seen, torch.nan)[None]
        with context():
            log_prob, filtered, smoothed = (
                f(y, seen[None]) for f in (dist.log_prob, dist.filter, dist.smooth)
            )
        filtered_spread = wanted["filtered variance"].clamp(min=0).sqrt() + 1e-11 * signal
        for name, (value, right, unit) in {
            "log_prob": (log_prob, wanted["log_prob"], 1 + wanted["log_prob"].abs()),
            "filtered mean": (filtered.mean, wanted["filtered mean"], filtered_spread + 1e-6 * signal),
            "filtered variance": (filtered.variance, wanted["filtered variance"], filtered_spread**2),
            "mean": (smoothed.lagged_mean, wanted["mean"][frames].mT, (spread + 1e-6 * signal)[frames].mT),
            "covariance": (smoothed.lagged_covariance, lagged, bounds),
        }.items():
            found[path, name] = ((value[0] - right).abs() / unit).max().item()
        assert smoothed.variance.min() >= 0 and filtered.variance.min() >= 0
        moments = (smoothed.mean * of_mean).sum() + (smoothed.variance * of_variance).sum()
        for kind, loss, right in zip(("log_prob", "moments"), (log_prob, moments), gradients, strict=False):
            for name, value in torch.autograd.grad(loss.sum(), leaves, retain_graph=True).items():
                # A gradient that all but vanishes is judged by what the parameter's own size would do.
                least = 1e-6 / (values[name].abs().max() or signal.max() ** 2) if kind == "moments" else 0
                unit = max(right[name].abs().max(), least, 1e-60)
                found[path, f"d {kind} / d {name}"] = ((value - right[name]).abs().max() / unit).item()
    return found


@pytest.mark.parametrize("seed", some_slow(range(90), 0, 1, 3, 4, 6))
def test_values_moments_and_gradients_are_right_to_five_digits(seed):
    assert {name: error for name, error in errors(seed).items() if not error < 1e-5} == {}, draw(seed)[3]
