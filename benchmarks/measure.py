"""Measuring a call, and showing the result."""

import ctypes
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numba
import torch
from threadpoolctl import threadpool_limits


@dataclass(frozen=True)
class Stopwatch:
    """One thread is timed in CPU time, which other processes disturb least, and several in wall time."""

    threads: int = 1

    def now(self) -> float:
        return time.process_time() if self.threads == 1 else time.perf_counter()

    @contextmanager
    def limiting_threads(self) -> Iterator[None]:
        """Give torch, Numba and the BLAS this many threads."""
        before = torch.get_num_threads()
        numba.set_num_threads(min(self.threads, numba.config.NUMBA_NUM_THREADS))
        with threadpool_limits(self.threads, "blas"):
            torch.set_num_threads(self.threads)
            try:
                yield
            finally:
                torch.set_num_threads(before)

    def best(self, call: Callable[[], Any], budget: float = 0.5) -> float:
        """The shortest time of at least two calls, which take `budget` seconds after the first."""
        return self.best_of_each([call], budget)[0]

    def best_of_each(self, calls: Sequence[Callable[[], Any]], budget: float = 0.5) -> list[float]:
        """`best` for calls that are to be compared. They take turns, so that a busy spell hits them alike."""
        rounds: list[list[float]] = []
        with self.limiting_threads():
            while len(rounds) < 2 or sum(map(sum, rounds[1:])) < budget:
                rounds.append([self._once(call) for call in calls])
        return [min(times) for times in zip(*rounds, strict=True)]

    def _once(self, call: Callable[[], Any]) -> float:
        start = self.now()
        call()
        return self.now() - start


ONE_THREAD, TWO_THREADS = Stopwatch(1), Stopwatch(2)


@dataclass(frozen=True)
class Selection:
    """What the command line asked for."""

    rows: str = ""
    peers: str = ""
    two_threads: bool = True

    @property
    def stopwatches(self) -> list[Stopwatch]:
        return [ONE_THREAD, TWO_THREADS] if self.two_threads else [ONE_THREAD]

    def has_row(self, title: str) -> bool:
        return re.search(self.rows, title) is not None

    def has_peer(self, name: str) -> bool:
        return re.search(self.peers, name) is not None


def keep_freed_memory() -> None:
    """Stop glibc from handing freed memory back, for the rest of the process.

    Whether it does depends on all that was allocated before. A library with many large temporaries can then
    spend from none to most of its time on page faults, and its ratio says little.
    """
    with suppress(OSError):
        libc = ctypes.CDLL("libc.so.6")
        libc.mallopt(-3, 2**25)  # M_MMAP_THRESHOLD, at its largest
        libc.mallopt(-1, 2**31 - 1)  # M_TRIM_THRESHOLD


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


def figures(value: float) -> str:
    """Two or three significant figures, without an exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 1 else f"{value:.2f}"


def milliseconds(seconds: float) -> str:
    return f"{figures(1e3 * seconds)} ms"
