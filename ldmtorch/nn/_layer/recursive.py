"""What the AR-HMM and the LDMs do with their recursion: restarts, the growth limit, states and streams."""

from collections.abc import Callable, Iterable, Iterator
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from ldmtorch import ops
from ldmtorch._backend.checks import working_dtype
from ldmtorch._backend.options import describe
from ldmtorch.distributions import SequenceDistribution, SequenceState
from ldmtorch.nn._filters import leak
from ldmtorch.nn._layer.headed import HeadedLayer
from ldmtorch.nn._layer.restarts import frame_ages, restart_weight, restarted_taps
from ldmtorch.nn._layer.timing import Timing, last_frames

Chunk = Tensor | tuple[Tensor, Tensor]
# All that a layer needs from the frames before, besides their values: small tensors `[B, ...]` by name.
Carried = dict[str, Tensor]


class Recursion(NamedTuple):
    """`x[t] = sum_k coefficients[t, ..., k] x[t-1-k] + bias[t] + N(0, variance[t])`.

    Under the transition "critically_damped", `coefficients` are the double poles and `bias` the targets.
    `limited` `[B, T, n]` is where the growth limit acted.
    """

    transition: Literal["diagonal", "full", "critically_damped"]
    coefficients: Tensor
    bias: Tensor
    variance: Tensor
    limited: Tensor | None = None

    def with_taps(self) -> "Recursion":
        """The same recursion, with a coefficient for each lag."""
        if self.transition != "critically_damped":
            return self
        taps = ops.damped_transition(self.coefficients, self.coefficients)[0].to(self.bias.dtype)
        # The bias is taken from the rounded coefficients, so that the state settles on the target exactly.
        return Recursion("diagonal", taps, leak(taps) * self.bias, self.variance, self.limited)


class Recurrence(NamedTuple):
    """How a layer runs its recursion.

    Attributes:
        starts: whether a sequence opens with a frame drawn from `initial_mean` and `initial_variance`.
        restart: whether each segment does.
        level: `[n]`, the recursion before the first frame, or None for 0.
        layout: describes the layer.
    """

    order: int
    starts: bool
    restart: bool
    limit_growth: bool
    level: Tensor | None
    layout: str

    def check_rho(self, rho: float | None) -> None:
        if rho is not None and not self.restart:
            raise ValueError(f"rho needs a layer with restart=True, got rho={rho!r} and restart=False")
        if rho is not None and not 0 <= rho <= 1:
            raise ValueError(f"rho must be between 0 and 1, got {rho!r}")

    def carried(self, state: SequenceState | None, timing: Timing) -> Carried:
        """Check that `state` comes from a layer like this one, and copy what it carries."""
        if state is None:
            return {}
        if not isinstance(state, SequenceState):
            raise ValueError(f"state must come from final_state, got {describe(state)}")
        if state.owner != self.owner:
            raise ValueError(f"state must come from {self.owner}, got one from {state.owner or state.model}")
        if state.mean.shape[0] != timing.shape[0]:
            raise ValueError(f"state must hold {timing.shape[0]} sequences, got {state.mean.shape[0]}")
        return dict(state.carried)

    def start(self, state: SequenceState | None, batch: int) -> SequenceState | None:
        """The `state` to carry on from or, with none, that of having been at rest at the level."""
        if state is not None or self.level is None:
            return state
        return SequenceState("", self.level.to(working_dtype(self.level)).expand(batch, self.order, -1))

    @property
    def owner(self) -> str:
        return f"{self.layout} with restart" if self.restart else self.layout

    def handed_on[D: SequenceDistribution](
        self, distribution: D, recursion: Recursion, carried: Carried
    ) -> D:
        return distribution.hand_on(self.owner, carried, growth_limited=recursion.limited)

    def ages(self, timing: Timing) -> Tensor:
        """`[B, T]`: the frames since the last fresh start, as far as they matter."""
        if not self.starts:
            return torch.full(timing.shape, self.order, device=timing.context.device)
        return frame_ages(timing, self.order, self.restart, {}).age

    def prepared(
        self,
        recursion: Recursion,
        timing: Timing,
        values: dict[str, Tensor],
        rho: float | None,
        carried: Carried,
    ) -> Recursion:
        """The recursion inside segments, with its fresh starts and the growth limit written into it."""
        if self.starts:
            recursion = self._restarted(recursion, timing, values, rho, carried)
        return self._limited(recursion, timing.lengths, carried)

    def _restarted(
        self,
        recursion: Recursion,
        timing: Timing,
        values: dict[str, Tensor],
        rho: float | None,
        carried: Carried,
    ) -> Recursion:
        transition, taps, bias, variance, _ = recursion.with_taps()
        ages = frame_ages(timing, self.order, self.restart, carried)
        age, weight = ages.age[..., None], restart_weight(ages, rho, bias)
        bias = torch.where(age == 0, weight * values["initial_mean"], bias)
        if "initial_velocity" in values:
            bias = bias + (age == 1) * weight * values["initial_velocity"]
        share = (age == 0) * weight
        share = share.reshape(*share.shape, *[1] * (variance.ndim - 3))
        variance = (1 - share) * variance + share * values["initial_variance"]
        return Recursion(
            transition, restarted_taps(taps, ages.age, weight, transition == "full"), bias, variance
        )

    def _limited(self, recursion: Recursion, lengths: Tensor | None, carried: Carried) -> Recursion:
        if not self.limit_growth or self.order == 0:
            return recursion
        transition, coefficients, bias, variance, _ = recursion
        coefficients, limited, carried["growth"] = ops.limit_growth(
            coefficients, lengths, transition=transition, state=carried.get("growth")
        )
        return Recursion(transition, coefficients, bias, variance, limited)

    def advance(self, recursion: Recursion, lengths: Tensor | None, carried: Carried) -> Tensor:
        """Run the recursion's mean over a chunk, from where the last one ended."""
        transition, coefficients, bias, _, _ = recursion
        if self.order == 0:
            return bias
        history = carried.get("history")
        if history is None:
            history = bias.new_zeros(len(bias), self.order, bias.shape[-1])
            history = history if self.level is None else history + self.level
        if transition == "critically_damped":
            path = ops.damped_recursion(coefficients, bias, lengths, initial=history)
        else:
            path = ops.linear_recursion(
                coefficients, bias, lengths, initial=history, full=transition == "full"
            )
        carried["history"] = last_frames(history, path, lengths)
        return path


@torch.no_grad()
def stream_means(
    layer: HeadedLayer, chunks: Iterable[Chunk], mean: Callable[[Timing, Carried], Tensor]
) -> Iterator[Tensor]:
    """Check each chunk, and yield what `mean` makes of it, with zeros in the padding."""
    carried: Carried = {}
    batch = None
    for chunk in chunks:
        context, durations = (chunk, None) if isinstance(chunk, Tensor) else chunk
        timing = layer._timing(context, None, durations)
        if batch not in (None, len(context)):
            raise ValueError(f"chunks must keep the batch size {batch}, got {len(context)}")
        batch = len(context)
        if timing.shape[1] == 0:
            yield layer._reference.new_zeros(batch, 0, layer.out_features)
        else:
            yield torch.where(timing.valid[..., None], mean(timing, carried), 0)
