"""A trained voice: text or labels in, speech out."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor, nn

from ldmtorch._files import StrPath
from ldmtorch.distributions import SequenceDistribution
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.models import AcousticModel, Prediction, Script
from ldmtorch.speech import Corpus, Enhancement, Features, Labels, QuestionSet, Stream, VocoderSettings
from ldmtorch.voice._calibration import calibrate, corpus_scripts, stand_in_scripts
from ldmtorch.voice._edits import pinned_log_f0, retaken_frames
from ldmtorch.voice._generation import sample, with_global_variance
from ldmtorch.voice._options import Options
from ldmtorch.voice._pitch import PitchModel, edit_contour
from ldmtorch.voice._plan import Plan
from ldmtorch.voice._repair import Damaged, Repair
from ldmtorch.voice._speaker import Speaker
from ldmtorch.voice._storage import describe_model, read_voice, rebuild_model, write_voice

_EM_ITERATIONS = 5
_SEED_STRIDE = 1_000_003  # from one sentence to the next


class Voice(Speaker):
    """An acoustic model with all that it needs to speak. Get one from `Voice.load`.

    Attributes:
        model: the acoustic model, in evaluation mode.
        settings: the vocoder's settings.
        questions: what turns labels into the model's input.
        phones: the phones heard in training.
        language: how it reads text; None for Festival's English.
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
        voice._corpus_scripts, voice.language = corpus_scripts(corpus), corpus.language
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
            voice = cls.__new__(cls)
            voice.model, voice._global_variance = rebuild_model(header, state, classes).eval(), spread
            voice._adopt(header)
            return voice
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (AttributeError, KeyError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{path}: a damaged voice ({_one_line(error)})") from None

    def save(self, path: StrPath) -> None:
        """Write the voice as one self-contained file."""
        header = describe_model(self.model) | self._header()
        try:
            self._add_enhancements(header)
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

    @property
    def speakers(self) -> tuple[str, ...]:  # type: ignore[override]
        """The names of its speakers or styles, if it was trained with any."""
        return self.model.speakers

    @property
    def speaker(self) -> str | None:  # type: ignore[override]
        """The one that it speaks as, if that is settled."""
        return self.model.speaker

    @property
    def _own_streams(self) -> Mapping[str, Stream]:  # type: ignore[override]
        return self.model.own_streams

    @property
    def _has_audio(self) -> bool:  # type: ignore[override]
        return self.model.has_audio

    def _become(self, speaker: str) -> None:
        table, row = self.model.speaker_table, self.speakers.index(speaker)
        self.model, self._global_variance = self.model.for_speaker(speaker), table.global_variance[row]
        if self._has_audio:
            floor, ceil = table.f0_range[row].tolist()
            self.settings = replace(self.settings, f0_floor=floor, f0_ceil=ceil)

    def _measure_enhancement(self) -> Enhancement:
        scripts = self._corpus_scripts or stand_in_scripts(self.questions, self.phones)
        return calibrate(self.model, scripts, self._global_variance[0].numpy())

    @torch.no_grad()
    def fill(
        self,
        wave: ArrayLike,
        labels: Labels,
        spans: Sequence[tuple[float, float]],
        *,
        sample_rate: int | None = None,
        enhance: bool = False,
        speaker: str | None = None,
    ) -> NDArray[np.float64]:
        """Repair a recording: say what its labels say in each damaged span, to suit the sound around it.

        Samples more than 10 ms from a span come back as they were.

        Args:
            wave: `[samples]` or `[samples, channels]`, in [-1, 1]. The spans may hold anything, even NaN.
            labels: of the whole recording, with times.
            spans: `(start, end)` in seconds.
            sample_rate: of `wave`; by default the voice's.
            enhance: as in `generate`, for the middle of a long span, which is otherwise over-smoothed.
            speaker: whose recording it is, if the voice has several.
        """
        if not isinstance(labels, Labels) or labels.durations is None:
            raise InputError(
                "filling needs the recording's labels with their times; `ldmtorch align` finds them"
            )
        voice = self._speaking(options := Options(speaker=speaker))
        (plan,) = voice._plans(labels, options)
        damaged = Damaged.of(wave, sample_rate or self.sample_rate, spans, plan.labels)
        streams, voicing = voice.model.predict(*voice._model_inputs(plan))
        heard = Prediction(streams[: len(streams) - len(self._own_streams)], voicing)
        repair = Repair(voice.model, heard, plan.labels, voice.settings)
        return repair(damaged, voice.enhancement if enhance else None).reshape(np.shape(wave))

    def pitch_distribution(self, prediction: Prediction) -> SequenceDistribution:
        """The distribution `[1, T, 1]` of z-scored log F0 that `fill` uses, from a `model.predict`.

        It has the model's mean, and adds a slow channel that remembers how high the speaker has been.
        """
        return PitchModel(prediction, self.settings.num_mcep).recorded()

    def mean_features(self, prediction: Prediction) -> Features:
        """The mean of what `model.predict` returned, in the vocoder's units."""
        parts = [*(stream.mean for stream in prediction.streams), prediction.voicing[..., None]]
        voice = self._speaking(options := Options())
        return voice._features((voice._matrix(torch.cat(parts, dim=-1)[0]), False), options)

    def _frames(self, plans: Sequence[Plan], options: Options) -> Iterator[np.ndarray]:
        total, start = sum(plan.num_frames for plan in plans), 0
        pins = pinned_log_f0(options.points, total) - options.log_f0_shift
        retakes, audible = retaken_frames(options.retake, total), np.zeros(total, bool)
        for number, plan in enumerate(plans):
            heard = start + plan.heard_frames()
            spans = [(slice(*heard.searchsorted([span.start, span.stop])), seed) for span, seed in retakes]
            with torch.no_grad(), torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(options.seed + number * _SEED_STRIDE)
                frames = self._sentence(plan, options, pins[heard], spans)
            audible[heard], start = frames[:, -1] > 0.5, start + plan.num_frames
            if start == total:
                _warn_of_unvoiced(~np.isnan(pins), audible)
            yield frames

    def _sentence(
        self, plan: Plan, options: Options, pins: np.ndarray, retakes: Sequence[tuple[slice, int]]
    ) -> np.ndarray:
        """The frames of one sentence. `pins` `[T]` has the log F0 of each, or NaN where it is free."""
        method, noise_scale = options.method, options.noise_scale
        if method == "em":
            prediction = self.model.refine_durations(*self._model_inputs(plan), _EM_ITERATIONS)
        else:
            prediction = self.model.predict(*self._model_inputs(plan), rho=options.rho)
        parts = [sample(s, noise_scale) if method == "sample" else s.mean for s in prediction.streams]
        if method == "gv":
            parts[0] = self._with_global_variance(prediction, plan.labels.speech_frames)
        scored = torch.cat([*parts, prediction.voicing[..., None]], dim=-1)[0]
        pinned, column = not np.isnan(pins).all(), self.settings.num_mcep
        retakes = [(span, seed) for span, seed in retakes if span.start < span.stop]
        if pinned or options.vary_intonation or retakes:
            scored[:, column] = edit_contour(
                PitchModel(prediction, column),
                scored[:, column].double(),
                self.model.standardize(torch.from_numpy(pins)[:, None].expand(-1, column + 1))[:, -1],
                retakes,
                vary=options.vary_intonation or (method == "sample" and pinned),
                noise_scale=noise_scale,
            )
        return self._matrix(scored)

    def _chunks(self, plan: Plan) -> Iterator[np.ndarray]:
        try:
            return map(self._matrix, self.model.stream(*self._model_inputs(plan)))
        except InputError:
            if not plan.words:  # Labels have no sentences to take one at a time.
                raise
        return super()._chunks(plan)

    def _with_global_variance(self, prediction: Prediction, frames: slice) -> Tensor:
        scale = self.model.feature_std[: self.settings.num_mcep].square()
        mean, variance = self._global_variance.to(scale.dtype)
        # Few utterances give too small a spread, and one gives none.
        variance = variance.maximum((0.05 * mean).square()).clamp(min=1e-20)
        return with_global_variance(prediction.streams[0], frames, mean / scale, variance / scale**2)

    def _matrix(self, scored: Tensor) -> np.ndarray:
        """Frames `[T, D + 1]`, z-scored and with voicing last, in the vocoder's units."""
        scored = scored.detach().float()
        return torch.cat([self.model.unstandardize(scored[:, :-1]), scored[:, -1:]], dim=1).float().numpy()

    @torch.no_grad()
    def _expected_durations(self, phones: tuple[str, ...], answers: np.ndarray) -> np.ndarray:
        return self.model.predict_durations(Script(phones, torch.as_tensor(answers))).double().numpy()

    def _model_inputs(self, plan: Plan) -> tuple[Script, Tensor]:
        answers = torch.as_tensor(self.questions.answer(plan.labels.contexts))
        return Script(plan.labels.phones, answers), torch.from_numpy(plan.durations)


def _warn_of_unvoiced(pinned: np.ndarray, voiced: np.ndarray) -> None:
    if len(unvoiced := np.flatnonzero(pinned & ~voiced)):
        message = (
            f"{len(unvoiced)} of {pinned.sum()} pitch points fall where the speech is unvoiced, "
            f"the first at {unvoiced[0] * VocoderSettings.frame_period:g} s; they only bend F0 nearby"
        )
        warnings.warn(message, InputWarning, stacklevel=2)


def _one_line(error: Exception) -> str:
    return " ".join(repr(error).split())[:200]
