"""Second moments of each context's frames, and the likelihood of the best regression on a sum of them.

A row holds the occupancy, the count of a binary event, and then the upper triangle of sum_t v[t] v[t]' for
each feature, with v = (1, regressors..., target). The feature is the innermost axis, so that every loop runs
along it.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from ldmtorch._backend.numba.jit import kernel

_HEAD = 2
# A regressor is left out when the earlier ones explain all but this fraction of it: about float32's noise.
_DEPENDENT = 1e-6


@kernel
def _accumulate(
    values: np.ndarray, rows: np.ndarray, variables: np.ndarray, weights: np.ndarray, events: np.ndarray
) -> None:
    """Add the frames' `variables` [T, size, D], weighted by `weights` [T, D], to their `rows` of `values`."""
    _, size, features = variables.shape
    for t in range(len(rows)):
        if rows[t] < 0:
            continue
        row, weight = values[rows[t]], weights[t]
        row[0] += 1
        row[1] += events[t]
        start = _HEAD
        for i in range(size):
            for j in range(i, size):
                entry, left, right = row[start : start + features], variables[t, i], variables[t, j]
                for d in range(features):
                    entry[d] += weight[d] * left[d] * right[d]
                start += features


@kernel
def _log_likelihood(row: np.ndarray, size: int, floor: np.ndarray, work: np.ndarray) -> float:
    """Equation 8 of Shannon, Zen and Byrne (2013), with floors. Overwrites `row` and `work` [size + 1, D].

    Gaussian elimination of the constant and the regressors leaves the residual sum of squares in the last
    entry.
    """
    features = len(floor)
    total = 0.0
    for count in (row[1], row[0] - row[1]):
        if count > 0:
            total += count * math.log(count / row[0])

    moments = row[_HEAD:].reshape(-1, features)
    factor, inverse = work[size - 1], work[size]
    diagonal = 0
    for k in range(size - 1):
        for d in range(features):
            work[k, d] = _DEPENDENT * (moments[diagonal, d] + 1.0)
        diagonal += size - k
    diagonal = 0
    for k in range(size - 1):
        for d in range(features):
            pivot = moments[diagonal, d]
            inverse[d] = 1.0 / pivot if pivot > work[k, d] else 0.0
        entry = diagonal + size - k
        for i in range(1, size - k):
            for d in range(features):
                factor[d] = moments[diagonal + i, d] * inverse[d]
            for j in range(i, size - k):
                source, target = moments[diagonal + j], moments[entry]
                for d in range(features):
                    target[d] -= factor[d] * source[d]
                entry += 1
        diagonal += size - k

    counts, residual, variance = moments[0], moments[diagonal], factor
    for d in range(features):
        squares = max(residual[d], 0.0)
        variance[d] = max(squares / max(counts[d], 1e-10), floor[d])
        total -= 0.5 * (squares / variance[d] + counts[d] * math.log(2 * math.pi))
    # Neighbouring features mostly share their count, so one logarithm serves a run of them.
    product, count = 1.0, counts[0]
    for d in range(features):
        if counts[d] != count or not 1e-200 < product < 1e200:
            total -= 0.5 * count * math.log(product)
            product, count = 1.0, counts[d]
        product *= variance[d]
    return total - 0.5 * count * math.log(product)


@kernel
def _gains(
    sums: np.ndarray, slots: np.ndarray, total: np.ndarray, size: int, floor: np.ndarray
) -> np.ndarray:
    row, work = total.copy(), np.empty((size + 1, len(floor)))
    whole = _log_likelihood(row, size, floor, work)
    gains = np.empty(len(slots))
    for index in range(len(slots)):
        part = sums[slots[index]]
        for f in range(len(row)):
            row[f] = part[f]
        yes = _log_likelihood(row, size, floor, work)
        for f in range(len(row)):
            row[f] = total[f] - part[f]
        gains[index] = yes + _log_likelihood(row, size, floor, work) - whole
    return gains


