"""How cost changes with the number of frames, the batch, odd sizes and threads."""

from itertools import pairwise

from benchmarks.jobs import EVERY_KERNEL, ODD, USUAL, Shape
from benchmarks.measure import ONE_THREAD, TWO_THREADS, Selection, figures, milliseconds, peak_memory
from ldmtorch._tables import Table

FRAMES = (1_000, 10_000, 100_000)


def _growth(values: list[float]) -> str:
    return ", ".join(f"{later / max(earlier, 1e-9):.1f}x" for earlier, later in pairwise(values))


def frames(selection: Selection) -> Table:
    """One sequence of growing length."""
    table = Table(
        ["job", "time at 100,000 frames", "time, each 10x", "memory at 100,000", "memory, each 10x"]
    )
    for title, build in EVERY_KERNEL.items():
        if not selection.has_row(title):
            continue
        times, peaks = [], []
        for count in FRAMES:
            call = build(Shape(batch=1, frames=count)).call
            times.append(ONE_THREAD.best(call, budget=0.15))
            peaks.append(peak_memory(call))
        memory = ["not measured", ""]
        if None not in peaks:
            megabytes = [peak / 1e6 for peak in peaks]
            memory = [f"{figures(megabytes[-1])} MB", _growth(megabytes)]
        table.rows.append([title, milliseconds(times[-1]), _growth(times), *memory])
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
