"""PESQ (ITU-T P.862) on any pair of recordings: any rate, any length, silent or not."""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pesq

from ldmtorch.speech._metrics.pesq_library import RATE, Measurement, measure
from ldmtorch.speech._metrics.timing import find_delay
from ldmtorch.speech._signal.audio import resample
from ldmtorch.speech._signal.features import FRAMES_PER_SECOND

_HOP = RATE // FRAMES_PER_SECOND
# The C code has room for 50 stretches of speech and does not check. Each needs 0.4 s with its pause.
_LONGEST_PIECE = 16 * RATE
_SHORTEST_PIECE = RATE // 4
# PESQ has lost its place if it puts this share of the speech this far from where it is.
_LOST_SHARE, _LOST_SAMPLES = 0.4, RATE // 4
# A false delay cannot have flattered a MOS-LQO as low as this.
_FLOOR = 1.2


class Pesq(NamedTuple):
    """The wide-band MOS-LQO and the raw P.862 score, or else why there are none."""

    wide_band: float | None = None
    raw: float | None = None
    problem: str | None = None


def _is_lost(found: Measurement, delays: np.ndarray) -> bool:
    """Whether a score rests on a false alignment, given the true delay at each frame of the reference.

    PESQ compares the wrong sounds there, and skips what its delays jump over, so noise can outscore speech.
    """
    if found.score < _FLOOR or not found.stretches:
        return False
    starts, ends, taken = np.array(found.stretches).T
    true = delays[((starts + ends) // 2 // _HOP).clip(0, len(delays) - 1)]
    sizes = (ends - starts).clip(min=1)
    return bool(sizes[abs(taken - true) > _LOST_SAMPLES].sum() > _LOST_SHARE * sizes.sum())


def _score_piece(reference: np.ndarray, generated: np.ndarray, delays: np.ndarray) -> Pesq:
    for name, wave in (("reference", reference), ("generated audio", generated)):
        if len(wave) < _SHORTEST_PIECE:
            return Pesq(problem=f"the {name} is shorter than 0.25 s")
        if np.ptp(wave) < 1e-6:
            return Pesq(problem=f"the {name} is silent")
    try:
        wide, narrow = measure(reference, generated, "wb"), measure(reference, generated, "nb")
    except pesq.NoUtterancesError:
        return Pesq(problem="no speech was found in the reference")
    except (pesq.PesqError, ValueError) as error:  # A score of NaN surfaces as a ValueError.
        return Pesq(problem=f"PESQ could not compare them ({type(error).__name__})")
    for found in (wide, narrow):
        # The caller's waves may hold a real delay that its frames do not.
        if _is_lost(found, delays):
            delay = find_delay(reference, generated, RATE)
            if delay is None or _is_lost(found, np.array([delay])):
                return Pesq(problem="PESQ locked on to a false delay")
    # The library gives only mapped scores; this inverts the mapping of P.862.1.
    return Pesq(wide.score, (4.6607 - math.log(4 / (narrow.score - 0.999) - 1)) / 1.4945)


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
    reference, generated = resample(reference, rate, RATE), resample(generated, rate, RATE)
    cuts = _cuts(reference)
    frames = np.arange(len(reference) // _HOP + 1)
    delays = np.zeros_like(frames)
    if path is not None:
        nearest = path[np.searchsorted(path[:, 0], frames).clip(max=len(path) - 1)]
        delays = (nearest[:, 1] - nearest[:, 0]) * _HOP
    inner = [max(0, cut + int(delays[cut // _HOP])) for cut in cuts[1:-1]]
    spans = zip(pairwise(cuts), pairwise([0, *inner, len(generated)]), strict=True)
    pieces = [
        _score_piece(reference[a:b], generated[c:d], delays[a // _HOP :] + a - c) for (a, b), (c, d) in spans
    ]
    scored = [index for index, piece in enumerate(pieces) if not piece.problem]
    # Only pieces with nothing to say may be passed over; dropping speech must not raise the score.
    failed = [piece for piece in pieces if piece.problem and "reference" not in piece.problem]
    if failed or not scored:
        return (failed or pieces)[0]
    means = np.average([pieces[index][:2] for index in scored], axis=0, weights=np.diff(cuts)[scored])
    return Pesq(*means.tolist())
