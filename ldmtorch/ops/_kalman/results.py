"""What the Kalman functions return. A costly field is formed when it is first read."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ldmtorch._backend.deferred import Deferred


class Moments(NamedTuple):
    """The state at each frame, given some of the observations. Padding is zero.

    Attributes:
        mean: `[B, T, n]`.
        spread: The variance, the covariance or None, as was asked.
        log_likelihood: `[B]`.
    """

    mean: Tensor
    spread: Tensor | None
    log_likelihood: Tensor


class _FilteredFields(NamedTuple):
    mean: Tensor
    variance: Tensor
    log_likelihood: Tensor


class Filtered(_FilteredFields):
    """The state at each frame, given the observations up to that frame. Padding is zero.

    It is a tuple of the first three attributes.

    Attributes:
        mean: `[B, T, n]`.
        variance: `[B, T, n]`.
        log_likelihood: `[B]`.
    """

    _find: Callable[[], Tensor] | None = None

    @cached_property
    def covariance(self) -> Tensor | None:
        """`[B, T, n, n]`. None unless the model `is_coupled`."""
        return None if self._find is None else self._find().to(self.mean.dtype)

    def to(self, dtype: torch.dtype) -> "Filtered":
        """The same in another dtype."""
        return filtered(*(part.to(dtype) for part in self), find=self._find)

    def __getstate__(self) -> dict[str, Any]:
        return {"covariance": self.covariance}


def filtered(*fields: Tensor, find: Callable[[], Tensor] | None) -> Filtered:
    result = Filtered(*fields)
    if find is not None:
        result._find = find
    return result


class Smoothed(NamedTuple):
    """The state at each frame, given all observations. Padding is zero.

    On the first frames, the lags reach into the initial state.

    Attributes:
        mean: `[B, T, n]`.
        variance: `[B, T, n]`.
        log_likelihood: `[B]`.
        covariance: `[B, T, n, n]`, of `x[t]`. None unless the model `is_coupled`.
        lagged_mean: `[B, T, n, K+1]`. Entry `[i, k]` is the mean of `x[t-k, i]`.
        lagged_covariance: `[B, T, n, K+1, K+1]`. Entry `[i, k, l]` is `Cov(x[t-k, i], x[t-l, i])`. For a full
            transition, `[B, T, n, K+1, n, K+1]`, and entry `[i, k, j, l]` is `Cov(x[t-k, i], x[t-l, j])`.
    """

    mean: Tensor
    variance: Tensor
    log_likelihood: Tensor
    covariance: Tensor | None
    lagged_mean: Tensor
    lagged_covariance: Tensor

    def to(self, dtype: torch.dtype) -> "Smoothed":
        """The same in another dtype."""
        return Smoothed._make(None if part is None else part.to(dtype) for part in self)


class DeferredSmoothed(Deferred, Smoothed):  # type: ignore[misc]
    """A `Smoothed` whose lagged moments take a second pass."""
