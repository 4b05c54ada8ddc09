"""A voice from end to end: preparing and aligning recordings, and speaking with what was trained."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ldmtorch.preparation import AlignmentResult, align, prepare
    from ldmtorch.voice._onnx.export import export
    from ldmtorch.voice._onnx.runtime import ExportedVoice
    from ldmtorch.voice._open import open_voice
    from ldmtorch.voice._storage import VOICE_FILE
    from ldmtorch.voice._synthesize import synthesize
    from ldmtorch.voice._voice import Voice

__all__ = [
    "VOICE_FILE",
    "AlignmentResult",
    "ExportedVoice",
    "Voice",
    "align",
    "export",
    "open_voice",
    "prepare",
    "synthesize",
]

# Each name is imported on first use, so that an exported voice speaks without torch.
_HOMES = {
    "AlignmentResult": "ldmtorch.preparation",
    "ExportedVoice": "ldmtorch.voice._onnx.runtime",
    "VOICE_FILE": "ldmtorch.voice._storage",
    "Voice": "ldmtorch.voice._voice",
    "align": "ldmtorch.preparation",
    "export": "ldmtorch.voice._onnx.export",
    "open_voice": "ldmtorch.voice._open",
    "prepare": "ldmtorch.preparation",
    "synthesize": "ldmtorch.voice._synthesize",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
