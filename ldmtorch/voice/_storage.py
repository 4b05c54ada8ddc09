"""The voice file: one safetensors file, with a JSON header in its metadata."""

import json
from collections.abc import Mapping, Sequence
from inspect import signature
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor, nn

from ldmtorch._files import StrPath, check_format, write_bytes
from ldmtorch.errors import InputError
from ldmtorch.models import AcousticModel, ClusteredModel, NeuralModel
from ldmtorch.voice._file_kinds import is_exported

FORMAT_VERSION = 2
VOICE_FILE = "voice.safetensors"
_KEY = "ldmtorch"
_OUR_MODELS: dict[str, type[AcousticModel]] = {cls.kind: cls for cls in (NeuralModel, ClusteredModel)}


def describe_model(model: AcousticModel) -> dict[str, Any]:
    """The part of a header from which `rebuild_model` makes a model of the same shape."""
    cls = type(model)
    try:
        config = json.loads(json.dumps(model.config(), allow_nan=False))
    except (TypeError, ValueError) as error:
        raise InputError(f"{cls.__name__}.config() must return JSON values ({error})") from None
    header = {"kind": model.kind, "model": config}
    return header if cls in _OUR_MODELS.values() else {**header, "class_path": _class_path(cls)}


def rebuild_model(
    header: Mapping[str, Any], state: Mapping[str, Tensor], classes: Sequence[type[nn.Module]]
) -> AcousticModel:
    """Build one of our models, or one of `classes`. Nothing that the header names is imported."""
    cls = _own_class(header["class_path"], classes) if "class_path" in header else _OUR_MODELS[header["kind"]]
    extra = {"classes": classes} if _takes_classes(cls) else {}
    with torch.random.fork_rng(devices=[]):
        model = cls(**{**header["model"], **extra})
    model.load_state_dict(state)
    return model


def _class_path(cls: type) -> str:
    return f"{cls.__module__}.{cls.__name__}"


def _own_class(path: str, classes: Sequence[type[nn.Module]]) -> type[AcousticModel]:
    models = [cls for cls in classes if issubclass(cls, AcousticModel)]
    # A class may have moved since training, so its bare name also serves.
    named = [cls for cls in models if cls.__name__ == str(path).rpartition(".")[2]]
    if not (found := [cls for cls in named if _class_path(cls) == path] or named):
        raise InputError(
            f"its model, {path}, is not one of ldmtorch's; pass it to Voice.load(..., classes=[...]), "
            "or name it with `synthesize --classes`"
        )
    return found[0]


def _takes_classes(cls: type[AcousticModel]) -> bool:
    """Whether the constructor builds networks from specs, as `NeuralModel`'s does."""
    parameters = signature(cls).parameters.values()
    passes_on = issubclass(cls, NeuralModel) and any(p.kind is p.VAR_KEYWORD for p in parameters)
    return passes_on or any(p.name == "classes" and p.kind is p.KEYWORD_ONLY for p in parameters)


def write_voice(path: StrPath, header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Write a voice atomically."""
    text = json.dumps(header, allow_nan=False)
    own = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    write_bytes(path, save(own, metadata={_KEY: text}))


def read_voice(path: StrPath) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """Read the header and tensors of a voice file, or of the voice in a run's folder."""
    file = Path(path)
    if file.is_dir():
        if (file / "run.json").is_file() and not (file / VOICE_FILE).is_file():
            raise InputError(f"{path}: training has not finished; run `ldmtorch fit --out {path} --resume`")
        file = file / VOICE_FILE
    if not file.is_file():
        raise InputError(f"{path}: no such voice file or run")
    if is_exported(file):
        raise InputError(
            f"{file}: an exported ONNX voice; open it with `ldmtorch.voice.ExportedVoice.load`, "
            f"or give the run or its {VOICE_FILE}"
        )
    try:
        with safe_open(file, framework="pt") as stored:
            header = json.loads((stored.metadata() or {}).get(_KEY, "{}"))
            check_format(header if isinstance(header, dict) else {}, "voice", FORMAT_VERSION, file)
            return header, {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
    except (SafetensorError, json.JSONDecodeError) as error:
        raise InputError(f"{file}: not a voice, or a damaged one ({error})") from None
