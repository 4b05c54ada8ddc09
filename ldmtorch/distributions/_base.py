"""What all distributions over padded batches of sequences share, and the two that any of them can return."""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Protocol, Self

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ldmtorch._backend.checks import (
    check_lengths,
    check_tensor,
    fill_padding,
    has_values,
    widest_dtype,
    working_dtype,
)
from ldmtorch._backend.options import describe
from ldmtorch.distributions._arguments import Domain, check_mask, check_state, check_values
from ldmtorch.distributions._state import SequenceState, repeat_batch

Carried = dict[str, Tensor] | Callable[[], dict[str, Tensor]]


def for_any_batch[Method: Callable[..., Any]](method: Method) -> Method:
    """Let a distribution over one sequence serve each of the sequences in a method's first argument, `y`."""

    @functools.wraps(method)
    def serve(self: "SequenceDistribution", y: Tensor, *rest: Any, **options: Any) -> Any:
        if self._batch_shape == (1,) and isinstance(y, Tensor) and y.ndim >= 3 and y.shape[-3] != 1:
            self = self._repeat(y.shape[-3])
        return method(self, y, *rest, **options)

    return serve  # type: ignore[return-value]


class Posterior(Protocol):
    """The unobserved entries of `y` given the rest. It may hold anything at the others, in any precision.

    It may also have the methods `entropy()` `[B]` and `frame_covariance()` `[B, T, D, D]`.
    """

    @property
    def mean(self) -> Tensor: ...

    @property
    def variance(self) -> Tensor: ...

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor: ...


