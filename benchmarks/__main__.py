"""Measure speed and memory, and rewrite the tables and the plot of docs/performance.md."""

import argparse
import os
import platform
import re
import time
from pathlib import Path

import numba
import torch

from benchmarks import comparisons, gpu, roads, scaling, startup, training_step
from benchmarks.measure import Selection
from ldmtorch._files import atomic

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
PARTS = {
    "peers": comparisons.against_peers,
    "roads": roads.over_log_prob,
    "hard": roads.hard_over_easy,
    "layer": training_step.over_linear_map,
    "step": training_step.share,
    "online": training_step.one_frame,
    "sizes": scaling.sizes,
    "scaling": scaling.frames,
    "plain": comparisons.plain_torch_against_peers,
    "calls": gpu.operator_calls,
    "gpu": gpu.layer_times,
    "startup": startup.first_use,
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


def replace_section(name: str, text: str) -> None:
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, _, rest = PAGE.read_text(encoding="utf-8").partition(opening)
    _, found, after = rest.partition(closing)
    if not found:
        raise SystemExit(f"{PAGE}: the markers {opening} and {closing} are missing")
    with atomic(PAGE) as temporary:
        temporary.write_text(f"{before}{opening}\n{text}\n{closing}{after}", encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--rows", default="", metavar="REGEX", help="only these rows; implies --no-write")
    parser.add_argument("--peers", default="", metavar="REGEX", help="only these peers; implies --no-write")
    parser.add_argument("--one-thread", action="store_true", help="for a busy machine; implies --no-write")
    parser.add_argument("--no-write", action="store_true", help="only print")
    options = parser.parse_args()
    if unknown := sorted(set(options.parts) - set(PARTS)):
        parser.error(f"unknown parts {unknown}; choose from {list(PARTS)}")

    selection = Selection(options.rows, options.peers, not options.one_thread)
    writes = selection == Selection() and not options.no_write
    machine, started = describe_machine(), time.perf_counter()
    print(machine)
    if writes:
        replace_section("machine", machine)
    for name in options.parts or PARTS:
        torch.manual_seed(0)
        table = PARTS[name](selection)
        print(
            f"\n## {name} (done at {time.perf_counter() - started:.0f} s)\n\n{table.markdown()}", flush=True
        )
        if writes:
            replace_section(name, table.markdown())
            if table.figure is not None:
                with atomic(PAGE.parent / "pictures" / f"performance_{name}.svg") as temporary:
                    table.figure.savefig(temporary, format="svg", metadata={"Date": None})


if __name__ == "__main__":
    main()
