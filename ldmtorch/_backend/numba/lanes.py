"""The tasks of kernels that treat features independently: one sequence and one vector of features each."""

import numpy as np
import torch
from torch import Tensor

from ldmtorch._backend.numba.jit import inline
from ldmtorch._backend.numba.simd import LANES


def lane_work(lengths: np.ndarray, features: int, nanoseconds_per_frame: int) -> np.ndarray:
    """The cost of each task, for `run_parallel`."""
    return np.repeat(lengths * nanoseconds_per_frame, -(-features // LANES))


def lane_sums(y: Tensor) -> Tensor:
    """Room for one float64 per task on `y` `[B, T, D]`, with one row per sequence."""
    return y.new_empty(y.shape[0], -(-y.shape[2] // LANES), dtype=torch.float64)


@inline
def lane_task(task: int, features: int) -> tuple[int, int, int]:
    """The task's sequence, its first feature and its number of features."""
    groups = (features + LANES - 1) // LANES
    first = task % groups * LANES
    return task // groups, first, LANES if first + LANES < features else features - first
