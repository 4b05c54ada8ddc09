"""Random models of every kind, and each one as a dense Gaussian."""

import contextlib
from typing import NamedTuple
from unittest import mock

import pytest
import torch

from ldmtorch import ops
from ldmtorch.distributions import LinearDynamical
from tests.ops.oracle import LENGTHS, B, T, as_matrices, normal, positive


def factored():
    """No error bound is ever small enough, so coupled channels keep to the factored form."""
    return mock.patch("ldmtorch.ops._kalman.route.tolerance", return_value=0.0)


@contextlib.contextmanager
def _refined():
    with factored(), ops.plain_torch():
        yield


every_filter = pytest.mark.parametrize(
    "path",
    [contextlib.nullcontext, factored, ops.plain_torch, pytest.param(_refined, marks=pytest.mark.slow)],
    ids=["compiled", "factored", "plain", "refined"],
)


class Kind(NamedTuple):
    transition: str
    order: int
    channels: int
    features: int | None = None  # None: no loading
    full: str = ""  # the covariances that are matrices
    per_frame: bool = False  # whether the observation model is


KINDS = [
    Kind("damped", 2, 3),
    Kind("diagonal", 1, 2, per_frame=True),
    Kind("damped", 2, 2, 3),
    Kind("diagonal", 2, 2, full="state initial"),
    Kind("full", 1, 3, 2, "state noise initial", per_frame=True),
    Kind("full", 2, 2, 3, "noise"),
]


def some_slow(values, *quick):
    """The values as parameters of a test, slow unless their index is given."""
    return [
        pytest.param(value, marks=[] if k in quick else pytest.mark.slow) for k, value in enumerate(values)
    ]


def parameters(kind, batch=B, frames=T):
    """The arguments that are `[B, T, ...]`, those that are `[B, ...]`, and the shared ones."""
    transition, order, size, features, full, per_frame = kind

    def spread(noun, *shape):
        if noun not in full:
            return {f"{noun}_variance": positive(*shape)}
        width = shape[-1] * (order if noun == "initial" else 1)
        root = normal(*(shape[:1] if noun == "initial" else shape[:-1]), width, width + 3, scale=0.5)
        return {f"{noun}_covariance": root @ root.mT}

    shape = {"damped": (size,), "diagonal": (size, order), "full": (size, size, order)}[transition]
    a = (
        positive(batch, frames, size) - 0.25
        if transition == "damped"
        else normal(batch, frames, *shape, scale=0.35)
    )
    framed = {"a": a, "c": normal(batch, frames, size), **spread("state", batch, frames, size)}
    lead, width = (batch, frames) if per_frame else (), features or size
    framed["y"] = normal(batch, frames, width)
    observation = {"offset": normal(*lead, width), **spread("noise", *lead, width)}
    if features:
        observation["loading"] = normal(*lead, width, size)
    initial = {"initial_mean": normal(batch, order, size), **spread("initial", batch, order, size)}
    return (framed | observation, initial, {}) if per_frame else (framed, initial, observation)


def build(kind, a, c, lengths=LENGTHS, state_variance=None, noise_variance=None, **rest):
    if kind.transition == "damped":
        return LinearDynamical.critically_damped(
            a, c, state_variance, noise_variance, lengths=lengths, **rest
        )
    return LinearDynamical(
        a, c, state_variance, noise_variance, lengths=lengths, transition=kind.transition, **rest
    )


def dense(kind, a, c, offset, initial_mean, loading=None, **spreads):
    """The mean and covariance of one sequence's flattened y."""

    def matrix(noun):
        if f"{noun}_covariance" in spreads:
            return 0.5 * (spreads[f"{noun}_covariance"] + spreads[f"{noun}_covariance"].mT)
        variance = spreads[f"{noun}_variance"]
        return (variance.flatten() if noun == "initial" else variance).diag_embed()

    if kind.transition == "damped":
        a, c = torch.stack([2 * a, -(a**2)], -1), (1 - a) ** 2 * c
    (frames, size), order, a = c.shape, kind.order, as_matrices(a)
    # A state is a matrix: its mean, then its weights on the initial state and on each frame's noise.
    unit = torch.eye((order + frames) * size, dtype=c.dtype).unflatten(0, (-1, size))
    states = [torch.cat([initial_mean[k, :, None], unit[k]], 1) for k in reversed(range(order))]
    for t in range(frames):
        fresh = torch.cat([c[t, :, None], unit[order + t]], 1)
        states.append(fresh + sum(a[t, :, :, k] @ states[-1 - k] for k in range(order)))
    rows = torch.stack(states[order:]) if loading is None else loading @ torch.stack(states[order:])
    weights, sources = rows[..., 1:].flatten(0, 1), torch.block_diag(matrix("initial"), *matrix("state"))
    noise = torch.block_diag(*matrix("noise").expand(frames, -1, -1))
    return (rows[..., 0] + offset).flatten(), weights @ sources @ weights.T + noise


def given(mean, covariance, y, seen):
    """The mean and covariance of the flattened y, given `y[seen]`."""
    seen = seen.flatten()
    gain = torch.linalg.solve(covariance[seen][:, seen], covariance[seen]).T
    return mean + gain @ (y.flatten() - mean)[seen], covariance - gain @ covariance[seen]


def random_mask(name, shape):
    return {
        "features": torch.rand(shape) < 0.6,
        "frames": torch.rand(shape[:2]) < 0.6,
        "empty": torch.zeros(shape[:2], dtype=torch.bool),
        "full": torch.ones(shape, dtype=torch.bool),
    }[name]
