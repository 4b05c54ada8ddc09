import json
import runpy
import tarfile
from pathlib import Path

import pytest

from tests import tiny

RECIPE = Path(__file__).parents[2] / "recipes" / "arctic" / "run.py"


@pytest.mark.slow
def test_a_local_archive_becomes_a_table(recordings, tmp_path):
    with tarfile.open(tmp_path / "slt.tar.bz2", "w:bz2") as archive:
        archive.add(recordings / "wav", "cmu_us_slt_arctic/wav")
        archive.add(recordings / "txt.done.data", "cmu_us_slt_arctic/etc/txt.done.data")
    configs = {"base": tiny.config("Regression", epochs=1), "hybrid_ldm": tiny.config(epochs=1)}
    for name, config in configs.items():
        (tmp_path / f"{name}.yaml").write_text(json.dumps(config))
    arguments = [
        "--arctic",
        tmp_path / "slt.tar.bz2",
        "--out",
        tmp_path / "out",
        "--held-out",
        1,
        "--seeds",
        2,
    ]
    systems = [tmp_path / f"{name}.yaml" for name in configs]
    runpy.run_path(str(RECIPE))["main"]([str(argument) for argument in (*arguments, "--systems", *systems)])
    rows = (tmp_path / "out" / "table.md").read_text().splitlines()
    assert rows[2].startswith("| `base` | 1 |") and rows[3].startswith("| `hybrid_ldm` | 2 |")
    results = json.loads((tmp_path / "out" / "comparison" / "results.json").read_text())
    low, high = sorted(results[name]["mcd"] for name in ("hybrid_ldm", "hybrid_ldm_seed1"))
    assert f"| {(low + high) / 2:.3f} ({low:.3f} to {high:.3f}) |" in rows[3]
    assert rows[-1].startswith(f"| `base` | {(low + high) / 2 - results['base']['mcd']:+.3f}")
