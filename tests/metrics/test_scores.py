import json
from dataclasses import replace

import numpy as np
import pytest

from ldmtorch.speech import (
    Features,
    UtteranceScores,
    VocoderSettings,
    mel_cepstral_distortion,
    pool_scores,
    score,
)

SETTINGS = VocoderSettings()


def random_features(frames, seed):
    rng = np.random.default_rng(seed)
    voiced = rng.random(frames) < 0.7
    return Features(
        rng.normal(size=(frames, 60)), rng.normal(5, 0.2, frames), voiced, rng.normal(size=(frames, 1))
    )


def test_the_three_formulas():
    reference = random_features(9, 0).mcep
    shifted = reference + np.eye(60)[7] + 9 * np.eye(60)[0]
    assert mel_cepstral_distortion(reference, shifted) == pytest.approx(6.1419, abs=1e-4)
    assert mel_cepstral_distortion(reference, shifted, formula="singh") == pytest.approx(4.3429, abs=1e-4)
    # Two generated frames pair with each natural one, and the sum is divided by the natural frames.
    twice = shifted.repeat(2, axis=0)
    assert mel_cepstral_distortion(reference, twice, formula="dtw") == pytest.approx(2 * 6.1419, abs=1e-3)
    with pytest.raises(ValueError, match="9 frames, got 18"):
        mel_cepstral_distortion(reference, twice)
    with pytest.raises(ValueError, match=r"generated .* \[9, 40\]"):
        mel_cepstral_distortion(reference, shifted[:, :40])


def test_scores_pool_over_frames():
    pairs = [(random_features(frames, frames), random_features(frames, frames + 1)) for frames in (20, 90)]
    scores = [score(*pair, None, None, SETTINGS, slice(3, -2)) for pair in pairs]
    pooled = pool_scores(UtteranceScores.from_dict(json.loads(json.dumps(each.to_dict()))) for each in scores)
    r, g = (
        Features(*(np.concatenate([getattr(each, name)[3:-2] for each in side]) for name in vars(side[0])))
        for side in zip(*pairs, strict=True)
    )
    both = r.voiced & g.voiced
    assert pooled == pytest.approx(
        {
            "mcd": mel_cepstral_distortion(r.mcep, g.mcep),
            "mcd_singh": mel_cepstral_distortion(r.mcep, g.mcep, formula="singh"),
            "f0_rmse": np.sqrt(((r.f0 - g.f0)[both] ** 2).mean()),
            "f0_correlation": np.corrcoef(r.f0[both], g.f0[both])[0, 1],
            "vuv_error": 100 * (r.voiced != g.voiced).mean(),
            "bap": abs(r.bap - g.bap).mean(),
            "pesq": None,
            "pesq_raw": None,
            "estoi": None,
        }
    )


def test_what_cannot_be_scored_is_none():
    natural = random_features(30, 0)
    whisper = pool_scores([score(natural, replace(natural, voiced=np.zeros(30, bool)), None, None, SETTINGS)])
    monotone = pool_scores([score(natural, replace(natural, log_f0=np.full(30, 5.1)), None, None, SETTINGS)])
    assert whisper["f0_rmse"] is whisper["f0_correlation"] is monotone["f0_correlation"] is None
    assert set(pool_scores([]).values()) == {None}


def test_unequal_lengths_are_warped():
    natural = random_features(30, 0)
    scores = score(natural, natural[np.arange(45) * 2 // 3], None, None, SETTINGS, slice(10, 20))
    assert (scores.warped, scores.frames, scores.pairs, scores.mcd) == (True, 10, 15, 0)
