"""What the writer and the reader of an exported voice agree on, and the packages that they need."""

import os
import zlib
from importlib import import_module
from types import ModuleType

from ldmtorch._extras import missing_extra

FORMAT_VERSION = 2
HEADER_KEY, CHECKSUM_KEY = "ldmtorch", "ldmtorch.crc32"
INPUTS, OUTPUTS = ("answers", "durations"), ("features", "expected_durations")
SPEAKER_INPUT = "speaker"  # only of a voice that has speakers

_CHECKSUM_DIGITS = 8


def import_extra(name: str) -> ModuleType:
    """Import one of the ONNX packages, or say how to install them."""
    # Otherwise onnxruntime reports its use over the network, and speaking should need none.
    os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
    try:
        return import_module(name)
    except ImportError:
        raise missing_extra("an exported voice needs", name, "onnx") from None


def _field(tag: bytes, value: bytes) -> bytes:
    """A protobuf field that holds a string or a message of under 128 bytes."""
    return tag + bytes([len(value)]) + value


def _checksum_entry(model: bytes) -> bytes:
    """One more of a `ModelProto`'s `metadata_props` (field 14). Protobuf merges what is appended."""
    digits = f"{zlib.crc32(model):0{_CHECKSUM_DIGITS}x}".encode()
    return _field(b"\x72", _field(b"\x0a", CHECKSUM_KEY.encode()) + _field(b"\x12", digits))


def with_checksum(model: bytes) -> bytes:
    """A serialised model that ends in its own checksum. ONNX has none, and damaged weights would speak."""
    return model + _checksum_entry(model)


def is_intact(stored: bytes) -> bool:
    """Whether a file is as `with_checksum` left it."""
    size = len(_checksum_entry(b""))
    return stored[-size:] == _checksum_entry(stored[:-size])
