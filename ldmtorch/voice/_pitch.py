"""Distributions over an utterance's log F0, and the edits that conditioning on them gives.

Each is the model's mean plus two hidden channels, a fast one and a slow one. A layer has one channel for
pitch, which must follow the quick movements at consonants, and so forgets within 100 ms how high the speaker
was. All values here are z-scored.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ldmtorch.distributions import LinearDynamical, SequenceDistribution
from ldmtorch.models import Prediction
from ldmtorch.voice._generation import sample


class _Channel(NamedTuple):
    """A hidden recursion: `coefficients` `[T, 2]` or `[2]`, and the `variance` that each frame adds."""

    coefficients: Tensor
    variance: Tensor


def _damped(phi: float, variance: Tensor) -> _Channel:
    """A smooth channel that settles at `variance`."""
    return _Channel(variance.new_tensor([2 * phi, -(phi**2)]), variance * (1 - phi**2) ** 3 / (1 + phi**2))


def _fading(phi: float, variance: Tensor) -> _Channel:
    """A first-order channel that settles at `variance`."""
    return _Channel(variance.new_tensor([phi, 0.0]), variance * (1 - phi**2))


def _has_own_channels(stream: LinearDynamical) -> bool:
    """Whether each feature is one hidden channel, independent of the others."""
    diagonal = stream.state_variance is not None and stream.noise_variance is not None
    return diagonal and stream.loading is None and stream.transition == "diagonal"


class PitchModel:
    """What a model predicts for the log F0 of one utterance, which is feature number `column`."""

    def __init__(self, prediction: Prediction, column: int) -> None:
        for stream in prediction.streams:
            if column < stream.event_shape[1]:
                break
            column -= stream.event_shape[1]
        self._stream: SequenceDistribution = stream
        self._column = column
        self.mean = stream.mean[0, :, column].double()
        variance, voiced = stream.variance[0, :, column].double(), prediction.voicing[0] > 0.5
        # How far a recording typically is from the mean. The bounds only catch an untrained model.
        self._variance = (variance[voiced] if voiced.any() else variance).median().clamp(0.01, 1)

    def recorded(self) -> LinearDynamical:
        """The distribution `[1, T, 1]` of a recording's contour. An LDM layer is itself the fast channel.

        The layer's variances had to explain the slow movements too, so they shrink. The shares give 90%
        intervals that hold about 90% of a held-out recording's hidden frames.
        """
        stream, column, slow = self._stream, self._column, _fading(0.98, self._variance)
        if isinstance(stream, LinearDynamical) and stream.event_shape[1] == 1 < stream.bias.shape[2]:
            return stream  # F0 has a layer of its own with several channels, and has learned their sizes.
        if not (isinstance(stream, LinearDynamical) and _has_own_channels(stream)):
            return self._sum([_damped(0.7, 0.6 * self._variance), slow], 0.05 * self._variance)
        assert stream.state_variance is not None and stream.noise_variance is not None
        coefficients = stream.coefficients[0, :, column].double()
        coefficients = torch.nn.functional.pad(coefficients, (0, 2 - coefficients.shape[1]))
        fast = _Channel(coefficients, 0.35 * stream.state_variance[0, :, column].double())
        noise = stream.noise_variance.expand_as(stream.mean)[0, :, column].double()
        return self._sum([fast, slow], 0.5 * noise)

    def intonation(self, pins: Tensor) -> LinearDynamical:
        """The distribution `[1, T, 1]` of smooth contours, which edits use. `pins` are as in `edit_contour`.

        It moves over a syllable and over a phrase. The layer's own channel is left out: where voicing starts
        it copies the pitch tracker's jumps, so it would meet a pin there with a spike.
        """
        variance = self._variance
        channels = [_damped(0.87, 0.3 * variance), _damped(0.96, 0.7 * variance)]
        frames = (~pins.isnan()).nonzero()[:, 0]
        if len(frames) > 1:
            # A smooth contour would swing far past a steep step between two pins. This channel has no
            # momentum, and moves only as much as each step demands.
            slopes = (pins - self.mean)[frames].diff() / frames.diff()
            steps = torch.full_like(self.mean, 1e-8)
            steps[frames[0] + 1 : frames[-1] + 1] += slopes.square().repeat_interleave(frames.diff())
            channels.append(_Channel(steps.new_tensor([0.9, 0.0]), steps))
        return self._sum(channels, 1e-3 * variance)

    def _sum(self, channels: Sequence[_Channel], noise: Tensor) -> LinearDynamical:
        frames = len(self.mean)
        coefficients = torch.stack([channel.coefficients.expand(frames, 2) for channel in channels], dim=1)
        variance = torch.stack([channel.variance.expand(frames) for channel in channels], dim=1)
        return LinearDynamical(
            coefficients[None],
            torch.zeros_like(variance)[None],
            variance[None],
            noise.expand(frames)[None, :, None],
            self.mean.new_ones(1, len(channels)),
            offset=self.mean[None, :, None],
            validate_args=False,
        )


def edit_contour(
    pitch: PitchModel,
    contour: Tensor,
    pins: Tensor,
    retakes: Sequence[tuple[slice, int]],
    *,
    vary: bool,
    noise_scale: float,
) -> Tensor:
    """Edit a `contour` `[T]`. This reseeds torch's generator.

    Args:
        pins: `[T]`, the value that each frame must have, and NaN where it is free.
        retakes: frames to draw again given all the others, each with its seed, in order.
        vary: draw the whole contour.
        noise_scale: of a draw's departure from its mean.
    """
    prior, pinned = pitch.intonation(pins), ~pins.isnan()

    def given(values: Tensor, known: Tensor) -> SequenceDistribution:
        return prior.condition(values.double()[None, :, None], known[None])

    if vary:
        contour = sample(given(pins, pinned), noise_scale)[0, :, 0]
    elif pinned.any():
        contour = given(pins, pinned).mean[0, :, 0]
    for frames, seed in retakes:
        known = torch.ones_like(pinned)
        known[frames] = pinned[frames]
        torch.default_generator.manual_seed(seed)
        contour = torch.where(known, contour, sample(given(contour, known), noise_scale)[0, :, 0])
    return contour
