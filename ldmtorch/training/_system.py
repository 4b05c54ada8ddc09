"""What `fit` needs from anything that it trains."""

import hashlib
import inspect
import sys
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar, Self

import torch
from lightning.pytorch import LightningModule, Trainer

from ldmtorch.errors import InputError, InputWarning
from ldmtorch.models import AcousticModel, ClusteredModel, NeuralModel
from ldmtorch.speech import Corpus, Utterance
from ldmtorch.training._adaptation import differences, take_weights
from ldmtorch.voice import Voice


class _Utterances(list[Utterance]):
    """A batch with no tensors to move. Without `to`, Lightning looks inside and refuses what it finds."""

    def to(self, *_: Any, **__: Any) -> Self:
        return self


class System(LightningModule, ABC):
    """A way to train an acoustic model. Sizes come from the corpus, so the model is built in `setup`.

    Values logged for an epoch go to the run's `history.csv`. The constructor's arguments are saved as
    hyperparameters, for loggers and for `load_from_checkpoint`.
    """

    model: AcousticModel
    corpus: Corpus

    #: A logged value that is better when lower. The voice is made from the weights for which it was least;
    #: with None, from the last ones.
    monitor: str | None = None

    # Names for `--freeze`, and the attributes of the model that each stands for.
    _parts: ClassVar[Mapping[str, tuple[str, ...]]] = {}
    # What clustering and EM change in a `ClusteredModel`'s config as it trains.
    _learned_options: tuple[str, ...] = ("tying", "durations", "repaired", "duration_weight")

    def __init__(self) -> None:
        super().__init__()
        self.save_hyperparameters()

    @abstractmethod
    def build_model(self, corpus: Corpus) -> AcousticModel:
        """The untrained model for `corpus`."""

    def adapt_model(self, voice: Voice, corpus: Corpus) -> AcousticModel:
        """The model that `--init-from` starts with: `voice`'s weights, and the statistics of `corpus`.

        The corpus answers the voice's questions. A voice that does not fit raises `InputError`.
        """
        model = self.build_model(corpus)
        take_weights(model, voice.model, voice.model.state_dict())
        return model

    def collate(self, utterances: list[Utterance]) -> Any:
        """Make a batch. With several processes, the last batch of an epoch may be empty."""
        return _Utterances(utterances)

    def export(self) -> AcousticModel:
        """The model that goes into the voice, once training is over. Runs in the first process alone."""
        return self.model

    def setup(self, stage: str) -> None:
        self.corpus = self.trainer.datamodule.corpus  # type: ignore[attr-defined]
        if not hasattr(self, "model"):
            self.model = self.build_model(self.corpus)
        corpus, name = self.corpus, type(self.model).__name__
        if len(corpus.speakers) > 1 and not self.model.speakers:
            raise InputError(f"{corpus.root}: has several speakers, and {name} would pool them into one")
        unused = corpus.streams.keys() - corpus.settings.streams.keys() - self.model.own_streams.keys()
        if unused and self.trainer.is_global_zero:
            message = (
                f"{corpus.root}: {name} models WORLD's features only, and not {', '.join(sorted(unused))}"
            )
            warnings.warn(message, InputWarning, stacklevel=1)

    def _check_trainer(self, trainer: Trainer) -> None:
        """Raise `InputError` for the options of `trainer` that this way of training cannot follow."""

    def _named_parts(self) -> Mapping[str, tuple[str, ...]]:
        return self._parts

    def _freeze(self, parts: Iterable[str]) -> None:
        """Keep the parameters under each of `parts` as they are."""
        for part in parts:
            head, dot, rest = part.partition(".")
            paths = [f"{path}{dot}{rest}." for path in self._named_parts().get(head, (head,))]
            found = [p for name, p in self.model.named_parameters() if f"{name}.".startswith(tuple(paths))]
            if not found:
                children = [name for name, _ in self.model.named_children()]
                known = ", ".join(self._named_parts() or children)
                raise InputError(f"--freeze {part}: the model has no such part; parts are named {known}")
            for parameter in found:
                parameter.requires_grad_(False)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        paths = (f"{type(module).__module__}:{type(module).__qualname__}" for module in self.model.modules())
        model_class, *classes = paths
        checkpoint["model_config"] = self.model.config()
        if type(self.model) not in (NeuralModel, ClusteredModel):
            checkpoint["model_class"] = model_class
        checkpoint["own_classes"] = sorted({c for c in classes if not c.startswith(("torch.", "ldmtorch."))})
        if hasattr(self, "corpus"):
            checkpoint["corpus"] = corpus_identity(self.corpus)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        model = getattr(self, "model", None)
        if model is not None and checkpoint["model_config"] == model.config():
            return
        stored = _empty_model(checkpoint, model)
        if model is not None:
            clustered = isinstance(model, ClusteredModel)
            if changes := differences(stored, model, self._learned_options if clustered else ()):
                raise InputError(f"the checkpoint holds another model: {'; '.join(changes[:3])}")
            if not clustered:
                return
            frozen = {name for name, parameter in model.named_parameters() if not parameter.requires_grad}
            for name, parameter in stored.named_parameters():
                parameter.requires_grad_(name not in frozen)
        self.model = stored


def corpus_identity(corpus: Corpus) -> list[str]:
    """What a checkpoint must share with the corpus that it carries on with."""
    return [corpus.fingerprint, hashlib.sha256(" ".join(corpus.questions.names).encode()).hexdigest()]


def _empty_model(checkpoint: Mapping[str, Any], present: AcousticModel | None) -> AcousticModel:
    """A model that accepts the checkpoint's weights."""
    config = checkpoint["model_config"]
    cls = ClusteredModel if "streams" in config else NeuralModel
    if "model_class" in checkpoint:
        cls = _imported(checkpoint["model_class"], AcousticModel)
    classes = [
        _imported(path, torch.nn.Module) for path in checkpoint.get("own_classes", ()) if "<" not in path
    ]
    classes += [] if present is None else map(type, present.modules())
    extra: dict[str, Any] = {"classes": classes} if "classes" in inspect.signature(cls).parameters else {}
    with torch.random.fork_rng(devices=[]):
        return cls(**config, **extra)


def _imported(path: str, base: type) -> Any:
    """A class that the program has already imported. Like a voice, a checkpoint imports nothing."""
    module, _, name = path.partition(":")
    found: Any = sys.modules.get(module)
    for part in name.split("."):
        found = getattr(found, part, None)
    if not (isinstance(found, type) and issubclass(found, base)):
        raise InputError(f"the checkpoint's model needs {module}.{name}; import {module} first")
    return found
