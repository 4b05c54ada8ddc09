"""The autoregressive HMM's output distribution as a layer."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ldmtorch import ops
from ldmtorch._backend.checks import check_lengths, fill_padding, no_autocast
from ldmtorch._backend.options import check_choice, check_count, describe
from ldmtorch.distributions import Autoregressive, SequenceDistribution, SequenceState, Summarized, Switching
from ldmtorch.nn._arhmm import em
from ldmtorch.nn._arhmm.estimator import AutoregressionEstimator
from ldmtorch.nn._arhmm.summaries import Summaries, Summarizer, past_frames, window_rows
from ldmtorch.nn._filters import settling_bias
from ldmtorch.nn._layer.estimated import em_method
from ldmtorch.nn._layer.links import (
    FREE_LOG_VARIANCE,
    Contractions,
    Covariance,
    Link,
    Reflections,
    Summable,
    UnitRoots,
)
from ldmtorch.nn._layer.observed import ObservedLayer
from ldmtorch.nn._layer.recursive import Carried, Chunk, Recurrence, Recursion, stream_means
from ldmtorch.nn._layer.statistics import Statistics
from ldmtorch.nn._layer.timing import Timing, checked_lengths


class ARHMM(ObservedLayer):
    """Each frame is Gaussian about a linear prediction from the frames before it (Shannon et al. 2013).

        y[t] = bias[t] + sum_j coefficients[t, :, j] * summary_j(y[t-1], ..., y[t-K]) + N(0, variance[t])

    Before the first frame `y` is 0, or else the buffer `start_level` `[D]`, which `fit_em` may set. Under a
    network every frame's filter is stable, and with diagonal linear filters
    `bias` is given as the level at which the mean settles.

    Args:
        in_features: size of a row of context.
        out_features: `D`.
        order: the number of windows (3 by default), or how far back `summarizers` see.
        windows: `"canonical"` (the past frames themselves), `"typical"` (the last frame and its
            differences), `"fixed_offset"` (frames 1, 3, 6, ... back), or rows of weights, most recent first.
        summarizers: functions from the past `[B, T, D, K]`, most recent first, to `[B, T, D]`, used in place
            of windows. They may be non-linear; the layer then has a likelihood but no mean. Any that
            are modules become part of the layer.
        transition: `"full"` predicts each feature from all features, with a full covariance.
        restart: start each segment afresh: its first frame is `N(initial_mean, initial_variance)`, and stands
            for all the frames before it.
        tied: which of `"coefficients"`, `"bias"` and `"variance"` do not depend on the context.
        variance_floor: the least variance that `m_step` gives, as a fraction of the global variance.
        limit_growth: drop a frame's coefficients where the recursion would diverge.

    Example:
        >>> layer = ARHMM(8, 3)
        >>> layer(torch.randn(2, 50, 8)).log_prob(torch.randn(2, 50, 3)).shape
        torch.Size([2])
    """

    start_level: Tensor | None
    _has_start_level = True
    _estimator_type = AutoregressionEstimator

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        order: int | None = None,
        windows: str | Sequence[Sequence[float]] = "canonical",
        summarizers: Sequence[Summarizer] | None = None,
        transition: str = "diagonal",
        restart: bool = False,
        tied: Sequence[str] = (),
        variance_floor: float = 1e-4,
        limit_growth: bool = True,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        options = {
            "order": order,
            "windows": windows,
            "summarizers": summarizers,
            "transition": transition,
            "restart": restart,
            "tied": tied,
            "variance_floor": variance_floor,
            "limit_growth": limit_growth,
        }
        super().__init__(in_features, out_features, options, device, dtype)
        check_choice("transition", transition, ("diagonal", "full"))
        self.full = transition == "full"
        if order is not None:
            check_count("order", order, 1 if self.full or summarizers or restart else 0)
        if summarizers is not None and not (summarizers and all(map(callable, summarizers))):
            raise ValueError(f"summarizers must be a non-empty sequence of functions, got {summarizers!r}")
        if summarizers and windows != "canonical":
            raise ValueError(f"give summarizers or windows, got both: windows={windows!r}")
        if summarizers and restart:
            raise ValueError("restart=True needs linear windows, got summarizers")
        self.summarizers, self.restart = tuple(summarizers or ()), bool(restart)
        rows = window_rows(windows, order)
        self.order = rows.shape[1]
        # A network gains nothing from another basis of the same filters.
        spans_all = self.num_states is None and len(rows) == self.order == torch.linalg.matrix_rank(rows)
        canonical = spans_all or torch.equal(rows, torch.eye(self.order, dtype=rows.dtype, device="cpu"))
        self._windows: list[list[float]] | None = None if canonical else rows.tolist()
        self._settles = self.num_states is None and not (self.full or self.summarizers)

        ones = torch.ones(out_features, device="cpu")
        diagonal = ones.diag() if self.full else ones
        start = diagonal.new_zeros(*diagonal.shape, len(self.summarizers) or len(rows))
        if self.num_states is None and canonical and not self.summarizers:
            start[..., :1] = 0.5 * diagonal[..., None]
        spread = diagonal * (1.0 if self.num_states else math.exp(-1))
        self.coefficients = self._head("coefficients", start, self._filter_link(rows))
        self.bias = self._head("bias", 0 * ones, Link(), gain=1.0)
        self.variance = self._head("variance", spread, self._noise_link("variance"))
        if restart:
            self.initial_mean = self._head("initial_mean", 0 * ones, Link(), gain=1.0)
            self.initial_variance = self._head(
                "initial_variance", diagonal, self._noise_link("initial_variance")
            )
        self._finish_heads()
        self._register_summarizers()
        if hasattr(self, "summarizer_modules") and (device, dtype) != (None, None):
            self.summarizer_modules.to(device=device, dtype=dtype)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._register_summarizers()

    def _register_summarizers(self) -> None:
        modules = {str(i): each for i, each in enumerate(self.summarizers) if isinstance(each, nn.Module)}
        if modules and "summarizer_modules" not in self._modules:
            self.summarizer_modules = nn.ModuleDict(modules)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        own = f"{prefix}summarizer_modules."
        if hasattr(self, "summarizer_modules") and not any(key.startswith(own) for key in state_dict):
            # It was saved before summarizers were registered, so they keep what they hold.
            state_dict.update(self.summarizer_modules.state_dict(prefix=own))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _filter_link(self, rows: Tensor) -> Link:
        if self.num_states is not None or self.summarizers or self.order == 0:
            return Link()
        if self._windows is not None:
            return Summable(rows.abs().sum(1).tolist(), self.full)
        if self.full:
            return Contractions()
        return UnitRoots() if self._source("coefficients") == "tied" else Reflections()

    def _noise_link(self, name: str) -> Link:
        if not self.full:
            return self._variance_link(name)
        limit = 16.0 if self._source(name) == "features" else FREE_LOG_VARIANCE
        return Covariance(limit, 1e-4 if self.num_states is None else 0.0)

    @property
    def causal(self) -> bool:  # type: ignore[override]
        return not self.summarizers

    @property
    def framewise(self) -> bool:  # type: ignore[override]
        return not self.restart

    @property
    def independent_features(self) -> bool:  # type: ignore[override]
        return not self.full

    def forward(
        self,
        context: Tensor,
        lengths: Tensor | None = None,
        *,
        durations: Tensor | None = None,
        num_frames: int | None = None,
        rho: float | None = None,
        state: SequenceState | None = None,
    ) -> SequenceDistribution:
        """The distribution of `y` `[B, T, D]`: `Autoregressive`, or with `summarizers`, `Summarized`.

        Args:
            context: float `[B, T, in_features]` or state ids `[B, T]`; with `durations`, a row a segment.
            lengths: frames in each sequence, `[B]`.
            durations: frames in each segment, long `[B, N]`; 0 on padding. Without them, a segment is a
                run of one state id.
            num_frames: `T` when `durations` are given; by default their largest sum.
            rho: with `restart`, a segment opens at `rho * initial_mean + (1 - rho) * y[t-1]`; 1 by default.
            state: carry on from the `final_state` of this layer's distribution for the frames before.
        """
        recurrence = self._recurrence
        recurrence.check_rho(rho)
        timing = self._timing(context, lengths, durations, num_frames)
        values, carried = self._frame_values(timing), recurrence.carried(state, timing)
        state = recurrence.start(state, timing.shape[0])
        if self.summarizers:
            summarized = Summarized(
                self._summaries, **values, lengths=timing.lengths, order=self.order, state=state
            )
            return summarized.hand_on(recurrence.owner, carried)
        recursion = self._recursion(timing, values, rho, carried)
        build: Callable[..., Autoregressive] = Autoregressive.full if self.full else Autoregressive
        parameters = recursion.coefficients, recursion.bias, recursion.variance
        distribution = build(*parameters, timing.lengths, state=state, validate_args=False)
        return recurrence.handed_on(distribution, recursion, carried)

    def stream(self, chunks: Iterable[Chunk], *, rho: float | None = None) -> Iterator[Tensor]:
        """Yield the mean `[B, t, D]` for each chunk of context, or `(context, durations)`, as it arrives."""
        self._require_linear("stream")
        self._recurrence.check_rho(rho)

        def mean(timing: Timing, carried: Carried) -> Tensor:
            recursion = self._recursion(timing, self._frame_values(timing), rho, carried)
            return self._recurrence.advance(recursion, timing.lengths, carried)

        return stream_means(self, chunks, mean)

    def emissions(
        self, context: Tensor, y: Tensor, lengths: Tensor | None = None, num_states: Tensor | None = None
    ) -> Tensor:
        """The log density of every frame under every row of context: float64 `[B, T, N]`, differentiable.

        `context` has `N` rows, one for each state in a sequence's chain, of which `num_states` `[B]` count.
        """
        self._require_framewise("emissions")
        rows = self._frame_values(self._timing(context, num_states, None))
        data = self._observations(y, lengths, None)
        if y.shape[0] != context.shape[0]:
            raise ValueError(f"y must have the context's batch size {len(context)}, got {len(y)}")
        with no_autocast(y):
            mean = data.y.sum((0, 1)) / data.present.sum().clamp(min=1)
            design = em.Design(
                data.y, self._summaries(data.y), data.present, self._past.at_rest(mean).detach()
            )
            return em.row_log_prob(
                rows["coefficients"], self._intercept(rows), rows["variance"], design, self.full
            )

    def switching(
        self,
        rows: Tensor,
        transitions: Tensor,
        lengths: Tensor | None = None,
        *,
        num_frames: int | None = None,
        initial: Tensor | None = None,
        state: SequenceState | None = None,
    ) -> Switching:
        """The whole AR-HMM, in which a hidden Markov chain picks each frame's row of context.

        No growth limit applies, because it would depend on the path.

        Args:
            rows: a row of context for each regime, `[B, S, in_features]` or state ids `[B, S]`. Rows that
                change with the frame are `[B, T, S, ...]`. With `B` = 1 or left out, they serve any batch.
            transitions, lengths, initial, state: as in `Switching`.
            num_frames: `T`, unless the rows or the transitions give it.
        """
        self._require_framewise("switching")
        axes = rows.ndim - (self.num_states is None) if isinstance(rows, Tensor) else 0
        if axes == 1:
            rows, axes = rows[None], 2
        if axes not in (2, 3):
            row = "" if self.in_features is None else f", {self.in_features}"
            raise ValueError(f"rows must be [B, S{row}] or [B, T, S{row}], got {describe(rows)}")
        if num_frames is None and axes == 2 and getattr(transitions, "ndim", 0) != 4:
            raise ValueError("num_frames must be given when rows and transitions are constant, got None")
        if num_frames is None:
            num_frames = (transitions if axes == 2 else rows).shape[1]
        sized = [(lengths, 1), (getattr(state, "mean", None), 1), (transitions, 3), (initial, 2)]
        sizes = (len(x) for x, least in sized if x is not None and getattr(x, "ndim", 1) >= least)
        rows = rows[:, None] if axes == 2 else rows
        batch = next(sizes, 1) if len(rows) == 1 else len(rows)
        if lengths is not None and rows.shape[1] > 1:
            rows = rows.expand(batch, *rows.shape[1:])
            rows = fill_padding(rows, check_lengths(lengths, rows), 0)
        values = self._frame_values(self._timing(rows.flatten(1, 2), None, None))
        parts = values["coefficients"], self._intercept(values), values["variance"]
        parts = parts if self.summarizers else (self._past.taps(parts[0]), *parts[1:])
        coefficients, bias, variance = (
            part.expand(batch, *part.shape[1:]).unflatten(1, rows.shape[1:3]) for part in parts
        )
        state = self._recurrence.start(state, batch)
        return Switching(
            coefficients, bias, variance, transitions, lengths, num_frames=num_frames, initial=initial,
            summaries=self._summaries if self.summarizers else None, order=self.order,
            state=self._recurrence.start(state, batch),
        )  # fmt: skip

    def marginal_log_prob(
        self,
        context: Tensor,
        y: Tensor,
        lengths: Tensor | None = None,
        num_states: Tensor | None = None,
        *,
        stay: Tensor | float = 0.8,
        stay_logits: Tensor | None = None,
        log_durations: Tensor | None = None,
    ) -> Tensor:
        """`log p(y)` `[B]`, summed over the ways of passing through the rows of context from left to right.

        It is differentiable, so a network can train on it with no alignment. It is `-inf` for a sequence
        with fewer frames than states.

        Args:
            context, y, lengths, num_states: as in `emissions`.
            stay: the probability of staying in a state for another frame: a number, `[B, N]` or `[B, T, N]`.
            stay_logits: in place of `stay`, its logits. Prefer them from a network: a sigmoid may round to 1.
            log_durations: in place of `stay`, log probabilities of lasting 0 to `L` frames, `[B, N, L+1]`.
        """
        if stay_logits is not None and log_durations is not None:
            raise ValueError("give stay_logits or log_durations, got both")
        emissions = self.emissions(context, y, lengths, num_states)
        lengths, num_states = checked_lengths(lengths, y), checked_lengths(num_states, context)
        if log_durations is not None:
            chain = ops.semi_markov_forward_backward(
                emissions, log_durations.to(emissions), lengths, num_states
            )
            return chain.log_likelihood.to(y.dtype)
        given = stay if stay_logits is None else stay_logits
        is_float = isinstance(given, Tensor) and given.is_floating_point()
        given = torch.as_tensor(given, dtype=None if is_float else emissions.dtype, device=y.device)
        given = given.expand(context.shape[:2]) if given.ndim == 0 else given
        shares, logits = (given, None) if stay_logits is None else (None, given)
        posterior = ops.forward_backward(emissions, shares, lengths, num_states, stay_logits=logits)
        return posterior.log_likelihood.to(y.dtype)

    @em_method()
    def unstable_states(self) -> Tensor:
        """Which filters have a pole on or outside the unit circle: bool `[S, D]`, or `[S, 1]` if full."""
        self._require_linear("unstable_states")
        count = self._require_states("unstable_states")
        return AutoregressionEstimator(self).unstable_states().expand(count, -1)

    @em_method(updates=True)
    def stabilize(self, stats: Statistics | None = None, *, max_radius: float = 0.99) -> int:
        """Draw the poles of each unstable filter in to `max_radius`, and return how many there were.

        Given the statistics, `bias` and `variance` are then fitted to the repaired filters.
        """
        if not 0 < max_radius < 1:
            raise ValueError(f"max_radius must be between 0 and 1, got {max_radius!r}")
        self._require_linear("stabilize")
        self._require_states("stabilize")
        estimator = AutoregressionEstimator(self)
        return estimator.stabilize(None if stats is None else estimator.checked(stats), max_radius)

    def _require_linear(self, method: str) -> None:
        if self.summarizers:
            raise ValueError(f"{method} needs a layer with linear windows, got one with summarizers")

    @property
    def _past(self) -> Summaries:
        return Summaries(self.order, self._windows, self.summarizers)

    @property
    def _recurrence(self) -> Recurrence:
        limit = self.options["limit_growth"]
        return Recurrence(self.order, self.restart, self.restart, limit, self.start_level, self._layout)

    def _intercept(self, values: dict[str, Tensor]) -> Tensor:
        if not self._settles or self.order == 0:
            return values["bias"]
        return settling_bias(self._past.taps(values["coefficients"]), values["bias"])

    def _recursion(
        self, timing: Timing, values: dict[str, Tensor], rho: float | None, carried: Carried
    ) -> Recursion:
        taps = self._past.taps(values["coefficients"])
        recursion = Recursion(
            "full" if self.full else "diagonal", taps, self._intercept(values), values["variance"]
        )
        return self._recurrence.prepared(recursion, timing, values, rho, carried)

    def _summaries(self, y: Tensor) -> Tensor:
        """What each frame is predicted from, `[B, T, D, J]`."""
        return self._past.of(past_frames(y, self.order, start=self.start_level))
