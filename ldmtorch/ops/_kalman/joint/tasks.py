"""What every pass does to take up a task, and a frame's dynamics."""

from typing import Any

from ldmtorch._backend.numba.block import corner
from ldmtorch._backend.numba.jit import out_of_line, subroutine
from ldmtorch.ops._kalman.joint.memory import MADE_FOR
from ldmtorch.ops._kalman.joint.rows import clear, fetch, running, strips


@subroutine
def take(work: Any, task: int) -> int:
    """Returns the number of its sequences."""
    out_of_line()
    for lane in range(work.groups.shape[1]):
        work.sequences[lane], work.ends[lane] = work.groups[task, lane], work.lengths[task, lane]
    work.status[0, MADE_FOR] = work.status[1, MADE_FOR] = work.has_dynamics[0] = -1
    work.a[0, work.coefficients.shape[2]] = 1.0
    for j in range(work.stacked):
        work.places[0, j] = work.limits[1, strips(work.a, j + 1) - 1] = j
    clear(work.residuals, work.residuals.shape[0])
    return running(work, -1)


@subroutine
def fetch_dynamics(work: Any, t: int, count: int) -> None:
    """Frame `t` of `a` and `q`, unless they hold it, and the bias in the second of `rows`."""
    out_of_line()
    is_new, work.has_dynamics[0] = work.has_dynamics[0] != count, count
    if is_new or work.coefficients.shape[1] > 1:
        fetch(work.a, work, work.coefficients, t, 0, count, work.coefficients.shape[2])
    if is_new or work.state_variance.shape[1] > 1:
        fetch(work.q, work, work.state_variance, t, 0, count, work.size)
    fetch(corner(work.rows, (1, 0)), work, work.bias, t, 0, count, work.size)
