"""Every array of the kernels for coupled channels, by the name that they read it under.

The model is a `Stacked` one: the state has m entries, of which the first n are the channels x[t]. A task is a
group of sequences, longest first, with one in each lane of a vector; or else one sequence, whose vectors then
go along the rows of its matrices. So rows are padded with zeros to whole strips of vectors.

A state is a block of rows. Row j is column j of L, and the rows after those are named here. The entries of a
row are in the order of L's rows, and `places` says where each entry of the state is in it.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ldmtorch._backend.numba.block import WIDE
from ldmtorch._backend.numba.workspace import Shapes, Workspace

STRIP = 4  # vectors that are worked on together
CHUNK = 8  # A forward pass keeps the state this often. A backward pass filters each chunk again.
MISSING = -1e300  # in place of the noise variance of a feature that is not observed

# Rows of a state, counted from m: d, the mean, the places as numbers, and the m + 1 rows of a `wish`.
SPREAD, MEAN, PLACE, WISH = range(4)
# Columns of `counts`: the last sweep of the prediction and of the update, and the frame's observations.
PREDICTION, UPDATE, OBSERVATIONS = range(3)
# Rows of a sensor's `features`. `LIVE` and `CONSTANT` hold one number each.
NOISE, INCOMING, SCALE, LIVE, CONSTANT = range(5)
# Entries of a sensor's `status`: the running sequences when it was made, and its rows.
MADE_FOR, ROWS = range(2)


class Sizes(NamedTuple):
    size: int  # n
    stacked: int  # m
    features: int  # D
    coefficients: int  # numbers in a frame's transition
    entries: int  # covariances that are read from each state
    is_reversed: bool  # whether it is for a backward pass, or prepares one


def _turns(sizes: Sizes) -> int:
    """The most that a frame takes."""
    return sizes.stacked * (2 * sizes.stacked + sizes.features) + 1


def _vectors(sizes: Sizes, lanes: int) -> Shapes:
    def padded(count: int) -> int:
        return count + -count % (STRIP * WIDE // lanes)

    n, m, features, coefficients, entries, is_reversed = sizes
    row, narrow, wide = padded(m), padded(n), padded(max(features, m))
    frames, slots = (CHUNK + 1, m + max(m, features)) if is_reversed else (2, 0)
    return {
        # The record, with an entry for each frame of a chunk after one for the state before it.
        "filtered": (frames, 2 * m + WISH + 1, row),
        "predicted": (frames, 2 * m + WISH + 1, row),
        "tape": (frames, _turns(sizes), 3),
        "scores": (frames, 2, features),  # each innovation over its variance, and 1 over that variance
        "residuals": (frames, wide),
        # Two sensors: the filter's, and that of a backward pass.
        "loadings": (2, features, n),
        "reads": (2, features, row),  # the h of each observation, in the order of L's rows
        "information": (2, n, narrow),  # C' C / r
        "weighted_reads": (n, row),  # h / r, of the second sensor
        "transposed_loading": (n, wide),  # likewise
        "noises": (2, features),
        "axes": (2, n, wide),
        "features": (2, CONSTANT + 1, wide),
        # One frame.
        "a": (1, coefficients + 2),  # and then a 1 and a 0
        "q": (m, row),
        "columns": (m + 1, row),  # and under them their variances
        "gains": (features, row),
        "rows": (3, wide),
        "basis": (3, m + 1, row),
        "values": (1, max(entries, m * m + 2 * m + 1, coefficients)),
        # A backward pass.
        "matrices": (6, slots, padded(slots + 1)),
        "hindsight": (m + 1, row),
        "curvature": (m + 1, row),  # H, and under it g
        "drift": (row,),
        "adjoint": (m + 1, row),
        "sums": (2, features + 1, narrow),
        "sensor_gradient": (n + 1, wide),
    }


def _indices(sizes: Sizes) -> Shapes:
    frames = CHUNK + 1 if sizes.is_reversed else 2
    return {
        "places": (frames, sizes.stacked),
        "slots": (frames, _turns(sizes)),
        "sweeps": (frames, 2 * sizes.stacked + sizes.features + 1, 2),
        "counts": (frames, OBSERVATIONS + 1),
        "status": (2, ROWS + 1),
        "used": (2, sizes.features),  # the entries of each of `reads` that may not be zero
        "lasts": (sizes.stacked,),  # for each row of `columns`, the last that may not be zero in it
        "limits": (2, sizes.stacked),  # those of `sweep`, for a prediction and for an update
        "has_dynamics": (1,),  # the running sequences when `a` and `q` were fetched
        "sequences": (WIDE,),  # of the task at hand
        "ends": (WIDE,),
    }


_NO_FRAMES, _NO_INDICES = np.empty((0, 0, 0)), np.empty((0, 0), np.int64)
# Arrays of numbers are `[B or 1, T or 1, size]`. One with no frames is not wanted, or is zero.
_GIVEN = {
    "size": 0,
    "stacked": 0,
    "groups": _NO_INDICES,  # [tasks, lanes]: the sequences
    "lengths": _NO_INDICES,  # the same, with -1 in a spare lane
    "y": _NO_FRAMES,
    "coefficients": _NO_FRAMES,
    "entries": _NO_INDICES,  # for each coefficient, its row and column in the transition
    "taps": _NO_INDICES,  # (row, column, index in `a`) of the transition's entries that may not be zero
    "taps_back": _NO_INDICES,  # the same of its transpose. Both go by rows, and have a tap in each.
    "bias": _NO_FRAMES,
    "state_variance": _NO_FRAMES,  # n numbers, or the n n of a covariance
    "noise_variance": _NO_FRAMES,  # `MISSING` where a feature is
    "loading": _NO_FRAMES,
    "initial_mean": _NO_FRAMES,
    "initial_covariance": _NO_FRAMES,
    # What is asked.
    "when": 0,  # as in `Request`
    "read": 0,  # the entries of the state that have their moments read
    "pairs": _NO_INDICES,  # (i, j, an earlier row with the same pair or else its own) of each covariance
    "is_complete": 0,  # whether the tape also follows sources with no variance, as gradients need
    "is_recorded": 0,  # whether the tape will be played
    "keeps_predicted": 0,
    "is_mild": 0,  # whether the covariance form could smooth these sequences
    "may_reduce": 1,
    "most_growth": 0,  # the entry of L at which its rows are put in another order, or 0 for never
    "direction": 1,  # of the pass, in time
    "interval": CHUNK,
    "begin": 0,  # the frame that the initial state stands before, for a pass in covariance form
    "most_strain": 0,
    "incoming": _NO_FRAMES,  # the `adjoint` or `hindsight` that later frames hand back
    # Results.
    "failure": _NO_INDICES,
    "terms": _NO_FRAMES,
    "means": _NO_FRAMES,
    "spreads": _NO_FRAMES,
    "kept": _NO_FRAMES,  # the state before each frame, or in factored form each `interval` frames
    "growth": _NO_FRAMES,  # the largest sum over a prediction's turns of p^2
    "kept_gains": _NO_FRAMES,  # of each observation, in the order of L's rows
    "kept_scores": _NO_FRAMES,
    # The gradients of those, and of the model.
    "of_terms": _NO_FRAMES,
    "of_means": _NO_FRAMES,
    "of_spreads": _NO_FRAMES,
    "of_y": _NO_FRAMES,
    "of_coefficients": _NO_FRAMES,
    "of_bias": _NO_FRAMES,
    "of_state_variance": _NO_FRAMES,
    "of_noise_variance": _NO_FRAMES,  # It and the next may have one frame, for the sum over all.
    "of_loading": _NO_FRAMES,  # transposed
    "of_initial": _NO_FRAMES,  # the covariance and then the mean
}

_EXAMPLE = Sizes(1, 1, 1, 1, 1, True)
WORK = Workspace("kalman", _vectors(_EXAMPLE, 1), _indices(_EXAMPLE), _GIVEN)
open_work = WORK.open


@lru_cache(maxsize=64)
def plan(sizes: Sizes, lanes: int) -> tuple[np.ndarray, int]:
    return WORK.plan(_vectors(sizes, lanes), _indices(sizes), lanes)
