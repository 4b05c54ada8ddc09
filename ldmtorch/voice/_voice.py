"""A trained voice: text or labels in, speech out."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from copy import deepcopy
from functools import cached_property
from pathlib import Path
from typing import Literal, get_args

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from ldmtorch import speech
from ldmtorch._config_files import read_config
from ldmtorch._files import StrPath
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.models import AcousticModel, Prediction, Script, import_classes
from ldmtorch.speech import Corpus, Enhancement, Features, Labels, QuestionSet, VocoderSettings
from ldmtorch.voice._calibration import calibrate, corpus_scripts, stand_in_scripts
from ldmtorch.voice._generation import sample, with_global_variance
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
        plan = self._plan(text, rate)
        script, durations = _model_inputs(plan)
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
        return self._features(self._matrix(scored), postfilter, enhance)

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


def open_voice(path: StrPath, *, classes: Sequence[type[nn.Module] | str] = ()) -> Voice:
    """Load a voice file, or a run's voice with the classes that the run's own `config.yaml` names.

    Unlike `Voice.load`, this imports those classes' modules, as `fit` did: use it on runs that you trust.

    Args:
        path: the file or folder.
        classes: more classes of your own, or their paths, such as `"my_package.MyModel"`.
    """
    own = [cls for cls in classes if not isinstance(cls, str)]
    own += import_classes({"class_path": cls} for cls in classes if isinstance(cls, str))
    if (config := Path(path) / "config.yaml").is_file():
        system = read_config(config).get("model", {})
        own += import_classes(system.get("init_args", {}).values())
        if not str(system.get("class_path", "ldmtorch.")).startswith("ldmtorch."):
            own += _classes_beside(system)
    return Voice.load(path, classes=own)


def _classes_beside(system: dict) -> list[type[nn.Module]]:
    """Every module class that exists once a user's `System` is imported: its model's are among them."""
    # A System that only changes the loss leaves a voice that needs none of its code.
    with suppress(InputError):
        import_classes([system])
    found, waiting = [], list(nn.Module.__subclasses__())
    while waiting:
        found.append(cls := waiting.pop())
        waiting += cls.__subclasses__()
    return [cls for cls in found if cls.__module__.partition(".")[0] not in ("torch", "ldmtorch")]
