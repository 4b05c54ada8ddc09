"""The linear dynamical model: a hidden autoregression, seen through noise."""

import copy
import math
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any, Literal, Self

import torch
from torch import Tensor

from ldmtorch import ops
from ldmtorch._backend.checks import fill_padding, has_values
from ldmtorch._backend.covariance import check_covariance
from ldmtorch.distributions import _observations as observations
from ldmtorch.distributions._base import Posterior, SequenceDistribution, for_any_batch
from ldmtorch.distributions._latent import matrices
from ldmtorch.distributions._latent.hidden import HiddenState
from ldmtorch.distributions._latent.one_step import OneStep, predict
from ldmtorch.distributions._latent.side_by_side import (
    SideBySide,
    apart,
    blocks,
    fold,
    join_filtered,
    join_smoothed,
    total,
    unfold,
)
from ldmtorch.distributions._observations import Unobserved, has_batch
from ldmtorch.distributions._state import SequenceState, repeat_batch

# A string of its own, so that the default can be told from the same word given on purpose. It is no subclass,
# because `torch.compile` refuses one as a default.
_DIAGONAL: Any = b"diagonal".decode()
_VECTORS = ("bias", "offset", "noise_variance", "initial_mean")


def _of_model(name: str) -> Any:
    """An attribute that shows a field of the model, which is all that the filters read."""
    return property(lambda self: self._parameter(name))


