"""The autoregressive HMM's output distribution as a layer."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor

from ldmtorch import ops
from ldmtorch._backend.checks import no_autocast
from ldmtorch._backend.options import check_choice, check_count
from ldmtorch.distributions import Autoregressive, SequenceDistribution
from ldmtorch.distributions._summarized import Summarized, Summarizer
from ldmtorch.nn._arhmm import em
from ldmtorch.nn._arhmm.stability import is_unstable, stabilized
from ldmtorch.nn._arhmm.summaries import past_frames, window_rows
from ldmtorch.nn._layer.frames import observations
from ldmtorch.nn._layer.links import Contractions, Covariance, Link, Reflections, Summable
from ldmtorch.nn._layer.observed import ObservedLayer
from ldmtorch.nn._layer.recursive import Carry, Chunk, RecursiveLayer, leak
from ldmtorch.nn._layer.statistics import Statistics
from ldmtorch.nn._layer.timing import Timing, checked_lengths


class ARHMM(RecursiveLayer, ObservedLayer):
    """Each frame is Gaussian about a linear prediction from the frames before it (Shannon et al. 2013).

        y[t] = bias[t] + sum_j coefficients[t, :, j] * summary_j(y[t-1], ..., y[t-K]) + N(0, variance[t])

    `y` is 0 before the first frame. Under a network every frame's filter is stable, and with diagonal linear
    filters `bias` is given as the level at which the mean settles.

    Args:
        in_features: size of a row of context.
        out_features: `D`.
        order: the number of windows (3 by default), or how far back `summarizers` see.
        windows: `"canonical"` (the past frames themselves), `"typical"` (the last frame and its
            differences), `"fixed_offset"` (frames 1, 3, 6, ... back), or rows of weights, most recent first.
        summarizers: functions from the past `[B, T, D, K]`, most recent first, to `[B, T, D]`, used in place
            of windows. They may be non-linear; the layer then has a likelihood but no mean.
        transition: `"full"` predicts each feature from all features, with a full covariance.
        tied: which of `"coefficients"`, `"bias"` and `"variance"` do not depend on the context.
        variance_floor: the least variance that `m_step` gives, as a fraction of the global variance.
        limit_growth: drop a frame's coefficients if they would amplify noise a million times.

    Example:
        >>> layer = ARHMM(8, 3)
        >>> layer(torch.randn(2, 50, 8)).log_prob(torch.randn(2, 50, 3)).shape
        torch.Size([2])
    """

    _em = em

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        order: int | None = None,
        windows: str | Sequence[Sequence[float]] = "canonical",
        summarizers: Sequence[Summarizer] | None = None,
        transition: str = "diagonal",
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
            "tied": tied,
            "variance_floor": variance_floor,
            "limit_growth": limit_growth,
        }
        super().__init__(in_features, out_features, options, device, dtype)
        check_choice("transition", transition, ("diagonal", "full"))
        self.full = transition == "full"
        if order is not None:
            check_count("order", order, 1 if self.full or summarizers else 0)
        if summarizers is not None and not (summarizers and all(map(callable, summarizers))):
            raise ValueError(f"summarizers must be a non-empty sequence of functions, got {summarizers!r}")
        if summarizers and windows != "canonical":
            raise ValueError(f"give summarizers or windows, got both: windows={windows!r}")
        self.summarizers = tuple(summarizers or ())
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
        variance: Link = self._variance_link("variance")
        if self.full:
            variance = Covariance(16.0, 1e-4) if self.num_states is None else Covariance(40.0, 0.0)
        self.coefficients = self._head("coefficients", start, self._filter_link(rows))
        self.bias = self._head("bias", 0 * ones, Link(), gain=1.0)
        self.variance = self._head(
            "variance", diagonal * (1.0 if self.num_states else math.exp(-1)), variance
        )
        self._check_tied()

    def _filter_link(self, rows: Tensor) -> Link:
        if self.num_states is not None or self.summarizers:
            return Link()
        if self._windows is not None:
            return Summable(rows.abs().sum(1).tolist(), self.full)
        return Contractions() if self.full else Reflections()

    def forward(
        self,
        context: Tensor,
        lengths: Tensor | None = None,
        *,
        durations: Tensor | None = None,
        num_frames: int | None = None,
    ) -> SequenceDistribution:
        """The distribution of `y` `[B, T, D]`.

        Args:
            context: float `[B, T, in_features]` or state ids `[B, T]`; with `durations`, a row a segment.
            lengths: frames in each sequence, `[B]`.
            durations: frames in each segment, long `[B, N]`; 0 on padding.
            num_frames: `T` when `durations` are given; by default their largest sum.
        """
        timing = self._timing(context, lengths, durations, num_frames)
        values = self._frame_values(timing)
        if self.summarizers:
            return Summarized(self._summaries, **values, lengths=timing.lengths)
        coefficients, bias = self._recursion(values, timing.lengths)
        build: Callable[..., Autoregressive] = Autoregressive.full if self.full else Autoregressive
        return build(coefficients, bias, values["variance"], timing.lengths, validate_args=False)

    def stream(self, chunks: Iterable[Chunk]) -> Iterator[Tensor]:
        """Yield the mean `[B, t, D]` for each chunk of context, or `(context, durations)`, as it arrives."""
        self._require_linear("stream")

        def mean(timing: Timing, carry: Carry) -> Tensor:
            recursion = self._recursion(self._frame_values(timing), timing.lengths, carry)
            return self._advance(*recursion, timing.lengths, carry)

        return self._stream(chunks, mean)

    def emissions(
        self, context: Tensor, y: Tensor, lengths: Tensor | None = None, num_states: Tensor | None = None
    ) -> Tensor:
        """The log density of every frame under every row of context: float64 `[B, T, N]`, differentiable.

        `context` has `N` rows, one for each state in a sequence's chain, of which `num_states` `[B]` count.
        """
        rows = self._frame_values(self._timing(context, num_states, None))
        self._observed(y)
        if len(y) != len(context):
            raise ValueError(f"y must have the context's batch size {len(context)}, got {len(y)}")
        with no_autocast(y):
            return em.row_log_prob(self, rows, observations(self, y, lengths, None))

    def marginal_log_prob(
        self,
        context: Tensor,
        y: Tensor,
        lengths: Tensor | None = None,
        num_states: Tensor | None = None,
        *,
        stay: Tensor | float = 0.8,
        log_durations: Tensor | None = None,
    ) -> Tensor:
        """`log p(y)` `[B]`, summed over the ways of passing through the rows of context from left to right.

        It is differentiable, so a network can train on it with no alignment. It is `-inf` for a sequence
        with fewer frames than states.

        Args:
            context, y, lengths, num_states: as in `emissions`.
            stay: the probability of staying in a state for another frame, a number or `[B, N]`.
            log_durations: in place of `stay`, log probabilities of lasting 0 to `L` frames, `[B, N, L+1]`.
        """
        emissions = self.emissions(context, y, lengths, num_states)
        lengths, num_states = checked_lengths(lengths, y), checked_lengths(num_states, context)
        if log_durations is not None:
            chain = ops.semi_markov_forward_backward(emissions, log_durations.double(), lengths, num_states)
            return chain.log_likelihood.to(y.dtype)
        stay = torch.as_tensor(stay, dtype=torch.float64, device=y.device)
        stay = stay.expand(context.shape[:2]) if stay.ndim == 0 else stay
        return ops.forward_backward(emissions, stay, lengths, num_states).log_likelihood.to(y.dtype)

    def unstable_states(self) -> Tensor:
        """Which filters have a pole on or outside the unit circle: bool `[S, D]`, or `[S, 1]` if full."""
        self._require_linear("unstable_states")
        count = self._require_states("unstable_states")
        return is_unstable(self._taps(self.coefficients.table())).expand(count, -1)

    @torch.no_grad()
    def stabilize(self, stats: Statistics | None = None, *, max_radius: float = 0.99) -> int:
        """Draw the poles of each unstable filter in to `max_radius`, and return how many there were.

        Given the statistics, `bias` and `variance` are then fitted to the repaired filters.
        """
        if not 0 < max_radius < 1:
            raise ValueError(f"max_radius must be between 0 and 1, got {max_radius!r}")
        stats = None if stats is None else self._checked(stats)
        unstable = self.unstable_states()[: 1 if self.coefficients.tied else None]
        if self.coefficients.frozen or not unstable.any():
            return 0
        table, chosen = self.coefficients.table().clone(), unstable[:, 0] if self.full else unstable
        table[chosen] = stabilized(table[chosen], self._windows, max_radius)
        self.coefficients.update(table, chosen)
        if stats is not None:
            em.maximize(self, stats, hold_coefficients=True)
        return int(unstable.sum())

    def _require_linear(self, method: str) -> None:
        if self.summarizers:
            raise ValueError(f"{method} needs a layer with linear windows, got one with summarizers")

    def _taps(self, coefficients: Tensor) -> Tensor:
        """Weights of windows `[..., J]` as weights of past frames `[..., K]`."""
        if self._windows is None:
            return coefficients
        with no_autocast(coefficients):
            return coefficients @ coefficients.new_tensor(self._windows)

    def _intercept(self, values: dict[str, Tensor]) -> Tensor:
        return values["bias"] * leak(self._taps(values["coefficients"])) if self._settles else values["bias"]

    def _recursion(
        self, values: dict[str, Tensor], lengths: Tensor | None, carry: Carry | None = None
    ) -> tuple[Tensor, Tensor]:
        return self._limited(self._taps(values["coefficients"]), lengths, carry), self._intercept(values)

    def _summaries(self, y: Tensor) -> Tensor:
        """What each frame is predicted from, `[B, T, D, J]`."""
        past = past_frames(y, self.order)
        if not self.summarizers:
            return past if self._windows is None else past @ past.new_tensor(self._windows).T
        summaries = [summarizer(past) for summarizer in self.summarizers]
        for summary in summaries:
            if summary.shape != y.shape:
                raise ValueError(f"summarizers must return {list(y.shape)}, got {list(summary.shape)}")
        return torch.stack(summaries, -1)
