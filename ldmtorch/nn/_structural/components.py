"""The components that a `Structural` layer adds up. Each is exact in continuous time."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from ldmtorch._backend.options import check_count

Vector = Sequence[Tensor | float]
Matrix = Sequence[Vector]

_MOST_HARMONICS = 12  # by default


class Dynamics(NamedTuple):
    """How a few hidden channels `x` move over a step, written as lists of numbers and tensors.

        x[t] - rest = transition @ (x[t-1] - rest) + N(0, covariance)

    Attributes:
        transition, covariance: Rows of `n` entries.
        initial_covariance: Of `x` at the start, about `rest`.
        rest: `n` entries. Zero by default.
        loading: The weight of each channel in `y`. By default only the first is seen.
    """

    transition: Matrix
    covariance: Matrix
    initial_covariance: Matrix
    rest: Vector | None = None
    loading: Vector | None = None


class Component(nn.Module):
    """The base class of components. A subclass names its parameters, and writes `forward`.

    The layer learns each parameter for each feature. It calls `forward(steps, **parameters)` with the time
    since the frame before, all as tensors that broadcast to `[B, T, D]`. That returns a `Dynamics`, or
    several to be added up.

    Args:
        constants: Initial values by name, of positive parameters that do not follow the network.
        variances: Likewise, of positive ones that do.
        targets: Likewise, of real ones that do. With no network they keep these values.

    Attributes:
        stationary: Whether it looks the same whenever the series begins.

    >>> class Fading(Component):
    ...     def __init__(self):
    ...         super().__init__(constants={"timescale": 5.0}, variances={"variance": 1.0})
    ...     def forward(self, steps, timescale, variance):
    ...         decay = (-steps / timescale).exp()
    ...         return Dynamics([[decay]], [[variance * (1 - decay**2)]], [[variance]])
    """

    stationary = True

    def __init__(
        self,
        *,
        constants: Mapping[str, float] | None = None,
        variances: Mapping[str, float] | None = None,
        targets: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__()
        self.constants, self.variances, self.targets = (
            dict(x or {}) for x in (constants, variances, targets)
        )
        for name, value in (self.constants | self.variances).items():
            _check_positive(name, value)


class Trend(Component):
    """A level that wanders, with a slope that wanders too: the local linear trend.

    Args:
        level_variance: What the level's own noise adds in a unit of time.
        slope_variance: Likewise for the slope. With None there is no slope, and it is a random walk.
    """

    stationary = False

    def __init__(self, level_variance: float = 1e-3, slope_variance: float | None = 1e-6) -> None:
        constants, variances = {"initial_variance": 1.0}, {"level_variance": level_variance}
        if slope_variance is not None:
            constants["initial_slope_variance"], variances["slope_variance"] = 1e-2, slope_variance
        super().__init__(constants=constants, variances=variances)

    def forward(
        self, steps: Tensor, initial_variance: Tensor, level_variance: Tensor, **slope: Tensor
    ) -> Dynamics:
        own = level_variance * steps
        if not slope:
            return Dynamics([[1]], [[own]], [[initial_variance]])
        bend = slope["slope_variance"] * steps
        both = bend * steps / 2
        return Dynamics(
            [[1, steps], [0, 1]],
            [[own + bend * steps**2 / 3, both], [both, bend]],
            [[initial_variance, 0], [0, slope["initial_slope_variance"]]],
        )


class Season(Component):
    """A pattern that repeats with a known period, and slowly changes its shape: a sum of harmonics.

    Args:
        period: In units of time. It need not be whole.
        harmonics: How many. By default all that whole steps can tell apart, up to 12.
        variance: What each harmonic's noise adds in a unit of time.
    """

    stationary = False

    def __init__(self, period: float, harmonics: int | None = None, variance: float = 1e-6) -> None:
        super().__init__(constants={"initial_variance": 0.1}, variances={"variance": variance})
        _check_positive("period", period)
        if harmonics is None and period < 2:
            raise ValueError(f"harmonics must be given for a period under 2, got None and period={period!r}")
        harmonics = min(int(period / 2), _MOST_HARMONICS) if harmonics is None else harmonics
        check_count("harmonics", harmonics)
        self.period, self.harmonics = float(period), harmonics

    def extra_repr(self) -> str:
        return f"period={self.period:g}, harmonics={self.harmonics}"

    def forward(self, steps: Tensor, initial_variance: Tensor, variance: Tensor) -> list[Dynamics]:
        noise, start = _round(variance * steps), _round(initial_variance)
        angles = (steps * (2 * math.pi * k / self.period) for k in range(1, self.harmonics + 1))
        return [Dynamics(_rotation(angle.cos(), angle.sin()), noise, start) for angle in angles]


class Cycle(Component):
    """An oscillation that forgets its phase: `variance * exp(-lag / timescale) * cos(2 pi lag / period)`.

    Args:
        period: In units of time. It is learned, like the others.
        timescale: By default two periods.
        variance: Of the oscillation itself.
    """

    def __init__(self, period: float, timescale: float | None = None, variance: float = 0.3) -> None:
        constants = {"period": period, "timescale": 2 * period if timescale is None else timescale}
        super().__init__(constants=constants, variances={"variance": variance})

    def forward(self, steps: Tensor, period: Tensor, timescale: Tensor, variance: Tensor) -> Dynamics:
        angle, fading = 2 * math.pi * steps / period, -steps / timescale
        decay, noise = fading.exp(), -variance * (2 * fading).expm1()
        return Dynamics(_rotation(decay * angle.cos(), decay * angle.sin()), _round(noise), _round(variance))


class Damped(Component):
    """A critically damped spring, shaken by noise and drawn to a target: the Matérn 3/2 process.

    Its covariance is `variance * (1 + lag / timescale) * exp(-lag / timescale)`. The Matérn length scale is
    `sqrt(3) * timescale`, and the double pole of unit steps is `exp(-1 / timescale)`.

    Args:
        timescale: In units of time.
        variance: About the target.
    """

    def __init__(self, timescale: float = 5.0, variance: float = 0.1) -> None:
        super().__init__(
            constants={"timescale": timescale}, variances={"variance": variance}, targets={"target": 0.0}
        )

    def forward(self, steps: Tensor, timescale: Tensor, variance: Tensor, target: Tensor) -> Dynamics:
        """The channels are the position, and the velocity times the timescale."""
        u = steps / timescale
        decay = (-u).exp()
        pushed = u * decay
        both = 2 * pushed * pushed
        # 1 - (1 + 2u + 2u^2) exp(-2u) cancels for short steps, where its series takes over.
        small = u.clamp(max=0.02)
        series = 1 + small * (1 / 2 + small * (1 / 5 + small * (1 / 15 + small * (2 / 105 + small / 210))))
        cross = 2 * pushed * decay
        position = torch.where(u < 0.02, both * small * series * (2 / 3), -(-2 * u).expm1() - cross - both)
        both = variance * both
        return Dynamics(
            [[decay + pushed, pushed], [-pushed, decay - pushed]],
            [[variance * position, both], [both, variance * (position + 2 * cross)]],
            _round(variance),
            rest=[target, 0],
        )


def _check_positive(name: str, value: float) -> None:
    if isinstance(value, str | None) or not 0 < value < math.inf:
        raise ValueError(f"{name} must be a positive number, got {value!r}")


def _round(variance: Tensor) -> Matrix:
    return [[variance, 0], [0, variance]]


def _rotation(cosine: Tensor, sine: Tensor) -> Matrix:
    return [[cosine, sine], [-sine, cosine]]
