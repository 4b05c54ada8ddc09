"""The arrays that the kernels for coupled channels read and write, and their runs over threads."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy import ndarray

from ldmtorch._backend.numba.block import SEQUENCES
from ldmtorch._backend.numba.jit import as_broadcast_array, as_lengths, new_output, run_parallel
from ldmtorch.ops._kalman.inputs import Inputs
from ldmtorch.ops._kalman.joint import gradient_kernel, kernel, smoother_kernel
from ldmtorch.ops._kalman.joint.kernel import CHUNK


class Forward(NamedTuple):
    """What `kernel.forward` fills in. The last three have no frames unless they were asked for."""

    totals: ndarray
    states: ndarray
    means: ndarray
    variances: ndarray
    final: ndarray


class Backward(NamedTuple):
    """What the gradient's or the smoother's kernel fills in."""

    results: list[ndarray]
    shares: ndarray
    adjoints: ndarray


def states_shape(batch: int, frames: int, stacked: int) -> tuple[int, ...]:
    return (batch + SEQUENCES - 1) // SEQUENCES, frames // CHUNK + 1, stacked + 1, stacked, SEQUENCES


def _flat(array: ndarray) -> ndarray:
    return array.reshape(*array.shape[:2], math.prod(array.shape[2:]))


@dataclass(frozen=True)
class Batch:
    model: tuple[ndarray, ...]  # as `kernel` describes it
    counts: ndarray  # [B]: the frames of each sequence
    frames: int
    a_shape: tuple[int, int, int]
    q_shape: tuple[int, int]
    keeps_adjoints: bool = False

    @staticmethod
    def of(inputs: Inputs) -> "Batch":
        y, coefficients, bias, variance, noise, _, _, loading, mask, lengths = inputs
        assert loading is not None
        size, is_full = bias.shape[2], inputs.has_full_transition
        framed = y, coefficients.mT if is_full else coefficients, bias, variance
        seen = as_broadcast_array(mask[..., :1] if mask.stride(2) == 0 else mask)
        masked = np.where(seen, as_broadcast_array(noise), np.inf)
        arrays = *map(as_broadcast_array, framed), np.ascontiguousarray(masked), as_broadcast_array(loading)
        a_shape = size, coefficients.shape[-1], size if is_full else 1
        q_shape = size, size if inputs.has_state_covariance else 1
        return Batch(tuple(map(_flat, arrays)), as_lengths(lengths, y.shape[1]), y.shape[1], a_shape, q_shape)

    @property
    def features(self) -> int:
        return self.model[0].shape[2]

    @property
    def stacked(self) -> int:
        return self.a_shape[0] * self.a_shape[1]

    @cached_property
    def _tasks(self) -> tuple[ndarray, ndarray]:
        """The kernels' `groups` and `lengths`."""
        ranked, spare = np.argsort(-self.counts, kind="stable"), np.full(-len(self.counts) % SEQUENCES, -1)
        groups, lengths = np.concatenate([ranked, spare]), np.concatenate([self.counts[ranked], spare])
        return groups.reshape(-1, SEQUENCES), lengths.reshape(-1, SEQUENCES)

    def _framed(self, size: int, frames: int | None = None) -> ndarray:
        shape = len(self.counts), self.frames if frames is None else frames, size
        return new_output(torch.from_numpy(self.model[0]), self.counts, shape).numpy()

    def _run(self, function: Any, entries: int, arguments: Callable[[], tuple[Any, ...]]) -> None:
        """`arguments` is called on each thread, and may allocate its memory."""
        groups, lengths = self._tasks

        def run_tasks(first: int, last: int) -> None:
            memory = kernel.allocate(self.features, self.a_shape, self.q_shape, entries)
            function(first, last, memory, self.model, groups, lengths, *arguments())

        run_parallel(run_tasks, lengths[:, 0] * (500 + self.a_shape[0] ** 3))

    def forward(self, initial: ndarray, *, framed: bool = False, final: bool = False) -> Forward:
        """`initial` is `[B, 1, (m + 1) m]`: the covariance, then the mean."""
        shape = states_shape(len(self.counts), self.frames, self.stacked)
        means, variances = (self._framed(self.a_shape[0], None if framed else 0) for _ in range(2))
        totals, last = np.zeros((len(self.counts), shape[1], 3)), initial[:, : int(final)].copy()
        out = Forward(totals, np.zeros(shape), means, variances, last)
        entries = CHUNK + 1 if framed or final else 2
        self._run(kernel.forward, entries, lambda: (initial, out.states, totals, tuple(out[2:])))
        return out

    def _backward(
        self, function: Any, states: ndarray, room: Callable[[], Any], results: list[ndarray], *more: ndarray
    ) -> Backward:
        adjoints = np.zeros_like(states if self.keeps_adjoints else states[:0])
        shares = np.ones((len(self.counts), 1, 1))

        def of_thread() -> tuple[Any, ...]:
            memory = kernel.allocate_backward(self.features, *self.a_shape[:2])
            return states, memory, room(), adjoints, shares, *more, tuple(results)

        self._run(function, CHUNK + 1, of_thread)
        return Backward(results, shares.ravel(), adjoints)

    def gradient(self, states: ndarray, weights: ndarray, framed: tuple[bool, bool]) -> Backward:
        """`framed` says whether the noise and the loading want a gradient for each frame, or their sum."""
        results = [self._framed(array.shape[2]) for array in self.model[:4]]
        for array, is_framed in zip(self.model[4:], framed, strict=True):
            results.append(np.zeros((len(self.counts), self.frames if is_framed else 1, array.shape[2])))
        results.append(np.empty((len(self.counts), 1, (self.stacked + 1) * self.stacked)))
        return self._backward(
            gradient_kernel.gradient,
            states,
            lambda: gradient_kernel.allocate_sums(self.features, self.a_shape[0]),
            results,
            weights,
        )

    def smooth(self, states: ndarray) -> Backward:
        size, order, columns = self.a_shape
        sizes = size * (order + 1), size * columns * (order + 1) ** 2, size * size
        results = [self._framed(each) for each in sizes]
        return self._backward(
            smoother_kernel.moments, states, lambda: smoother_kernel.allocate_moments(*self.a_shape), results
        )
