"""The model that EM starts from, and the trainers that it can run under."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import GradientAccumulationScheduler, WeightAveraging

from ldmtorch.errors import InputError
from ldmtorch.models import ClusteredModel
from ldmtorch.speech import Corpus
from ldmtorch.training._classical.parts import Tying
from ldmtorch.training._classical.streams import StreamConfig
from ldmtorch.voice import Voice

_ALIGNER_STREAM = StreamConfig("TrajectoryHMM", {"variance_floor": 0.01})
_ALIGNER_PITCH = StreamConfig("TrajectoryHMM", {"variance_floor": 0.01}, multi_space=True)


def monophone_model(
    corpus: Corpus, settings: Mapping[str, StreamConfig], num_states: int, segmentation: str
) -> ClusteredModel:
    """An untrained model with a state for each sub-phone of each phone. So has its aligner, if any."""
    if len(corpus.speakers) > 1:
        raise InputError(
            f"{corpus.root}: has the speakers {', '.join(corpus.speakers)}, and a system of decision trees "
            "(ClassicalSystem) models one; choose a neural config, or prepare one speaker with --file-list"
        )
    if "mcep" not in corpus.streams:
        raise InputError(
            f"{corpus.root}: has no audio, and a system of decision trees (ClassicalSystem) models WORLD's "
            "features only; choose a neural config"
        )
    phones = sorted(corpus.phones)
    sizes = {"spectrum": corpus.settings.num_mcep, "pitch": 1, "aperiodicity": corpus.settings.num_bap}
    tying = Tying.monophones(phones, num_states)

    def monophones(settings: Mapping[str, StreamConfig]) -> dict[str, Any]:
        return {
            "streams": {name: settings[name]._config(size, tying) for name, size in sizes.items() if size},
            "durations": Tying.monophones(phones, 1).to_dict(),
            "num_states": num_states,
        }

    aligner = monophones({**dict.fromkeys(sizes, _ALIGNER_STREAM), "pitch": _ALIGNER_PITCH})
    try:
        model = ClusteredModel(
            **monophones(settings),
            segmentation=segmentation,
            aligner=aligner if segmentation == "hmm" else None,
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"model: {error}") from None
    take_statistics(model, corpus)
    return model


def take_statistics(model: ClusteredModel, corpus: Corpus) -> None:
    """Have `model` and its aligner z-score the features as `corpus` does."""
    size = len(model.feature_mean)  # The user's streams come after WORLD's.
    model.feature_mean.copy_(torch.tensor(corpus.statistics.feature_mean[:size]))
    model.feature_std.copy_(torch.tensor(corpus.statistics.feature_std[:size]))
    if model.aligner is not None:
        take_statistics(model.aligner, corpus)


def load_aligner(path: str, corpus: Corpus, num_states: int) -> ClusteredModel:
    """The model of a run or voice file, if it can divide the phones of `corpus`."""
    voice = Voice.load(path)
    if not isinstance(voice.model, ClusteredModel) or not voice.model.framewise:
        raise InputError(f"{path}: an aligner must be an HMM or autoregressive HMM, such as 'hmm'")
    if voice.model.num_states != num_states:
        raise InputError(f"{path}: has {voice.model.num_states} sub-phones, and num_states is {num_states}")
    if voice.settings != corpus.settings or voice.questions != corpus.questions:
        raise InputError(f"{path}: its features or questions differ from those of {corpus.root}")
    return voice.model.train()


def trainer_problems(trainer: Trainer) -> Iterator[str]:
    """The options of `trainer` that have no meaning for EM, or that it would silently pass over."""
    if trainer.strategy.root_device.type != "cpu":
        yield "EM runs on the CPU; set trainer.accelerator to cpu"
    if trainer.precision == "64-true":
        yield "trainer.precision cannot be 64-true: EM sums in float64 as it is, and a voice is float32"
    by_epoch = isinstance(interval := getattr(trainer, "val_check_interval", None), float) and interval == 1
    callbacks = trainer.callbacks  # type: ignore[attr-defined]
    refused = {
        "val_check_interval": not by_epoch,
        "max_steps": trainer.max_steps != -1 and not trainer.fast_dev_run,  # type: ignore[attr-defined]
        "min_steps": trainer.min_steps,
        "accumulate_grad_batches": trainer.accumulate_grad_batches != 1,
        "gradient_clip_val": trainer.gradient_clip_val,
    }
    for name in (name for name, given in refused.items() if given):
        yield f"trainer.{name} cannot be set: EM takes no gradient steps, and changes the model once an epoch"
    for callback in callbacks:
        if isinstance(callback, WeightAveraging | GradientAccumulationScheduler):
            yield f"trainer.callbacks: {type(callback).__name__} cannot be used: EM takes no gradient steps"
