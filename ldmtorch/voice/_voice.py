"""A trained voice: text or labels in, speech out."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from functools import cached_property
from typing import Literal, get_args

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from ldmtorch import speech
from ldmtorch._files import StrPath
from ldmtorch.distributions import SequenceDistribution
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.models import AcousticModel, Prediction, Script
from ldmtorch.speech import Corpus, Enhancement, Features, Labels, QuestionSet, VocoderSettings
from ldmtorch.voice._calibration import calibrate, corpus_scripts, stand_in_scripts
from ldmtorch.voice._edits import pinned_log_f0, pitch_points, retaken_frames
from ldmtorch.voice._generation import sample, with_global_variance
from ldmtorch.voice._pitch import PitchModel, edit_contour
from ldmtorch.voice._repair import Damaged, Repair
from ldmtorch.voice._speaker import Plan, Speaker
from ldmtorch.voice._storage import describe_model, read_voice, rebuild_model, write_voice

Method = Literal["mean", "sample", "gv", "em"]

_EM_ITERATIONS = 5


class Voice(Speaker):
    """An acoustic model with all that it needs to speak. Get one from `Voice.load`.

    Attributes:
        model: the acoustic model, in evaluation mode.
        settings: the vocoder's settings.
        questions: what turns labels into the model's input.
        phones: the phones heard in training.
    """

    _corpus_scripts: Sequence[Script] = ()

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
        voice = cls(deepcopy(model), corpus.settings, corpus.questions, corpus.phones, torch.tensor(spread))
        voice._corpus_scripts = corpus_scripts(corpus)
        return voice

    @classmethod
    def load(cls, path: StrPath, *, classes: Sequence[type[nn.Module]] = ()) -> "Voice":
        """Load a voice file, or the voice in a run's folder. Nothing in the file is run or imported.

        Args:
            path: the file or folder.
            classes: the networks, layers or acoustic model of your own that the voice was trained with.
        """
        header, tensors = read_voice(path)
        try:
            spread = tensors.pop("global_variance")
            state = {name.removeprefix("model."): value for name, value in tensors.items()}
            model = rebuild_model(header, state, classes)
            settings = VocoderSettings.from_dict(header["vocoder"])
            questions = QuestionSet.from_text(header["questions"], stored=True)
            voice = cls(model, settings, questions, header["phones"], spread)
            if "enhancement" in header:
                voice.enhancement = Enhancement.from_dict(header["enhancement"])
                if len(voice.enhancement.scale) != settings.num_mcep:
                    raise ValueError("its enhancement has the wrong size")
            return voice
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{path}: a damaged voice ({_one_line(error)})") from None

    def save(self, path: StrPath) -> None:
        """Write the voice as one self-contained file."""
        header = {
            **describe_model(self.model),
            "vocoder": self.settings.to_dict(),
            "questions": self.questions.to_text(),
            "phones": sorted(self.phones),
        }
        try:
            header["enhancement"] = self.enhancement.to_dict()
        except Exception as error:  # A user's model can fail in any way, and its weights must not be lost.
            message = f"{path}: saved, but the model failed to speak ({_one_line(error)})"
            warnings.warn(message, InputWarning, stacklevel=2)
        tensors = {f"model.{name}": value for name, value in self.model.state_dict().items()}
        write_voice(path, header, {**tensors, "global_variance": self._global_variance})

    @staticmethod
    def check_storable(model: AcousticModel) -> None:
        """Raise an `InputError` unless a voice with `model` can be saved and loaded again."""
        name = type(model).__name__
        if not isinstance(model, AcousticModel):
            raise InputError(f"the model must be an ldmtorch.models.AcousticModel, got {name}")
        header, state = describe_model(model), model.state_dict()
        if others := [key for key, value in state.items() if not isinstance(value, Tensor)]:
            raise InputError(f"{name}.state_dict() must hold only tensors, and {others[0]} is not one")
        try:
            rebuild_model(header, state, list(dict.fromkeys(map(type, model.modules()))))
        except (KeyError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{name} could not be loaded from a voice: {name}(**model.config()) must build a model that "
                f"accepts its state_dict ({_one_line(error)})"
            ) from None

    @cached_property
    def num_states(self) -> int:  # type: ignore[override]
        """Sub-phones in a phone."""
        return self.model.num_states

    @cached_property
    def enhancement(self) -> Enhancement:  # type: ignore[override]
        """What `enhance=True` applies. A voice that was stored without it measures it on first use."""
        scripts = self._corpus_scripts or stand_in_scripts(self.questions, self.phones)
        return calibrate(self.model, scripts, self._global_variance[0].numpy())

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
        enhance: bool = False,
        pitch: StrPath | ArrayLike | None = None,
        vary_intonation: bool = False,
        retake: Sequence[tuple[float, float, int]] = (),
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
            enhance: the best-sounding speech: the mean with natural variance and sharper formants.
            pitch: `(seconds, Hz)` points for F0 to pass through, or a table or Praat PitchTier of them.
            vary_intonation: draw F0 alone, by `seed` and `noise_scale`.
            retake: `(start, end, seed)` spans in seconds. F0 is drawn again inside each, in turn; every other
                frame stays as it was.
        """
        if method not in get_args(Method):
            raise InputError(f"method must be one of {', '.join(get_args(Method))}, got {method!r}")
        if not 0 <= noise_scale < math.inf:
            raise InputError(f"noise_scale must be 0 or more, got {noise_scale}")
        if rho is not None and (method == "em" or not 0 <= rho <= 1):
            raise InputError(f"rho must be from 0 to 1, and does not go with method 'em'; got {rho}")
        self._check_filters(postfilter, enhance)
        if enhance and method in ("sample", "gv"):
            raise InputError(
                f"enhance restores the variance that the mean lacks; method {method!r} has it already"
            )
        points = None if pitch is None else pitch_points(pitch)
        plan = self._plan(text, rate)
        script, durations = _model_inputs(plan)
        pins = pinned_log_f0(points, plan.labels.num_frames)
        retakes = retaken_frames(retake, plan.labels.num_frames)
        with torch.no_grad(), torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            if method == "em":
                prediction = self.model.refine_durations(script, durations, _EM_ITERATIONS)
            else:
                prediction = self.model.predict(script, durations, rho=rho)
            parts = [sample(s, noise_scale) if method == "sample" else s.mean for s in prediction.streams]
            if method == "gv":
                parts[0] = self._with_global_variance(prediction, plan.labels.speech_frames)
            scored = torch.cat([*parts, prediction.voicing[..., None]], dim=-1)[0]
            if points is not None or vary_intonation or retakes:
                column = self.settings.num_mcep
                scored[:, column] = edit_contour(
                    PitchModel(prediction, column),
                    scored[:, column].double(),
                    self._scored_pins(pins, prediction),
                    retakes,
                    vary=vary_intonation or (method == "sample" and points is not None),
                    noise_scale=noise_scale,
                )
        return self._features(self._matrix(scored), postfilter, enhance)

    @torch.no_grad()
    def fill(
        self,
        wave: ArrayLike,
        labels: Labels,
        spans: Sequence[tuple[float, float]],
        *,
        sample_rate: int | None = None,
        enhance: bool = False,
    ) -> NDArray[np.float64]:
        """Repair a recording: say what its labels say in each damaged span, to suit the sound around it.

        Samples more than 10 ms from a span come back as they were.

        Args:
            wave: `[samples]` or `[samples, channels]`, in [-1, 1]. The spans may hold anything, even NaN.
            labels: of the whole recording, with times.
            spans: `(start, end)` in seconds.
            sample_rate: of `wave`; by default the voice's.
            enhance: as in `generate`, for the middle of a long span, which is otherwise over-smoothed.
        """
        if not isinstance(labels, Labels) or labels.durations is None:
            raise InputError(
                "filling needs the recording's labels with their times; `ldmtorch align` finds them"
            )
        plan = self._plan(labels, 1.0)
        damaged = Damaged.of(wave, sample_rate or self.sample_rate, spans, plan.labels)
        prediction = self.model.predict(*_model_inputs(plan))
        repair = Repair(self.model, prediction, plan.labels, self.settings)
        return repair(damaged, self.enhancement if enhance else None).reshape(np.shape(wave))

    def pitch_distribution(self, prediction: Prediction) -> SequenceDistribution:
        """The distribution `[1, T, 1]` of z-scored log F0 that `fill` uses, from a `model.predict`.

        It has the model's mean, and adds a slow channel that remembers how high the speaker has been.
        """
        return PitchModel(prediction, self.settings.num_mcep).recorded()

    def mean_features(self, prediction: Prediction) -> Features:
        """The mean of what `model.predict` returned, in the vocoder's units."""
        parts = [*(stream.mean for stream in prediction.streams), prediction.voicing[..., None]]
        return self._features(self._matrix(torch.cat(parts, dim=-1)[0]))

    def stream(
        self, text: str | Labels, *, rate: float = 1.0, postfilter: bool = False, enhance: bool = False
    ) -> Iterator[NDArray[np.float64]]:
        """Yield the waveform of the mean in chunks, as the model reaches each phone.

        The layers must be AR-HMMs or LDMs, and a network that runs on frames must not look ahead.
        The options are those of `generate`.
        """
        self._check_filters(postfilter, enhance)
        chunks = self.model.stream(*_model_inputs(self._plan(text, rate)))
        features = (self._features(self._matrix(c), postfilter, enhance) for c in chunks if len(c))
        return speech.vocode_stream(features, self.settings, limit=enhance)

    def _with_global_variance(self, prediction: Prediction, frames: slice) -> Tensor:
        scale = self.model.feature_std[: self.settings.num_mcep].square()
        mean, variance = self._global_variance.to(scale.dtype)
        # Few utterances give too small a spread, and one gives none.
        variance = variance.maximum((0.05 * mean).square()).clamp(min=1e-20)
        return with_global_variance(prediction.streams[0], frames, mean / scale, variance / scale**2)

    def _scored_pins(self, log_f0: np.ndarray, prediction: Prediction) -> Tensor:
        pinned = ~np.isnan(log_f0)
        if len(unvoiced := np.flatnonzero(pinned & (prediction.voicing[0] <= 0.5).numpy())):
            message = (
                f"{len(unvoiced)} of {pinned.sum()} pitch points fall where the speech is unvoiced, "
                f"the first at {unvoiced[0] * self.settings.frame_period:g} s; they only bend F0 nearby"
            )
            warnings.warn(message, InputWarning, stacklevel=3)
        frames = torch.from_numpy(log_f0)[:, None].expand(-1, self.settings.num_mcep + 1)
        return self.model.standardize(frames)[:, -1]

    def _matrix(self, scored: Tensor) -> np.ndarray:
        """Frames `[T, D + 1]`, z-scored and with voicing last, in the vocoder's units."""
        scored = scored.detach().float()
        return torch.cat([self.model.unstandardize(scored[:, :-1]), scored[:, -1:]], dim=1).float().numpy()

    @torch.no_grad()
    def _expected_durations(self, phones: tuple[str, ...], answers: np.ndarray) -> np.ndarray:
        return self.model.predict_durations(Script(phones, torch.as_tensor(answers))).double().numpy()


def _model_inputs(plan: Plan) -> tuple[Script, Tensor]:
    return Script(plan.labels.phones, torch.as_tensor(plan.answers)), torch.from_numpy(plan.durations)


def _one_line(error: Exception) -> str:
    return " ".join(repr(error).split())[:200]
