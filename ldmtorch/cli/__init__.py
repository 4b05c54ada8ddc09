"""The `ldmtorch` command."""

from ldmtorch.cli._main import main

__all__ = ["main"]
