"""Which frames of coupled channels run in which form, and the passes that answer a request.

The covariance form is twice as quick, and serves while it is accurate. If it is not from the first frame,
as after a vague start, the factored form runs the `head` of the sequences and hands the rest over. If that
is not enough, the factored form runs them whole. It also takes every gradient of moments.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ldmtorch._backend.numba.jit import as_array, as_broadcast_array
from ldmtorch.ops._kalman.joint.batch import MOST_GROWTH, Batch, flat
from ldmtorch.ops._kalman.joint.covariance import kernel as quick
from ldmtorch.ops._kalman.joint.factored import kernel as factored
from ldmtorch.ops._kalman.joint.memory import CHUNK, MEAN, PLACE, SPREAD, WISH
from ldmtorch.ops._kalman.model import ALL, END, NEVER, PAST, Answer, Inputs, Request

_ROUNDING = 1e-15  # of float64, with a margin. The covariance form's error is this times the strain squared.
_SENSOR = "noise_variance", "loading"  # They may be shared by all sequences and frames.


def _states_shape(batch: int, frames: int, stacked: int, *, has_wish: bool = False) -> tuple[int, int, int]:
    return batch, frames // CHUNK + 1, (2 * stacked + WISH + 1 if has_wish else stacked + PLACE + 1) * stacked


def _frames_shape(inputs: Inputs, stacked: int) -> tuple[int, int, int]:
    """What the covariance form keeps. It has room for the factored form's instead, and a row to spare."""
    batch, frames, size = inputs.bias.shape
    return batch, frames + 3, 1 + size + stacked * (stacked + 3) // 2


def kept_shape(inputs: Inputs, request: Request) -> tuple[int, int, int]:
    """Its last number is the head's length plus one, or zero if that is not known."""
    return (
        _frames_shape(inputs, inputs.bias.shape[2] * inputs.order) if request.keeps else (len(inputs.y), 1, 1)
    )


def _as_states(kept: ndarray, batch: Batch) -> ndarray:
    shape = _states_shape(len(batch.y), batch.y.shape[1], batch.stacked)
    return kept.ravel()[: math.prod(shape)].reshape(shape) if kept.size else kept


class _Split:
    """Sequences cut after `head` frames, which is a whole number of chunks. Making one runs the head."""

    def __init__(self, batch: Batch, head: int, kept: ndarray, tolerance: float, **results: ndarray) -> None:
        self.tail = {"begin": head, "most_strain": int(math.sqrt(tolerance / _ROUNDING)), "kept": kept}
        if head:
            m = self._m = batch.stacked
            states = np.zeros(_states_shape(len(batch.y), head, m))
            self.head = {"lengths": np.minimum(batch.arrays["lengths"], head), "kept": states}
            batch.run(factored.forward, None, **results, **self.head)
            rows = states[:, -1].reshape(len(states), -1, m)
            natural = rows[np.arange(len(rows))[:, None], :, rows[:, m + PLACE].astype(np.int64)]
            self._basis, self._spread = natural[:, :, :m], rows[:, None, m + SPREAD]
            self.tail["initial_mean"] = np.ascontiguousarray(natural[:, None, :, m + MEAN])
            self.tail["initial_covariance"] = flat((self._basis * self._spread @ self._basis.mT)[:, None])

    def hand_back(self, later: ndarray, *, is_hindsight: bool) -> ndarray:
        """The head's `incoming`, from a matrix and a vector `[B, m + 1, m]` in the state's own entries."""
        rows = later @ self._basis
        rows[:, :-1] = self._basis.mT @ rows[:, :-1]
        if is_hindsight:
            rows[:, :-1] = np.eye(self._m) - rows[:, :-1] * self._spread
        return flat(rows[:, None])


def answer(inputs: Inputs, request: Request, tolerance: float) -> Answer:
    batch, frames = Batch(inputs, request), inputs.y.shape[1]
    is_kept = request.keeps or request.when == ALL
    terms, kept = batch.framed(1), np.empty(_frames_shape(inputs, batch.stacked) if is_kept else (0, 0, 0))
    means, spreads = (
        batch.framed(shape[2], 1 if request.when == END else None) for shape in request.shapes(inputs)[1:]
    )
    results, head = {"terms": terms, "means": means, "spreads": spreads}, 0
    while head < frames and (failure := _run_split(batch, head, kept, tolerance, results)):
        # If anything overcomes a vague start, as many frames as the state has entries do.
        head = frames if head or failure > frames // 4 else CHUNK * -(-(failure + 2 * batch.stacked) // CHUNK)
    if head >= frames:
        batch.run(factored.forward, None, **results, kept=_as_states(kept, batch))
        if request.when == ALL:
            batch.run(factored.smooth, **results, kept=_as_states(kept, batch))
    kept = kept if request.keeps else np.zeros(kept_shape(inputs, request))
    kept[-1:, -1, -1] = head + 1
    found = (
        terms[..., 0] if request.when == PAST else terms.sum(1),
        means[..., None],
        spreads[..., None],
        kept,
    )
    return Answer._make(map(torch.from_numpy, found))


