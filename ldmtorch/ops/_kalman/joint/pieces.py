"""One long sequence as overlapping pieces, so that it fills the lanes and the threads.

A filter forgets where it began. So each piece starts from a guess, and owns its frames only after the
overlap. By then it must hold the same state as the piece before it, which ends there. A backward pass does
the same with the adjoint, from the other end. If any pair disagrees, the sequence is run whole.
"""

from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray

from ldmtorch._backend.numba.block import SEQUENCES
from ldmtorch.ops._kalman.joint.batch import Backward, Batch, Forward, states_shape
from ldmtorch.ops._kalman.joint.kernel import CHUNK

_AGREEMENT = 1e-11  # in standard deviations
_LEAST_OVERLAP, _OVERLAPS_IN_A_SEQUENCE = 2, 40  # in chunks


def _by_piece(states: ndarray) -> ndarray:
    """From the kernels' layout to `[pieces, chunks, m + 1, m]`. Longest first is their own order."""
    return np.moveaxis(states, -1, 1).reshape(-1, *states.shape[1:-1])


def _agree(first: ndarray, second: ndarray) -> bool:
    """Whether the states or adjoints `[N, m + 1, m]` are the same, in units of their own spread."""
    scale = np.sqrt(np.abs(first[:, :-1].diagonal(0, 1, 2)))
    rows = np.concatenate([scale, np.ones((len(scale), 1))], 1)
    return bool((np.abs(first - second) <= _AGREEMENT * rows[:, :, None] * scale[:, None]).all())


class Pieces:
    """A `Batch` of one sequence, with the same methods. Piece k starts at chunk `k * stride`."""

    def __init__(self, whole: Batch, overlap: int, stride: int) -> None:
        self.whole, self.overlap, self.stride = whole, overlap, stride
        self.length = int(whole.counts[0])
        self.last = self.length // CHUNK  # The last state that is kept follows this many whole chunks.
        self.starts = np.arange(0, -(-self.length // CHUNK) - overlap, stride)
        frames = (stride + overlap) * CHUNK
        index = np.minimum(CHUNK * self.starts[:, None] + np.arange(frames), self.length - 1)
        model = tuple(array if array.shape[1] == 1 else array[0].take(index, 0) for array in whole.model)
        counts = np.minimum(frames, self.length - CHUNK * self.starts)
        self.batch = replace(whole, model=model, counts=counts, frames=frames, keeps_adjoints=True)

    def _joined(self, pieces: ndarray, lead: int, unit: int, size: int) -> ndarray:
        """`[1, size, ...]` from what each piece owns: a stride, `lead` chunks in. A chunk has `unit` rows."""
        out = np.empty((1, size, *pieces.shape[2:]))
        edges = [0, *(unit * (self.starts[1:] + lead)), self.length if unit == CHUNK else self.last + 1]
        for piece, start, low, high in zip(pieces, unit * self.starts, edges, edges[1:], strict=False):
            out[0, low:high] = piece[low - start : high - start]
        out[0, edges[-1] :] = 0
        return out

    def forward(self, initial: ndarray, *, framed: bool = False, final: bool = False) -> Forward:
        count, frames = len(self.starts), self.whole.frames
        found = self.batch.forward(initial.repeat(count, 0), framed=framed, final=final)
        states = _by_piece(found.states)[:count]
        if not _agree(states[:-1, -1], states[1:, self.overlap]):
            return self.whole.forward(initial, framed=framed, final=final)
        kept = np.zeros(states_shape(1, frames, self.whole.stacked))
        kept[..., 0] = self._joined(states, self.overlap, 1, kept.shape[1])
        means, variances = (
            self._joined(part, self.overlap, CHUNK, frames) if framed else part[:1] for part in found[2:4]
        )
        totals = self._joined(found.totals, self.overlap, 1, kept.shape[1])
        return Forward(totals, kept, means, variances, found.final[-1:])

    def _states(self, whole: ndarray) -> ndarray:
        """The true states before the chunks of each piece."""
        shape = states_shape(len(self.starts), self.batch.frames, self.whole.stacked)
        chunks = self.stride * np.arange(shape[0] * SEQUENCES).reshape(-1, SEQUENCES, 1) + np.arange(shape[1])
        states = whole[0, ..., 0][np.minimum(chunks, self.last)]
        return np.ascontiguousarray(np.moveaxis(states, 1, -1))

    def _is_joined(self, found: Backward) -> bool:
        adjoints = _by_piece(found.adjoints)[: len(self.starts)]
        return _agree(adjoints[1:, 0], adjoints[:-1, self.stride])

    def _whole_results(self, results: list[ndarray]) -> list[ndarray]:
        frames = self.whole.frames
        return [
            self._joined(part, 0, CHUNK, frames) if part.shape[1] > 1 else part.sum(0)[None]
            for part in results
        ]

    def gradient(self, states: ndarray, weights: ndarray, framed: tuple[bool, bool]) -> Backward:
        owned = np.full((len(self.starts), self.stride + self.overlap, 1), weights.item())
        owned[:-1, self.stride :] = 0
        found = self.batch.gradient(self._states(states), owned, framed)
        if not self._is_joined(found):
            return self.whole.gradient(states, weights, framed)
        *of_frames, of_initial = found.results
        results = [*self._whole_results(of_frames), of_initial[:1]]
        return found._replace(results=results, shares=found.shares.min(keepdims=True))

    def smooth(self, states: ndarray) -> Backward:
        found = self.batch.smooth(self._states(states))
        if not self._is_joined(found):
            return self.whole.smooth(states)
        return found._replace(
            results=self._whole_results(found.results), shares=found.shares.min(keepdims=True)
        )


def in_pieces(batch: Batch) -> Batch | Pieces:
    """The batch itself, unless it is one sequence that is long enough to cut."""
    if len(batch.counts) != 1:
        return batch
    chunks = -(-int(batch.counts[0]) // CHUNK)
    overlap = max(_LEAST_OVERLAP, chunks // _OVERLAPS_IN_A_SEQUENCE)
    groups = min(torch.get_num_threads(), (chunks - overlap) // (SEQUENCES * overlap))
    return Pieces(batch, overlap, -(-(chunks - overlap) // (SEQUENCES * groups))) if groups > 0 else batch
