import json
import math
import shutil

import numpy as np
import pytest
from scipy import stats

from ldmtorch.errors import InputError
from ldmtorch.report import paired_difference
from ldmtorch.report._scores import difference as difference_of_draws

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
    frames, shared, gap = rng.integers(100, 900, 60), rng.normal(6, 1, 60), rng.normal(0.1, 0.05, 60)
    base, other = (
        with_distortions(work, "base", shared, frames),
        with_distortions(work, "other", shared + gap, frames),
    )
    difference, low, high = paired_difference(other, base)
    # The delta method's standard error of a ratio of sums.
    expected = np.average(gap, weights=frames)
    error = np.linalg.norm(frames * (gap - expected)) / frames.sum()
    assert difference == pytest.approx(expected)
    assert (difference - low, high - difference) == pytest.approx((1.96 * error, 1.96 * error), rel=0.12)
    assert paired_difference([base], [other]) == pytest.approx((-difference, -high, -low))
    # Seeds that agree leave the utterances' interval, and seeds that only shift give Student's.
    twin = with_distortions(work, "twin", shared + gap, frames)
    assert paired_difference([other, twin], base) == pytest.approx((difference, low, high), abs=1e-3)
    shifts = [0.3, 0.1, 0.15, -0.05]
    seeds = [with_distortions(work, f"seed{n}", shared + shift, frames) for n, shift in enumerate(shifts)]
    student = stats.ttest_ind(shifts[:2], shifts[2:]).confidence_interval()
    assert paired_difference(seeds[:2], seeds[2:])[1:] == pytest.approx(tuple(student))
    assert paired_difference(str(base), base) == (0, 0, 0)
    with pytest.raises(InputError, match="base: has no pesq"):
        paired_difference(base, base, "pesq")
    with pytest.raises(InputError, match="cannot be paired"):
        paired_difference(base, work / "plain")


@pytest.mark.parametrize("seeds", [(3, 3), (2, 2), (5, 1)], ids=str)
@pytest.mark.parametrize(("of_seeds", "of_systems"), [(0, 0), (0.01, 0), (0.1, 0), (0.01, 0.3)])
def test_systems_that_are_alike_are_called_different_one_time_in_twenty(seeds, of_seeds, of_systems):
    rng, size, trials, called = np.random.default_rng(0), 66, 1500, 0
    weights = np.vstack([np.ones(size), rng.multinomial(size, np.full(size, 1 / size), 300)]).T / size
    for _ in range(trials):
        utterances = rng.normal(5, 0.4, size)
        sides = (
            utterances
            + rng.normal(0, of_systems, size)
            + rng.normal(0, of_seeds, (n, 1))
            + rng.normal(0, 0.06, (n, size))
            for n in seeds
        )
        _, low, high = difference_of_draws(*(side @ weights for side in sides))
        called += low * high > 0
    assert 0.025 < called / trials < 0.075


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
