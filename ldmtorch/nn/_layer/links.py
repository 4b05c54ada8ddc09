"""Maps from unconstrained numbers to valid parameters, and back."""

import copy
import math
from typing import Self

import torch
from torch import Tensor
from torch.nn import functional

from ldmtorch._backend import onnx_loops
from ldmtorch._backend.checks import no_autocast, widest_dtype
from ldmtorch.nn._filters import levinson, stable_filter

MAX_RADIUS = 0.9995  # a double pole here is still stable once its coefficients are rounded to float32
FREE_LOG_VARIANCE = 80.0  # the limit for variances that follow no network: float32 reaches e^88
_SATURATED = 20.0  # from here on, tanh is 1 in float64
_FLAT = 6.0  # from here on, tanh is too flat for an optimiser to leave
_BULGE = 0.495  # of `_fold`, whose slope at its ends is then a 150th of that at its middle


class Link:
    """The identity. A subclass maps any real input, however large, to a valid value."""

    folded = False  # see `Squashing`

    @property
    def domain(self) -> str:
        """The values that it can give, for messages."""
        return "finite"

    def __call__(self, raw: Tensor) -> Tensor:
        return raw

    def inverse(self, value: Tensor) -> Tensor:
        """The input that gives `value`; not finite if there is none."""
        return value

    def for_value(self, value: Tensor) -> Self:
        """The form of this link in which training can move on from `value`."""
        return self

    def allows(self, filters: Tensor) -> Tensor:
        """For a link that gives filters, which of `[N, ...]` are stable enough for it."""
        return torch.ones(len(filters), dtype=torch.bool, device=filters.device)


def _atanh(value: Tensor) -> Tensor:
    # EM may stop on the boundary itself, which tanh only approaches.
    return torch.where(value.abs() <= 1 + 1e-6, value.clamp(-1 + 1e-12, 1 - 1e-12), value).atanh()


def _fold(raw: Tensor) -> Tensor:
    """A cubic that is shaped like tanh, but reaches -1 and 1, at -2 and 2, and turns back there."""
    half = (raw / 2).clamp(-2, 2)
    half = torch.where(half > 1, 2 - half, torch.where(half < -1, -2 - half, half))
    return half + _BULGE * half * (1 - half) * (1 + half)


def _unfold(value: Tensor) -> Tensor:
    """The input of `_fold`, between -2 and 2; NaN if there is none."""
    crest = math.sqrt((1 + _BULGE) / (3 * _BULGE))
    half = 2 * crest * ((value / (2 * _BULGE * crest**3)).asin() / 3).sin()
    at_end = torch.where(value.abs() <= 1 + 1e-6, value.sign(), torch.nan)
    return 2 * torch.where(value.abs() < 1, half, at_end)


class Squashing(Link):
    """A link through `tanh(raw / scale)`, which has no gradient at the ends of its range.

    To hold a value there, or beyond, it is `folded`: it goes through `_fold` instead. The same numbers then
    stand for other values, so a head stores the form along with them.
    """

    scale = 1.0

    def in_form(self, folded: bool) -> Self:
        other = copy.copy(self)
        other.folded = folded
        return other

    def for_value(self, value: Tensor) -> Self:
        raw = self.in_form(False).inverse(value)
        return self.in_form(not (raw.abs() <= _FLAT * self.scale).all())


class Positive(Link):
    """A variance, between `exp(-limit)` and `exp(limit)`."""

    def __init__(self, limit: float) -> None:
        self.limit = limit

    @property
    def domain(self) -> str:
        return f"between {math.exp(-self.limit):.2g} and {math.exp(self.limit):.2g}"

    def __call__(self, raw: Tensor) -> Tensor:
        return functional.hardtanh(raw, -self.limit, self.limit).exp()  # a clamp whose gradient is one step

    def inverse(self, value: Tensor) -> Tensor:
        raw = value.log()
        inside = self.limit * (1 - 1e-7)  # on the limit itself there is no gradient
        return torch.where(raw.abs() <= self.limit + 1e-6, raw.clamp(-inside, inside), torch.nan)


