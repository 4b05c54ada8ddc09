"""Sequences whose features are independent only after a linear map."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from ldmtorch._backend import onnx_loops
from ldmtorch._backend.checks import check_tensor, fill_padding, no_autocast, working_dtype
from ldmtorch._backend.options import describe
from ldmtorch.distributions._arguments import whole_frames
from ldmtorch.distributions._base import Posterior, SequenceDistribution
from ldmtorch.distributions._state import SequenceState


def _apply(matrix: Tensor, frames: Tensor) -> Tensor:
    dtype = working_dtype(matrix, frames)
    with no_autocast(frames):
        return frames.to(dtype) @ matrix.T.to(dtype)


class Transformed(SequenceDistribution):
    """The distribution of `y` when `transform @ y[t]` follows `base`. It correlates the features.

    Masks must hide whole frames, and are then exact. One that hides single features raises `ValueError`.

    Args:
        base: Any sequence distribution.
        transform: `[D, D]`, invertible.
        keep_mean: Apply the map to the departure from the mean of `base`, which is then also the mean of
            `y`: only the covariance between features changes. There is then no `final_state`.

    >>> from ldmtorch.distributions import Autoregressive
    >>> ones = torch.ones(1, 1, 2)
    >>> base = Autoregressive(0 * ones[..., None], ones, ones)
    >>> Transformed(base, torch.tensor([[1.0, 0], [-1, 1]])).variance
    tensor([[[1., 2.]]])
    """

    _read_only = frozenset({"base", "lengths"})

    def __init__(self, base: SequenceDistribution, transform: Tensor, *, keep_mean: bool = False) -> None:
        if not isinstance(base, SequenceDistribution) or len(base.batch_shape) != 1:
            raise ValueError(
                f"base must be a sequence distribution with one batch axis, got {describe(base)}"
            )
        check_tensor("transform", transform, "D D", D=base.event_shape[1])
        self.base, self.transform = base, transform
        self._centre = base.mean if keep_mean else None
        # The lengths have been checked, and `base` checks the values.
        self._like = base._like
        torch.distributions.Distribution.__init__(
            self, base.batch_shape, base.event_shape, validate_args=False
        )
        self.lengths, self.growth_limited = base.lengths, base.growth_limited

    @property
    def mean(self) -> Tensor:
        """`[B, T, D]`."""
        if self._centre is not None and self._keeps_mean:
            return self._centre
        return self._mapped(self._inverse(), self.base.mean)

    @property
    def variance(self) -> Tensor:
        """`[B, T, D]`: the marginal variance."""
        if self.base._coupled:
            return self._frame_covariance().diagonal(dim1=2, dim2=3)
        return _apply(self._inverse().square(), self.base.variance)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Differentiable samples `[*sample_shape, B, T, D]`."""
        return self._mapped(self._inverse(), self.base.rsample(torch.Size(sample_shape)))

    def entropy(self) -> Tensor:
        """`[B]`, in nats."""
        entropy = self.base.entropy()
        return entropy - self._frames * self._log_determinant(entropy)

    def to_base(self, y: Tensor) -> Tensor:
        """The value `[..., B, T, D]` under `base` that gives `y`."""
        y = self._checked(y, None, samples=True)[0]
        if self.lengths is not None:
            y = fill_padding(y.movedim((-3, -2), (0, 1)), self.lengths).movedim((0, 1), (-3, -2))
        return self._mapped(self.transform, y)

    def independent(self, y: Tensor) -> tuple[SequenceDistribution, Tensor]:
        return self.base, self.to_base(y)

    _keeps_mean = True

    @property
    def _frames(self) -> Tensor | int:
        return self.event_shape[0] if self.lengths is None else self.lengths

    def _log_prob(self, y: Tensor, mask: Tensor | None) -> Tensor:
        if mask is None:
            frames, density = self._frames, self.base.log_prob(self.to_base(y))
        else:
            y, mask = self._for_base(y, mask)
            frames, density = mask.sum(1), self.base.log_prob(y, mask)
        return density + frames * self._log_determinant(density)

    def _posterior(self, y: Tensor, mask: Tensor) -> Posterior:
        y, mask = self._for_base(y, mask)
        return _TransformedPosterior(self, self.base.condition(y, mask), self._frames - mask.sum(1))

    def _final_state(self, y: Tensor, mask: Tensor | None) -> SequenceState:
        if self._centre is not None:
            raise NotImplementedError(
                "with keep_mean there is no final_state: the map is about the mean given no frames, "
                "which a distribution that carries on does not have"
            )
        return self.base.final_state(*((self.to_base(y), None) if mask is None else self._for_base(y, mask)))

    def _repeat(self, count: int) -> Self:
        other = self._resized(count, "_centre")
        vars(other)["base"] = self.base._repeat(count)
        return other

    @property
    def _dtype(self) -> torch.dtype:
        return torch.promote_types(self.base._dtype, working_dtype(self.transform))

    @property
    def _coupled(self) -> bool:
        return True

    def _frame_covariance(self) -> Tensor:
        inner = self.base._frame_covariance() if self.base._coupled else self.base.variance.diag_embed()
        return _apply(self._inverse(), _apply(self._inverse(), inner).mT)

    def _for_base(self, y: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        frames = whole_frames(mask, self.lengths, "these features are correlated by a matrix")
        return self._mapped(self.transform, torch.where(frames[..., None], y, 0.0)), frames

    def _mapped(self, matrix: Tensor, y: Tensor) -> Tensor:
        return _apply(matrix, y) if self._centre is None else self._centre + _apply(matrix, y - self._centre)

    def _inverse(self) -> Tensor:
        return onnx_loops.inverse(self.transform.to(working_dtype(self.transform)))

    def _log_determinant(self, like: Tensor) -> Tensor:
        return self.transform.to(working_dtype(self.transform, like)).slogdet()[1]


class _TransformedPosterior(Transformed):
    """The same map, about the same centre, of the conditioned base. `hidden` counts its random frames."""

    _keeps_mean = False

    def __init__(self, prior: Transformed, base: SequenceDistribution, hidden: Tensor) -> None:
        super().__init__(base, prior.transform)
        self._centre, self._hidden = prior._centre, hidden

    @property
    def _frames(self) -> Tensor:
        return self._hidden
