"""Telling a voice from the remains of a run that blew up without reaching NaN."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from ldmtorch.errors import InputError, InputWarning
from ldmtorch.models import ClusteredModel, NeuralModel, Script
from ldmtorch.speech import Corpus, mel_cepstral_distortion
from ldmtorch.training._adaptation import some_utterances
from ldmtorch.training._system import System
from ldmtorch.voice import Voice

_UTTERANCES = 4
# An untrained model says about the corpus's mean frame. These multiples of that frame's error are far worse.
_MOST_DISTORTION, _MOST_SOURCE_ERROR = 2, 10
_LEAST_MARGIN = 10  # dB. In a corpus with little variety, even a sound model can be twice as far off.


class _Errors(NamedTuple):
    """On a few training utterances."""

    distortion: float  # dB
    of_mean_frame: float
    # The largest RMS error among c0 and the streams after the mel-cepstra, in standard deviations.
    source: float


@torch.no_grad()
def _measure(voice: Voice, corpus: Corpus) -> _Errors:
    parts = []
    for utterance in islice(some_utterances(corpus, _UTTERANCES), _UTTERANCES):
        model = voice.model.for_speaker(utterance.speaker if voice.model.speakers else None)
        prediction = model.predict(Script.of(utterance), model.natural_durations(utterance))
        mean = model.unstandardize(torch.cat([stream.mean[0] for stream in prediction.streams], dim=1))
        if not mean.isfinite().all():
            return _Errors(np.inf, 0.0, np.inf)
        # The gap between speakers would hide an error that is large for each.
        own = model if voice.model.speakers else corpus.statistics
        columns = (utterance.to_matrix(), mean, own.feature_mean, own.feature_std)
        arrays = (torch.as_tensor(each).double().numpy()[..., : mean.shape[1]] for each in columns)
        parts.append(np.broadcast_arrays(*arrays))
    natural, generated, mean_frame, std = map(np.concatenate, zip(*parts, strict=True))
    # A feature of WORLD's that hardly varies has no spread to measure by. A user's may be in any unit.
    world = std.shape[1] - sum(stream.width for stream in voice.model.own_streams.values())
    std[:, :world] = std[:, :world].clip(min=0.1)
    errors, usual = (
        np.sqrt(np.mean(np.nan_to_num((y - natural) / std) ** 2, axis=0)) for y in (generated, mean_frame)
    )
    errors /= usual.clip(min=1)  # These few utterances may hold a rare spike.
    if not voice.model.has_audio:
        return _Errors(0.0, 0.0, errors.max())
    size = voice.settings.num_mcep
    ours, plain = (mel_cepstral_distortion(natural[:, :size], y[:, :size]) for y in (generated, mean_frame))
    return _Errors(ours, plain, max(errors[0], *errors[size:]))


def _began_as_badly(system: System, errors: _Errors) -> bool:
    """A user's model need not start at the mean frame, and has not diverged if it stays where it began."""
    if isinstance(system.model, NeuralModel | ClusteredModel):
        return False
    with suppress(Exception):
        start = _measure(Voice.from_corpus(system.build_model(system.corpus), system.corpus), system.corpus)
        return errors.distortion <= 2 * start.distortion and errors.source <= 2 * start.source < np.inf
    return False


def check_learned(voice: Voice, system: System, history: Sequence[Mapping[str, float]], root: Path) -> None:
    """Refuse a voice that is far worse than the corpus's mean frame, and warn if the last weights are."""
    corpus, by_gradient, errors = system.corpus, system.automatic_optimization, None
    with suppress(Exception):  # A user's model can fail in any way. Saving keeps its weights, and says so.
        errors = _measure(voice, corpus)
    if errors is None:
        return
    advice = "lower the learning rate" if by_gradient else "check the system's settings"
    limit = max(_MOST_DISTORTION * errors.of_mean_frame, errors.of_mean_frame + _LEAST_MARGIN)
    if not errors.distortion <= limit:
        fault = f"its MCD is {errors.distortion:.3g} dB"
        fault += f", and the corpus's mean frame scores {errors.of_mean_frame:.3g}" * bool(
            errors.of_mean_frame
        )
    elif not errors.source <= _MOST_SOURCE_ERROR:
        what = [*["level", "F0", "aperiodicity"] * voice.model.has_audio, *voice.model.own_streams]
        fault = f"its {' or '.join(what)} is {errors.source:.3g} standard deviations out"
    else:
        scores = [row["validation_mcd"] for row in history if "validation_mcd" in row]
        if scores and min(scores) <= limit and not scores[-1] <= max(limit, _MOST_DISTORTION * min(scores)):
            message = (
                f"{root}: training diverged, to a validation MCD of {scores[-1]:.3g} dB, so the voice comes "
                f"from an earlier epoch; {advice}"
            )
            warnings.warn(message, InputWarning, stacklevel=1)
        return
    if _began_as_badly(system, errors):
        message = (
            f"{root}: {fault}, as it was before training; does the model set feature_mean and feature_std?"
        )
        warnings.warn(message, InputWarning, stacklevel=1)
        return
    if by_gradient:
        raise InputError(f"{root}: training diverged: {fault}; {advice}, and train again with --overwrite")
    # EM's weights are what its settings ask for, as when unstable filters are kept for their likelihood.
    warnings.warn(f"{root}: the voice diverges: {fault}; {advice}", InputWarning, stacklevel=1)
