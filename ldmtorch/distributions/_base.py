"""What all distributions over padded batches of sequences share."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ldmtorch._backend.checks import check_lengths, check_tensor, fill_padding, has_values

Domain = Literal["finite", "positive", "non-negative", "positive or infinite"]

_IS_INSIDE: dict[Domain, Callable[[Tensor], Tensor]] = {
    "finite": lambda value: value.abs() < math.inf,
    "positive": lambda value: (value > 0) & (value < math.inf),
    "non-negative": lambda value: (value >= 0) & (value < math.inf),
    "positive or infinite": lambda value: value > 0,
}


class SequenceDistribution(Distribution):
    """A distribution over a padded batch of sequences `[B, T, D]`.

    The batch shape is `[B]` and the event shape `[T, D]`. Padding, in parameters and in values, may hold
    anything and reaches no result or gradient. In results it is zero. Results are float64 if any argument is,
    and otherwise float32.

    `validate_args=False` skips the checks of values, which make a GPU synchronise. Shapes are always checked.

    Attributes:
        lengths: Long `[B]`, or None if nothing is padded.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}  # type: ignore[misc]
    support = constraints.independent(constraints.real, 2)
    has_rsample = True

    def __init__(
        self, like: Tensor, features: int, lengths: Tensor | None, validate_args: bool | None = None
    ) -> None:
        """`like` is any parameter `[B, T, ...]`."""
        self.lengths = None if lengths is None else check_lengths(lengths, like)
        super().__init__(like.shape[:1], torch.Size((like.shape[1], features)), validate_args=False)
        self._validate_args = Distribution._validate_args if validate_args is None else validate_args

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={list(self._shape)})"

    @property
    def mode(self) -> Tensor:
        """`[B, T, D]`: the mean, as for every Gaussian."""
        return self.mean

    @property
    def stddev(self) -> Tensor:
        """`[B, T, D]`: the marginal standard deviation."""
        return fill_padding(fill_padding(self.variance, self.lengths, 1.0).sqrt(), self.lengths)

    @property
    def _shape(self) -> tuple[int, ...]:
        return (*self.batch_shape, *self.event_shape)

    def _check_values(self, name: str, value: Tensor | None, domain: Domain, *, framed: bool = True) -> None:
        """Require values in the domain. If `framed`, `value` is `[B, T, ...]` and its padding is exempt."""
        if value is None or not self._validate_args or not has_values(value) or value.numel() == 0:
            return
        is_inside, value = _IS_INSIDE[domain], value.detach()
        distinct = value[tuple(slice(1 if stride == 0 else None) for stride in value.stride())]
        if is_inside(torch.stack([distinct.amin(), distinct.amax()])).all():
            return
        value = fill_padding(value, self.lengths if framed else None, 1.0)
        if not is_inside(torch.stack([value.amin(), value.amax()])).all():
            index = (~is_inside(value)).nonzero()[0].tolist()
            raise ValueError(f"{name} must be {domain}, got {value[tuple(index)].item():g} at index {index}")

    def _fold(self, y: Tensor, mask: Tensor | None = None) -> tuple[Tensor, int]:
        """Check `y` `[..., B, T, D]`, and return it as `[samples * B, T, D]` with the number of samples."""
        leading = y.ndim - 3 if isinstance(y, Tensor) and y.ndim > 3 else 0
        layout = " ".join([*(f"S{axis}" for axis in range(leading)), "B T D"])
        check_tensor("y", y, layout, **dict(zip("BTD", self._shape, strict=True)))
        if self._validate_args and has_values(y):
            checked = y if mask is None else torch.where(mask, y, 0.0)
            self._check_values("y", checked.movedim((-3, -2), (0, 1)), "finite")
        return y.flatten(0, leading), math.prod(y.shape[:leading])

    def _white_noise(self, sample_shape: Sequence[int], like: Tensor) -> Tensor:
        """Standard normal `[samples * B, ...]`, for `like` `[B, ...]`."""
        shape = (math.prod(sample_shape) * like.shape[0], *like.shape[1:])
        return torch.randn(shape, dtype=torch.promote_types(like.dtype, torch.float32), device=like.device)


def repeat_batch(tensor: Any, count: int) -> Any:
    """`count` copies of a tensor `[B, ...]`, as `[count * B, ...]`. None stays None."""
    if tensor is None or count == 1:
        return tensor
    return tensor.expand(count, *tensor.shape).flatten(0, 1)
