"""PESQ (ITU-T P.862) on any pair of recordings: any rate, any length, silent or not."""

import math
import threading
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pesq

from ldmtorch.speech._signal.audio import resample
from ldmtorch.speech._signal.features import FRAMES_PER_SECOND

_RATE = 16_000
_HOP = _RATE // FRAMES_PER_SECOND
# The C code has room for 50 stretches of speech and does not check. Each needs 0.4 s with its pause.
_LONGEST_PIECE = 16 * _RATE
_SHORTEST_PIECE = _RATE // 4
# It also keeps its state in globals.
_ONE_AT_A_TIME = threading.Lock()


class Pesq(NamedTuple):
    """The wide-band MOS-LQO and the raw P.862 score, or else why there are none."""

    wide_band: float | None = None
    raw: float | None = None
    problem: str | None = None


def _score_piece(reference: np.ndarray, generated: np.ndarray) -> Pesq:
    for name, wave in (("reference", reference), ("generated audio", generated)):
        if len(wave) < _SHORTEST_PIECE:
            return Pesq(problem=f"the {name} is shorter than 0.25 s")
        if np.ptp(wave) < 1e-6:
            return Pesq(problem=f"the {name} is silent")
    try:
        with _ONE_AT_A_TIME:
            wide, narrow = (pesq.pesq(_RATE, reference, generated, mode) for mode in ("wb", "nb"))
    except pesq.NoUtterancesError:
        return Pesq(problem="no speech was found in the reference")
    except (pesq.PesqError, ValueError) as error:  # A score of NaN surfaces as a ValueError.
        return Pesq(problem=f"PESQ could not compare them ({type(error).__name__})")
    # The library gives only mapped scores; this inverts the mapping of P.862.1.
    return Pesq(float(wide), (4.6607 - math.log(4 / (narrow - 0.999) - 1)) / 1.4945)


def _cuts(reference: np.ndarray) -> list[int]:
    """Sample positions that divide a recording at its quietest moments."""
    cuts, span = [0], 20 * _HOP
    while len(reference) - cuts[-1] > _LONGEST_PIECE:
        start = cuts[-1] + _LONGEST_PIECE * 3 // 8
        energy = (reference[start : start + _LONGEST_PIECE // 2].reshape(-1, span) ** 2).sum(axis=1)
        cuts.append(start + int(energy.argmin()) * span + span // 2)
    return [*cuts, len(reference)]


def pesq_scores(reference: np.ndarray, generated: np.ndarray, rate: int, path: np.ndarray | None) -> Pesq:
    """Score a pair. Long ones are scored in pieces, and the scores averaged by length.

    Args:
        path: [L, 2] pairs of frames that say where to cut `generated`; None if the two run in step.
    """
    reference, generated = resample(reference, rate, _RATE), resample(generated, rate, _RATE)
    cuts = _cuts(reference)
    inner = np.array(cuts[1:-1], np.int64)
    if path is not None:
        inner = path[np.searchsorted(path[:, 0], inner // _HOP).clip(max=len(path) - 1), 1] * _HOP
    spans = zip(pairwise(cuts), pairwise([0, *inner.tolist(), len(generated)]), strict=True)
    pieces = [_score_piece(reference[a:b], generated[c:d]) for (a, b), (c, d) in spans]
    scored = [index for index, piece in enumerate(pieces) if not piece.problem]
    # Only pieces with nothing to say may be passed over; dropping speech must not raise the score.
    failed = [piece for piece in pieces if piece.problem and "reference" not in piece.problem]
    if failed or not scored:
        return (failed or pieces)[0]
    means = np.average([pieces[index][:2] for index in scored], axis=0, weights=np.diff(cuts)[scored])
    return Pesq(*means.tolist())