class Bounded(Squashing):
    """Nearly the identity about 0, and never beyond `limit` in size."""

    def __init__(self, limit: float) -> None:
        self.limit = limit

    @property
    def domain(self) -> str:
        return f"between {-self.limit:g} and {self.limit:g}"

    @property
    def scale(self) -> float:  # type: ignore[override]
        return self.limit

    def __call__(self, raw: Tensor) -> Tensor:
        return self.limit * (_fold if self.folded else torch.tanh)(raw / self.limit)

    def inverse(self, value: Tensor) -> Tensor:
        return self.limit * (_unfold if self.folded else _atanh)(value / self.limit)


class Pole(Squashing):
    """A real pole between 0 and `MAX_RADIUS`."""

    domain = f"between 0 and {MAX_RADIUS}"
    scale = 2.0

    def __call__(self, raw: Tensor) -> Tensor:
        return MAX_RADIUS * (0.5 + 0.5 * _fold(raw) if self.folded else raw.sigmoid())

    def inverse(self, value: Tensor) -> Tensor:
        share = 2 * value / MAX_RADIUS - 1
        return _unfold(share) if self.folded else 2 * _atanh(share)


def reflection_coefficients(coefficients: Tensor) -> Tensor:
    """Levinson's recursion backwards, on `[..., K]`. A filter is stable if all lie within (-1, 1)."""
    reflections = coefficients.clone()
    for order in range(coefficients.shape[-1] - 1, 0, -1):
        last, rest = reflections[..., order, None], reflections[..., :order]
        # With its poles on the unit circle a filter is its own mirror image, and either half will do.
        on_circle = (last.abs() - 1).abs() < 1e-12
        reflections[..., :order] = torch.where(
            on_circle, rest / 2, (rest + last * rest.flip(-1)) / (1 - last**2)
        )
    return reflections


class Reflections(Squashing):
    """A stable filter `[..., K]`, from its reflection coefficients by Levinson's recursion.

    They stay under `MAX_RADIUS` in size. That leaves out slow cycles, which only the folded form can give.
    """

    domain = "a stable filter"

    def __call__(self, raw: Tensor) -> Tensor:
        return levinson(_fold(raw)) if self.folded else stable_filter(raw, MAX_RADIUS)

    def inverse(self, value: Tensor) -> Tensor:
        reflections = reflection_coefficients(value)
        if self.folded:
            return torch.where(reflections.abs() < 1, _unfold(reflections), torch.nan)
        return _atanh(reflections / MAX_RADIUS)

    def allows(self, filters: Tensor) -> Tensor:
        if self.folded:  # Dividing tap k by c^k divides every pole by c.
            filters = filters / MAX_RADIUS ** torch.arange(1, filters.shape[-1] + 1).to(filters)
        return (reflection_coefficients(filters).abs() < (1 if self.folded else MAX_RADIUS)).all(-1)


class UnitRoots(Reflections):
    """The same filters, and those with poles on the unit circle.

    Unfolded, it has them where tanh has saturated. Stored layers hold them there, and EM may leave them.
    """

    domain = "a filter with no pole outside the unit circle"

    def __call__(self, raw: Tensor) -> Tensor:
        if self.folded:
            return super().__call__(raw)
        beyond = (raw - raw.clamp(-_SATURATED, _SATURATED)).clamp(-1, 1)
        return levinson(MAX_RADIUS * raw.tanh() + (1 - MAX_RADIUS) * beyond)

    def inverse(self, value: Tensor) -> Tensor:
        reflections = reflection_coefficients(value)
        if self.folded:
            return _unfold(reflections)
        size = torch.where(reflections.abs() <= 1 + 1e-6, reflections.abs().clamp(max=1), torch.nan)
        beyond = (_SATURATED + (size - MAX_RADIUS) / (1 - MAX_RADIUS)).copysign(reflections)
        return torch.where(size <= MAX_RADIUS, _atanh(reflections / MAX_RADIUS), beyond)


def spectral_radius(filters: Tensor) -> Tensor:
    """The size of the largest pole of each matrix filter `[..., n, n, K]`."""
    top = filters.mT.flatten(-2)
    n, size = top.shape[-2:]
    shift = torch.eye(size - n, size, dtype=top.dtype, device=top.device).expand(*top.shape[:-2], -1, -1)
    return torch.linalg.eigvals(torch.cat([top, shift], -2)).abs().amax(-1)


