"""One stage of the search for sub-phone boundaries under a switching LDM (Singh 2017, 3.3).

    after[t] = max over u of  before[u] + log p(y[u:t] | state) + prior(t - u)

Each entry u is a hypothesis with its own Kalman mean, and the gains are shared. Hypotheses that have been in
the state for `depth` frames agree on their recent path, and only the best of them goes on. With a depth of
the phone's length the search is exhaustive.

Layout: phones are grouped by state as in `smoother`. Scores for a phone of L frames take L + 1
entries from `slots[phone]`. `priors` holds for each phone the mean, precision and constant of a parabola.
"""

import numpy as np

from ldmtorch._backend.numba.jit import kernel, subroutine
from ldmtorch.ops._kalman.segments.filter import (
    SegmentModel,
    collapse,
    coupled_step,
    independent_step,
    of_state,
)
from ldmtorch.ops._kalman.segments.smoother import Segments
from ldmtorch.ops._kalman.segments.tables import coupled_gains, independent_tables


@subroutine
def _prior(parabola: np.ndarray, duration: float) -> float:
    return parabola[2] - 0.5 * parabola[1] * (duration - parabola[0]) ** 2


@kernel
def extend(
    low: int,
    high: int,
    models: SegmentModel,
    phones: Segments,
    y: np.ndarray,
    slots: np.ndarray,
    depths: np.ndarray,
    priors: np.ndarray,
    may_be_empty: np.ndarray,
    is_last: bool,
    before: np.ndarray,
    after: np.ndarray,
    entered: np.ndarray,
) -> None:
    present, first, starts, lengths = phones
    n, is_coupled = models.bias.shape[1], models.sensor.size > 0
    frame, work = np.empty(y.shape[1] + 1), np.empty((2, n + y.shape[1]))
    for k in range(low, high):
        model, L = of_state(models, present[k]), lengths[first[k]]
        tables = coupled_gains(model, L) if is_coupled else independent_tables(model, L)
        gains, constants = tables.gains, tables.constants
        means, scores, alive = np.empty((L, 2 * n)), np.empty(L), np.empty(L, np.int64)
        for phone in range(first[k], first[k + 1]):
            slot, length, parabola, count = slots[phone], lengths[phone], priors[phone], 0
            if may_be_empty[phone]:
                for t in range(length + 1):
                    after[slot + t], entered[slot + t] = before[slot + t] + _prior(parabola, 0.0), t
            for t in range(length):
                if before[slot + t] > -np.inf:
                    alive[count], scores[t] = t, before[slot + t]
                    count += 1
                if is_coupled:
                    collapse(model, y[starts[phone] + t], frame, work[1])
                for h in range(count):
                    u = alive[h]
                    if is_coupled:
                        square = coupled_step(model, gains[t - u], t - u, frame, means[u], work)
                    else:
                        square = independent_step(
                            model, gains[t - u], t - u, y[starts[phone] + t], means[u], work
                        )
                    scores[u] += constants[t - u] - 0.5 * square
                    total = scores[u] + _prior(parabola, float(t + 1 - u))
                    if total > after[slot + t + 1]:
                        after[slot + t + 1], entered[slot + t + 1] = total, u
                if count > 1 and t + 1 - alive[1] >= depths[phone]:
                    lead = 0.0
                    for h in range(2):  # each is judged with the best duration that it can still have
                        duration = (
                            float(length - alive[h]) if is_last else max(t + 1.0 - alive[h], parabola[0])
                        )
                        lead = scores[alive[h]] + _prior(parabola, duration) - lead
                    count -= 1
                    for h in range(0 if lead > 0 else 1, count):
                        alive[h] = alive[h + 1]
