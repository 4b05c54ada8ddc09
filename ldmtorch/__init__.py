"""Autoregressive-HMM and linear dynamical output layers for PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ldmtorch.nn import ARHMM, LDM, CriticallyDampedLDM, TrajectoryHMM
    from ldmtorch.voice import Voice

__version__ = "0.1.0"
__all__ = ["ARHMM", "LDM", "CriticallyDampedLDM", "TrajectoryHMM", "Voice"]


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `ldmtorch --help` does not wait for torch.
    if name in __all__:
        return getattr(import_module("ldmtorch.voice" if name == "Voice" else "ldmtorch.nn"), name)
    if name in ("ops", "distributions", "nn"):
        return import_module(f"ldmtorch.{name}")
    raise AttributeError(f"module 'ldmtorch' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
