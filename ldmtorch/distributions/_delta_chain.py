"""Bridle's delta chains: the distribution that mixtures over static and dynamic features imply."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from ldmtorch._backend.checks import check_lengths, check_tensor, fill_padding, frame_mask, working_dtype
from ldmtorch._backend.numba.jit import as_array, as_lengths, run_parallel
from ldmtorch._windows import Windows, check_windows, static_window
from ldmtorch.distributions._arguments import check_mask
from ldmtorch.distributions._base import SequenceDistribution
from ldmtorch.distributions._gibbs_kernel import gibbs_sweeps
from ldmtorch.distributions._trajectory import Trajectory
from ldmtorch.ops import apply_windows

_NANOSECONDS_PER_DRAW = 300


class DeltaChain(SequenceDistribution):
    """A sequence whose static and dynamic features each follow a mixture of Gaussians (Bridle).

    With `z[t, w]` the value of window `w` at frame `t`, each feature has a density proportional to

        prod_{t,w} sum_c weights[t,w,c] N(z[t,w]; means[t,w,c], variances[t,w,c])

    With one component and no ring this is `Trajectory`, and has its `log_prob`, moments and `entropy`. With
    more, the normaliser is a sum over every choice of components, and those raise `NotImplementedError`:
    there is only a score, and a Gibbs sampler, which `condition` can pin to known values.

    Args:
        weights, means, variances: `[B, T, W, D, C]`. A weight of zero leaves a component out.
        windows: as for `Trajectory`. One must be static, which makes the density proper.
        lengths: `[B]`, or None if nothing is padded.
        ring: join each sequence's ends. Otherwise a window that would reach past an end has no weight.

    >>> sawtooth = [[(1, 0, 100)], [(0.9, 5, 10), (0.1, -50, 10)]]
    >>> chain = DeltaChain.stationary(50, sawtooth, windows=[[1], [-1, 1, 0]], ring=True)
    >>> chain.sample((4,), sweeps=100).shape
    torch.Size([4, 1, 50, 1])
    """

    has_rsample = False
    _read_only = frozenset({"windows"})

    # What `condition` has pinned: the values, and where they are. Both are `[B, T, D]`.
    _observed: Tensor | None = None
    _mask: Tensor | None = None

    def __init__(
        self,
        weights: Tensor,
        means: Tensor,
        variances: Tensor,
        windows: Windows | None = None,
        lengths: Tensor | None = None,
        *,
        ring: bool = False,
        validate_args: bool | None = None,
    ) -> None:
        self.windows, self.ring = check_windows(windows), ring
        self._static = static_window(self.windows)
        check_tensor("means", means, "B T W D C", W=len(self.windows))
        if not means.shape[-1]:
            raise ValueError(f"means must have at least one component, got shape {list(means.shape)}")
        for name, value in (("weights", weights), ("variances", variances)):
            check_tensor(name, value, "B T W D C", **dict(zip("BTWDC", means.shape, strict=True)))
        self.weights, self.means, self.variances = weights, means, variances
        super().__init__(means, means.shape[3], lengths, validate_args)
        self._check_values("weights", weights, "non-negative")
        self._check_values("the sum of the weights", weights.sum(-1), "positive")
        self._check_values("means", means, "finite")
        self._check_values("variances", variances, "positive")

    @classmethod
    def stationary(
        cls,
        num_frames: int,
        mixtures: Sequence[Sequence[tuple[float, float, float]]],
        windows: Windows | None = None,
        *,
        ring: bool = False,
        dtype: torch.dtype | None = None,
    ) -> Self:
        """One scalar sequence `[1, num_frames, 1]` with the same mixtures on every frame.

        `mixtures` holds, for each window, the `(weight, mean, variance)` of each of its components.
        """
        if num_frames < 0:
            raise ValueError(f"num_frames must not be negative, got {num_frames}")
        count = len(check_windows(windows))
        if len(mixtures) != count or any({len(part) for part in mixture} != {3} for mixture in mixtures):
            raise ValueError(f"mixtures must be {count} lists of (weight, mean, variance), got {mixtures!r}")
        size = max(map(len, mixtures))
        padded = [[*mixture, *[(0, 0, 1)] * (size - len(mixture))] for mixture in mixtures]
        table = torch.tensor(padded, dtype=dtype or torch.get_default_dtype())
        weights, means, variances = table[:, None].expand(1, num_frames, -1, -1, -1, -1).unbind(-1)
        return cls(weights, means, variances, windows, ring=ring)

    @property
    def mean(self) -> Tensor:
        """`[B, T, D]`, for one component and no ring."""
        return self._gaussian("mean").mean

    @property
    def variance(self) -> Tensor:
        """`[B, T, D]`, for one component and no ring."""
        return self._gaussian("variance").variance

    def entropy(self) -> Tensor:
        """`[B]`, for one component and no ring."""
        return self._gaussian("entropy").entropy()

    def log_prob(self, y: Tensor, mask: Tensor | None = None) -> Tensor:
        """`[..., B]`, for one component and no ring."""
        return self._gaussian("log_prob").log_prob(y, mask)

    def condition(self, y: Tensor, mask: Tensor) -> Self:
        """The chain whose samples keep the entries of `y` `[B, T, D]` where `mask` is True."""
        y = self._checked(y, mask)[0]
        mask, other = self._inside(check_mask(mask, self._shape, y.device)), self._repeat(1)
        other._observed = torch.where(mask, self._pinned(y), self._pinned(torch.zeros_like(y)))
        other._mask = mask if self._mask is None else mask | self._mask
        return other

    def unnormalized_log_prob(self, y: Tensor) -> Tensor:
        """The log of the product of mixtures at `y` `[..., B, T, D]`, as `[..., B]`. It is differentiable."""
        y = self._checked(y, None if self._mask is None else ~self._mask, samples=True)[0]
        folded, samples = self._pinned(y).flatten(0, -3), math.prod(y.shape[:-3])
        lengths = check_lengths(self.lengths, self.means).repeat(samples)
        folded = folded.to(working_dtype(y, self.weights, self.means, self.variances))
        values, valid = (_around_ring if self.ring else apply_windows)(folded, self.windows, lengths)
        values, valid = (part.unflatten(0, (samples, self._shape[0])) for part in (values, valid))
        log_weights, means, variances = self._components(folded.dtype, folded.device)
        exponents = (values[..., None] - means).square() / variances + (2 * math.pi * variances).log()
        factors = (log_weights - 0.5 * exponents).logsumexp(-1).sum(-1)
        return torch.where(valid, factors, 0.0).sum((-2, -1)).reshape(y.shape[:-2])

    @torch.no_grad()
    def sample(
        self,
        sample_shape: Sequence[int] = (),
        *,
        sweeps: int = 1000,
        initial: Tensor | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Run an independent Gibbs sampler for each sample, on the CPU: `[*sample_shape, B, T, D]`.

        Each step redraws a random frame given the others. The result is exact only in the limit of many
        sweeps: tight dynamic windows and well-separated components both slow the approach to it.

        Args:
            sample_shape: how many samples.
            sweeps: steps for each frame.
            initial: where to start, `[B, T, D]` or shaped like the result. By default each frame is drawn
                from its static mixture alone.
            generator: a CPU generator to use in place of torch's global one.
        """
        if not isinstance(sweeps, int) or sweeps < 0:
            raise ValueError(f"sweeps must be a whole number, 0 or more, got {sweeps!r}")
        shape, count = (*sample_shape, *self._shape), math.prod(sample_shape)
        batch, frames, features = self._shape
        lengths = check_lengths(self.lengths, self.means).cpu()
        log_weights, means, variances = self._components(torch.float64, "cpu")
        if initial is None:
            static = (part[:, :, self._static] for part in (log_weights, means, variances))
            start = _draw_mixtures(*static, count=count, generator=generator) / sum(
                self.windows[self._static]
            )
        elif not isinstance(initial, Tensor) or initial.shape not in (shape, self._shape):
            got = list(initial.shape) if isinstance(initial, Tensor) else type(initial).__name__
            raise ValueError(f"initial must have shape {list(self._shape)} or {list(shape)}, got {got}")
        else:
            start = initial.cpu().double().expand(shape).reshape(count, *self._shape)
        start = torch.where(frame_mask(lengths, frames)[..., None], self._pinned(start), 0.0)
        if initial is not None and not start.isfinite().all():
            raise ValueError("initial must be finite, got NaN or infinity")
        chains = start.transpose(2, 3).contiguous()
        pinned = torch.zeros(self._shape, dtype=torch.bool) if self._mask is None else self._mask.cpu()
        seeds = torch.randint(2**32, (count * batch * features,), generator=generator)
        sizes, reach = as_lengths(lengths, frames), max(map(len, self.windows)) // 2
        parameters = (log_weights - 0.5 * variances.log(), means, 1 / variances)
        run_parallel(
            gibbs_sweeps,
            np.tile(sizes.repeat(features), count) * (sweeps * _NANOSECONDS_PER_DRAW),
            chains.numpy(),
            seeds.numpy(),
            sizes,
            *(as_array(part.movedim(3, 1)) for part in parameters),
            np.stack([np.pad(window, reach - len(window) // 2) for window in self.windows]),
            bool(self.ring),
            as_array(pinned.mT),
            sweeps,
        )
        dtype = working_dtype(self.weights, self.means, self.variances)
        return chains.transpose(2, 3).reshape(shape).to(dtype).to(self.means.device)

    def _repeat(self, count: int) -> Self:
        return self._resized(count, "weights", "means", "variances", "_observed", "_mask")

    def _pinned(self, y: Tensor) -> Tensor:
        if self._mask is None or self._observed is None:
            return y
        return torch.where(self._mask.to(y.device), self._observed.to(y.device), y)

    def _gaussian(self, wanted: str) -> SequenceDistribution:
        if self.ring or self.means.shape[-1] > 1:
            raise NotImplementedError(
                f"a DeltaChain with a ring or several components has no {wanted}, since its normaliser is "
                "unknown: use unnormalized_log_prob and sample"
            )
        parameters = self.means[..., 0], self.variances[..., 0], self.windows, self.lengths
        prior = Trajectory(*parameters, validate_args=self._validate_args)
        return (
            prior
            if self._mask is None or self._observed is None
            else prior.condition(self._observed, self._mask)
        )

    def _components(self, dtype: torch.dtype, device: torch.device | str) -> tuple[Tensor, Tensor, Tensor]:
        """The log weights, means and variances, with harmless values in the padding."""
        given = (self.weights, self.means, self.variances)
        weights, means, variances = (
            fill_padding(part, self.lengths, 1.0).to(device).to(dtype) for part in given
        )
        # The logarithm never sees a zero, whose gradient would be NaN.
        return torch.where(weights > 0, weights.where(weights > 0, 1.0).log(), -torch.inf), means, variances


def _around_ring(y: Tensor, windows: Windows, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """Like `apply_windows`, with each sequence's ends joined."""
    frames, reach = y.shape[1], max(map(len, windows)) // 2
    if not frames:
        return apply_windows(y, windows, lengths)
    index = torch.arange(-reach, frames + reach, device=y.device) % lengths.clamp(min=1)[:, None]
    wrapped = fill_padding(y, lengths).take_along_dim(index[..., None], dim=1)
    values = apply_windows(wrapped, windows)[0][:, reach : reach + frames]
    return values, frame_mask(lengths, frames)[..., None].expand(-1, -1, len(windows))


def _draw_mixtures(*parameters: Tensor, count: int, generator: torch.Generator | None) -> Tensor:
    """`count` draws from each mixture; the log weights, means and variances have components last."""
    log_weights, means, variances = (part.expand(count, *part.shape) for part in parameters)
    # The largest log weight after adding Gumbel noise is a draw from the weights.
    noise = -torch.empty(means.shape, dtype=means.dtype).exponential_(generator=generator).log()
    chosen = (log_weights + noise).argmax(-1, keepdim=True)
    return torch.normal(means.gather(-1, chosen), variances.gather(-1, chosen).sqrt(), generator=generator)[
        ..., 0
    ]
