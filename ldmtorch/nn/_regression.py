"""The output layer of a conventional network: regression, with or without deltas and MLPG."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from ldmtorch.distributions import Trajectory
from ldmtorch.nn._layer.base import SequenceLayer
from ldmtorch.ops import apply_windows

_VARIANCE_FLOOR = 1e-6


class Regression(SequenceLayer):
    """Predicts z-scored statics, deltas and delta-deltas, and joins them by MLPG with global variances.

    This is Merlin's output layer, with the interface of the others: it returns a `Trajectory`.

    Args:
        in_features: size of a context row.
        out_features: features `D` in a frame.
        deltas: with False it predicts the statics alone, and frames are independent.
        ramp: each prediction moves in a line within its segment. The layer then needs `durations`.

    >>> layer = Regression(8, 3)
    >>> layer(torch.zeros(2, 10, 8)).mean.shape
    torch.Size([2, 10, 3])
    """

    target_std: Tensor
    variance_scale: Tensor
    global_variances = True
    ramp = False  # for modules that were saved before the option existed

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        deltas: bool = True,
        ramp: bool = False,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, out_features)
        self.deltas = deltas
        self._windows = None if deltas else [[1.0]]
        shape = (3 if deltas else 1, out_features)
        self.linear = nn.Linear(in_features, shape[0] * out_features, device=device, dtype=dtype)
        self.ramp = ramp
        if ramp:
            self.slope = nn.Linear(in_features, shape[0] * out_features, device=device, dtype=dtype)
        self.register_buffer("target_std", torch.ones(shape, device=device, dtype=dtype))
        self.register_buffer("variance_scale", torch.ones(out_features, device=device, dtype=dtype))

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, deltas={self.deltas}, ramp={self.ramp}"

    def forward(
        self,
        context: Tensor,
        lengths: Tensor | None = None,
        *,
        durations: Tensor | None = None,
        num_frames: int | None = None,
    ) -> Trajectory:
        """Map `context` `[B, T, F]`, or one row for each of `durations` `[B, N]`, to a distribution."""
        timing = self._timing(context, lengths, durations, num_frames)
        scores = timing.spread(self.linear(timing.context))
        if self.ramp:
            position = timing.position(self.target_std.dtype)[..., None]
            scores = scores + position * timing.spread(self.slope(timing.context))
        means = scores.unflatten(-1, self.target_std.shape) * self.target_std
        variances = (self.target_std.square() * self.variance_scale).expand_as(means)
        return Trajectory(means, variances, self._windows, timing.lengths, validate_args=False)

    def target_error(self, prediction: Trajectory, y: Tensor) -> Tensor:
        """Merlin's loss: the squared error of the z-scored targets of `y`, summed by sequence, `[B]`.

        A target counts for nothing if its window touches a NaN, which marks a lost value.
        """
        targets, valid, known = self._targets(y, prediction.lengths)
        error = ((prediction.means - targets) / self.target_std).square()
        return ((error * known).sum(-1) * valid).sum((1, 2))

    def _targets(self, y: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor, Tensor]:
        """What `apply_windows` gives, and bool `[B, T, W, D]`: where no lost value went into a target."""
        lost = y.isnan()
        targets, valid = apply_windows(y.masked_fill(lost, 0), self._windows, lengths)
        touched = lost.clone()  # Deltas reach one frame each way.
        touched[:, 1:] |= lost[:, :-1]
        touched[:, :-1] |= lost[:, 1:]
        return targets, valid, ~torch.stack([lost, touched, touched][: targets.shape[2]], dim=2)

    def _mean_square(self, sequences: Iterable[Tensor]) -> Tensor:
        total, frames = torch.zeros_like(self.target_std), torch.zeros_like(self.target_std)
        for sequence in sequences:
            targets, _, known = self._targets(sequence[None])
            total += (targets * known).square().sum((0, 1))
            frames += known.sum((0, 1))
        return (total / frames.clamp(min=1)).clamp(min=_VARIANCE_FLOOR)

    @torch.no_grad()
    def fit_targets(self, sequences: Iterable[Tensor]) -> None:
        """Set the global variances from zero-mean training sequences, each `[T, D]`."""
        self.target_std.copy_(self._mean_square(sequences).sqrt())

    @torch.no_grad()
    def fit_variance(self, residuals: Iterable[Tensor]) -> None:
        """Scale each feature's variances to suit `y - mean`, each `[T, D]`. The mean does not change.

        Global variances describe the data and not the errors, so the likelihood is too low without this.
        """
        self.variance_scale.copy_((self._mean_square(residuals) / self.target_std.square()).sum(0))