class SequenceDistribution(Distribution):
    """A distribution over a padded batch of sequences `[B, T, D]`.

    The batch shape is `[B]` and the event shape `[T, D]`. Padding, in parameters and in values, may hold
    anything and reaches no result or gradient. In results it is zero. Results are float64 if any argument is,
    and otherwise float32.

    A `mask` is bool `[B, T]` or `[B, T, D]`, True where `y` is observed. Elsewhere `y` may hold anything.
    A mask and `lengths` are moved to the parameters' device, where `y` must be already.
    With `B` = 1, the one model serves a `y` of any batch.

    A parameter's attribute is the tensor that results depend on, so it has their gradient. Assigning to it
    either takes effect or raises `AttributeError`.

    `validate_args=False` skips the checks of values, which make a GPU synchronise. Shapes are always checked.

    Attributes:
        lengths: Long `[B]`, or None if nothing is padded.
        growth_limited: Bool `[B, T, n]`: where a layer's growth limit dropped the coefficients of a channel.
            None if no limit applies.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}  # type: ignore[misc]
    support = constraints.independent(constraints.real, 2)
    has_rsample = True

    growth_limited: Tensor | None = None
    _handed_on: tuple[str, Carried] | None = None
    _like: Tensor | None = None  # any parameter, for its device
    _read_only: ClassVar[frozenset[str]] = frozenset()  # attributes that results would not follow

    def __init__(
        self, like: Tensor, features: int, lengths: Tensor | None, validate_args: bool | None = None
    ) -> None:
        """`like` is any parameter `[B, T, ...]`."""
        self.lengths, self._like = None if lengths is None else check_lengths(lengths, like), like
        super().__init__(like.shape[:1], torch.Size((like.shape[1], features)), validate_args=False)
        self._validate_args = Distribution._validate_args if validate_args is None else validate_args

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._read_only and (hasattr(type(self), name) or hasattr(self, name)):
            raise AttributeError(f"{name} cannot be assigned to in this distribution: build a new one")
        object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={list(self._shape)})"

    @property
    def mode(self) -> Tensor:
        """`[B, T, D]`: the mean, as for every Gaussian."""
        return self.mean

    @property
    def stddev(self) -> Tensor:
        """`[B, T, D]`: the marginal standard deviation."""
        variance = self.variance
        certain = variance <= 0  # The root's gradient would be infinite.
        return variance.masked_fill(certain, 1.0).sqrt().masked_fill(certain, 0.0)

    @for_any_batch
    def log_prob(self, y: Tensor, mask: Tensor | None = None) -> Tensor:
        """The log density `[..., B]` of `y` `[..., B, T, D]`, in nats.

        With a `mask` it is the density of the observed entries: the others are marginalised out.
        """
        y, mask = self._checked(y, mask, samples=True)
        if y.ndim == 3:
            return self._log_prob(y, mask)
        count = math.prod(y.shape[:-3])
        return (
            self._repeat(count)._log_prob(y.flatten(0, -3), repeat_batch(mask, count)).reshape(y.shape[:-2])
        )

    @for_any_batch
    def condition(self, y: Tensor, mask: Tensor) -> "SequenceDistribution":
        """The distribution of whole sequences, given the entries of `y` `[B, T, D]` where `mask` is True."""
        return Conditioned(self, y, mask)

    @for_any_batch
    def final_state(self, y: Tensor, mask: Tensor | None = None) -> SequenceState:
        """All that the next frame needs, once each sequence of `y` `[B, T, D]` has been seen to its length.

        Pass it as `state=` with the frames that follow. It is differentiable, until it is detached.
        """
        state = self._final_state(*self._checked(y, mask))
        if self._handed_on is None:
            return state
        owner, carried = self._handed_on
        carried = carried() if callable(carried) else carried
        return SequenceState(state.model, state.mean, state.covariance, owner, state.carried | carried)

    def hand_on(self, owner: str, carried: Carried, *, growth_limited: Tensor | None = None) -> Self:
        """For authors of layers: add to what `final_state` returns, and return this distribution.

        Args:
            owner: Names the layer's layout, so that another layer can refuse the state.
            carried: Tensors `[B, ...]` that the layer needs to carry on, or a function that gives them.
            growth_limited: Sets the attribute of that name.
        """
        self._handed_on, self.growth_limited = (owner, carried), growth_limited
        return self

    def independent(self, y: Tensor) -> tuple["SequenceDistribution", Tensor]:
        """The distribution under any linear map between features, and `y` as that distribution sees it."""
        return self, y

    def entropy(self) -> Tensor:
        """`[B]`, in nats."""
        mean = self.mean
        entries = self.event_shape[1] * check_lengths(self.lengths, mean).to(mean.dtype)
        return 0.5 * entries - self.log_prob(mean)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "SequenceDistribution":
        """Copies of the batch, as `Tensor.expand` would make them. Samples of the copies are independent."""
        shape, (batch,) = torch.Size(batch_shape), self.batch_shape
        if not shape or min(shape) < 0 or batch not in (1, shape[-1]):
            raise ValueError(f"batch_shape must end in the batch's size {batch}, got {list(shape)}")
        flat = self._repeat(math.prod(shape if batch == 1 else shape[:-1]))
        return flat if len(shape) == 1 else _Expanded(flat, shape)

    def unflatten(self, batch_shape: Sequence[int]) -> "SequenceDistribution":
        """The same sequences on several batch axes, such as `[B, C]` for B mixtures of C components each."""
        shape, count = torch.Size(batch_shape), math.prod(self.batch_shape)
        if not shape or min(shape) < 0 or math.prod(shape) != count:
            raise ValueError(f"batch_shape must multiply to the {count} sequences, got {list(shape)}")
        flat = self.flat if isinstance(self, _Expanded) else self
        return flat if len(shape) == 1 else _Expanded(flat, shape)

    # What a subclass supplies. `y` is `[B, T, D]` and has been checked, and `mask` has that shape too.

    def _repeat(self, count: int) -> Self:
        """`count` copies of the batch, one after another. It starts from `_resized`."""
        raise NotImplementedError(f"{type(self).__name__} cannot repeat its batch")

    def _log_prob(self, y: Tensor, mask: Tensor | None) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} has no log_prob")

    def _posterior(self, y: Tensor, mask: Tensor) -> Posterior:
        """`mask` is False in the padding, and `y` is zero wherever `mask` is False."""
        raise NotImplementedError(f"{type(self).__name__} cannot be conditioned")

    def _final_state(self, y: Tensor, mask: Tensor | None) -> SequenceState:
        raise NotImplementedError(f"{type(self).__name__} is not causal, so it has no final_state")

    @property
    def _dtype(self) -> torch.dtype:
        return working_dtype(self.mean)

    @property
    def _coupled(self) -> bool:
        """Whether features depend on each other."""
        return False

    def _frame_covariance(self) -> Tensor:
        """`[B, T, D, D]`: the marginal covariance of each frame, if the features are coupled."""
        raise NotImplementedError(f"{type(self).__name__} does not give the covariance between its features")

    # What a subclass uses.

    @property
    def _shape(self) -> tuple[int, ...]:
        return (*self._batch_shape, *self._event_shape)

    def _resized(self, count: int, *batched: str) -> Self:
        """A shallow copy for `count` times the batch, in which the attributes named are repeated."""
        other = copy.copy(self)
        other._batch_shape = torch.Size((count * self.batch_shape[0],))
        for name in ("lengths", "growth_limited", *batched):
            vars(other)[name] = repeat_batch(getattr(self, name), count)
        if self._handed_on is not None:
            owner, carried = self._handed_on
            items = (carried() if callable(carried) else carried).items()
            other._handed_on = owner, {name: repeat_batch(tensor, count) for name, tensor in items}
        return other

    def _check_values(self, name: str, value: Tensor | None, domain: Domain, *, framed: bool = True) -> None:
        """Require values in the domain. If `framed`, `value` is `[B, T, ...]` and its padding is exempt."""
        if self._validate_args and value is not None:
            check_values(name, value, domain, self.lengths if framed else None)

    def _check_state(self, state: SequenceState | None, model: str) -> None:
        if state is not None:
            check_state(state, model, self._batch_shape[0])
            self._check_device("state", state.mean)

    def _check_device(self, name: str, value: Tensor) -> None:
        if self._like is not None and value.device != self._like.device:
            raise ValueError(
                f"{name} must be on the distribution's device, {self._like.device}, got {value.device}"
            )

    def _checked(
        self, y: Tensor, mask: Tensor | None, *, samples: bool = False
    ) -> tuple[Tensor, Tensor | None]:
        """Check `y`, and give `mask` three axes. With `samples`, `y` is `[..., B or 1, T, D]`."""
        shape = self._shape
        if not (isinstance(y, Tensor) and y.shape == shape and y.is_floating_point()):
            leading = y.ndim - 3 if samples and isinstance(y, Tensor) and y.ndim > 3 else 0
            if samples and isinstance(y, Tensor) and y.shape[leading:] == (1, *shape[1:]):
                y = y.expand(*y.shape[:leading], *shape)
            layout = " ".join([*(f"S{axis}" for axis in range(leading)), "B T D"])
            check_tensor("y", y, layout, **dict(zip("BTD", shape, strict=True)))
        self._check_device("y", y)
        if mask is not None:
            mask = check_mask(mask, shape, y.device)
        if self._validate_args and has_values(y):
            observed = y if mask is None else torch.where(mask, y, 0.0)
            self._check_values("y", observed.movedim((-3, -2), (0, 1)), "finite")
        return y, mask

    def _inside(self, mask: Tensor) -> Tensor:
        """A copy of the mask `[B, T, D]`, False in the padding. One of whole frames keeps its stride of 0."""
        distinct = mask[..., :1] if mask.stride(2) == 0 else mask
        return fill_padding(distinct.clone(), self.lengths, False).expand(mask.shape)

    def _white_noise(self, sample_shape: Sequence[int], like: Tensor) -> Tensor:
        """Standard normal `[samples * B, ...]`, for `like` `[B, ...]`."""
        shape = (math.prod(sample_shape) * like.shape[0], *like.shape[1:])
        return torch.randn(shape, dtype=torch.promote_types(like.dtype, torch.float32), device=like.device)


class Conditioned(SequenceDistribution):
    """What `prior.condition(y, mask)` returns: the distribution of whole sequences, given some entries.

    The observed entries have the mean `y` and no variance. Samples are joint draws that pass through them.
    `log_prob` and `entropy` are those of the other entries: of its argument, `log_prob` reads only these.

    Attributes:
        prior: The distribution before anything was observed.
        observed: `[B, T, D]`: `y`, and zero where it is not observed.
        mask: Bool `[B, T, D]`.
    """

    _read_only = frozenset({"prior", "observed", "mask", "lengths"})

    def __init__(self, prior: SequenceDistribution, y: Tensor, mask: Tensor) -> None:
        y = prior._checked(y, mask)[0]
        self.prior, self.mask = prior, prior._inside(check_mask(mask, prior._shape, y.device))
        self.observed = torch.where(self.mask, y, 0.0).to(torch.promote_types(prior._dtype, y.dtype))
        super().__init__(y, y.shape[2], prior.lengths, prior._validate_args)
        self.growth_limited, self._handed_on = prior.growth_limited, prior._handed_on
        self._hidden = prior._posterior(self.observed, self.mask)

    @property
    def mean(self) -> Tensor:
        """`[B, T, D]`."""
        return self._pinned(self._hidden.mean, self.observed)

    @property
    def variance(self) -> Tensor:
        """`[B, T, D]`: the marginal variance."""
        return self._pinned(self._hidden.variance, 0.0)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Differentiable samples `[*sample_shape, B, T, D]`."""
        return self._pinned(self._hidden.rsample(sample_shape), self.observed)

    def entropy(self) -> Tensor:
        """`[B]`, in nats."""
        if hasattr(self._hidden, "entropy"):
            return self._hidden.entropy().to(self._dtype)
        peak = self._log_prob(self._hidden.mean.to(widest_dtype(self.observed)), None)
        return (0.5 * self._inside(~self.mask).sum((1, 2)).to(peak.dtype) - peak).to(self._dtype)

    @for_any_batch
    def condition(self, y: Tensor, mask: Tensor) -> SequenceDistribution:
        """Observe more entries. Those that were observed already keep their values."""
        check_mask(mask, self._shape, self.mask.device)
        return self.prior.condition(*self._merged(*self._checked(y, mask)))

    def _log_prob(self, y: Tensor, mask: Tensor | None) -> Tensor:
        wide = widest_dtype(y)
        joint = self.prior._log_prob(*self._merged(y.to(wide), mask))
        given = self.prior._log_prob(self.observed.to(wide), self.mask)
        return (joint - given).to(torch.promote_types(self._dtype, y.dtype))

    def _final_state(self, y: Tensor, mask: Tensor | None) -> SequenceState:
        return self.prior._final_state(*self._merged(y, mask))

    def _repeat(self, count: int) -> Self:
        observed, mask = repeat_batch(self.observed, count), repeat_batch(self.mask, count)
        return type(self)(self.prior._repeat(count), observed, mask)

    @property
    def _dtype(self) -> torch.dtype:
        return self.observed.dtype

    @property
    def _coupled(self) -> bool:
        return self.prior._coupled

    def _frame_covariance(self) -> Tensor:
        if not hasattr(self._hidden, "frame_covariance"):
            return super()._frame_covariance()
        is_hidden = self._inside(~self.mask)
        both = is_hidden[..., None] & is_hidden[..., None, :]
        return torch.where(both, self._hidden.frame_covariance(), 0.0).to(self._dtype)

    def _check_values(self, name: str, value: Tensor | None, domain: Domain, *, framed: bool = True) -> None:
        if value is not None:  # It is `y`, with the batch and time first.
            unread = self.mask.reshape(*value.shape[:2], *[1] * (value.ndim - 3), value.shape[-1])
            super()._check_values(name, value.masked_fill(unread, 0.0), domain)

    def _merged(self, y: Tensor, mask: Tensor | None) -> tuple[Tensor, Any]:
        return torch.where(self.mask, self.observed, y), None if mask is None else mask | self.mask

    def _pinned(self, hidden: Tensor, observed: Tensor | float) -> Tensor:
        values = torch.where(self.mask, observed, hidden.to(self._dtype))
        return fill_padding(values.movedim((-3, -2), (0, 1)), self.lengths).movedim((0, 1), (-3, -2))


