"""The distribution of a state-space model's hidden state, before or after its observations."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldmtorch import ops
from ldmtorch._backend.checks import fill_padding, has_values, widest_dtype
from ldmtorch._backend.covariance import among, factorise, symmetric
from ldmtorch.distributions import _observations as observations
from ldmtorch.distributions._arguments import require
from ldmtorch.distributions._base import SequenceDistribution
from ldmtorch.distributions._chain import Chain
from ldmtorch.distributions._observations import Unobserved, clean
from ldmtorch.distributions._state import repeat_batch


class _Likelihood(NamedTuple):
    """`log p(y | x) = constant - sum over frames of |y - loading x|^2 / 2`, once the noise is made white."""

    y: Tensor  # [B, T, D]
    loading: Tensor  # [B, T, D, n], or its diagonal [B, T, n] for independent channels
    constant: Tensor  # [B]

    def expected(self, mean: Tensor, spread: Tensor | None = None) -> Tensor:
        """`[B]`, for `x` of this mean, and of this covariance or, for independent channels, variance."""
        is_matrix, mean = self.loading.ndim == 4, mean.to(self.y.dtype)
        error = self.y - (observations.apply(self.loading, mean) if is_matrix else self.loading * mean)
        squares = error.square().sum((1, 2))
        if spread is not None:
            left = self.loading @ spread if is_matrix else self.loading * spread
            squares = squares + (left * self.loading).flatten(1).sum(1)
        return self.constant - 0.5 * squares


class HiddenState(SequenceDistribution):
    """The state `x` `[B, T, n]` of a model, given `y` where `mask` `[B, T, D]` is True.

    Attributes:
        origin: The model as it was before any repeats. Two that share it differ only in what they have seen.
        is_prior: Whether it has seen nothing.
    """

    _read_only = frozenset({"model", "origin", "is_prior", "lengths"})

    def __init__(
        self,
        source: SequenceDistribution,
        model: ops.StateSpace,
        origin: ops.StateSpace,
        y: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> None:
        super().__init__(model.bias, model.bias.shape[2], model.lengths, source._validate_args)
        self.model, self.origin, self.is_prior = model, origin, y is None
        self._result_dtype = source._dtype if y is None else torch.promote_types(source._dtype, y.dtype)
        if y is None or mask is None:
            self._given = observations.given_nothing(model)
        else:
            self._given = Unobserved(model, torch.where(mask, y, 0.0), mask)

    @property
    def mean(self) -> Tensor:
        """`[B, T, n]`."""
        return self._given.state_mean.to(self._dtype)

    @property
    def variance(self) -> Tensor:
        """`[B, T, n]`: the marginal variance."""
        return self._given.smoothed.variance.to(self._dtype)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Differentiable samples `[*sample_shape, B, T, n]`."""
        count = math.prod(sample_shape)
        noises = observations.draw_noises(self.model, count)
        x = observations.run(self.model, noises, count) if self.is_prior else self._given.run(noises, count)
        return x.to(self._dtype).reshape(*sample_shape, *self._shape)

    def entropy(self) -> Tensor:
        """`[B]`, in nats."""
        value = observations.entropy(self._seen_exactly())
        if not self.is_prior:
            of_noise = 0.5 * self._given.mask.sum((1, 2)) - self.likelihood().constant
            value = value + of_noise - observations.entropy(self.model, self._given.mask)
        return self._finite(value).to(self._dtype)

    def divergence(self, other: "HiddenState") -> Tensor:
        """KL(self || other) `[B]`, if they have one origin. The prior cancels, so it need have no density."""
        smoothed = ops.kalman_smoother(self.model, self._wide_y, self._given.mask)
        moments = smoothed.mean, smoothed.variance if smoothed.covariance is None else smoothed.covariance
        value = -smoothed.log_likelihood
        if not self.is_prior:
            value = value + self.likelihood().expected(*moments)
        if not other.is_prior:
            value = value - other.likelihood().expected(*moments) + other._evidence()
        return self._finite(value)

    def likelihood(self) -> _Likelihood:
        model, mask, y = self.model, self._given.mask, self._wide_y
        y = torch.where(mask, y if model.offset is None else y - model.offset, 0.0)
        loading = None if model.loading is None else clean(model, model.loading)
        if loading is None and model.is_coupled:
            loading = torch.eye(y.shape[2], dtype=y.dtype, device=y.device)
        loading = mask.to(y.dtype) if loading is None else torch.where(mask[..., None], loading, 0.0)
        if model.noise_variance is None:
            covariance = model.noise_covariance
            assert covariance is not None
            is_shared = covariance.ndim == 2 and mask.stride(2) == 0
            lower, noise = factorise(covariance if is_shared else among(covariance, mask))
            columns = torch.cat([y[..., None], loading], -1)
            columns = torch.linalg.solve_triangular(lower, columns, upper=False, unitriangular=True)
            y, loading = columns[..., 0], columns[..., 1:]
        else:
            noise = model.noise_variance.to(y.dtype)
        noise = torch.where(mask, noise, 1.0)
        scale, constant = noise.rsqrt(), -0.5 * ((2 * math.pi * noise).log() * mask).sum((1, 2))
        return _Likelihood(y * scale, loading * (scale[..., None] if model.is_coupled else scale), constant)

    def prior_chain(self) -> Chain:
        """The prior, in the form in which distributions are compared."""
        model = self._seen_exactly()
        coefficients, bias = observations.dynamics(model)
        (batch, _, size), order, wide = bias.shape, model.order, widest_dtype(bias)
        rows = bias.new_zeros(batch, 0, size) if model.initial_variance is None else model.initial_variance
        first, second, between = pad(rows, (0, 0, 0, 3 - rows.shape[1])).to(wide).unbind(1)
        start = torch.stack([second, between, between, first], -1).unflatten(-1, (2, 2))[
            ..., -order:, -order:
        ]
        if not model.is_coupled:
            assert model.state_variance is not None
            chain = Chain.independent(coefficients, bias, model.state_variance, self.lengths)
        else:
            if model.transition != "full":
                coefficients = coefficients.mT.diag_embed(dim1=2, dim2=3)
            factor, failed = torch.linalg.cholesky_ex(self._kicks())
            require(
                ~failed.any(), "the state has no density: the covariance of its noise or prior is singular"
            )
            chain = Chain.coupled(coefficients, bias, factor, self.lengths)
            start = start.movedim(1, -1).diag_embed(dim1=2, dim2=4)
            if model.initial_covariance is not None:  # It has the newest frame first.
                start = symmetric(model.initial_covariance.to(wide)).expand(batch, -1, -1)
                start = start.reshape(batch, order, size, order, size).flip(1, 3)
            start = start.reshape(batch, 1, order * size, order * size)
        mean = bias.new_zeros(batch, order, size) if model.initial_mean is None else model.initial_mean
        return chain.after(mean, start)

    def _log_prob(self, y: Tensor, mask: Tensor | None) -> Tensor:
        x = fill_padding(y, self.lengths).to(widest_dtype(y))
        if self.is_prior:
            value = ops.kalman_log_likelihood(self._seen_exactly(), x, mask)
        elif mask is None:
            value = ops.kalman_log_likelihood(self._seen_exactly(), x) + self.likelihood().expected(x)
        else:
            value = self._posterior(x, self._inside(mask))._evidence()
        value = value if self.is_prior else value - self._evidence()
        return self._finite(value).to(torch.promote_types(self._dtype, y.dtype))

    def _posterior(self, y: Tensor, mask: Tensor) -> "_Pinned":
        """Observe entries of the state too, as more features that have no noise."""
        if self.is_prior:
            model = self._seen_exactly(has_density=False)
            return _Pinned(self, model, model, y, mask)
        model, size = self.model, self.event_shape[1]
        unit = torch.eye(size, dtype=model.dtype, device=y.device)
        loading = unit if model.loading is None else model.loading
        offset, variance, covariance = model.offset, model.noise_variance, model.noise_covariance
        model = replace(
            model,
            loading=torch.cat([loading, unit.expand(*loading.shape[:-2], -1, -1)], -2),
            offset=None if offset is None else pad(offset, (0, size)),
            noise_variance=None if variance is None else pad(variance, (0, size)),
            noise_covariance=None if covariance is None else pad(covariance, (0, size, 0, size)),
        )
        y, mask = torch.cat([self._given.y, y], 2), torch.cat([self._given.mask, mask], 2)
        return _Pinned(self, model, model, y, mask)

    def _repeat(self, count: int) -> Self:
        other, given = self._resized(count), self._given
        vars(other)["model"] = observations.repeated(self.model, count)
        other._given = Unobserved(other.model, repeat_batch(given.y, count), repeat_batch(given.mask, count))
        return other

    @property
    def _dtype(self) -> torch.dtype:
        return self._result_dtype

    @property
    def _coupled(self) -> bool:
        return self.model.is_coupled

    def _frame_covariance(self) -> Tensor:
        covariance = self._given.smoothed.covariance
        assert covariance is not None
        return covariance.to(self._dtype)

    @property
    def _wide_y(self) -> Tensor:
        return self._given.y.to(widest_dtype(self._given.y))

    def _evidence(self) -> Tensor:
        return ops.kalman_log_likelihood(self.model, self._wide_y, self._given.mask)

    def _kicks(self) -> Tensor:
        """The covariance of the state noise `[B, T, n, n]`, and the identity in the padding."""
        model = self.model
        kicks = model.state_covariance if model.state_variance is None else model.state_variance.diag_embed()
        assert kicks is not None
        inside = fill_padding(torch.ones_like(model.bias, dtype=torch.bool), self.lengths, False)
        return symmetric(among(kicks, inside).to(widest_dtype(kicks)))

    def _seen_exactly(self, has_density: bool = True) -> ops.StateSpace:
        """The model that shows its state."""
        model, covariance = self.model, self.model.state_covariance
        if has_density and covariance is not None and self._may_read(covariance):
            # Rounding would pass a singular covariance off as a very sharp one.
            kicks = self._kicks().detach()[:, model.order :]
            rounding = kicks.shape[-1] * torch.finfo(covariance.dtype).eps * kicks.diagonal(0, 2, 3)
            if (factorise(kicks).pivots <= rounding).any():
                raise ValueError("the state has no density: state_covariance is singular")
        noise = model.bias.new_zeros(model.bias.shape[2])
        return replace(model, loading=None, offset=None, noise_variance=noise, noise_covariance=None)

    def _may_read(self, tensor: Tensor) -> bool:
        return has_values(tensor) and (self._validate_args or tensor.is_cpu)

    def _finite(self, value: Tensor) -> Tensor:
        if self._validate_args and has_values(value) and not value.isfinite().all():
            raise ValueError(
                f"the state has no density in sequence {(~value.isfinite()).nonzero()[0, 0].item()}: a "
                "variance of zero, in its own noise or in that of an observation, fixes some of it exactly"
            )
        return value


class _Pinned(HiddenState):
    """A state of which some entries are known: the last features of its model show it with no noise."""

    def entropy(self) -> Tensor:
        mask, size = self._given.mask, self.event_shape[1]
        with_state = pad(mask[..., :-size], (0, size), value=True)
        return observations.entropy(self.model, with_state) - observations.entropy(self.model, mask)
