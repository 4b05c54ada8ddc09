"""The base class of every output layer, a user's included."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ldmtorch._backend.checks import frame_mask, has_values
from ldmtorch._backend.options import check_count, check_range, describe, is_integer
from ldmtorch.nn._layer.timing import Timing, checked_lengths, segment_timing


class Frames(NamedTuple):
    """A context with one row for each frame.

    Attributes:
        context: `[B, T, in_features]`, finite in the padding.
        lengths: Long `[B]`, or None if nothing is padded.
    """

    context: Tensor
    lengths: Tensor | None


class SequenceLayer(nn.Module):
    """Maps a context to a distribution over sequences `[B, T, out_features]`.

    A subclass writes `forward(context, lengths=None, *, durations=None)`, which starts with `to_frames` and
    returns a `SequenceDistribution`. It sets those of the attributes below that are true of it. Models and
    training ask these, and never what class a layer is.

    Attributes:
        causal: `stream` yields the mean chunk by chunk.
        framewise: A frame's density depends on no state but its own, so `state_log_prob` exists and `e_step`
            takes occupancies.
        restart: Each segment starts afresh, and `forward` takes `rho`.
        scores_segments: `segment_log_prob` and `resegment` apply.
        independent_features: No feature depends on another.
        delta_windows: The centred windows whose outputs each state models, or None.
        global_variances: The variances are set from data by `fit_targets` and `fit_variance`, and
            `target_error` is a loss.

    >>> from ldmtorch.distributions import Autoregressive
    >>> class Echo(SequenceLayer):
    ...     def forward(self, context, lengths=None, *, durations=None):
    ...         bias, lengths = self.to_frames(context, lengths, durations=durations)
    ...         ones = torch.ones_like(bias)
    ...         return Autoregressive(0.5 * ones[..., None], bias, ones, lengths)
    >>> Echo(1, 1)(torch.ones(1, 1, 1), durations=torch.tensor([[3]])).mean.flatten()
    tensor([1.0000, 1.5000, 1.7500])
    """

    causal = False
    framewise = False
    restart = False
    scores_segments = False
    independent_features = True
    global_variances = False
    num_states: int | None = None
    _needs_context = True  # or else `in_features` may be 0

    def __init__(self, in_features: int, out_features: int) -> None:
        super().__init__()
        check_count("in_features", in_features, int(self._needs_context))
        check_count("out_features", out_features)
        self.in_features: int | None = int(in_features)
        self.out_features = int(out_features)

    @property
    def delta_windows(self) -> tuple[tuple[float, ...], ...] | None:
        return None

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}"

    def to_frames(
        self,
        context: Tensor,
        lengths: Tensor | None = None,
        *,
        durations: Tensor | None = None,
        num_frames: int | None = None,
    ) -> Frames:
        """Check the arguments of `forward`, clear the padding, and repeat each segment's row over its frames.

        Args:
            context: Float `[B, T, in_features]`; with `durations`, a row for each segment.
            lengths: Frames in each sequence, `[B]`.
            durations: Frames in each segment, long `[B, N]`; 0 on padding.
            num_frames: `T` when `durations` are given; by default their largest sum.
        """
        timing = self._timing(context, lengths, durations, num_frames)
        return Frames(timing.spread(timing.context), timing.lengths)

    def _timing(
        self, context: Tensor, lengths: Tensor | None, durations: Tensor | None, num_frames: int | None = None
    ) -> Timing:
        """Check a context, and find the row for each frame."""
        if self.num_states is not None:
            if not is_integer(context) or context.ndim != 2:
                raise ValueError(f"context must be state ids, long [B, T], got {describe(context)}")
        elif not (
            isinstance(context, Tensor)
            and context.is_floating_point()
            and context.shape[2:] == (self.in_features,)
        ):
            raise ValueError(f"context must be float [B, T, {self.in_features}], got {describe(context)}")
        if durations is None:
            timing = Timing(context, checked_lengths(lengths, context), None)
        else:
            timing = segment_timing(context, durations, lengths, num_frames)
        if timing.lengths is not None and not _is_tame(context):
            used = (
                frame_mask(timing.lengths, context.shape[1])
                if timing.durations is None
                else timing.durations > 0
            )
            context = context.masked_fill(~used if context.ndim == 2 else ~used[..., None], 0)
        if self.num_states is not None:
            check_range("the state ids in context", context, 0, self.num_states - 1)
            context = context.long()
        return Timing(context, *timing[1:])


def _is_tame(context: Tensor) -> bool:
    """Whether features are known to be finite and moderate. Looking is much cheaper than clearing padding."""
    if context.device.type != "cpu" or not context.is_floating_point() or not has_values(context):
        return False
    return bool(torch.linalg.vector_norm(context.detach()) < 1e9)
