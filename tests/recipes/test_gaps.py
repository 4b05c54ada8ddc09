import runpy
from pathlib import Path

import numpy as np
import pytest

RECIPE = Path(__file__).parents[2] / "recipes" / "gaps" / "run.py"


def test_the_fade_is_the_conditional_mean_of_a_first_order_process():
    frames, values = np.arange(30), np.random.default_rng(0).normal(size=(30, 2))
    known = np.isin(frames, [3, 4, 12, 20, 21, 25])
    covariance = np.exp(-np.abs(frames[:, None] - frames) / 6)
    expected = covariance[:, known] @ np.linalg.solve(covariance[known][:, known], values[known])
    np.testing.assert_allclose(runpy.run_path(str(RECIPE))["bridge"](values, known, 6), expected, atol=1e-12)


@pytest.mark.slow
def test_conditioning_beats_a_line_across_long_gaps(tiny_run, tmp_path):
    for name in ("hybrid_ldm", "control_plain", "control_mlpg"):
        (tmp_path / name).symlink_to(tiny_run)
    runpy.run_path(str(RECIPE))["main"]([str(tmp_path), "--out", str(tmp_path)])
    spectrum, pitch = (table.splitlines()[2:] for table in (tmp_path / "table.md").read_text().split("\n\n"))
    line, _, _, hybrid = ([float(cell.split()[0]) for cell in row.split("|")[2:-1]] for row in spectrum[:4])
    assert hybrid[0] < hybrid[-1] < line[-1] and len(pitch) == 6
