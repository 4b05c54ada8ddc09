"""An autoregression whose parameters follow a hidden Markov chain."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor

from ldmtorch import ops
from ldmtorch._backend.checks import (
    check_lengths,
    check_tensor,
    fill_padding,
    frame_mask,
    no_autocast,
    widest_dtype,
    working_dtype,
)
from ldmtorch._backend.covariance import among, symmetric
from ldmtorch._backend.options import check_count
from ldmtorch.distributions._arguments import check_mask, require, whole_frames
from ldmtorch.distributions._autoregressive import Autoregressive
from ldmtorch.distributions._base import SequenceDistribution, for_any_batch
from ldmtorch.distributions._state import SequenceState, last_frames
from ldmtorch.distributions._summarized import Summarized, Summarizer
from ldmtorch.distributions._switching.paths import draw_paths

_ROUNDING = 1e-2  # by which a softmax in bfloat16, or a table typed to two decimals, may miss 1
_GAP = "to marginalise out what later frames depend on, every path of regimes through it would have to be run"


class Switching(SequenceDistribution):
    """An autoregressive HMM. With `s` the regime of frame `t`, which follows a hidden Markov chain,

        y[t] = bias[t, s] + sum_k coefficients[t, s, :, k] * y[t-1-k] + N(0, variance[t, s])

    `ARHMM.switching` returns it. It is a mixture over all paths, so forecasts are made by sampling: there is
    no `mean`, `variance` or `entropy`. A mask may hide the last frames of a sequence, or at order 0 any.

    Args:
        coefficients: `[B, T or 1, S, D, K]`, or `[B, T or 1, S, D, D, K]` to predict each feature from all.
        bias: `[B, T or 1, S, D]`.
        variance: `[B, T or 1, S, D]`, or then covariances `[B, T or 1, S, D, D]`.
        transitions: Probabilities of moving from a regime (row) to a regime (column): `[S, S]`, `[B, S, S]`,
            or `[B, T, S, S]`, where entry `t` leads from frame `t` to the next. Only `final_state` reads the
            last of those, so it may be left out.
        lengths: `[B]`, or None if nothing is padded.
        num_frames: `T`. By default it is that of the parameters.
        initial: Probabilities of the first frame's regime, `[S]` or `[B, S]`. Uniform by default.
        summaries, order: As for `Summarized`, to regress on other functions of the past.
        state: From `final_state` of the frames before. It replaces `initial`.
        validate_args: Whether to check values.

    >>> levels, sticky = torch.tensor([0.0, 5.0]).reshape(1, 1, 2, 1), torch.tensor([[0.9, 0.1], [0.1, 0.9]])
    >>> dist = Switching(torch.zeros(1, 1, 2, 1, 1), levels, torch.ones(1, 1, 2, 1), sticky, num_frames=3)
    >>> dist.regimes(torch.tensor([[[0.0], [0.5], [5.0]]])).occupancy.argmax(-1)
    tensor([[0, 0, 1]])
    """

    has_rsample = False

    # What `condition` has pinned: the values, and where they are. Both are `[B, T, D]`.
    _observed: Tensor | None = None
    _mask: Tensor | None = None

    def __init__(
        self,
        coefficients: Tensor,
        bias: Tensor,
        variance: Tensor,
        transitions: Tensor,
        lengths: Tensor | None = None,
        *,
        num_frames: int | None = None,
        initial: Tensor | None = None,
        summaries: Summarizer | None = None,
        order: int | None = None,
        state: SequenceState | None = None,
        validate_args: bool | None = None,
    ) -> None:
        check_tensor("bias", bias, "B T S D")
        batch, rows, count, features = bias.shape
        sizes = dict(zip("BTSD", bias.shape, strict=True))
        check_tensor("coefficients", coefficients, "B T S D K", "B T S D D K", **sizes)
        self._is_full = coefficients.ndim == 6
        check_tensor("variance", variance, "B T S D D" if self._is_full else "B T S D", **sizes)
        frames = rows if num_frames is None else num_frames
        check_count("num_frames", frames, 0)
        if rows not in (1, frames):
            raise ValueError(f"num_frames must be the {rows} frames of the parameters, got {frames}")
        sizes |= {"T": frames, "T-1": frames - 1}
        check_tensor("transitions", transitions, "S S", "B S S", "B T S S", "B T-1 S S", **sizes)
        super().__init__(bias[:, :1].expand(-1, frames, -1, -1), features, lengths, validate_args)
        self.coefficients, self.bias, self.conditional_variance = coefficients, bias, variance
        self.transitions = transitions.expand(batch, -1, -1) if transitions.ndim == 2 else transitions
        self.summaries, self.order = summaries, coefficients.shape[-1] if summaries is None else order or 0
        if summaries is not None:
            check_count("order", order)
        self._check_state(state, self._model)
        if state is not None and state.model:
            initial = state.carried["regimes"]
        elif initial is None:
            initial = bias.new_full((count,), 1 / count, dtype=widest_dtype(bias))
        check_tensor("initial", initial, "S", "B S", **sizes)
        self.initial = initial.expand(batch, -1)
        self._history = bias.new_zeros(batch, self.order, features) if state is None else state.mean
        if self._validate_args:
            self._validate()

    def _validate(self) -> None:
        variance, framed = self.conditional_variance, self.bias.shape[1] == self.event_shape[0]
        self._check_values("coefficients", self.coefficients, "finite", framed=framed)
        self._check_values("bias", self.bias, "finite", framed=framed)
        self._check_values(
            "variance", variance.diagonal(0, 3, 4) if self._is_full else variance, "positive", framed=framed
        )
        moves = self.transitions
        if moves.ndim == 4:
            moves = fill_padding(moves, self._ends - 1, 1 / moves.shape[-1])
        for name, rows in (("each row of transitions", moves), ("initial", self.initial)):
            is_valid = (rows >= 0).all() & ((rows.sum(-1) - 1).abs() <= _ROUNDING).all()
            require(is_valid, f"{name} must hold probabilities that add up to 1, got others")

    @property
    def mean(self) -> Tensor:
        raise NotImplementedError("Switching has no mean: average samples instead")

    @property
    def variance(self) -> Tensor:
        raise NotImplementedError("Switching has no variance: take that of samples instead")

    def entropy(self) -> Tensor:
        raise NotImplementedError("Switching has no entropy: average -log_prob over samples instead")

    @for_any_batch
    def regimes(self, y: Tensor, mask: Tensor | None = None) -> ops.MarkovPosterior:
        """The posterior of the regimes, given `y` `[B, T, D]`. Its `occupancy` is `[B, T, S]`."""
        y, mask = self._merged(*self._checked(y, mask))
        found, dtype = self._infer(y, mask), torch.promote_types(self._dtype, y.dtype)
        return ops.MarkovPosterior._make(part.to(dtype) for part in found)

    @for_any_batch
    def condition(self, y: Tensor, mask: Tensor) -> Self:
        """The same model, whose samples begin with the entries of `y` `[B, T, D]` where `mask` is True."""
        y = self._checked(y, mask)[0]
        y, seen = self._merged(y, check_mask(mask, self._shape, y.device))
        other = self._resized(1)
        other._mask = self._seen(seen)
        other._observed = torch.where(other._mask, y, 0.0)
        return other

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Samples `[*sample_shape, B, T, D]`."""
        return self.sample_with_regimes(sample_shape)[0]

    @torch.no_grad()
    def sample_with_regimes(self, sample_shape: Sequence[int] = ()) -> tuple[Tensor, Tensor]:
        """Samples `[*sample_shape, B, T, D]`, and the regimes they took, long `[*sample_shape, B, T]`."""
        count, (batch, frames, features) = math.prod(sample_shape), self._shape
        first, moves = self.initial.to(widest_dtype(self.bias)), self._moves()
        if self._observed is not None and frames:
            # Given the frames, the regimes are still a Markov chain, whose moves weigh as they are expected.
            emissions = self._emissions(self._observed, self._mask)
            found = ops.markov_forward_backward(emissions, moves, self.lengths, initial=first)
            first, moves = found.occupancy[:, 0], found.transition_counts
        paths = draw_paths(first, fill_padding(moves, self._ends - 1).to(first.dtype), count)[:, :frames]
        model = self._repeat(count)
        paths = fill_padding(paths, model.lengths, 0)
        along = model._along(paths)
        if model._observed is not None and model._mask is not None:
            along = along.condition(model._observed, model._mask)
        y = along.sample().reshape(*sample_shape, batch, frames, features)
        return y.to(working_dtype(self.bias, self._observed)), paths.reshape(y.shape[:-1])

    def _log_prob(self, y: Tensor, mask: Tensor | None) -> Tensor:
        value = self._infer(*self._merged(y, mask)).log_likelihood
        if self._observed is not None:
            value = value - self._infer(self._observed, self._mask).log_likelihood
        return value.to(torch.promote_types(self._dtype, y.dtype))

    def _final_state(self, y: Tensor, mask: Tensor | None) -> SequenceState:
        y, mask = self._merged(y, mask)
        if mask is not None and self.order:
            is_whole = fill_padding(mask, self.lengths, True).all()
            require(is_whole, f"mask must hide nothing before a final state, got a gap: {_GAP}")
        moves, occupancy = self.transitions, self._infer(y, mask).occupancy
        if moves.ndim == 4:
            if moves.shape[1] != y.shape[1]:
                raise ValueError(f"final_state needs transitions for all {y.shape[1]} frames, got one fewer")
            unmoved = torch.eye(moves.shape[-1], dtype=moves.dtype, device=moves.device)
            moves = torch.cat([unmoved.expand(len(y), 1, -1, -1), moves], 1)
            moves = moves.take_along_dim(self._ends[:, None, None, None], 1)[:, 0]
        last = last_frames(occupancy, self.lengths, self.initial[:, None].to(occupancy.dtype), 1)[:, 0]
        following = torch.where(self._ends[:, None] > 0, (last[..., None] * moves).sum(1), last)
        history = last_frames(y, self.lengths, self._history.to(y.dtype), self.order)
        return SequenceState(self._model, history, carried={"regimes": following})

    def _repeat(self, count: int) -> Self:
        parameters = "coefficients", "bias", "conditional_variance", "transitions", "initial"
        return self._resized(count, *parameters, "_history", "_observed", "_mask")

    @property
    def _dtype(self) -> torch.dtype:
        return working_dtype(self.coefficients, self.bias, self.conditional_variance)

    @property
    def _model(self) -> str:
        count, features = self.bias.shape[2:]
        return f"Switching(regimes={count}, features={features}, order={self.order}, full={self._is_full})"

    @property
    def _ends(self) -> Tensor:
        return check_lengths(self.lengths, self.bias[:, :1].expand(-1, self.event_shape[0], -1, -1))

    def _moves(self) -> Tensor:
        """The transitions between each frame and the next, `[B, T-1, S, S]`."""
        moves, steps = self.transitions, max(self.event_shape[0] - 1, 0)
        return moves[:, :steps] if moves.ndim == 4 else moves[:, None].expand(-1, steps, -1, -1)

    def _merged(self, y: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor | None]:
        if self._observed is None or self._mask is None:
            return y, mask
        return torch.where(self._mask, self._observed, y), None if mask is None else mask | self._mask

    def _seen(self, mask: Tensor | None) -> Tensor:
        """The mask `[B, T, D]`, False in the padding. Nothing that it shows may depend on what it hides."""
        if mask is None:
            return frame_mask(self._ends, self.event_shape[0])[..., None].expand(self._shape)
        if self._is_full or self.summaries is not None:
            whole_frames(mask, self.lengths, "these features depend on each other")
        seen = self._inside(mask)
        if self.order:
            is_prefix = (seen[:, :-1] | ~seen[:, 1:]).all()
            require(is_prefix, f"mask must hide only the last frames of a sequence, got a gap: {_GAP}")
        return seen

    def _infer(self, y: Tensor, mask: Tensor | None) -> ops.MarkovPosterior:
        emissions = self._emissions(y, mask)
        return ops.markov_forward_backward(emissions, self.transitions, self.lengths, initial=self.initial)

    def _emissions(self, y: Tensor, mask: Tensor | None) -> Tensor:
        """`[B, T, S]`: the log density of what is seen of each frame, given its past, under each regime."""
        seen, wide, order = self._seen(mask), widest_dtype(y), self.order
        y = torch.where(seen, y, 0.0).to(wide)
        joined = torch.cat([self._history.flip(1).to(wide), y], 1)
        if self.summaries is None:
            past = joined.unfold(1, order, 1)[:, : y.shape[1]].flip(-1)
        else:  # Summarizers that hold weights take only their own dtype.
            past = self.summaries(joined.to(self.bias.dtype))[:, order:].to(wide)
        inside = self.lengths if self.bias.shape[1] == y.shape[1] else None
        coefficients, bias = (fill_padding(part, inside).to(wide) for part in (self.coefficients, self.bias))
        with no_autocast(y):
            rule = "btsdek,btek->btsd" if self._is_full else "btsdk,btdk->btsd"
            error = y[:, :, None] - bias - torch.einsum(rule, coefficients, past)
            if self._is_full:
                used = fill_padding(torch.ones_like(bias, dtype=torch.bool), inside, False)
                covariance = symmetric(among(self.conditional_variance, used).to(wide))
                factor, failed = torch.linalg.cholesky_ex(covariance)
                require(~failed.any(), "variance must be positive definite, got a matrix that is not")
                unit = torch.eye(y.shape[2], dtype=wide, device=y.device)
                whitening = torch.linalg.solve_triangular(factor, unit, upper=False)
                white, scale = torch.einsum("btsde,btse->btsd", whitening, error), factor.diagonal(0, 3, 4)
            else:
                scale = fill_padding(self.conditional_variance, inside, 1.0).to(wide).sqrt()
                white = error / scale
        terms = -0.5 * (white.square() + math.log(2 * math.pi)) - scale.log()
        return torch.where(seen[:, :, None], terms, 0.0).sum(3)

    def _along(self, paths: Tensor) -> SequenceDistribution:
        """The distribution of `y` given its regimes `[B, T]`."""
        batch, frames = (torch.arange(size, device=paths.device) for size in paths.shape)
        places = batch[:, None], frames.clamp(max=self.bias.shape[1] - 1), paths
        parts = self.coefficients[places], self.bias[places], self.conditional_variance[places]
        state = SequenceState("", self._history)
        if self.summaries is not None:
            return Summarized(self.summaries, *parts, self.lengths, order=self.order, state=state)
        build: Callable[..., Autoregressive] = Autoregressive.full if self._is_full else Autoregressive
        return build(*parts, self.lengths, state=state, validate_args=False)
