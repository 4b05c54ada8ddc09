"""The public calls that are timed. Each job draws its inputs, and returns them with a call to time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ldmtorch import ops
from ldmtorch.distributions import Autoregressive, LinearDynamical, Trajectory


@dataclass(frozen=True)
class Shape:
    batch: int = 16
    frames: int = 600
    features: int = 40
    channels: int = 10

    def __str__(self) -> str:
        return f"{self.batch} x {self.frames}"


USUAL = Shape()
ODD = Shape(15, 640, 44, 11)  # Batch, features and channels all leave a vector part empty.
TRACKS = Shape(2000, 100, 2, 4)
WEEKLY, DAILY = Shape(1, 1000, 1, 8), Shape(1, 700, 1, 25)  # A season of 7 days, and one of 24 hours.


class Job(NamedTuple):
    """`call` returns the answers that a peer must reproduce from `inputs`.

    Distributions are built inside the call. Validation is asked for by name, because it is the default only
    until a peer imports torch's compiler.
    """

    call: Callable[[], list[Tensor]]
    inputs: dict[str, Tensor]


def _uniform(low: float, high: float, *shape: int) -> Tensor:
    return torch.empty(shape, dtype=torch.float64).uniform_(low, high)


def with_gradients(value: Tensor, *inputs: Tensor) -> list[Tensor]:
    """The value, and the gradients of its sum."""
    return [value.detach(), *torch.autograd.grad(value, inputs, torch.ones_like(value))]


def ldm(
    shape: Shape, *, task: str, order: int = 1, loading: bool = True, noise: float = 1.0, start: float = 1.0
) -> Job:
    """Dynamics that change on every frame, under one observation model. Order 2 is critically damped."""
    size = shape.channels if loading else shape.features
    lead = (shape.batch, shape.frames, size)
    parameters = {
        "pole": _uniform(0.3, 0.9, *lead),
        "drive": _uniform(-1, 1, *lead),
        "state_variance": _uniform(0.1, 1, *lead),
        "noise_variance": noise * _uniform(0.1, 1, shape.features),
    }
    if loading:
        parameters["loading"] = _uniform(-1, 1, shape.features, size)
    pole, *rest = (value.requires_grad_("gradient" in task) for value in parameters.values())
    initial = torch.full((shape.batch, order, size), start, dtype=torch.float64)

    def build() -> LinearDynamical:
        if order == 1:
            return LinearDynamical(pole[..., None], *rest, initial_variance=initial, validate_args=True)
        return LinearDynamical.critically_damped(pole, *rest, initial_variance=initial, validate_args=True)

    # Under little noise, only a draw from the model itself is at all likely.
    y = build().sample() if noise < 1 else _uniform(-2, 2, shape.batch, shape.frames, shape.features)

    def call() -> list[Tensor]:
        if task in ("likelihood", "gradient"):
            value = build().log_prob(y)
            return with_gradients(value, pole, *rest) if task == "gradient" else [value]
        smoothed = build().smooth(y)
        if task == "smooth":
            return [smoothed.mean, smoothed.variance]
        return with_gradients((smoothed.mean.square() + smoothed.variance).sum((1, 2)), pole, *rest)

    return Job(call, parameters | {"y": y})


def series(shape: Shape, *, task: str) -> Job:
    """One series with a local linear trend and a season, from a vague start.

    The parameters are the variances of the noise, the level, the slope and the season.
    """
    size, lead = shape.channels, (1, shape.frames)
    transition = torch.ones(size - 1, dtype=torch.float64).diag(-1)
    transition[:3] = 0
    transition[0, :2], transition[1, 1], transition[2, 2:] = 1, 1, -1
    loading = torch.zeros(1, size, dtype=torch.float64).index_fill(1, torch.tensor([0, 2]), 1)
    variances = torch.tensor([1.0, 0.1, 0.001, 0.05], dtype=torch.float64, requires_grad=task == "gradient")
    bias, start = torch.zeros_like(loading[0]), torch.full((1, 1, size), 1e6, dtype=torch.float64)
    season = (torch.arange(shape.frames) % (size - 1)).sin()[:, None]
    y = (0.1 * _uniform(-1, 1.2, *lead, 1)).cumsum(1) + 3 * season + _uniform(-2, 2, *lead, 1)

    def call() -> list[Tensor]:
        dist = LinearDynamical(
            transition[..., None].expand(*lead, size, size, 1),
            bias.expand(*lead, size),
            torch.nn.functional.pad(variances[1:], (0, size - 3)).expand(*lead, size),
            variances[:1],
            loading,
            transition="full",
            initial_variance=start,
            validate_args=True,
        )
        if task == "smooth":
            return [dist.smooth(y).mean]
        return with_gradients(dist.log_prob(y), variances)[1:] if task == "gradient" else [dist.log_prob(y)]

    return Job(call, {"transition": transition, "variances": variances, "start": start, "y": y})


def tracks(shape: Shape) -> Job:
    """Points that move in a plane at a nearly constant velocity, all under one constant model."""
    transition = torch.eye(4, dtype=torch.float64) + torch.ones(2).diag(2)
    model = {
        "transition": transition,
        "state_variance": torch.tensor([0.01, 0.01, 0.1, 0.1], dtype=torch.float64),
        "noise_variance": torch.ones(2, dtype=torch.float64),
        "loading": torch.eye(2, 4, dtype=torch.float64),
        "start": torch.full((4,), 10.0, dtype=torch.float64),
    }
    y, lead = _uniform(-1, 1, shape.batch, shape.frames, 2).cumsum(1), (shape.batch, shape.frames)

    def call() -> list[Tensor]:
        filtered = LinearDynamical(
            transition[..., None].expand(*lead, 4, 4, 1),
            y.new_zeros(4).expand(*lead, 4),
            model["state_variance"].expand(*lead, 4),
            model["noise_variance"],
            model["loading"],
            transition="full",
            initial_variance=model["start"].expand(shape.batch, 1, 4),
            validate_args=True,
        ).filter(y)
        return [filtered.mean, filtered.variance]

    return Job(call, model | {"y": y})


def mlpg(shape: Shape, *, gradient: bool, checked: bool = False) -> Job:
    size = (shape.batch, shape.frames, 3, shape.features)
    means, variances = (
        _uniform(-1, 1, *size).requires_grad_(gradient),
        _uniform(0.1, 1, *size).requires_grad_(gradient),
    )

    def call() -> list[Tensor]:
        y = Trajectory(means, variances, validate_args=True).mean if checked else ops.mlpg(means, variances)
        return with_gradients(y, means, variances)[:2] if gradient else [y]

    return Job(call, {"means": means, "variances": variances})


def recursion(shape: Shape) -> Job:
    size = (shape.batch, shape.frames, shape.features)
    coefficients = _uniform(-0.45, 0.45, *size, 2).float().requires_grad_()
    x = _uniform(-1, 1, *size).float().requires_grad_()
    variance = torch.ones(size)

    def call() -> list[Tensor]:
        mean = Autoregressive(coefficients, x, variance, validate_args=True).mean
        return with_gradients(mean, coefficients, x)

    return Job(call, {"coefficients": coefficients, "x": x})


def autoregressive(shape: Shape) -> Job:
    size = (shape.batch, shape.frames, shape.features)
    parameters = [_uniform(0.1, 0.3, *size, *lags).requires_grad_() for lags in ((3,), (), ())]
    y = _uniform(-1, 1, *size)
    return Job(
        lambda: with_gradients(Autoregressive(*parameters, validate_args=True).log_prob(y), *parameters), {}
    )


def gaps(shape: Shape) -> Job:
    """A fifth of the features, because each entry takes over a kilobyte."""
    size = (shape.batch, shape.frames, shape.features // 5)
    parameters = [_uniform(0.1, 0.3, *size, *lags).requires_grad_() for lags in ((3,), (), ())]
    y = _uniform(-1, 1, *size)
    mask = y > -0.4

    def call() -> list[Tensor]:
        dist = Autoregressive(*parameters, validate_args=True)
        given = dist.condition(y, mask)
        return with_gradients(dist.log_prob(y, mask) + (given.mean + given.variance).sum((1, 2)), *parameters)

    return Job(call, {})


def banded(shape: Shape) -> Job:
    band = _uniform(-1, 1, shape.batch, shape.frames, shape.features, 3)
    band[..., 0] += 6
    rhs = _uniform(-1, 1, *band.shape[:3])

    def call() -> list[Tensor]:
        factor = ops.banded_cholesky(band)
        return [ops.banded_solve(factor, rhs), ops.banded_logdet(factor), ops.banded_inverse(factor)]

    return Job(call, {})


def hmm(shape: Shape, states: int = 200) -> Job:
    emissions, stay = _uniform(-2, 0, shape.batch, shape.frames, states), _uniform(0.6, 0.75, states)

    def call() -> list[Tensor]:
        posterior = ops.forward_backward(emissions, stay.expand(shape.batch, states))
        return [posterior.log_likelihood, posterior.occupancy]

    return Job(call, {"emissions": emissions, "stay": stay})


def markov(shape: Shape, states: int = 16) -> Job:
    emissions = _uniform(-4, 0, shape.batch, shape.frames, states)
    transitions = _uniform(-2, 2, states, states).softmax(1)

    def call() -> list[Tensor]:
        return list(ops.markov_forward_backward(emissions, transitions)[:2])

    return Job(call, {"emissions": emissions, "transitions": transitions})


def banded_hmm(shape: Shape) -> Job:
    """A state for every four frames, in a band of 40 around an even alignment."""
    states = shape.frames // 4
    band = ops.alignment_band(torch.full((shape.batch, states), 4), 40)
    emissions, stay = _uniform(-2, 0, shape.batch, shape.frames, 40), _uniform(0.7, 0.8, shape.batch, states)
    return Job(lambda: [ops.forward_backward(emissions, stay, band=band).occupancy], {})


EVERY_KERNEL: dict[str, Callable[[Shape], Job]] = {
    "damped LDM with loading: likelihood": partial(ldm, task="likelihood", order=2),
    "damped LDM with loading: gradients": partial(ldm, task="gradient", order=2),
    "damped LDM with loading: smoothing": partial(ldm, task="smooth", order=2),
    "damped LDM per feature: gradients": partial(ldm, task="gradient", order=2, loading=False),
    "MLPG with gradients": partial(mlpg, gradient=True),
    "AR(2) mean with gradients": recursion,
    "AR(3) likelihood with gradients": autoregressive,
    "AR(3) with gaps, D=8: conditioning with gradients": gaps,
    "banded Cholesky, solve, inverse": banded,
    "HMM forward-backward in a band": banded_hmm,
    "HMM forward-backward, any transitions": markov,
}