def _run_split(batch: Batch, head: int, kept: ndarray, tolerance: float, results: dict[str, ndarray]) -> int:
    """Returns the `failure` of the covariance form."""
    split, m = _Split(batch, head, kept, tolerance, **results), batch.stacked
    failure = batch.run(quick.forward, **results, **split.tail)
    if batch.arrays["when"] == ALL and not failure:
        later = batch.framed((m + 1) * m, 1)
        failure = batch.run(quick.backward, direction=-1, **results, **split.tail, of_initial=later)
        if head and not failure:
            incoming = split.hand_back(later.reshape(-1, m + 1, m), is_hindsight=True)
            batch.run(factored.smooth, **results, **split.head, incoming=incoming)
    return failure


def gradient(
    inputs: Inputs, request: Request, of: Answer, needed: Sequence[bool], tolerance: float
) -> list[Tensor]:
    """Those of the first eight inputs. One that is not `needed` is empty."""
    is_likelihood = (
        of.means is None and of.spreads is None and of.terms is not None and of.terms.shape[1] == 1
    )
    kept, (count, frames) = as_array(of.kept), inputs.y.shape[:2]
    if is_likelihood and not (request.keeps and kept[-1:, -1, -1].all()):
        request = Request(keeps=True)
        kept = as_array(answer(inputs, request, tolerance).kept)
    batch, head = Batch(inputs, request), int(kept[-1, -1, -1]) - 1 if count else frames
    m = batch.stacked
    found = {"of_initial": batch.framed((m + 1) * m, 1), "growth": batch.framed(1, int(batch.lanes > 1))}
    for (name, part), need in zip(inputs.numbers.items(), needed, strict=False):
        if need and not name.startswith("initial"):
            is_shared = name in _SENSOR and part.shape[1] == 1
            found[f"of_{name}"] = batch.framed(math.prod(part.shape[2:]), 1 if is_shared else None)
    given: dict[str, Any] = {"is_complete": 1, "is_mild": head == 0}
    for name, part in (("of_terms", of.terms), ("of_means", of.means), ("of_spreads", of.spreads)):
        if part is not None and part.numel():
            given[name] = flat(as_broadcast_array(part))

    if not (is_likelihood and head < frames and _reverse_split(batch, head, kept, tolerance, given, found)):
        _reverse(batch, _as_states(kept, batch) if is_likelihood and head >= frames else None, given | found)
    if len(doubtful := np.flatnonzero(found.pop("growth") > MOST_GROWTH**4)):
        _reverse(Batch(inputs, request, alone=doubtful), None, given | found)

    return [
        _laid_out(found, inputs, name) if need else inputs.y.new_empty([0] * part.ndim)
        for (name, part), need in zip(inputs.numbers.items(), needed, strict=False)
    ]


def _laid_out(found: dict[str, ndarray], inputs: Inputs, name: str) -> Tensor:
    """A kernel's gradient in the shape of its input."""
    shape, stacked = inputs.numbers[name].shape, inputs.initial_variance.shape[1]
    if name.startswith("initial"):
        m = math.isqrt(found["of_initial"].shape[2])
        rows = found["of_initial"].reshape(-1, m + 1, m)[..., :stacked]
        return torch.tensor(rows[:, m] if name == "initial_mean" else rows[:, :stacked]).reshape(shape)
    grad = torch.from_numpy(found[f"of_{name}"])
    if name == "loading":
        grad = grad.unflatten(2, (shape[3], shape[2])).mT
    return grad.sum_to_size(shape).contiguous() if name in _SENSOR else grad.reshape(shape)


def _reverse(batch: Batch, kept: ndarray | None, arrays: dict[str, Any]) -> None:
    """The gradient in factored form."""
    wishes = (
        True if batch.arrays["when"] == ALL and ("of_means" in arrays or "of_spreads" in arrays) else None
    )
    if wishes or kept is None:
        kept = np.empty(_states_shape(len(batch.y), batch.y.shape[1], batch.stacked, has_wish=bool(wishes)))
        batch.run(factored.forward, wishes, **arrays, kept=kept, when=NEVER)
    batch.run(factored.gradient, wishes, **arrays, kept=kept)


def _reverse_split(
    batch: Batch, head: int, kept: ndarray, tolerance: float, given: dict[str, Any], found: dict[str, ndarray]
) -> bool:
    """The likelihood's gradient, with the tail in covariance form. Returns whether that was accurate."""
    split, m = _Split(batch, head, kept, tolerance), batch.stacked
    if batch.run(quick.backward, direction=-1, **found, **split.tail, of_terms=given["of_terms"]):
        return False
    later = found["of_initial"].reshape(-1, m + 1, m)
    later[:, :m] = 0.5 * (later[:, m, :, None] * later[:, m, None] - later[:, :m])
    later *= given["of_terms"]
    if head:
        shared = [found[name] for name in ("of_noise_variance", "of_loading") if name in found]
        sums = [(array, array.copy()) for array in shared if array.shape[1] == 1]
        incoming = split.hand_back(later, is_hindsight=False)
        batch.run(factored.gradient, None, **given, **found, **split.head, incoming=incoming)
        for array, of_tail in sums:
            array += of_tail
    return True
