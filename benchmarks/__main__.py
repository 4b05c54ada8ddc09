"""Measure speed and memory, and with --write put the figures into docs/performance.md."""

import argparse
import os
import platform
import re
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numba
import torch

from benchmarks import comparisons, gpu, roads, scaling, startup, training_step
from benchmarks.measure import Selection
from ldmtorch._files import write_text
from ldmtorch._tables import Table

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
PARTS = {
    "roads": roads.over_log_prob,
    "hard": roads.hard_over_easy,
    "layer": training_step.over_linear_map,
    "step": training_step.share,
    "online": training_step.one_frame,
    "sizes": scaling.sizes,
    "scaling": scaling.frames,
    "calls": gpu.operator_calls,
    "gpu": gpu.layer_times,
    "startup": startup.first_use,
    # These come last, because they change the allocator's settings.
    "peers": comparisons.against_peers,
    "plain": comparisons.plain_torch_against_peers,
}


def describe_machine() -> str:
    cpu_info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpu_info.read_text()) if cpu_info.exists() else None
    facts = [
        f"{named[1] if named else platform.machine()} with {torch.backends.cpu.get_cpu_capability()}",
        f"{os.cpu_count()} cores",
        *([f"load average {os.getloadavg()[0]:.1f} at the start"] if hasattr(os, "getloadavg") else []),
        torch.cuda.get_device_name() if torch.cuda.is_available() else "no GPU",
        f"torch {torch.__version__}",
        f"numba {numba.__version__}",
    ]
    return f"*{', '.join(facts)}.*"


def _cells(markdown: str) -> list[list[str]]:
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in markdown.strip().splitlines()]


def updated(shown: str, table: Table) -> str:
    """The page's table with the cells that were measured. The page chooses its own rows and columns."""
    (header, rule, *rows), (names, _, *found) = _cells(shown), _cells(table.markdown())
    measured = {(row[0], name): cell for row in found for name, cell in zip(names, row, strict=True) if cell}
    rows = [
        [measured.get((row[0], name), old) for name, old in zip(header, row, strict=True)] for row in rows
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in (header, rule, *rows))


def rewrite_section(name: str, change: Callable[[str], str]) -> None:
    """Change what lies between the markers of that name, if the page has them."""
    section = re.compile(f"(?<=<!-- {name} -->\n).*(?=\n<!-- /{name} -->)", re.DOTALL)
    write_text(PAGE, section.sub(lambda found: change(found[0]), PAGE.read_text(encoding="utf-8")))


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--rows", default="", metavar="REGEX", help="only these rows")
    parser.add_argument("--peers", default="", metavar="REGEX", help="only these peers")
    parser.add_argument("--one-thread", action="store_true", help="for a busy machine")
    parser.add_argument("--write", action="store_true", help="update the page with what is measured")
    options = parser.parse_args()
    if unknown := sorted(set(options.parts) - set(PARTS)):
        parser.error(f"unknown parts {unknown}; choose from {list(PARTS)}")

    selection = Selection(options.rows, options.peers, not options.one_thread)
    machine, started = describe_machine(), time.perf_counter()
    print(machine)
    if options.write:
        rewrite_section("machine", lambda _: machine)
    for name in (name for name in PARTS if name in (options.parts or PARTS)):
        torch.manual_seed(0)
        table = PARTS[name](selection)
        print(
            f"\n## {name} (done at {time.perf_counter() - started:.0f} s)\n\n{table.markdown()}", flush=True
        )
        if options.write:
            rewrite_section(name, partial(updated, table=table))


if __name__ == "__main__":
    main()
