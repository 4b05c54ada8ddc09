"""How cost changes with the number of frames, the batch, odd sizes and threads."""

from itertools import pairwise

import torch
from matplotlib.figure import Figure

from benchmarks.jobs import EVERY_KERNEL, Shape
from benchmarks.measure import Stopwatch, Table, figures, milliseconds, peak_memory

FRAMES = (1_000, 10_000, 100_000)


def _growth(values: list[float]) -> str:
    return ", ".join(f"{later / max(earlier, 1e-9):.1f}x" for earlier, later in pairwise(values))


def frames(stopwatch: Stopwatch) -> Table:
    """One sequence of growing length."""
    table = Table(
        ["job", "time at 100,000 frames", "time, each 10x", "memory at 100,000", "memory, each 10x"]
    )
    table.figure = Figure(figsize=(9, 4.6), layout="constrained")
    time_axes, memory_axes = table.figure.subplots(1, 2)
    for title, build in EVERY_KERNEL.items():
        times, peaks = [], []
        for count in FRAMES:
            call = build(Shape(batch=1, frames=count)).call
            times.append(stopwatch.best(call, budget=0.15))
            peaks.append(peak_memory(call))
        time_axes.loglog(FRAMES, [1e3 * seconds for seconds in times], marker="o", label=title)
        memory = ["not measured", ""]
        if None not in peaks:
            megabytes = [peak / 1e6 for peak in peaks]
            memory_axes.loglog(FRAMES, megabytes, marker="o")
            memory = [f"{figures(megabytes[-1])} MB", _growth(megabytes)]
        table.rows.append([title, milliseconds(times[-1]), _growth(times), *memory])
    for axes, label in ((time_axes, "time (ms)"), (memory_axes, "peak memory (MB)")):
        axes.set(xlabel="frames", ylabel=label)
        axes.grid(alpha=0.3)
    table.figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize="small")
    return table


def sizes(stopwatch: Stopwatch) -> Table:
    """Microseconds a frame on one thread, and what a second thread gains in wall time."""
    shapes = {
        "16 sequences": Shape(),
        "1 sequence": Shape(batch=1),
        "n=7, D=61": Shape(channels=7, features=61),
    }
    table, threads = Table(["job", *shapes, "2 threads"]), torch.get_num_threads()
    for title, build in EVERY_KERNEL.items():
        torch.set_num_threads(1)
        calls = {shape: build(shape).call for shape in shapes.values()}
        costs = [
            stopwatch.best(call, budget=0.25) / (shape.batch * shape.frames) for shape, call in calls.items()
        ]
        gain = "not measured"
        if threads > 1 and stopwatch.clock == "wall":
            torch.set_num_threads(2)
            together = stopwatch.best(calls[Shape()], budget=0.25) / (Shape.batch * Shape.frames)
            gain = f"{costs[0] / together:.2f}x"
        table.rows.append([title, *(f"{figures(1e6 * cost)} µs" for cost in costs), gain])
    torch.set_num_threads(threads)
    return table
