"""How cost changes with the number of frames, the batch, odd sizes and threads."""

from itertools import pairwise

from matplotlib.figure import Figure

from benchmarks.jobs import EVERY_KERNEL, ODD, USUAL, Shape
from benchmarks.measure import ONE_THREAD, TWO_THREADS, Selection, Table, figures, milliseconds, peak_memory

FRAMES = (1_000, 10_000, 100_000)


def _growth(values: list[float]) -> str:
    return ", ".join(f"{later / max(earlier, 1e-9):.1f}x" for earlier, later in pairwise(values))


def frames(selection: Selection) -> Table:
    """One sequence of growing length."""
    table = Table(
        ["job", "time at 100,000 frames", "time, each 10x", "memory at 100,000", "memory, each 10x"]
    )
    table.figure = Figure(figsize=(9, 4.6), layout="constrained")
    time_axes, memory_axes = table.figure.subplots(1, 2)
    for title, build in EVERY_KERNEL.items():
        if not selection.has_row(title):
            continue
        times, peaks = [], []
        for count in FRAMES:
            call = build(Shape(batch=1, frames=count)).call
            times.append(ONE_THREAD.best(call, budget=0.15))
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


def sizes(selection: Selection) -> Table:
    """Microseconds a frame on one thread, and what a second thread gains."""
    shapes = [USUAL, ODD, Shape(batch=1)]
    table = Table(["job", *map(str, shapes), "one sequence over the batch", "gain from 2 threads"])
    for title, build in EVERY_KERNEL.items():
        if not selection.has_row(title):
            continue
        calls = [build(shape).call for shape in shapes]
        times = [ONE_THREAD.best(call, budget=0.25) for call in calls]
        costs = [seconds / (shape.batch * shape.frames) for seconds, shape in zip(times, shapes, strict=True)]
        row = [title, *(f"{figures(1e6 * cost)} µs" for cost in costs), f"{costs[2] / costs[0]:.1f}x"]
        if selection.two_threads:
            row.append(f"{times[0] / TWO_THREADS.best(calls[0], budget=0.25):.1f}x")
        table.rows.append(row)
    return table
