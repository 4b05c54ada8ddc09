"""The former names of modules, which files written by `torch.save` or `pickle` still hold."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

# For each package: a former module, and the one that holds its classes now.
_MOVED = {
    "ldmtorch.ops": {
        "_hidden_states": "_hidden.inference",
        "_kalman": "ldmtorch.ops",
        "_kalman.state_space": "ldmtorch.ops",
    },
    "ldmtorch.nn": {
        "_arhmm": "_arhmm.layer",
        "_dropout": "_networks.dropout",
        "_durations": "_networks.durations",
        "_head": "_layer.head",
        "_ldm": "_ldm.layers",
        "_links": "_layer.links",
        "_networks": "_networks.context",
        "_statistics": "_layer.statistics",
        "_summaries": "ldmtorch.distributions._summarized",
        "_trajectory_hmm": "_trajectory.layer",
        "_transformed": "ldmtorch.distributions._transformed",
    },
    "ldmtorch.speech": {
        "_corpus": "_corpus.corpus",
        "_features": "_signal.features",
        "_festival": "_text.festival",
        "_fields": "_questions.fields",
        "_labels": "_labels.labels",
        "_patterns": "_questions.patterns",
        "_questions": "_questions.questions",
    },
    "ldmtorch.training": {"_classical": "_classical.system", "_streams": "_classical.streams"},
}


def _find_class(module: str, name: str) -> Any:
    found = getattr(import_module(module), name, None) if name.lstrip("_")[:1].isupper() else None
    if found is None:
        raise AttributeError(f"module {module!r} has no class {name!r}")
    return found


def keep_former_names(package: str) -> None:
    """Let the former modules of `package` give their classes. Call it at the end of its `__init__`."""
    for former, present in _MOVED[package].items():
        name = f"{package}.{former}"
        target = present if present.startswith("ldmtorch.") else f"{package}.{present}"
        # Some former modules are folders now, and are already imported.
        vars(sys.modules.setdefault(name, ModuleType(name)))["__getattr__"] = partial(_find_class, target)
