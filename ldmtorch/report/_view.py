"""What a voice makes of one recorded utterance, as arrays to draw."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ldmtorch.distributions import LinearDynamical
from ldmtorch.models import Script
from ldmtorch.ops import plain_torch
from ldmtorch.speech import Utterance, VocoderSettings
from ldmtorch.voice import Voice


class Latents(NamedTuple):
    """An LDM's channels, each `[T, n]`: where they head, their mean, and their mean given the recording."""

    target: np.ndarray
    mean: np.ndarray
    smoothed: np.ndarray


class View:
    """The distribution of a recording's mel-cepstra, or of a stream of the user's, given its phones.

    Attributes:
        natural, mean, stddev: `[T, width]`, in the stream's units. A value that was lost is NaN in `natural`.
        times: of the frames, in seconds.
    """

    @torch.no_grad()
    def __init__(self, voice: Voice, utterance: Utterance, stream: str = "mcep") -> None:
        voice = voice.for_speaker(utterance.speaker if voice.model.speakers else None)
        model = voice.model
        self.name, self.labels, self.settings = utterance.name, utterance.labels, voice.settings
        prediction = model.predict(Script.of(utterance), model.natural_durations(utterance))
        spectrum = prediction.streams[0], slice(voice.settings.num_mcep)
        self._distribution, columns = model.own_predictions(prediction).get(stream, spectrum)
        self._centre, self._scale = model.feature_mean[columns], model.feature_std[columns]
        self.natural = np.array(utterance.streams[stream])
        self.mean = self._in_units(self._distribution.mean)
        with plain_torch():  # For one utterance, quicker than compiling kernels that training never uses.
            self.stddev = (self._distribution.stddev[0] * self._scale).numpy()
        self.times = np.arange(len(self.natural)) * VocoderSettings.frame_period

    def _in_units(self, scored: Tensor) -> np.ndarray:
        return (scored[0] * self._scale + self._centre).numpy()

    def excerpt(self, seconds: float) -> slice:
        """The frames of the first `seconds` of speech, with a little of the silence before."""
        speech = range(len(self.times))[self.labels.speech_frames] or range(len(self.times))
        start = max(0, speech.start - 10)
        return slice(start, min(start + round(seconds / VocoderSettings.frame_period), speech.stop + 10))

    @torch.no_grad()
    def sample(self, seed: int) -> np.ndarray:
        """One trajectory `[T, M]`. The global random state is left as it was."""
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            return self._in_units(self._distribution.sample())

    @torch.no_grad()
    def latents(self) -> Latents | None:
        """The latent channels, if the model is an LDM."""
        scored = (torch.from_numpy(self.natural) - self._centre) / self._scale
        ldm, y = self._distribution.independent(scored[None].to(self._distribution.mean.dtype))
        if not isinstance(ldm, LinearDynamical):
            return None
        return Latents(*(part[0].numpy() for part in (_target(ldm), ldm.state_mean, ldm.smooth(y).mean)))


def _target(ldm: LinearDynamical) -> Tensor:
    """The fixed point of each frame's dynamics, `[B, T, n]`; not finite where there is none."""
    if (target := getattr(ldm, "target", None)) is not None:
        return target
    gain, bias = ldm.coefficients.double().sum(-1), ldm.bias.double()
    if gain.ndim == bias.ndim:
        return bias / (1 - gain)
    return torch.linalg.solve_ex(torch.eye(bias.shape[-1]) - gain, bias[..., None]).result[..., 0]
