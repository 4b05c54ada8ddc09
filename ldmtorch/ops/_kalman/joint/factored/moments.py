"""The moments of a state's first `read` entries, and their gradients as a quadratic in its sources u.

With B the rows of L for those entries, the mean is that of the state plus B E[u], and a covariance is an
entry of B Cov(u) B'. Only the `pairs` that were asked for are formed.
"""

from typing import Any

from ldmtorch._backend.numba.block import is_set, zero
from ldmtorch._backend.numba.jit import out_of_line, subroutine
from ldmtorch.ops._kalman.joint.memory import MEAN, SPREAD
from ldmtorch.ops._kalman.joint.rows import (
    FRESH,
    TRANSPOSED,
    add_combination,
    add_product,
    add_scaled,
    clear,
    deliver,
    dot,
    fetch,
    larger,
    transpose,
)
from ldmtorch.ops._kalman.model import ALL

OWN, WISHED, SMOOTHED = range(3)


@subroutine
def _basis(work: Any, f: int, state: Any) -> int:
    """Fill in B and B d, and clear the third matrix of `basis`. Returns how many columns are not zero."""
    out_of_line()
    basis, used = work.basis, 0
    for i in range(work.read):
        used = max(used, work.places[f, i] + 1)
    for part in range(3):
        clear(basis[part], work.read)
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
    m, values, used = work.stacked, work.values[0], _basis(work, f, state)
    rows, weighted = work.basis[0], work.basis[1]
    for i in range(work.read):
        values[i] = state[m + MEAN, work.places[f, i]]
        if work.when == ALL:
            values[i] = values[i] + dot(weighted[i], work.hindsight[m], used)
            if work.pairs.shape[0]:
                add_combination(work.basis[2, i], weighted[i], work.hindsight, work.places[f, i] + 1, used)
    deliver(work.means, work, work.values, t, low, high, work.read)
    weighted = work.basis[2] if work.when == ALL else weighted
    for index in range(work.pairs.shape[0]):
        i, j, same = work.pairs[index, 0], work.pairs[index, 1], work.pairs[index, 2]
        value = values[same] if same < index else dot(weighted[i], rows[j], work.places[f, j] + 1)
        values[index] = larger(value, zero(values)) if i == j else value
    deliver(work.spreads, work, work.values, t, low, high, work.pairs.shape[0])


@subroutine
def add_gradients(out: Any, work: Any, f: int, state: Any, t: int, low: int, high: int, form: int) -> None:
    """Add those of the moments to a matrix over u, and to the vector under it.

    They go through B to the adjoint of `OWN` moments, through B d to a `WISHED` one, and through B R' to the
    adjoint of `SMOOTHED` ones. A covariance of u moves the smoothed mean as well, by R g.
    """
    out_of_line()
    m, values, used, vector = work.stacked, work.values[0], _basis(work, f, state), work.rows[0]
    rows, pulled = work.basis[0 if form == OWN else 1], work.basis[2]
    if form == SMOOTHED:
        transpose(work.columns, work.hindsight, used, m)
        add_product(rows, zero(out) + 1.0, work.basis[0], work.columns, work.read, used, m, FRESH)
        used = m
    if work.of_means.shape[1]:
        fetch(work.values, work, work.of_means, t, low, high, work.read)
        clear(work.rows, 1)
        add_combination(vector, values, rows, work.read, used)
        for i in range(m):
            out[m, i] = out[m, i] + vector[i]
            for j in range(m if form == SMOOTHED else 0):
                out[i, j] = out[i, j] + 0.5 * (
                    vector[i] * work.hindsight[m, j] + vector[j] * work.hindsight[m, i]
                )
    if work.of_spreads.shape[1]:
        fetch(work.values, work, work.of_spreads, t, low, high, work.pairs.shape[0])
        for index in range(work.pairs.shape[0]):
            if is_set(values[index]):
                i, j, half = work.pairs[index, 0], work.pairs[index, 1], 0.5 * values[index]
                add_scaled(pulled[i], half, rows[j], used)
                add_scaled(pulled[j], half, rows[i], used)
        add_product(out, zero(out) + 1.0, rows, pulled, used, work.read, used, TRANSPOSED)