class _Expanded(SequenceDistribution):
    """A distribution with one batch axis, seen with several. Its states keep the one axis."""

    _read_only = frozenset({"flat", "lengths"})

    def __init__(self, flat: SequenceDistribution, batch_shape: torch.Size) -> None:
        Distribution.__init__(self, batch_shape, flat.event_shape, validate_args=False)
        self.flat, self.has_rsample = flat, flat.has_rsample
        self.lengths = None if flat.lengths is None else self._unflatten(flat.lengths)
        self.growth_limited = None if flat.growth_limited is None else self._unflatten(flat.growth_limited)

    @property
    def mean(self) -> Tensor:
        return self._unflatten(self.flat.mean)

    @property
    def variance(self) -> Tensor:
        return self._unflatten(self.flat.variance)

    def entropy(self) -> Tensor:
        return self._unflatten(self.flat.entropy())

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self._unflatten(self.flat.rsample(torch.Size(sample_shape)), -3)

    def sample(self, sample_shape: Sequence[int] = (), **options: Any) -> Tensor:
        return self._unflatten(self.flat.sample(torch.Size(sample_shape), **options), -3)

    def log_prob(self, y: Tensor, mask: Tensor | None = None) -> Tensor:
        return self._unflatten(self.flat.log_prob(*self._flatten(y, mask)), -1)

    def condition(self, y: Tensor, mask: Tensor) -> SequenceDistribution:
        return _Expanded(self.flat.condition(*self._flatten(y, mask)), self.batch_shape)

    def final_state(self, y: Tensor, mask: Tensor | None = None) -> SequenceState:
        return self.flat.final_state(*self._flatten(y, mask))

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> SequenceDistribution:
        shape = torch.Size(batch_shape)
        own = (1,) * (len(shape) - len(self.batch_shape)) + self.batch_shape
        # Copies of the whole batch follow each other, so only axes in front of all the others can grow.
        kept = next((axis for axis, size in enumerate(own) if size != 1), len(own))
        if len(own) != len(shape) or shape[kept:] != own[kept:]:
            raise ValueError(f"batch_shape must end in {list(own[kept:])}, got {list(shape)}")
        return _Expanded(self.flat._repeat(math.prod(shape[:kept])), shape)

    def _unflatten(self, tensor: Tensor, axis: int = 0) -> Tensor:
        return tensor.unflatten(axis, self.batch_shape)

    def _flatten(self, y: Tensor, mask: Tensor | None) -> tuple[Tensor, Any]:
        shape, axes = self._shape, len(self.batch_shape)
        fits = isinstance(y, Tensor) and y.shape[-2:] == shape[-2:]
        if not fits or any(n not in (1, size) for n, size in zip(y.shape[::-1], shape[::-1], strict=False)):
            raise ValueError(f"y must broadcast to [..., {str(list(shape))[1:]}, got {describe(y)}")
        y = y.expand(*y.shape[: -len(shape)], *shape).flatten(-2 - axes, -3)
        return y, None if mask is None else check_mask(mask, shape, y.device).flatten(0, axes - 1)
