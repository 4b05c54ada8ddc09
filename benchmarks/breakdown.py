"""Where the time goes in one frame of the Kalman filter with a loading matrix."""

from functools import partial
from typing import Any

import numba
import numpy as np
import torch

from benchmarks import jobs
from benchmarks.measure import Stopwatch, Table, figures
from ldmtorch._backend.numba.block import SEQUENCES, as_block, as_lanes
from ldmtorch.ops._kalman.joint import sensor as joint_sensor
from ldmtorch.ops._kalman.joint import steps as joint_steps
from ldmtorch.ops._kalman.joint.matrix import new_lanes

REPEATS = 2_000
STEPS = ["D features to n", "update", "undoing the update", "smoothed covariance"]


@numba.njit
def _repeat(step: int, states: np.ndarray, memory: Any, y: np.ndarray, sequences: np.ndarray) -> None:
    s, sensor = as_lanes(states), joint_sensor.unpack(memory)
    for _ in range(REPEATS):
        if step == 0:
            joint_sensor.collapse(s[3, 0], sensor, as_block(y), sequences, SEQUENCES, 0)
        elif step == 1:
            joint_steps.update(s[0], sensor[3], s[3, 0], s[3, 1])
        elif step == 2:
            joint_steps.undo_update(s[1], s[0], sensor[3], s[3, 1])
        else:
            joint_steps.smooth(s[2], s[0], s[1], sensor[3].shape[0], s[3])


def filter_step(stopwatch: Stopwatch) -> Table:
    shape, threads = jobs.Shape(), torch.get_num_threads()
    table = Table(["one frame, one thread", "total", *STEPS, "the rest"])
    sensor, y = joint_sensor.allocate(shape.features, shape.channels), np.zeros((1, 1, shape.features))
    torch.set_num_threads(1)
    # How often a frame takes each step. The gradient filters twice.
    for title, task, order, counts in [
        ("likelihood, first order", "likelihood", 1, (1, 1, 0, 0)),
        ("likelihood, damped", "likelihood", 2, (1, 1, 0, 0)),
        ("with gradients, first order", "gradient", 1, (2, 2, 1, 1)),
    ]:
        stacked = order * shape.channels
        states = new_lanes(4, joint_steps.entry_rows(shape.channels, stacked), stacked)
        steps = [
            partial(_repeat, step, states, sensor, y, np.arange(SEQUENCES)) for step in range(len(STEPS))
        ]
        parts = [
            count * stopwatch.best(step, 0.1) / (REPEATS * SEQUENCES)
            for count, step in zip(counts, steps, strict=True)
        ]
        total = stopwatch.best(jobs.ldm(shape, task=task, order=order).call) / (shape.batch * shape.frames)
        shares = [f"{part / total:.0%}" if part else "" for part in (*parts, total - sum(parts))]
        table.rows.append([title, f"{figures(1e6 * total)} µs", *shares])
    torch.set_num_threads(threads)
    return table
