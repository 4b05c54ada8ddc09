"""A trained voice: text or labels in, speech out."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ldmtorch import speech
from ldmtorch._files import StrPath
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.models import AcousticModel, ClusteredModel, NeuralModel, Prediction, Script
from ldmtorch.models._generation import sample, whole_frames, with_global_variance
from ldmtorch.speech import Corpus, Features, Festival, Labels, QuestionSet, VocoderSettings
from ldmtorch.voice._storage import read_voice, write_voice
from ldmtorch.voice._text import label_text, respell_silence

Method = Literal["mean", "sample", "gv", "em"]

_EM_ITERATIONS = 5
_MAX_FRAMES = 200 * 60 * 30


class Voice:
    """An acoustic model with all that it needs to speak. Get one from `Voice.load`.

    Attributes:
        model: the acoustic model, in evaluation mode.
        settings: the vocoder's settings.
        questions: what turns labels into the model's input.
        phones: the phones heard in training.
    """

    def __init__(
        self,
        model: AcousticModel,
        settings: VocoderSettings,
        questions: QuestionSet,
        phones: Iterable[str],
        global_variance: Tensor,
    ) -> None:
        self.model, self.settings, self.questions = model.cpu().eval(), settings, questions
        self.phones = frozenset(phones)
        self._global_variance = global_variance  # [2, M]: its mean and its variance over utterances

    @classmethod
    def from_corpus(cls, model: AcousticModel, corpus: Corpus) -> "Voice":
        """The voice of a copy of `model`, which was trained on `corpus`."""
        spread = np.stack([corpus.statistics.gv_mean, corpus.statistics.gv_variance])
        return cls(deepcopy(model), corpus.settings, corpus.questions, corpus.phones, torch.tensor(spread))

    @classmethod
    def load(cls, path: StrPath, *, classes: Sequence[type[nn.Module]] = ()) -> "Voice":
        """Load a voice file, or the voice in a run's folder. Nothing in the file is run or imported.

        Args:
            path: the file or folder.
            classes: networks or layers of your own that the voice was trained with.
        """
        header, tensors = read_voice(path)
        try:
            model: AcousticModel
            with torch.random.fork_rng(devices=[]):
                if header["kind"] == NeuralModel.kind:
                    model = NeuralModel(**header["model"], classes=classes)
                else:
                    model = ClusteredModel(**header["model"])
            spread = tensors.pop("global_variance")
            model.load_state_dict({name.removeprefix("model."): value for name, value in tensors.items()})
            settings = VocoderSettings.from_dict(header["vocoder"])
            return cls(model, settings, QuestionSet.from_text(header["questions"]), header["phones"], spread)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{path}: a damaged voice ({' '.join(repr(error).split())[:200]})") from None

    def save(self, path: StrPath) -> None:
        """Write the voice as one self-contained file."""
        header = {
            "kind": self.model.kind,
            "model": self.model.config(),
            "vocoder": self.settings.to_dict(),
            "questions": self.questions.to_text(),
            "phones": sorted(self.phones),
        }
        tensors = {f"model.{name}": value for name, value in self.model.state_dict().items()}
        write_voice(path, header, {**tensors, "global_variance": self._global_variance})

    @property
    def sample_rate(self) -> int:
        """Samples a second of the audio that the voice makes."""
        return self.settings.sample_rate

    @cached_property
    def _festival(self) -> Festival:
        return Festival()

    def speak(self, text: str | Labels, **options: Any) -> NDArray[np.float64]:
        """The waveform of English `text` (needs Festival) or of labels, with the options of `generate`."""
        return speech.vocode(self.generate(text, **options), self.settings)

    def generate(
        self,
        text: str | Labels,
        *,
        method: Method = "mean",
        rate: float = 1.0,
        noise_scale: float = 1.0,
        postfilter: bool = False,
        rho: float | None = None,
        seed: int = 0,
    ) -> Features:
        """The vocoder features of `text` or labels. Labels that have times keep them.

        Args:
            text: what to say.
            method: the `"mean"`; a `"sample"`; `"gv"`, which also restores the variance that natural
                mel-cepstra have over an utterance; or `"em"`, which treats the state sequence as hidden.
            rate: speaking rate; 2 is twice as fast.
            noise_scale: of a sample's departure from the mean.
            postfilter: sharpen the formants with Merlin's post-filter.
            rho: for an LDM that restarts, a segment opens at `rho * initial_mean + (1 - rho) * last state`.
            seed: of a sample.
        """
        if method not in get_args(Method):
            raise InputError(f"method must be one of {', '.join(get_args(Method))}, got {method!r}")
        if not 0 <= noise_scale < math.inf:
            raise InputError(f"noise_scale must be 0 or more, got {noise_scale}")
        if rho is not None and (method == "em" or not 0 <= rho <= 1):
            raise InputError(f"rho must be from 0 to 1, and does not go with method 'em'; got {rho}")
        labels, script, durations = self._plan(text, rate)
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            if method == "em":
                prediction = self.model.refine_durations(script, durations, _EM_ITERATIONS)
            else:
                prediction = self.model.predict(script, durations, rho=rho)
            parts = [sample(s, noise_scale) if method == "sample" else s.mean for s in prediction.streams]
            if method == "gv":
                frames = Labels(labels.contexts, durations.numpy()).speech_frames
                scale = self.model.feature_std[: parts[0].shape[-1]].square()
                mean, variance = self._global_variance.to(scale.dtype)
                # Few utterances give too small a spread, and one gives none.
                variance = variance.maximum((0.05 * mean).square()).clamp(min=1e-20)
                parts[0] = with_global_variance(
                    prediction.streams[0], frames, mean / scale, variance / scale**2
                )
        return self._features(torch.cat([*parts, prediction.voicing[..., None]], dim=-1)[0], postfilter)

    def mean_features(self, prediction: Prediction) -> Features:
        """The mean of what `model.predict` returned, in the vocoder's units."""
        parts = [*(stream.mean for stream in prediction.streams), prediction.voicing[..., None]]
        return self._features(torch.cat(parts, dim=-1)[0], postfilter=False)

    def stream(
        self, text: str | Labels, *, rate: float = 1.0, postfilter: bool = False
    ) -> Iterator[NDArray[np.float64]]:
        """Yield the waveform of the mean in chunks, as the model reaches each phone.

        The model must be causal: an AR-HMM or LDM, under trees or under networks that do not look ahead.
        """
        _, script, durations = self._plan(text, rate)
        chunks = self.model.stream(script, durations)
        return speech.vocode_stream((self._features(c, postfilter) for c in chunks if len(c)), self.settings)

    def _features(self, scored: Tensor, postfilter: bool) -> Features:
        matrix = scored.detach().float().clone()
        matrix[:, :-1] = matrix[:, :-1] * self.model.feature_std + self.model.feature_mean
        size = self.settings.num_mcep
        if postfilter:
            matrix[:, :size] = torch.as_tensor(speech.postfilter(matrix[:, :size].numpy(), self.settings))
        return Features.from_matrix(matrix.numpy(), self.settings)

    @torch.no_grad()
    def _plan(self, text: str | Labels, rate: float) -> tuple[Labels, Script, Tensor]:
        """The labels of `text`, their script, and the frames in each sub-phone."""
        if not 0.1 <= rate <= 10:
            raise InputError(f"rate must be from 0.1 to 10, got {rate}")
        if not isinstance(text, str | Labels):
            raise InputError(f"text must be a str or Labels, got {type(text).__name__}")
        labels = label_text(self._festival, text, self.phones) if isinstance(text, str) else text
        labels = respell_silence(labels, self.phones)
        spoken = (phone for phone, silent in zip(labels.phones, labels.is_silence, strict=True) if not silent)
        if unknown := sorted(set(spoken) - self.phones):
            raise InputError(
                f"unknown phone {', '.join(map(repr, unknown))}: the voice was not trained on it"
            )
        script = Script(tuple(labels.phones), torch.as_tensor(self.questions.answer(labels.contexts)))
        if self.questions.numeric.any() and (script.answers[:, self.questions.numeric] == -1).all():
            message = (
                "these labels answer none of the voice's numeric questions; are they spelt as in training?"
            )
            warnings.warn(message, InputWarning, stacklevel=4)
        given = None if labels.durations is None else torch.as_tensor(labels.durations).double()
        if given is not None and given.shape[1] == self.model.num_states:
            expected = given
        else:
            expected = self.model.predict_durations(script).double().clamp(min=1e-3)
            if given is not None:
                expected *= given.sum(1, keepdim=True) / expected.sum(1, keepdim=True)
        durations = whole_frames(expected, rate, keep_phones=given is None)
        if not 0 < durations.sum() <= _MAX_FRAMES:
            raise InputError(
                f"{durations.sum() / 200:.0f} s of speech; an utterance must last up to 30 minutes"
            )
        return labels, script, durations
