"""Networks and layers named in a config: `{"class_path": ..., "init_args": {...}}`."""

from collections.abc import Iterable, Mapping
from importlib import import_module
from typing import Any

from torch import nn

from ldmtorch.errors import InputError
from ldmtorch.nn import LAYERS, LSTM, FeedForward, FeedForwardLSTM, Structural

Spec = Mapping[str, Any]

_OURS = {
    f"{prefix}{cls.__name__}": cls
    for cls in (*LAYERS.values(), Structural, LSTM, FeedForward, FeedForwardLSTM)
    for prefix in ("", "ldmtorch.", "ldmtorch.nn.")
}


def normalize_spec(spec: Spec, argument: str) -> dict[str, Any]:
    """Gather the keywords under `init_args`. Command-line overrides arrive beside it, and win."""
    if not isinstance(spec, Mapping) or not isinstance(spec.get("class_path"), str):
        raise InputError(f"{argument}: expected a mapping with a class_path, got {spec!r}")
    keywords = dict(spec.get("init_args") or {})
    for key, value in spec.items():
        if key not in ("class_path", "init_args"):
            keywords[key.removeprefix("init_args.")] = value
    return {"class_path": spec["class_path"], "init_args": keywords}


def import_classes(specs: Iterable[Any]) -> list[type[nn.Module]]:
    """Import the users' own classes among the values of a config. This runs their modules' code.

    Args:
        specs: values of any kind. Those of the form `{"class_path": "package.Class", ...}` are imported,
            and other mappings are searched.
    """
    classes = []
    for spec in specs:
        path = spec.get("class_path") if isinstance(spec, Mapping) else None
        if isinstance(spec, Mapping) and path is None:
            classes += import_classes(spec.values())
        if not isinstance(path, str) or path in _OURS:
            continue
        module, _, name = path.rpartition(".")
        try:
            cls = getattr(import_module(module), name)
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(f"class_path {path}: cannot import it ({error})") from None
        if not (isinstance(cls, type) and issubclass(cls, nn.Module)):
            raise InputError(f"class_path {path}: not a torch.nn.Module class")
        classes.append(cls)
    return classes


def build_module(spec: Spec, classes: Iterable[type[nn.Module]], *sizes: int) -> nn.Module:
    """Build one of our classes or of `classes`. Nothing is imported, so a stored spec runs no code."""
    path = spec["class_path"]
    # A class may have been re-exported or moved since training, so its bare name also serves.
    own = {name: cls for cls in classes for name in (cls.__name__, f"{cls.__module__}.{cls.__name__}")}
    cls = _OURS.get(path) or own.get(path) or own.get(path.rpartition(".")[2])
    if cls is None:
        raise InputError(
            f"class_path {path}: not a class of ldmtorch's; pass it to Voice.load(..., classes=[...]), "
            "or name it with `synthesize --classes`"
        )
    try:
        return cls(*sizes, **spec["init_args"])
    except (TypeError, ValueError) as error:
        raise InputError(f"class_path {path}: {error}") from None
