"""Measure speed and memory, and rewrite the tables and the plot of docs/performance.md."""

import argparse
import os
import platform
import re
import time
from pathlib import Path

import numba
import torch

from benchmarks import breakdown, peers, scaling, startup, training_step
from benchmarks.measure import Stopwatch
from ldmtorch._files import atomic

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
PARTS = {
    "peers": peers.compare,
    "breakdown": breakdown.filter_step,
    "plain": peers.compare_plain_torch,
    "step": training_step.share,
    "sizes": scaling.sizes,
    "scaling": scaling.frames,
    "startup": startup.first_use,
}


def describe_run(stopwatch: Stopwatch, load: float | None) -> str:
    cpu_info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpu_info.read_text()) if cpu_info.exists() else None
    facts = [
        f"{named[1] if named else platform.machine()} with {torch.backends.cpu.get_cpu_capability()}",
        f"{torch.get_num_threads()} of {os.cpu_count()} cores",
        f"{stopwatch.clock} time",
        *([] if load is None else [f"load average {load:.1f} at the start"]),
        f"torch {torch.__version__}",
        f"numba {numba.__version__}",
    ]
    return f"*{', '.join(facts)}.*"


def replace_section(name: str, text: str) -> None:
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, _, rest = PAGE.read_text().partition(opening)
    _, found, after = rest.partition(closing)
    if not found:
        raise SystemExit(f"{PAGE}: the markers {opening} and {closing} are missing")
    with atomic(PAGE) as temporary:
        temporary.write_text(f"{before}{opening}\n{text}\n{closing}{after}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parser.add_argument("--threads", type=int, default=2, help="for torch and the kernels (default: 2)")
    parser.add_argument(
        "--clock", choices=["wall", "CPU"], default="wall", help="CPU suits --threads 1 on a busy machine"
    )
    parser.add_argument("--no-write", action="store_true", help="only print")
    options = parser.parse_args()
    if unknown := sorted(set(options.parts) - set(PARTS)):
        parser.error(f"unknown parts {unknown}; choose from {list(PARTS)}")

    torch.set_num_threads(options.threads)
    stopwatch, started = Stopwatch(options.clock), time.perf_counter()
    load = os.getloadavg()[0] if hasattr(os, "getloadavg") else None
    for name in options.parts or PARTS:
        torch.manual_seed(0)
        result = PARTS[name](stopwatch)
        text = f"{result.markdown()}\n\n{describe_run(stopwatch, load)}"
        print(f"\n## {name} (done at {time.perf_counter() - started:.0f} s)\n\n{text}", flush=True)
        if not options.no_write:
            replace_section(name, text)
            if result.figure is not None:
                with atomic(PAGE.with_name(f"performance_{name}.svg")) as temporary:
                    result.figure.savefig(temporary, format="svg", metadata={"Date": None})


if __name__ == "__main__":
    main()
