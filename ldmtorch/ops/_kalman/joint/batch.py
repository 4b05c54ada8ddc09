"""The kernels for coupled channels, over a batch of float64 CPU tensors."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ldmtorch._backend.numba.block import WIDE
from ldmtorch._backend.numba.jit import as_array, as_broadcast_array, as_lengths, new_output, run_parallel
from ldmtorch.ops._kalman.joint import kernel
from ldmtorch.ops._kalman.joint.memory import CHUNK, MISSING, PLACE, WISH, WORK, Sizes, padded, plan
from ldmtorch.ops._kalman.model import ALL, END, LAGGED, NEVER, PAST, Answer, Inputs, Request

# A sequence on its own bounds L by this, and by its square between turns. A gradient in a variance that is
# zero loses the square of that in accuracy.
_MOST_GROWTH = 100


def flat(array: ndarray) -> ndarray:
    return array.reshape(*array.shape[:2], math.prod(array.shape[2:]))


@lru_cache(maxsize=64)
def _transition(shape: tuple[int, ...], stacked: int) -> tuple[ndarray, ndarray]:
    """The `entries` of coefficients of this shape, and the `taps` if none of them is zero."""
    places, size, count = np.indices(shape).reshape(len(shape), -1), shape[0], math.prod(shape)
    entries = np.stack([places[0], places[-1] * size + places[-2]], 1)
    lags = np.arange(stacked - size)
    shifts = np.stack([lags + size, lags, np.full_like(lags, count)], 1)
    return entries, np.concatenate([np.column_stack([entries, np.arange(count)]), shifts])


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
        entries, taps = _transition(inputs.coefficients.shape[2:], self.stacked)
        if inputs.has_full_transition:
            taps = taps[np.append(coefficients.any((0, 1)), True)[taps[:, 2]]]
        seen, noise = inputs.mask, as_broadcast_array(inputs.noise_variance)
        seen = as_broadcast_array(seen[..., :1] if seen.stride(2) == 0 else seen)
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
            "entries": entries,
            "taps": taps,
            "bias": as_broadcast_array(inputs.bias),
            "state_variance": flat(as_broadcast_array(inputs.state_variance)),
            "noise_variance": noise if seen.all() else np.ascontiguousarray(np.where(seen, noise, MISSING)),
            "loading": flat(as_broadcast_array(inputs.loading)),
            "initial_mean": flat(mean[:, None]),
            "initial_covariance": flat(covariance[:, None]),
            "when": request.when,
            "read": request.entries(inputs),
            "pairs": _pairs(request.pairs(inputs)),
            "most_growth": _MOST_GROWTH if self.lanes == 1 else 0,
        }

    def framed(self, size: int, frames: int | None = None) -> ndarray:
        """Room for a result of each frame, or else zeros for so many `frames`."""
        if frames is not None:
            return np.zeros((len(self.counts), frames, size))
        return new_output(self.y, self.counts, (*self.y.shape[:2], size)).numpy()

    def run(self, function: Any, *flags: Any, **more: Any) -> None:
        given = self.arrays | more
        counts = given["y"].shape[2], given["coefficients"].shape[2], len(given["pairs"])
        is_reversed = function is not kernel.forward or any(flags)
        memory = plan(Sizes(given["size"], self.stacked, *counts, is_reversed), self.lanes)

        def run_tasks(first: int, last: int) -> None:
            function(first, last, WORK.table(memory, given), (0,) * self.lanes, *flags)

        run_parallel(run_tasks, given["lengths"][:, 0] * (300 + self.stacked**3))


def kept_shape(batch: int, frames: int, stacked: int, *, has_wish: bool = False) -> tuple[int, int, int]:
    rows = 2 * stacked + WISH + 1 if has_wish else stacked + PLACE + 1
    return batch, frames // CHUNK + 1, rows * padded(stacked)


def answer(inputs: Inputs, request: Request) -> Answer:
    batch, shapes = Batch(inputs, request), request.shapes(inputs)
    terms, kept = batch.framed(1), np.zeros(kept_shape(*inputs.y.shape[:2], batch.stacked))
    means, spreads = (batch.framed(shape[2], 1 if request.when == END else None) for shape in shapes[1:])
    batch.run(kernel.forward, None, terms=terms, means=means, spreads=spreads, kept=kept)
    if request.when == ALL:
        batch.run(kernel.smooth, means=means, spreads=spreads, kept=kept)
    found = (
        terms[..., 0] if request.when == PAST else terms.sum(1),
        means[..., None],
        spreads[..., None],
        kept,
    )
    return Answer._make(map(torch.from_numpy, found))


def gradient(inputs: Inputs, request: Request, of: Answer, needed: Sequence[bool]) -> list[Tensor]:
    """Those of the first eight inputs. One that is not `needed` is empty."""
    batch, size, features = Batch(inputs, request), inputs.bias.shape[2], inputs.y.shape[2]
    found = {"of_initial": batch.framed((batch.stacked + 1) * padded(batch.stacked), 1)}
    for name, part, need in zip(Inputs._fields, inputs, needed, strict=False):
        if need and not name.startswith("initial"):
            width = size * padded(max(features, size)) if name == "loading" else math.prod(part.shape[2:])
            is_shared = name in ("noise_variance", "loading") and part.shape[1] == 1
            found[f"of_{name}"] = batch.framed(width, 1 if is_shared else None)
    growth = batch.framed(1, int(batch.lanes > 1))
    _reverse(batch, of, as_array(of.kept), found | {"growth": growth})
    if len(doubtful := np.flatnonzero(growth > _MOST_GROWTH**4)):
        _reverse(Batch(inputs, request, alone=doubtful), of, None, found)

    stacked = inputs.initial_variance.shape[1]
    grads = {name: torch.from_numpy(array) for name, array in found.items()}
    initial = grads["of_initial"].view(len(inputs.y), batch.stacked + 1, padded(batch.stacked))
    grads["of_initial_mean"], grads["of_initial_variance"] = (
        initial[:, -1, :stacked],
        initial[:, :stacked, :stacked],
    )
    if "of_loading" in grads:
        grads["of_loading"] = grads["of_loading"].unflatten(2, (size, -1))[..., :features].mT
    results = []
    for name, part, need in zip(Inputs._fields[:8], inputs, needed, strict=False):
        grad = grads[f"of_{name}"] if need else inputs.y.new_empty([0] * part.ndim)
        if need:
            is_sensor = name in ("noise_variance", "loading")
            grad = grad.sum_to_size(part.shape) if is_sensor else grad.reshape(part.shape)
        results.append(
            grad.clone(memory_format=torch.contiguous_format) if "initial" in name else grad.contiguous()
        )
    return results


def _reverse(batch: Batch, of: Answer, kept: ndarray | None, results: dict[str, ndarray]) -> None:
    given: dict[str, Any] = {"is_complete": 1}
    for name, part in (("of_terms", of.terms), ("of_means", of.means), ("of_spreads", of.spreads)):
        if part is not None and part.numel():
            given[name] = flat(as_broadcast_array(part))
    wishes = True if batch.arrays["when"] == ALL and ("of_means" in given or "of_spreads" in given) else None
    if wishes or kept is None or not kept[:, 0, 0].all():  # `tracks` keeps zeros.
        kept = np.empty(kept_shape(*batch.y.shape[:2], batch.stacked, has_wish=bool(wishes)))
        batch.run(kernel.forward, wishes, **given, kept=kept, when=NEVER)
    batch.run(kernel.gradient, wishes, **given, **results, kept=kept)
