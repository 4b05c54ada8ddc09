"""Measuring a call, and showing the result."""

import ctypes
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Stopwatch:
    clock: str = "wall"

    def now(self) -> float:
        return time.perf_counter() if self.clock == "wall" else time.process_time()

    def best(self, call: Callable[[], Any], budget: float = 0.5) -> float:
        """The shortest time of at least two calls, which take `budget` seconds after the first."""
        times: list[float] = []
        while len(times) < 2 or sum(times[1:]) < budget:
            start = self.now()
            call()
            times.append(self.now() - start)
        return min(times)


def peak_memory(call: Callable[[], Any]) -> float | None:
    """How many bytes the call adds to the resident set at its peak. None except on Linux with glibc."""

    def status(key: str) -> int:
        return 1024 * int(re.findall(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[0])

    try:
        ctypes.CDLL("libc.so.6").malloc_trim(0)  # Otherwise the call reuses freed pages unseen.
        Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    except OSError:
        return None
    before = status("VmRSS")
    call()
    return status("VmHWM") - before


@dataclass
class Table:
    header: list[str]
    rows: list[list[str]] = field(default_factory=list)
    figure: Any = None

    def markdown(self) -> str:
        lines = [self.header, ["---"] * len(self.header), *self.rows]
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def figures(value: float) -> str:
    """Two or three significant figures, without an exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 1 else f"{value:.2f}"


def milliseconds(seconds: float) -> str:
    return f"{figures(1e3 * seconds)} ms"