class StableMatrices(Link):
    """Matrix filters `[..., n, n, K]` stored as they are, which EM keeps stable."""

    def allows(self, filters: Tensor) -> Tensor:
        return spectral_radius(filters) < MAX_RADIUS


class Summable(Link):
    """Weights of windows whose absolute sums are `sizes`, scaled so that each output's gain is under 1."""

    domain = f"small enough for the absolute weights on past frames to add up to at most {MAX_RADIUS}"

    def __init__(self, sizes: list[float], full: bool) -> None:
        self.sizes = sizes
        self.dims = (-2, -1) if full else (-1,)

    def _gain(self, weights: Tensor) -> Tensor:
        return (weights.abs() * weights.new_tensor(self.sizes)).sum(self.dims, keepdim=True)

    def __call__(self, raw: Tensor) -> Tensor:
        return raw / (self._gain(raw) / MAX_RADIUS).clamp(min=1)

    def inverse(self, value: Tensor) -> Tensor:
        return torch.where(self._gain(value) <= MAX_RADIUS, value, torch.nan)

    def allows(self, filters: Tensor) -> Tensor:
        return (self._gain(filters) < MAX_RADIUS).flatten(1).all(1)


class Contractions(StableMatrices):
    """A stable matrix filter `[..., n, n, K]`: K first-order filters in series, each of norm under 1."""

    domain = f"a matrix of norm under {MAX_RADIUS} on the first lag, and zero on the others"

    def __call__(self, raw: Tensor) -> Tensor:
        free = raw.movedim(-1, 0).clamp(-1e3, 1e3).to(widest_dtype(raw))
        identity = torch.eye(free.shape[-1], dtype=free.dtype, device=free.device)
        taps: list[Tensor] = []
        with no_autocast(raw):
            for factor in MAX_RADIUS * onnx_loops.whiten(identity + free @ free.mT, free):
                delayed = [factor, *(-factor @ tap for tap in taps)]
                taps = [tap + extra for tap, extra in zip(taps, delayed, strict=False)] + delayed[-1:]
        return torch.stack(taps, -1).to(raw.dtype)

    def inverse(self, value: Tensor) -> Tensor:
        """Defined for filters whose later taps are zero."""
        first = value[..., 0] / MAX_RADIUS
        identity = torch.eye(first.shape[-1], dtype=first.dtype, device=first.device)
        scale, failed = torch.linalg.cholesky_ex(identity - first @ first.mT)
        raw = torch.zeros_like(value)
        raw[..., 0] = torch.linalg.solve_triangular(scale, first, upper=False)
        return raw * torch.nan if failed.any() or value[..., 1:].any() else raw


class Covariance(Link):
    """A covariance `[..., D, D]`: log variances on the diagonal, and a factor of the correlations below it.

    The correlations are shrunk by `margin` towards the identity, so that rounding cannot make them singular.
    """

    def __init__(self, limit: float, margin: float) -> None:
        self.variance = Positive(limit)
        self.margin = margin

    @property
    def domain(self) -> str:
        least = f", no eigenvalue of its correlations under {self.margin:g}" * (self.margin > 0)
        return f"symmetric and positive definite, with variances {self.variance.domain}{least}"

    def __call__(self, raw: Tensor) -> Tensor:
        identity = torch.eye(raw.shape[-1], dtype=raw.dtype, device=raw.device)
        factor = raw.tril(-1) + identity
        factor = factor / factor.norm(dim=-1, keepdim=True)
        with no_autocast(raw):
            correlation = (1 - self.margin) * factor @ factor.mT + self.margin * identity
        scale = self.variance(raw.diagonal(0, -2, -1)).sqrt()
        return correlation * scale[..., :, None] * scale[..., None, :]

    def inverse(self, value: Tensor) -> Tensor:
        identity = torch.eye(value.shape[-1], dtype=value.dtype, device=value.device)
        variance = value.diagonal(0, -2, -1)
        correlation = value / (variance[..., :, None] * variance[..., None, :]).sqrt()
        factor, failed = torch.linalg.cholesky_ex(correlation - self.margin * identity)
        raw = (factor / factor.diagonal(0, -2, -1)[..., None]).tril(-1) + self.variance.inverse(
            variance
        ).diag_embed()
        return torch.where(failed[..., None, None] > 0, torch.nan, raw)