class Moments:
    """Statistics of contexts, for leaves that model each feature by a linear-Gaussian regression.

    With no regressors a leaf is a diagonal Gaussian, as in the standard HMM. With a feature's past values as
    its regressors it is a state of an autoregressive HMM.

    Args:
        num_contexts: rows `N`.
        num_features: features `D`.
        num_regressors: regressors `K` of each feature, beside the constant.
        variance_floor: the least variance of a leaf, a number or `[D]`.
        events: whether a leaf also holds the probability of a binary event, such as voicing.
        dtype: of the stored rows. Sums over them are float64.
    """

    def __init__(
        self,
        num_contexts: int,
        num_features: int,
        num_regressors: int = 0,
        *,
        variance_floor: ArrayLike = 1e-6,
        events: bool = False,
        dtype: DTypeLike = np.float64,
    ) -> None:
        if num_features < 1 or num_regressors < 0:
            raise ValueError(
                "num_features must be positive and num_regressors not negative, "
                f"got {num_features} and {num_regressors}"
            )
        self.num_features, self.num_regressors, self.events = num_features, num_regressors, events
        self.variance_floor = np.broadcast_to(variance_floor, num_features).astype(np.float64)
        if not (self.variance_floor > 0).all():
            raise ValueError(f"variance_floor must be positive, got {self.variance_floor.min()}")
        self._size = num_regressors + 2
        self.values = np.zeros((num_contexts, self.row_length(num_features, num_regressors)), dtype)

    @staticmethod
    def row_length(num_features: int, num_regressors: int = 0) -> int:
        """Numbers stored for one context."""
        return _HEAD + num_features * (num_regressors + 2) * (num_regressors + 3) // 2

    @property
    def occupancy(self) -> np.ndarray:
        """Frames added to each context, `[N]`."""
        return self.values[:, 0]

    @property
    def leaf_parameters(self) -> int:
        """Free parameters of one leaf."""
        return self.num_features * self._size + self.events

    def add(
        self,
        contexts: ArrayLike,
        targets: ArrayLike,
        regressors: ArrayLike | None = None,
        *,
        observed: ArrayLike | None = None,
        events: ArrayLike | None = None,
    ) -> None:
        """Add `T` frames.

        Args:
            contexts: `[T]`, the row of each frame; a negative one leaves the frame out.
            targets: `[T, D]`.
            regressors: `[T, D, K]`.
            observed: bool `[T, D]`, the targets that count; by default all.
            events: bool `[T]`, where the binary event happened.
        """
        rows = np.ascontiguousarray(contexts, np.int64)
        if rows.ndim != 1 or rows.max(initial=-1) >= len(self.values):
            raise ValueError(
                f"contexts must have shape [T] and values below {len(self.values)}, "
                f"got shape {list(rows.shape)} and values up to {rows.max(initial=-1)}"
            )
        shape = (len(rows), self.num_features)
        for name, value, expected in (
            ("targets", targets, shape),
            ("regressors", regressors, (*shape, self.num_regressors) if self.num_regressors else None),
            ("observed", observed, None if observed is None else shape),
            ("events", events, shape[:1] if self.events else None),
        ):
            if (found := None if value is None else np.shape(value)) != expected:
                raise ValueError(f"{name} must have shape {expected}, got {found}")
        variables = np.ones((len(rows), self._size, self.num_features), self.values.dtype)
        variables[:, -1] = targets
        if regressors is not None:
            variables[:, 1:-1] = np.swapaxes(np.asarray(regressors), 1, 2)
        weights = np.ones(shape, self.values.dtype)
        if observed is not None:
            weights[:] = observed
            np.copyto(variables, 0, where=weights[:, None] == 0)
        if not np.isfinite(variables).all():
            raise ValueError("targets and regressors must be finite where observed, got NaN or infinity")
        happened = np.zeros(len(rows), bool) if events is None else np.ascontiguousarray(events, bool)
        _accumulate(self.values, rows, variables, weights, happened)

    def log_likelihood(self, contexts: ArrayLike) -> float:
        """The log likelihood of the frames of `contexts` (indices or a mask) under the best leaf for them."""
        total = self.values[np.asarray(contexts)].sum(0, dtype=np.float64)
        return _log_likelihood(
            total, self._size, self.variance_floor, np.empty((self._size + 1, self.num_features))
        )

    def _gains(self, sums: np.ndarray, slots: np.ndarray, total: np.ndarray) -> np.ndarray:
        """The rise in log likelihood from parting each of `sums[slots]` from the rest of `total`."""
        return _gains(sums, slots, total, self._size, self.variance_floor)
