"""Finding and reading training configs."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ldmtorch._files import StrPath, read_text
from ldmtorch.errors import InputError

_MAX_CONFIG_BYTES = 2**20
_EXPONENT = re.compile(r"^[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$")
# Settings that do not change a run's result.
_INCIDENTAL = {
    "data.root",
    "data.num_workers",
    "trainer.default_root_dir",
    "trainer.detect_anomaly",
    "trainer.enable_autolog_hparams",
    "trainer.enable_model_summary",
    "trainer.enable_progress_bar",
    "trainer.log_every_n_steps",
    "trainer.logger",
    "trainer.max_time",
    "trainer.num_sanity_val_steps",
    "trainer.profiler",
}


def shipped_configs() -> dict[str, Path]:
    """The configs that come with the package, by name. A wheel holds them inside it, a checkout beside it."""
    package = Path(__file__).parent
    folder = package / "_configs" if (package / "_configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def read_config(name: StrPath) -> dict[str, Any]:
    """Read a YAML file, or the shipped config of that name."""
    import yaml

    class Loader(yaml.SafeLoader):
        """Also reads `1e-3` as a number, as YAML 1.2 and JSON do."""

    def construct_text(loader: Loader, node: yaml.ScalarNode) -> str:
        # JSON escapes an emoji as two halves.
        halves = str(loader.construct_scalar(node)).encode("utf-16", "surrogatepass")
        return halves.decode("utf-16", "surrogatepass")

    Loader.add_constructor("tag:yaml.org,2002:str", construct_text)
    Loader.add_implicit_resolver("tag:yaml.org,2002:float", _EXPONENT, list("-+.0123456789"))
    shipped = shipped_configs()
    path = Path(name) if Path(name).is_file() else shipped.get(str(name).lower())
    if path is None:
        raise InputError(f"{name}: no such config file, and not one of {', '.join(shipped)}")
    text = read_text(path, _MAX_CONFIG_BYTES)
    try:
        config = yaml.load(text.expandtabs(2), Loader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        cause = getattr(error, "problem", None) or str(error).splitlines()[0]
        raise InputError(f"{path}{f':{mark.line + 1}' if mark else ''}: not valid YAML ({cause})") from None
    if not isinstance(config, dict) or not config:
        raise InputError(f"{path}: expected a YAML mapping with keys such as model, data and trainer")
    return config


def deciding_settings(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """The settings of a run that decide its result, by dotted name."""
    found: dict[str, Any] = {}
    for key, value in settings.items():
        if f"{prefix}{key}" in _INCIDENTAL:
            continue
        if isinstance(value, dict) and prefix.count(".") < 2:
            found |= deciding_settings(value, f"{prefix}{key}.")
        else:
            found[f"{prefix}{key}"] = value
    return found
