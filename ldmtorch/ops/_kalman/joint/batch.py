"""The arrays of a batch of float64 CPU tensors, and the run of a kernel over its tasks."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy import ndarray

from ldmtorch._backend.numba.block import WIDE
from ldmtorch._backend.numba.jit import as_array, as_broadcast_array, as_lengths, new_output, run_parallel
from ldmtorch.ops._kalman.joint.factored import kernel as factored
from ldmtorch.ops._kalman.joint.memory import MISSING, WORK, Sizes, plan
from ldmtorch.ops._kalman.model import LAGGED, PAST, Inputs, Request

# A sequence on its own bounds L by this, and by its square between turns. A gradient in a variance that is
# zero loses the square of that in accuracy.
MOST_GROWTH = 100


def flat(array: ndarray) -> ndarray:
    return array.reshape(*array.shape[:2], math.prod(array.shape[2:]))


@lru_cache(maxsize=64)
def _transition(shape: tuple[int, ...], stacked: int, is_used: bytes | None) -> dict[str, ndarray]:
    """The tables for coefficients of this shape. `is_used` has a flag for each, or is None for all."""
    places, size, count = np.indices(shape).reshape(len(shape), -1), shape[0], math.prod(shape)
    entries, lags = np.stack([places[0], places[-1] * size + places[-2]], 1), np.arange(stacked - size)
    taps = np.column_stack([entries, np.arange(count)])[
        ... if is_used is None else np.frombuffer(is_used, bool)
    ]
    taps = np.concatenate([taps, np.stack([lags + size, lags, np.full_like(lags, count)], 1)])

    def by_rows(taps: ndarray) -> ndarray:
        empty = np.setdiff1d(np.arange(stacked), taps[:, 0])
        taps = np.concatenate([taps, np.stack([empty, 0 * empty, 0 * empty + count + 1], 1)])
        return np.ascontiguousarray(taps[np.argsort(taps[:, 0], kind="stable")])

    return {"entries": entries, "taps": by_rows(taps), "taps_back": by_rows(taps[:, [1, 0, 2]])}


@lru_cache(maxsize=64)
def _pairs(pairs: tuple[tuple[int, int], ...]) -> ndarray:
    firsts: dict[frozenset[int], int] = {}
    rows = [(*pair, firsts.setdefault(frozenset(pair), index)) for index, pair in enumerate(pairs)]
    return np.array(rows, np.int64).reshape(-1, 3)


class Batch:
    """The arrays that all passes over one batch share.

    Lagged moments are those of a state with one more lag. `alone` lists sequences that are each a task, in
    place of all. Only then can the rows of L change their order, which lanes would have to share.
    """

    def __init__(self, inputs: Inputs, request: Request, *, alone: ndarray | None = None) -> None:
        assert inputs.loading is not None
        self.y, (batch, frames, size) = inputs.y, inputs.bias.shape
        self.counts, self.lanes = (
            as_lengths(inputs.lengths, frames),
            WIDE if alone is None and batch > 1 else 1,
        )
        self.stacked = size * (inputs.order + (request.spread == LAGGED))
        ranked = np.argsort(-self.counts, kind="stable") if alone is None else alone
        spare = np.full(-len(ranked) % self.lanes, -1)
        coefficients = flat(as_broadcast_array(inputs.coefficients))
        is_used = coefficients.any((0, 1)).tobytes() if inputs.has_full_transition else None
        mask, noise = inputs.mask, as_broadcast_array(inputs.noise_variance)
        seen = as_broadcast_array(mask[..., :1] if mask.stride(2) == 0 else mask)
        mean, covariance = as_array(inputs.initial_mean.flatten(1)), as_array(inputs.initial_variance)
        if more := self.stacked - mean.shape[1]:
            mean, covariance = (
                np.pad(mean, [(0, 0), (0, more)]),
                np.pad(covariance, [(0, 0), (0, more), (0, more)]),
            )
        self.arrays: dict[str, Any] = {
            "size": size,
            "stacked": self.stacked,
            "groups": np.concatenate([ranked, spare]).reshape(-1, self.lanes),
            "lengths": np.concatenate([self.counts[ranked], spare]).reshape(-1, self.lanes),
            "y": as_broadcast_array(inputs.y),
            "coefficients": coefficients,
            **_transition(inputs.coefficients.shape[2:], self.stacked, is_used),
            "bias": as_broadcast_array(inputs.bias),
            "state_variance": flat(as_broadcast_array(inputs.state_variance)),
            "noise_variance": noise if seen.all() else np.ascontiguousarray(np.where(seen, noise, MISSING)),
            "loading": flat(as_broadcast_array(inputs.loading)),
            "initial_mean": flat(mean[:, None]),
            "initial_covariance": flat(covariance[:, None]),
            "when": request.when,
            "read": request.entries(inputs),
            "pairs": _pairs(request.pairs(inputs)),
            "most_growth": MOST_GROWTH if self.lanes == 1 else 0,
        }
        self._rows = WORK.describe(self.arrays)

    def framed(self, size: int, frames: int | None = None) -> ndarray:
        """Room for a result of each frame, or else zeros for so many `frames`."""
        if frames is not None:
            return np.zeros((len(self.counts), frames, size))
        shape = *self.y.shape[:2], size
        return new_output(self.y, self.counts, shape).numpy() if size > 1 else np.zeros(shape)

    def run(self, function: Any, *flags: Any, **more: Any) -> int:
        """Returns the `failure`."""
        is_reversed = function in (factored.smooth, factored.gradient) or any(flags)
        given = self.arrays | more
        more["is_recorded"], more["failure"] = is_reversed, np.zeros((1, 1), np.int64)
        more["keeps_predicted"] = given["when"] == PAST or function is factored.gradient or any(flags)
        counts = given["y"].shape[2], given["coefficients"].shape[2], len(given["pairs"])
        memory = plan(Sizes(given["size"], self.stacked, *counts, is_reversed), self.lanes)
        rows, lengths = WORK.describe(more, self._rows), given["lengths"]

        def run_tasks(first: int, last: int) -> None:
            function(first, last, WORK.table(memory, rows), (0,) * self.lanes, *flags)

        if len(lengths) == 1:
            run_tasks(0, 1)
        else:
            run_parallel(run_tasks, lengths[:, 0] * (300 + self.stacked**3))
        return int(more["failure"][0, 0])
