"""The voice file: one safetensors file, with a JSON header in its metadata."""

import json
from pathlib import Path
from typing import Any

from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from ldmtorch._files import StrPath, check_format, write_bytes
from ldmtorch.errors import InputError

FORMAT_VERSION = 1
VOICE_FILE = "voice.safetensors"
_KEY = "ldmtorch"


def write_voice(path: StrPath, header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """Write a voice atomically."""
    text = json.dumps({"format_version": FORMAT_VERSION, **header}, allow_nan=False)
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
    try:
        with safe_open(file, framework="pt") as stored:
            header = json.loads((stored.metadata() or {}).get(_KEY, "{}"))
            check_format(header if isinstance(header, dict) else {}, "voice", FORMAT_VERSION, file)
            return header, {name: stored.get_tensor(name) for name in stored.keys()}  # noqa: SIM118
    except (SafetensorError, json.JSONDecodeError) as error:
        raise InputError(f"{file}: not a voice, or a damaged one ({error})") from None
