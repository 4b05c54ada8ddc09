"""`ldmtorch export`: a neural voice as one ONNX file."""

import contextlib
import io
import json
import logging
import warnings
from collections.abc import Iterator, Sequence
from copy import deepcopy
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ldmtorch import __version__
from ldmtorch._files import StrPath, write_bytes
from ldmtorch.errors import InputError
from ldmtorch.models import NeuralModel, Script
from ldmtorch.voice._file_kinds import PRODUCER, SUFFIX, is_exported
from ldmtorch.voice._onnx import file
from ldmtorch.voice._onnx.graph import Graph
from ldmtorch.voice._onnx.runtime import first_line, open_session
from ldmtorch.voice._onnx.weights import store_as_int8, strip_notes
from ldmtorch.voice._open import open_voice
from ldmtorch.voice._voice import Voice

_OPSET = 20
_TRACED_PHONES, _CHECKED_PHONES = 11, (1, 29)
# Of a feature's spread. Rounding alone gives about a thousandth of this.
_TOLERANCE = 1e-3


def export(
    voice: Voice | StrPath, out: StrPath, *, int8: bool = False, classes: Sequence[type[nn.Module] | str] = ()
) -> Path:
    """Write a neural voice as one ONNX file, which `ExportedVoice` speaks without torch. Returns its path.

    Before anything is written, the graph is checked against the model on utterances of other lengths.

    Args:
        voice: a voice, its file, or a run's folder.
        out: the file to write. Its name ends in `.onnx`, and it replaces only an earlier exported voice.
        int8: store the weights in 8 bits, for a file about a quarter of the size.
        classes: those of `open_voice`, for a voice that was trained with classes of your own.
    """
    _check_destination(Path(out))
    for package in ("onnx", "onnxscript", "onnxruntime"):
        file.import_extra(package)
    name = "this voice" if isinstance(voice, Voice) else voice
    if not isinstance(voice, Voice):
        if is_exported(voice):
            raise InputError(f"{voice}: already exported; give the run or its voice.safetensors")
        voice = open_voice(voice, classes=classes)
    if not isinstance(voice.model, NeuralModel):
        raise InputError(
            f"{name}: cannot be exported; that takes a neural voice, such as hybrid_ldm_compact, and its "
            f"model is a {type(voice.model).__name__}"
        )
    model = _for_export(voice.model)
    try:
        proto = _trace(model)
        strip_notes(proto.graph)
        _check_agreement(model, proto.SerializeToString())
    except Exception as error:  # A user's network or layer can fail to trace in any way.
        raise InputError(f"{name}: cannot be exported ({first_line(error)})") from error
    if int8:
        store_as_int8(proto.graph)
    proto.producer_name, proto.producer_version = PRODUCER, __version__
    proto.metadata_props.add(key=file.HEADER_KEY, value=json.dumps(_header(voice, int8), allow_nan=False))
    write_bytes(out, file.with_checksum(proto.SerializeToString()))
    return Path(out)


def _check_destination(out: Path) -> None:
    if out.suffix.lower() != SUFFIX or out.is_dir():
        raise InputError(f"{out}: give the name of a file that ends in {SUFFIX}")
    if out.exists() and out.stat().st_size and file.CHECKSUM_KEY.encode() not in out.read_bytes():
        raise InputError(f"{out}: exists and is not an exported voice; choose another name")


def _for_export(model: NeuralModel) -> NeuralModel:
    """A float32 copy without the growth limit, whose loop would take most of the graph's time.

    The limit acts only once a recursion has grown a millionfold, and by then the output is no longer speech.
    """
    model = deepcopy(model).float().eval().requires_grad_(False)
    for layer in model.layers:
        if "limit_growth" in (options := getattr(layer, "options", {})):
            options["limit_growth"] = False
    return model


def _header(voice: Voice, int8: bool) -> dict[str, Any]:
    header = voice._header() | {"weights": "int8" if int8 else "float32", "num_states": voice.num_states}
    voice._add_enhancements(header)
    return header


def _utterance(model: NeuralModel, phones: int) -> dict[str, Tensor]:
    """The graph's inputs: answers in their range in training, durations with zeros, and any speaker."""
    generator = torch.Generator().manual_seed(phones)
    shares = torch.rand(phones, len(model.answer_min), generator=generator) ** 8
    durations = torch.randint(6, (phones, model.num_states), generator=generator)
    durations[-1, 0] += 1
    inputs = dict(zip(file.INPUTS, (model.answer_min + model.answer_range * shares, durations), strict=True))
    if model.speakers:
        inputs[file.SPEAKER_INPUT] = torch.tensor([phones // 2 % len(model.speakers)])
    return inputs


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Hide what the exporter says of its own workings, and the partial graphs that it prints on failure."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(before)


def _trace(model: NeuralModel) -> Any:
    """The model's `ModelProto`, for any number of phones and frames."""
    phones, inputs = {0: torch.export.Dim.DYNAMIC}, _utterance(model, _TRACED_PHONES)
    with _quiet():
        program = torch.onnx.export(
            Graph(model).eval(),
            tuple(inputs.values()),
            input_names=list(inputs),
            output_names=file.OUTPUTS,
            dynamic_shapes=(phones, phones, None)[: len(inputs)],
            opset_version=_OPSET,
            verbose=False,
        )
    assert program is not None
    proto = program.model_proto
    for value in (*proto.graph.input[:2], *proto.graph.output):
        value.type.tensor_type.shape.dim[0].dim_param = "frames" if value.name == "features" else "phones"
    return proto


def _check_agreement(model: NeuralModel, serialised: bytes) -> None:
    """A trace keeps whatever a network decided in Python, so it may be right for one length only."""
    session = open_session(serialised)
    for phones in _CHECKED_PHONES:
        inputs = _utterance(model, phones)
        answers, durations, *speaker = inputs.values()
        features = torch.from_numpy(
            session.run(file.OUTPUTS, {name: x.numpy() for name, x in inputs.items()})[0]
        )
        model = model.for_speaker(model.speakers[int(speaker[0])] if speaker else None)
        prediction = model.predict(Script(("",) * phones, answers), durations)
        expected = torch.cat(
            [*(stream.mean[0] for stream in prediction.streams), prediction.voicing.T], dim=1
        )
        found = torch.cat([model.standardize(features[:, :-1]), features[:, -1:]], dim=1)
        if not np.allclose(found.numpy(), expected.numpy(), rtol=_TOLERANCE, atol=_TOLERANCE):
            raise ValueError(f"on {phones} phones, the traced graph does not give the model's own output")
