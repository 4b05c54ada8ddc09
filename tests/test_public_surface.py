"""Pins every public name, signature and flag. After adding one, rewrite the pin with

python -m tests.test_public_surface > tests/public_surface.txt

A line may gain optional keywords. It may never disappear or lose one: users' programs rely on it.
"""

import argparse
import inspect
import subprocess
import sys
from importlib import import_module
from pathlib import Path

from lightning.pytorch import LightningDataModule, LightningModule

from ldmtorch._config_files import shipped_configs
from ldmtorch.cli._parser import build_parser

BUILT_FOR_YOU = {"ClusteredModel", "NeuralModel", "Voice"}  # by `fit` and `Voice.load`
PACKAGES = "errors ops distributions nn speech trees models voice training report cli"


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


def test_the_public_surface_is_as_pinned():
    assert list(surface()) == Path(__file__).with_name("public_surface.txt").read_text().splitlines()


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
    print(*surface(), sep="\n")
