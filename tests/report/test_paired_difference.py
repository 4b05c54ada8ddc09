import json
import math
import shutil

import numpy as np
import pytest

from ldmtorch.errors import InputError
from ldmtorch.report import paired_difference

DECIBELS = 10 * math.sqrt(2) / math.log(10)


def with_distortions(work, name, distortions, frames):
    """A copy of a run whose utterances have these distortions."""
    path = shutil.copytree(work / "plain", work / name) / "test" / "utterances.json"
    row = next(iter(json.loads(path.read_text()).values()))
    rows = {}
    for index, (mcd, count) in enumerate(zip(distortions, frames.tolist(), strict=True)):
        sums = {"frames": count, "cepstral_distance": mcd * count / DECIBELS, "pesq": None}
        rows[f"u{index}"] = {**row, "frames": count, "scores": {**row["scores"], **sums}}
    path.write_text(json.dumps(rows))
    return work / name


def test_the_interval_is_that_of_the_paired_differences(work):
    rng = np.random.default_rng(0)
    frames, shared, gaps = rng.integers(100, 900, 60), rng.normal(6, 1, 60), rng.normal(0.1, 0.05, (2, 60))
    base = with_distortions(work, "base", shared, frames)
    seeds = [with_distortions(work, f"seed{n}", shared + gap, frames) for n, gap in enumerate(gaps)]
    difference, low, high = paired_difference(seeds, base)
    # The delta method's standard error of a ratio of sums.
    expected = np.average(gaps.mean(0), weights=frames)
    error = np.linalg.norm(frames * (gaps.mean(0) - expected)) / frames.sum()
    assert difference == pytest.approx(expected)
    assert (difference - low, high - difference) == pytest.approx((1.96 * error, 1.96 * error), rel=0.12)
    assert paired_difference([base], seeds) == pytest.approx((-difference, -high, -low))
    assert paired_difference(str(base), base) == (0, 0, 0)
    with pytest.raises(InputError, match="base: has no pesq"):
        paired_difference(base, base, "pesq")
    with pytest.raises(InputError, match="cannot be paired"):
        paired_difference(base, work / "plain")


@pytest.mark.parametrize(
    ("split", "file"), [("test", "metrics.json"), ("validation", "validation/metrics.json")]
)
def test_the_difference_is_that_of_the_stored_metrics(work, split, file):
    for metric in ("mcd", "log_likelihood", "mcd_dtw"):
        difference, low, high = paired_difference(work / "hybrid", work / "plain", metric, split)
        a, b = (json.loads((work / name / file).read_text())[metric] for name in ("hybrid", "plain"))
        assert difference == pytest.approx(a - b) and low <= difference <= high


def test_bad_arguments_are_named(work):
    with pytest.raises(InputError, match=r"metric must be one of mcd, .*got 'parameters'"):
        paired_difference(work / "hybrid", work / "plain", "parameters")
    with pytest.raises(InputError, match="split must be"):
        paired_difference(work / "hybrid", work / "plain", split="train")
    (work / "plain" / "test" / "utterances.json").write_text('{"a": {"frames": 3}}')
    with pytest.raises(InputError, match=r"utterances\.json: damaged"):
        paired_difference(work / "hybrid", work / "plain")
