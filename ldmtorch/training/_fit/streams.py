"""Overrides of single settings under `model.streams`.

The parser takes `streams` for a plain mapping, and would replace the whole of a stream to change its weight.
"""

import re
from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

import yaml

from ldmtorch.errors import InputError

_FLAG = re.compile(r"--model\.(?:init_args\.)?streams((?:\.[^.=]+)*)(?:=(.*))?", re.DOTALL)


def take_streams(
    configs: Sequence[Mapping[str, Any]], arguments: Sequence[str]
) -> tuple[list[str], list[Any]]:
    """The other arguments, and a list with the streams after all their overrides, or an empty one if none."""
    root: dict[str, Any] = {}
    for model in (config.get("model") for config in configs):
        options = model.get("init_args", model) if isinstance(model, dict) else None
        if isinstance(options, dict) and "streams" in options:
            root["streams"] = deepcopy(options["streams"])
    others, remaining = [], iter(arguments)
    for argument in remaining:
        if match := _FLAG.fullmatch(argument):
            _assign(
                root, f"streams{match[1]}".split("."), next(remaining, "") if match[2] is None else match[2]
            )
        else:
            others.append(argument)
    return others, [root["streams"]] if len(others) < len(arguments) else []


def _assign(node: dict[str, Any], path: list[str], text: str) -> None:
    *parents, key = path
    try:
        value = yaml.safe_load(text)
    except yaml.YAMLError:
        raise InputError(f"--model.{'.'.join(path)}: cannot read {text!r}") from None
    if isinstance(value, str) and re.fullmatch(r"[-+]?\d+(\.\d*)?[eE][-+]?\d+", value):
        value = float(value)  # YAML wants a point and a signed exponent.
    for parent in parents:
        if not isinstance(node.get(parent), dict):
            node[parent] = {}
        node = node[parent]
    if key == "class_path" and node.get(key) != value:
        node.pop("init_args", None)  # They were another class's.
    node[key] = value