class LinearDynamical(SequenceDistribution):
    """The distribution of `y` when

        x[t] = sum_k coefficients[t, ..., k] x[t-1-k] + bias[t] + N(0, diag state_variance[t])
        y[t] = loading[t] @ x[t] + offset[t] + N(0, diag noise_variance[t])

    Zero coefficients on a frame restart the state there. Any variance may be zero and any covariance
    singular, as long as what is observed has a density. A diffuse start is a large initial variance.
    `from_matrices` takes a model as textbooks write it.

    Args:
        coefficients: `[B, T, n, K]`, or `[B, T, n, n, K]` for a full transition. K is 1 or 2.
        bias: `[B, T, n]`.
        state_variance: `[B, T, n]`, or None with a `state_covariance`.
        noise_variance: `[B, T, D]` or `[D]`, or None with a `noise_covariance`.
        loading: `[D, n]`, `[B, T, D, n]`, or None for the identity.
        lengths: `[B]`, or None if nothing is padded.
        transition: "diagonal" or "full".
        offset: `[B, T, D]` or `[D]`. Zero by default.
        initial_mean: `[B, K, n]`, of `x[-1]` and `x[-2]`. Zero by default.
        initial_variance: `[B, K, n]`, of the same, which are independent. Zero by default.
        state_covariance: `[n, n]` or `[B, T, n, n]`, in place of `state_variance`.
        noise_covariance: `[D, D]` or `[B, T, D, D]`, in place of `noise_variance`.
        initial_covariance: `[K n, K n]` or `[B, K n, K n]`, of `x[-1]` and then `x[-2]`, in place of
            `initial_variance`.
        state: What `final_state` returned for the frames before these. It replaces the initial moments.
        validate_args: Whether to check values.

    >>> ones = torch.ones(1, 3, 1)
    >>> dist = LinearDynamical.critically_damped(0.5 * ones, ones, ones, torch.ones(1))
    >>> dist.mean.flatten()
    tensor([0.2500, 0.5000, 0.6875])
    >>> dist.smooth(ones).mean.shape, dist.log_prob(ones).shape
    (torch.Size([1, 3, 1]), torch.Size([1]))
    """

    _read_only = frozenset({"phi", "target", *(field.name for field in fields(ops.StateSpace))})

    _origin: ops.StateSpace | None = None  # the model that this one repeats

    state_variance, state_covariance = _of_model("state_variance"), _of_model("state_covariance")
    noise_variance, noise_covariance = _of_model("noise_variance"), _of_model("noise_covariance")
    initial_variance, initial_covariance = _of_model("initial_variance"), _of_model("initial_covariance")
    loading, offset, initial_mean = _of_model("loading"), _of_model("offset"), _of_model("initial_mean")

    def __init__(
        self,
        coefficients: Tensor,
        bias: Tensor,
        state_variance: Tensor | None,
        noise_variance: Tensor | None,
        loading: Tensor | None = None,
        lengths: Tensor | None = None,
        *,
        transition: Literal["diagonal", "full"] = _DIAGONAL,
        offset: Tensor | None = None,
        initial_mean: Tensor | None = None,
        initial_variance: Tensor | None = None,
        state_covariance: Tensor | None = None,
        noise_covariance: Tensor | None = None,
        initial_covariance: Tensor | None = None,
        state: SequenceState | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if transition not in ("diagonal", "full"):
            raise ValueError(f"transition must be 'diagonal' or 'full', got {transition!r}")
        self._build(
            coefficients, bias, state_variance, noise_variance, loading, lengths,
            transition="full" if transition == "full" else "diagonal",
            offset=offset, initial_mean=initial_mean, initial_variance=initial_variance,
            state_covariance=state_covariance, noise_covariance=noise_covariance,
            initial_covariance=initial_covariance, state=state, validate_args=validate_args,
        )  # fmt: skip
        if transition is _DIAGONAL and self._validate_args:
            matrices.warn_of_a_matrix(self._model)

    @staticmethod
    def from_matrices(
        transition: Any,
        loading: Any,
        state_covariance: Any,
        noise_covariance: Any,
        *,
        num_frames: int | None = None,
        initial_mean: Any = None,
        initial_covariance: Any = None,
        bias: Any = None,
        offset: Any = None,
        lengths: Tensor | None = None,
        state: SequenceState | None = None,
        validate_args: bool | None = None,
    ) -> "LinearDynamical":
        """The model as textbooks write it, with the prior on the first frame:

            x[0] = N(initial_mean, initial_covariance)
            x[t] = transition @ x[t-1] + bias + N(0, state_covariance)
            y[t] = loading @ x[t] + offset + N(0, noise_covariance)

        Each is a tensor, an array or numbers. It is constant, or has the leading axes `[B or 1, T or 1]`.
        The dynamics of frame `t` lead into it, so those of frame 0 are unused and may be left out.

        Args:
            transition, state_covariance: `[n, n]`.
            loading: `[D, n]`.
            noise_covariance: `[D, D]`.
            num_frames: `T`. By default it is that of the matrices which vary.
            initial_mean, initial_covariance: `[n]` and `[n, n]`, or one for each of `B` sequences. Zero and
                the identity by default.
            bias, offset: `[n]` and `[D]`. Zero by default.
            lengths: `[B]`, or None if nothing is padded.
            state: What `final_state` returned for the frames before these. It replaces the prior, and the
                dynamics of frame 0 lead on from it.
            validate_args: Whether to check values.

        >>> walk = LinearDynamical.from_matrices(1, 1, 1, 0.5, num_frames=3, initial_covariance=10)
        >>> walk.variance.flatten(), walk.log_prob(torch.zeros(4, 3, 1)).shape
        (tensor([10.5000, 11.5000, 12.5000]), torch.Size([4]))
        """
        given = {
            "transition": transition, "loading": loading, "state_covariance": state_covariance,
            "noise_covariance": noise_covariance, "initial_mean": initial_mean,
            "initial_covariance": initial_covariance, "bias": bias, "offset": offset,
        }  # fmt: skip
        validate = LinearDynamical._validate_args if validate_args is None else validate_args
        model = matrices.state_space(given, num_frames, lengths, state, validate)
        dist = LinearDynamical(
            **{f.name: getattr(model, f.name) for f in fields(model)}, state=state, validate_args=False
        )
        dist._validate_args = validate
        return dist

    @staticmethod
    def critically_damped(
        phi: Tensor,
        target: Tensor,
        state_variance: Tensor | None,
        noise_variance: Tensor | None,
        loading: Tensor | None = None,
        lengths: Tensor | None = None,
        *,
        offset: Tensor | None = None,
        initial_mean: Tensor | None = None,
        initial_variance: Tensor | None = None,
        state_covariance: Tensor | None = None,
        noise_covariance: Tensor | None = None,
        initial_covariance: Tensor | None = None,
        state: SequenceState | None = None,
        validate_args: bool | None = None,
    ) -> "LinearDynamical":
        """The model whose state approaches a target without overshoot:

            x[t] = 2 phi[t] x[t-1] - phi[t]^2 x[t-2] + (1 - phi[t])^2 target[t] + N(0, state_variance[t])

        `phi` and `target` are `[B, T, n]`, and stay as attributes. The other arguments are the constructor's.
        """
        dist = object.__new__(_CriticallyDamped)
        dist._build(
            phi, target, state_variance, noise_variance, loading, lengths, transition="critically_damped",
            offset=offset, initial_mean=initial_mean, initial_variance=initial_variance,
            state_covariance=state_covariance, noise_covariance=noise_covariance,
            initial_covariance=initial_covariance, state=state, validate_args=validate_args,
        )  # fmt: skip
        return dist

    def _build(
        self, *required: Any, state: SequenceState | None, validate_args: bool | None, **rest: Any
    ) -> None:
        model = ops.StateSpace(*required, **rest)
        super().__init__(model.bias, model.shape[2], model.lengths, validate_args)
        self._result_dtype = model.dtype
        if self._validate_args:
            model = self._validated(model)
        if state is not None:
            self._check_state(state, _structure(model))
            model = _resumed(model, state)
        self._model = model

    def _validated(self, model: ops.StateSpace) -> ops.StateSpace:
        """The model, with any covariance that rounding has made invalid put right."""
        is_damped = model.transition == "critically_damped"
        self._check_values("phi" if is_damped else "coefficients", model.coefficients, "finite")
        self._check_values("target" if is_damped else "bias", model.bias, "finite")
        self._check_values("state_variance", model.state_variance, "non-negative")
        noise = model.noise_variance
        self._check_values("noise_variance", noise, "non-negative", framed=has_batch(noise))
        self._check_values("loading", model.loading, "finite", framed=has_batch(model.loading))
        self._check_values("offset", model.offset, "finite", framed=has_batch(model.offset))
        self._check_values("initial_mean", model.initial_mean, "finite", framed=False)
        if (spread := model.initial_variance) is not None:
            self._check_values("initial_variance", spread[:, : model.order], "non-negative", framed=False)
            if spread.shape[1] > model.order:
                self._check_values("initial_variance", spread, "finite", framed=False)
                check_covariance("initial_variance", spread[:, [0, 2, 2, 1]].mT.unflatten(2, (2, 2)), None)
        prior = None if spread is None else spread[:, 0]
        for name in ("initial_covariance", "state_covariance", "noise_covariance"):
            if (value := getattr(model, name)) is None:
                continue
            self._check_values(name, value, "finite", framed=value.ndim == 4)
            lengths = self.lengths if value.ndim == 4 else None
            valid = check_covariance(name, value, lengths, prior if name == "state_covariance" else None)
            model = model if valid is value else replace(model, **{name: valid})  # type: ignore[arg-type]
            if name == "initial_covariance":
                prior = torch.atleast_2d(value.diagonal(0, -2, -1))[:, : model.bias.shape[2]]
        return model

    @property
    def transition(self) -> str:
        """Whether it is "diagonal" or "full"."""
        return "full" if self._model.transition == "full" else "diagonal"

    @property
    def coefficients(self) -> Tensor:
        """`[B, T, n, K]`, or `[B, T, n, n, K]` for a full transition."""
        return self._parameter("coefficients")

    @property
    def bias(self) -> Tensor:
        """`[B, T, n]`."""
        return self._parameter("bias")

    @property
    def state_mean(self) -> Tensor:
        """`[B, T, n]`: the mean of `x` when nothing is observed."""
        model = self._model
        drive, start = model.bias.to(model.dtype), model.initial_mean
        if model.transition == "critically_damped":
            mean = ops.damped_recursion(model.coefficients, drive, self.lengths, initial=start)
        else:
            is_full = model.transition == "full"
            mean = ops.linear_recursion(model.coefficients, drive, self.lengths, initial=start, full=is_full)
        return mean.to(self._dtype)

    @property
    def mean(self) -> Tensor:
        """`[B, T, D]`."""
        if self.loading is None and self.offset is None:
            return self.state_mean
        return fill_padding(observations.observe(self._model, self.state_mean), self.lengths)

    @property
    def variance(self) -> Tensor:
        """`[B, T, D]`: the marginal variance."""
        variance = observations.prior_variance(self._model)
        return fill_padding(variance, self.lengths).to(self._dtype)

    @property
    def hidden(self) -> SequenceDistribution:
        """The distribution of the state `x` `[B, T, n]` when nothing is observed."""
        return HiddenState(self, self._model, self._origin or self._model)

    @for_any_batch
    def posterior(self, y: Tensor, mask: Tensor | None = None) -> SequenceDistribution:
        """The distribution of the state `[B, T, n]`, given `y` `[B, T, D]`. `mask` is as in `log_prob`."""
        y, mask = self._checked(y, mask)
        mask = self._inside(y.new_ones((), dtype=torch.bool).expand(y.shape) if mask is None else mask)
        if self._validate_args and self._has_exact_feature():
            self._log_prob(y, mask)
        return HiddenState(self, self._model, self._origin or self._model, y, mask)

    @for_any_batch
    def one_step(self, y: Tensor, mask: Tensor | None = None) -> OneStep:
        """The `mean` and `variance` `[B, T, D]` of each frame, given the frames of `y` before it."""
        found = self._one_step(*self._checked(y, mask))
        self._check_density(found.mean)
        return OneStep(self._cast(found.mean, y), self._cast(found.variance, y))

    @for_any_batch
    def frame_log_prob(self, y: Tensor, mask: Tensor | None = None) -> Tensor:
        """The log density `[..., B, T]` of each frame given those before it. They add up to `log_prob`."""
        y, mask = self._checked(y, mask, samples=True)
        count = math.prod(y.shape[:-3])
        frames = self._repeat(count)._frames(y.flatten(0, -3), repeat_batch(mask, count))
        self._check_density(frames)
        return self._cast(frames, y).reshape(y.shape[:-1])

    @for_any_batch
    def filter(self, y: Tensor, mask: Tensor | None = None) -> ops.Filtered:
        """The state at each frame, given `y` `[B, T, D]` up to that frame. `mask` is as in `log_prob`."""
        found = ops.kalman_filter(self._model, *self._checked(y, mask))
        self._check_density(found.log_likelihood)
        return found.to(torch.promote_types(self._dtype, y.dtype))

    @for_any_batch
    def smooth(self, y: Tensor, mask: Tensor | None = None, *, lagged: bool = False) -> ops.Smoothed:
        """The state at each frame, given all of `y` `[B, T, D]`. `mask` is as in `log_prob`.

        The lagged moments take a second pass when they are first read. With `lagged`, one pass forms all.
        """
        found = ops.kalman_smoother(self._model, *self._checked(y, mask), lagged=lagged)
        self._check_density(found.log_likelihood)
        return found.to(torch.promote_types(self._dtype, y.dtype))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Differentiable samples `[*sample_shape, B, T, D]`."""
        count, model = math.prod(sample_shape), self._model
        noises, lengths = observations.draw_noises(model, count), repeat_batch(self.lengths, count)
        state = observations.run(model, noises, count)
        y = observations.observe(model, state.to(model.dtype).reshape(count, *model.bias.shape)).flatten(0, 1)
        y = fill_padding(y + noises.observation, lengths)
        return y.to(self._dtype).reshape(*sample_shape, *self._shape)

    def entropy(self) -> Tensor:
        """`[B]`, in nats."""
        value = observations.entropy(self._model)
        self._check_density(value)
        return value.to(self._dtype)

    def _parameter(self, name: str) -> Any:
        return getattr(self._model, name)

    def _log_prob(self, y: Tensor, mask: Tensor | None) -> Tensor:
        value = ops.kalman_log_likelihood(self._model, y, mask)
        self._check_density(value)
        return self._cast(value, y)

    def _one_step(self, y: Tensor, mask: Tensor | None) -> OneStep:
        return predict(self._model, y, mask)

    def _frames(self, y: Tensor, mask: Tensor | None) -> Tensor:
        return ops.kalman_log_likelihood(self._model, y, mask, per_frame=True)

    def _posterior(self, y: Tensor, mask: Tensor) -> Posterior:
        if self._validate_args and self._has_exact_feature():
            self._log_prob(y, mask)
        return Unobserved(self._model, y, mask)

    def _final_state(self, y: Tensor, mask: Tensor | None) -> SequenceState:
        mean, spread = ops.kalman_final_state(self._model, y, mask)
        self._check_density(mean)
        return SequenceState(_structure(self._model), mean, spread)

    def _repeat(self, count: int) -> Self:
        other = self._resized(count)
        other._model, other._origin = observations.repeated(self._model, count), self._origin or self._model
        return other

    def _side_by_side(self, groups: int, dtype: torch.dtype) -> "LinearDynamical":
        """Each `groups` neighbouring sequences as the features of one, with results of the `dtype`."""
        return _Grouped(self, groups, dtype)

    @property
    def _dtype(self) -> torch.dtype:
        """That of the parameters. A state is float64, but does not widen the results."""
        return self._result_dtype

    @property
    def _coupled(self) -> bool:
        return self._model.is_coupled

    def _frame_covariance(self) -> Tensor:
        covariance = observations.given_nothing(self._model).frame_covariance()
        return fill_padding(covariance, self.lengths).to(self._dtype)

    def _cast(self, result: Tensor, y: Tensor) -> Tensor:
        return result.to(torch.promote_types(self._dtype, y.dtype))

    def _has_exact_feature(self) -> bool:
        """Whether some feature, or mix of features, may have no noise."""
        noise = self.noise_variance
        return noise is None or (has_values(noise) and bool((noise == 0).any()))

    def _check_density(self, result: Tensor) -> None:
        """Name the cause of a `result` `[B, ...]` that is not finite, if it lies in zero variances."""
        if not self._validate_args or not has_values(result) or math.isfinite(result.detach().sum().item()):
            return
        if self._has_exact_feature():
            name = "noise_covariance is singular" if self.noise_variance is None else "noise_variance is zero"
            raise ValueError(
                f"y has no density in sequence {(~result.isfinite()).nonzero()[0, 0].item()}: {name} on an "
                "observed feature that the state and the earlier observations already fix exactly"
            )


class _CriticallyDamped(LinearDynamical):
    """What `LinearDynamical.critically_damped` returns. The kernels work on `phi` and `target` directly."""

    phi, target = _of_model("coefficients"), _of_model("bias")

    @property
    def coefficients(self) -> Tensor:
        return observations.dynamics(self._model)[0].to(self._dtype)

    @property
    def bias(self) -> Tensor:
        return observations.dynamics(self._model)[1].to(self._dtype)


class _Grouped(SideBySide, LinearDynamical):
    """A model of independent blocks, each with a full transition of first order. They run separately."""

    inner: LinearDynamical
    _read_only = LinearDynamical._read_only

    def __init__(self, inner: LinearDynamical, groups: int, dtype: torch.dtype) -> None:
        super().__init__(inner, groups, dtype)
        self._join_vectors()

    def _join_vectors(self) -> None:
        """Let the blocks read their vectors from those that the attributes show, which so get gradients."""
        model, groups = self.inner._model, self.groups
        learned = (name for name in _VECTORS if groups > 1 and getattr(model, name).requires_grad)
        self._vectors = {name: unfold(self._framed(name), groups) for name in learned}
        if self._vectors:
            read: dict[str, Any] = {name: fold(vector, groups) for name, vector in self._vectors.items()}
            self.inner = copy.copy(self.inner)
            self.inner._model = replace(model, **read)

    def _framed(self, name: str) -> Tensor:
        model, value = self.inner._model, getattr(self.inner._model, name)
        return value if has_batch(value) else value.expand(*model.shape[:2], *value.shape)

    def _parameter(self, name: str) -> Any:
        model, groups = self.inner._model, self.groups
        if groups == 1:
            return getattr(model, name)
        if name in self._vectors:
            return self._vectors[name]
        if name == "initial_covariance" and model.initial_covariance is None:
            value = self._framed("initial_variance")  # where a state of one channel has its covariance
        elif name == "initial_variance" or getattr(model, name) is None:
            return None
        else:
            value = self._framed(name)
        if name in _VECTORS:
            return unfold(value, groups)
        if value.requires_grad and torch.is_grad_enabled():
            raise NotImplementedError(
                f"{name} can have no gradient, since the {groups} features run apart and no result depends "
                "on one matrix over them all. Read its values under torch.no_grad()"
            )
        if name == "coefficients":
            return blocks(value[..., 0], groups)[..., None]
        return blocks(value[:, None], groups)[:, 0] if name.startswith("initial") else blocks(value, groups)

    @property
    def transition(self) -> str:
        return "full"

    @property
    def state_mean(self) -> Tensor:
        return self._joined(self.inner.state_mean)

    @property
    def hidden(self) -> SequenceDistribution:
        return SideBySide(self.inner.hidden, self.groups, self._dtype)

    @for_any_batch
    def posterior(self, y: Tensor, mask: Tensor | None = None) -> SequenceDistribution:
        given = self.inner.posterior(*apart(*self._checked(y, mask), self.groups))
        return SideBySide(given, self.groups, torch.promote_types(self._dtype, y.dtype))

    @for_any_batch
    def filter(self, y: Tensor, mask: Tensor | None = None) -> ops.Filtered:
        each = self.inner.filter(*apart(*self._checked(y, mask), self.groups))
        return join_filtered(each, self.groups).to(torch.promote_types(self._dtype, y.dtype))

    @for_any_batch
    def smooth(self, y: Tensor, mask: Tensor | None = None, *, lagged: bool = False) -> ops.Smoothed:
        each = self.inner.smooth(*apart(*self._checked(y, mask), self.groups), lagged=lagged)
        each = each.to(torch.promote_types(self._dtype, y.dtype))
        return each if self.groups == 1 else join_smoothed(each, self.groups)

    def _repeat(self, count: int) -> Self:
        other = super()._repeat(count)
        other._join_vectors()
        return other

    def _one_step(self, y: Tensor, mask: Tensor | None) -> OneStep:
        return OneStep._make(
            unfold(part, self.groups) for part in self.inner._one_step(*apart(y, mask, self.groups))
        )

    def _frames(self, y: Tensor, mask: Tensor | None) -> Tensor:
        return total(self.inner._frames(*apart(y, mask, self.groups)), self.groups)


def _structure(model: ops.StateSpace) -> str:
    """What a model must share with the one whose state it takes."""
    channels = "" if model.loading is None else f", channels={model.bias.shape[2]}"
    transition = ", transition='full'" if model.transition == "full" else ""
    return f"LinearDynamical(features={model.shape[2]}{channels}, order={model.order}{transition})"


def _resumed(model: ops.StateSpace, state: SequenceState) -> ops.StateSpace:
    """The model with the state in place of its initial moments."""
    spread, stacked = state.covariance, state.mean.shape[1] * state.mean.shape[2]
    is_joint = spread is not None and stacked > 1 and spread.shape[1] == spread.shape[2] == stacked
    variance, covariance = (None, spread) if is_joint else (spread, None)
    changes = {"initial_mean": state.mean, "initial_variance": variance, "initial_covariance": covariance}
    batch, _, size = model.bias.shape
    is_usual = variance is not None and variance.shape == (batch, 2 * model.order - 1, size)
    if torch.compiler.is_compiling() or not (is_usual and state.mean.shape == (batch, model.order, size)):
        return replace(model, **changes)  # type: ignore[arg-type]
    vars(model).update(changes)  # The model is new, and checking it again would take as long as a frame.
    return model
