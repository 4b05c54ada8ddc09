"""Where the time goes in one frame of the Kalman filter with a loading matrix."""

import numba
import numpy as np
import torch

from benchmarks import jobs
from benchmarks.measure import Stopwatch, Table, figures
from ldmtorch.ops._block import as_block
from ldmtorch.ops._matrix import aligned_zeros, invert, multiply, padded

REPEATS = 10_000


@numba.njit
def _repeat(matrices: np.ndarray, inverting: bool) -> None:
    out, a, b, identity = (
        as_block(matrices)[0],
        as_block(matrices)[1],
        as_block(matrices)[2],
        as_block(matrices)[3],
    )
    for _ in range(REPEATS):
        if inverting:
            invert(a, identity, out[0], out[1])
        else:
            multiply(out, a, b)


def filter_step(stopwatch: Stopwatch) -> Table:
    shape, threads = jobs.Shape(), torch.get_num_threads()
    size, width = shape.channels, padded(shape.channels)
    matrices = aligned_zeros(4, size, width)
    matrices[1:] = np.eye(size, width)
    matrices[1:3, :, :size] += np.random.default_rng(0).uniform(0, 0.1, (2, size, size))
    product = stopwatch.best(lambda: _repeat(matrices, False), budget=0.2) / REPEATS
    inverse = stopwatch.best(lambda: _repeat(matrices, True), budget=0.2) / REPEATS

    table = Table(["one frame, one thread", "total", "n x n products", "the n x n inverse", "the rest"])
    torch.set_num_threads(1)
    # The gradient runs the filter twice. Its backward pass has five products, and a D x n one worth four.
    for title, task, order, products, inverses in [
        ("likelihood, first order", "likelihood", 1, 2, 1),
        ("likelihood, damped", "likelihood", 2, 5, 1),
        ("with gradients, first order", "gradient", 1, 13, 2),
    ]:
        total = stopwatch.best(jobs.ldm(shape, task=task, order=order).call) / (shape.batch * shape.frames)
        parts = [products * product, inverses * inverse]
        shares = [f"{part / total:.0%}" for part in (*parts, total - sum(parts))]
        table.rows.append([title, f"{figures(1e6 * total)} µs", *shares])
    torch.set_num_threads(threads)
    return table
