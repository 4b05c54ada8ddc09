"""Pins every public name, signature and flag. After adding one, extend the pin with

python -m tests.test_public_surface

The file only grows. A function that gains an optional argument gets a second line, and the first still holds.
"""

import argparse
import inspect
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
from lightning.pytorch import LightningDataModule, LightningModule

from ldmtorch._config_files import shipped_configs
from ldmtorch.cli._parser import build_parser

PIN = Path(__file__).with_name("public_surface.txt")
BUILT_FOR_YOU = {"ClusteredModel", "NeuralModel", "Voice"}  # by `fit` and `Voice.load`
PACKAGES = "errors ops distributions nn speech metrics trees models voice training report cli"


def signature(function):
    bare = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
    ]
    return str(inspect.Signature(bare))


def is_promised(cls, name):
    if name == "__init__":
        return cls.__name__ not in BUILT_FOR_YOU
    inherited = any(hasattr(base, name) for base in (LightningModule, LightningDataModule))
    return not name.startswith("_") and (not inherited or (name == "forward" and ".nn." in cls.__module__))


def members(cls):
    for base in cls.__mro__:
        if base.__module__.startswith("ldmtorch"):
            yield from (name for name in vars(base) if is_promised(cls, name))


def surface():
    yield "ldmtorch: " + " ".join(import_module("ldmtorch").__all__)
    for package in PACKAGES.split():
        module = import_module(f"ldmtorch.{package}")
        for name in sorted(module.__all__):
            value = getattr(module, name)
            yield f"{package}.{name}{signature(value) if inspect.isfunction(value) else ''}"
            for member in sorted(set(members(value))) if inspect.isclass(value) else ():
                attribute = getattr(value, member)
                ours = inspect.isfunction(attribute) or inspect.ismethod(attribute)
                yield f"{package}.{name}.{member}{signature(attribute) if ours else ''}"
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        for action in parser._actions[1:]:
            yield f"ldmtorch {command} {' '.join(action.option_strings) or action.metavar}"
    yield from (f"ldmtorch fit --config {name}" for name in shipped_configs())


def parameters(line):
    """The parameters in a line, with their defaults: those that may be positional, and the keywords."""
    inside = line[line.index("(") + 1 : -1]
    each = re.findall(r"(?:[^,()\[\]]|\([^()]*\)|\[[^\[\]]*\])+", inside)
    each = [parameter.strip() for parameter in each]
    star = next((index for index, parameter in enumerate(each) if parameter.startswith("*")), len(each))
    return each[:star], set(each[star:]) - {"*"}


def honours(new, old):
    """Whether every use that the line `old` allowed is allowed by the line `new`."""
    if old.startswith("ldmtorch: "):
        return set(old.split()) <= set(new.split())
    if "(" not in old or not new.startswith(old[: old.index("(") + 1]):
        return new == old
    (old_positional, old_keywords), (positional, keywords) = parameters(old), parameters(new)
    rest = {*positional[len(old_positional) :], *keywords}
    return (
        positional[: len(old_positional)] == old_positional
        and old_keywords <= rest
        and all("=" in added or added.startswith("*") for added in rest - old_keywords)
    )


def unpinned():
    pinned = set(PIN.read_text().splitlines())
    return [line for line in surface() if line not in pinned]


def test_every_pinned_line_still_holds():
    current = set(surface())
    changed = [line for line in PIN.read_text().splitlines() if line not in current]
    assert [old for old in changed if not any(honours(new, old) for new in current)] == []


def test_every_public_name_is_pinned():
    assert unpinned() == []


@pytest.mark.parametrize(
    ("new", "holds"),
    [
        ("f(a, b=(1, 2), *, c=0, d=1)", True),
        ("f(a, b=(1, 2), d=1, *, c=0)", True),
        ("f(a, d=1, b=(1, 2), *, c=0)", False),
        ("f(a, b=(1, 3), *, c=0)", False),
        ("f(a, b=(1, 2), *, c=0, d)", False),
        ("f(a, *, b=(1, 2), c=0)", False),
        ("f(a, b=(1, 2))", False),
        ("g(a, b=(1, 2), *, c=0)", False),
    ],
)
def test_a_signature_may_only_gain_optional_arguments(new, holds):
    assert honours(new, "f(a, b=(1, 2), *, c=0)") == holds


def test_help_and_layers_load_nothing_that_they_do_not_need():
    script = (
        "import sys; from ldmtorch.cli import main\n"
        "try: main(['--help'])\n"
        "except SystemExit: assert not {'torch', 'numpy'} & set(sys.modules)\n"
        "from ldmtorch import ARHMM, LDM, CriticallyDampedLDM, TrajectoryHMM\n"
        "assert not {'lightning', 'pyworld', 'torchaudio', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.DEVNULL)


if __name__ == "__main__":
    PIN.write_text(PIN.read_text() + "".join(f"{line}\n" for line in unpinned()))
