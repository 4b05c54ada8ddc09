"""A model's prediction of the score that listeners would give: Distill-MOS."""

import contextlib
import io
from collections.abc import Callable

import numpy as np

from ldmtorch._extras import missing_extra
from ldmtorch.errors import InputError

PREDICTOR = "Distill-MOS"
PREDICTOR_RATE = 16_000
# It hears windows of 7.68 s that start a second apart, and holds all those of one call in memory.
_LONGEST_CALL = 12 * PREDICTOR_RATE


def load_predictor() -> Callable[[np.ndarray], float | None]:
    """A function from 16 kHz audio to a predicted score from 1 to 5, or to None if the audio is silent."""
    import torch

    try:
        from distillmos import ConvTransformerSQAModel
    except ModuleNotFoundError:
        raise missing_extra("a predicted score needs", "distillmos", "mos") from None
    except (ImportError, OSError, RuntimeError):
        raise InputError(
            f"{PREDICTOR} needs torchaudio, which does not load beside this torch ({torch.__version__}); "
            "install both from the same package index"
        ) from None
    with contextlib.redirect_stdout(io.StringIO()), torch.random.fork_rng(devices=[]):
        model = ConvTransformerSQAModel().eval()

    @torch.no_grad()
    def predict(wave: np.ndarray) -> float | None:
        wave = np.trim_zeros(wave)
        pieces = np.array_split(wave, -(-len(wave) // _LONGEST_CALL)) if len(wave) else []
        scores = [float(model(torch.tensor(piece).float()[None])) for piece in pieces if np.ptp(piece)]
        return sum(scores) / len(scores) if scores else None

    return predict
