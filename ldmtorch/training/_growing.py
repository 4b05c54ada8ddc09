"""A trained neural model's weights, fitted into a model with further questions, speakers or streams."""

import warnings

import torch
from torch import Tensor

from ldmtorch.errors import InputWarning
from ldmtorch.models import NeuralModel
from ldmtorch.speech import Corpus

Weights = dict[str, Tensor]

# The one speaker of a corpus that names none, in a model that needs a name for each.
_UNNAMED = "default"


def speakers_after(trained: NeuralModel, corpus: Corpus) -> tuple[str, ...]:
    """The speakers of the model that starts from `trained`. A corpus that names its speakers adds them."""
    if not corpus.speakers:
        return (_UNNAMED,) if trained.speakers else ()
    if absent := [speaker for speaker in trained.speakers if speaker not in corpus.speakers]:
        message = (
            f"{corpus.root}: has nothing of {', '.join(absent)}, whom training on others will change; "
            "put some of their recordings in it, or --freeze every part but speakers"
        )
        warnings.warn(message, InputWarning, stacklevel=1)
    return tuple(sorted({*trained.speakers, *corpus.speakers}))


def grown_weights(model: NeuralModel, trained: NeuralModel, corpus: Corpus) -> Weights:
    """The weights of `trained` in the shapes of `model`, with which it predicts what it did."""
    weights, own = dict(trained.state_dict()), model.state_dict()
    if model.speakers and trained.speakers:
        weights |= _speaker_rows(model, trained, corpus)
    elif model.speakers:
        weights |= {name: value for name, value in own.items() if name.startswith("speaker_table.")}
    weights = _layers_by_stream(weights, model, trained)
    known = len(trained.answer_min)
    questions = len(model.answer_min) - known
    code = model.speaker_table.codes.shape[1] if model.speakers and not trained.speakers else 0
    for name in ("answer_min", "answer_range"):
        weights[name] = torch.cat([weights[name], own[name][known:]])
    # New inputs start with no weight: the questions after the known ones, and the speaker's code last.
    for name, weight in weights.items():
        added = own[name].shape[1] - weight.shape[1] if weight.ndim > 1 and name in own else 0
        if added and added in (code, code + questions):
            zeros = torch.zeros_like(own[name][:, :added]).split([added - code, code], dim=1)
            weights[name] = torch.cat([weight[:, :known], zeros[0], weight[:, known:], zeros[1]], dim=1)
    return weights


def _speaker_rows(model: NeuralModel, trained: NeuralModel, corpus: Corpus) -> Weights:
    """A new speaker starts from the mean code. One that the corpus lacks keeps its statistics."""
    old = trained.speaker_table.state_dict()
    table = {name: value.clone() for name, value in model.speaker_table.state_dict().items()}
    ours, theirs = _columns(model), _columns(trained)
    for row, speaker in enumerate(model.speakers):
        if speaker not in trained.speakers:
            table["codes"][row] = old["codes"].mean(0)
            continue
        former = trained.speakers.index(speaker)
        table["codes"][row] = old["codes"][former]
        if corpus.speakers and speaker not in corpus.speakers:
            for name in ("mean", "std"):
                for stream in ours.keys() & theirs.keys():
                    table[name][row, ours[stream]] = old[name][former, theirs[stream]]
            for name in ("global_variance", "f0_range") if model.has_audio and trained.has_audio else ():
                table[name][row] = old[name][former]
    return {f"speaker_table.{name}": value for name, value in table.items()}


def _columns(model: NeuralModel) -> dict[tuple[str, int], slice]:
    """The columns of each stream, by its name and width."""
    columns, start = {}, 0
    for name, width in (stream for layer in model.layer_streams for stream in layer.items()):
        columns[name, width] = slice(start, start + width)
        start += width
    return columns


def _layers_by_stream(weights: Weights, model: NeuralModel, trained: NeuralModel) -> Weights:
    """Each layer takes the weights of the one that had its streams. One with new streams starts afresh."""
    own, before = model.state_dict(), trained.layer_streams
    vocoders = ("voicing.", "unmixing") if model.has_audio != trained.has_audio else ()
    kept = {name: value for name, value in weights.items() if not name.startswith(("layers.", *vocoders))}
    kept |= {name: value for name, value in own.items() if name.startswith(vocoders)}
    if lost := sorted({name for name, _ in _columns(trained)} - {name for name, _ in _columns(model)}):
        message = f"the corpus lacks {' and '.join(lost)}, which the new voice will no longer give"
        warnings.warn(message, InputWarning, stacklevel=1)
    for index, streams in enumerate(model.layer_streams):
        if streams in before:
            layer = trained.layers[before.index(streams)]
        else:
            layer = model.layers[index]
            message = f"the voice has no layer for {' and '.join(streams)}, so that starts untrained"
            warnings.warn(message, InputWarning, stacklevel=1)
        kept |= layer.state_dict(prefix=f"layers.{index}.")
    return kept
