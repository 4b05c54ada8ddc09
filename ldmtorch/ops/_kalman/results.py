"""What the Kalman functions return. A costly field is formed when it is first read."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor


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


class DeferredSmoothed(Smoothed):
    """A `Smoothed` that gets its last two fields from `find`, once they are read by name or as a tuple."""

    _find: Callable[[], tuple[Tensor, Tensor]] | None = None

    @classmethod
    def of(cls, fields: tuple[Any, ...], find: Callable[[], tuple[Tensor, Tensor]]) -> Self:
        result = cls._make([*fields, None, None])
        result._find = find
        return result

    @cached_property
    def _whole(self) -> Smoothed:
        fields = tuple.__getitem__(self, slice(None))
        lagged = fields[4:] if self._find is None else (part.to(self.mean.dtype) for part in self._find())
        return Smoothed._make([*fields[:4], *lagged])

    lagged_mean = property(lambda self: self._whole.lagged_mean)  # type: ignore[assignment]
    lagged_covariance = property(lambda self: self._whole.lagged_covariance)  # type: ignore[assignment]

    def to(self, dtype: torch.dtype) -> Smoothed:
        if self._find is None:
            return super().to(dtype)
        return self.of(tuple(None if part is None else part.to(dtype) for part in self[:4]), self._find)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._whole)

    def __getitem__(self, index: Any) -> Any:
        places = range(len(self))[index]
        is_ready = max(places, default=0) < 4 if isinstance(places, range) else places < 4
        return tuple.__getitem__(self if is_ready else self._whole, index)

    def __repr__(self) -> str:
        return repr(self._whole)

    def __reduce__(self) -> Any:
        return Smoothed, tuple(self._whole)
