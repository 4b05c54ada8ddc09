"""The moments of a state's first `read` entries, and their gradients as a quadratic in its sources u.

With B the rows of L for those entries, the mean is that of the state plus B E[u], and a covariance is an
entry of B Cov(u) B'. Only the `pairs` that were asked for are formed.
"""

from typing import Any

from ldmtorch._backend.numba.block import is_set, zero
from ldmtorch._backend.numba.jit import out_of_line, subroutine
from ldmtorch.ops._kalman.joint.memory import MEAN, SPREAD
from ldmtorch.ops._kalman.joint.rows import add_combination, add_outer, add_scaled, clear, deliver, dot, fetch
from ldmtorch.ops._kalman.joint.steps import larger
from ldmtorch.ops._kalman.model import ALL


@subroutine
def _basis(work: Any, f: int, state: Any) -> int:
    """Fill in B and B d, and clear the third matrix of `basis`. Returns how many columns are not zero."""
    out_of_line()
    basis, used = work.basis, 0
    for i in range(work.read):
        used = max(used, work.places[f, i] + 1)
    for part in range(3):
        clear(basis[part], work.read, work.stacked)
    for i in range(work.read):
        place = work.places[f, i]
        for j in range(place + 1):
            basis[0, i, j], basis[1, i, j] = (
                state[j, place],
                state[j, place] * state[work.stacked + SPREAD, j],
            )
    return used


@subroutine
def write_moments(work: Any, f: int, state: Any, t: int, low: int, high: int) -> None:
    """Deliver the moments of the lanes from `low` to `high`, with the `hindsight` if all frames are given."""
    out_of_line()
    m, values, used = work.stacked, work.values, _basis(work, f, state)
    rows, weighted = work.basis[0], work.basis[1]
    for i in range(work.read):
        values[i] = state[m + MEAN, work.places[f, i]]
        if work.when == ALL:
            values[i] = values[i] + dot(weighted[i], work.hindsight[m], used)
            if work.pairs.shape[0]:
                add_combination(work.basis[2, i], weighted[i], work.hindsight, work.places[f, i] + 1, used)
    deliver(work.means, work, values, t, low, high)
    weighted = work.basis[2] if work.when == ALL else weighted
    for index in range(work.pairs.shape[0]):
        i, j, same = work.pairs[index, 0], work.pairs[index, 1], work.pairs[index, 2]
        value = values[same] if same < index else dot(weighted[i], rows[j], work.places[f, j] + 1)
        values[index] = larger(value, zero(values)) if i == j else value
    deliver(work.spreads, work, values, t, low, high)


@subroutine
def add_gradients(out: Any, work: Any, f: int, state: Any, t: int, low: int, high: int) -> None:
    """Add those of the moments to a matrix in the covariance of u, and to the row under it in the mean."""
    out_of_line()
    values, used = work.values, _basis(work, f, state)
    rows, pulled = work.basis[0], work.basis[2]
    if work.of_means.shape[1]:
        fetch(values, work, work.of_means, t, low, high, 0.0)
        add_combination(out[work.stacked], values, rows, work.read, used)
    if work.of_spreads.shape[1]:
        fetch(values, work, work.of_spreads, t, low, high, 0.0)
        for index in range(work.pairs.shape[0]):
            if is_set(values[index]):
                i, j, half = work.pairs[index, 0], work.pairs[index, 1], 0.5 * values[index]
                add_scaled(pulled[i], half, rows[j], work.places[f, j] + 1)
                add_scaled(pulled[j], half, rows[i], work.places[f, i] + 1)
        for i in range(work.read):
            add_outer(out, rows[i], pulled[i], used, used)
