import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
def test_the_demo_runs_from_a_built_wheel_outside_the_checkout(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True
    )
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        names = wheel.namelist()
        wheel.extractall(tmp_path / "site")
    assert "ldmtorch/py.typed" in names and any(name.endswith("licenses/LICENSE") for name in names)
    assert sum(path.stat().st_size for path in (tmp_path / "site/ldmtorch/_demo").rglob("*")) < 4e6
    # A few recordings and one epoch keep this quick. The rest is the demo as it ships.
    for kind in ("wav", "labels"):
        for path in sorted((tmp_path / "site/ldmtorch/_demo" / kind).iterdir())[13:]:
            path.unlink()
    script = (
        "import sys, ldmtorch.cli, ldmtorch.report._demo as demo; demo._EPOCHS = 1\n"
        "assert 'site' in demo._RECORDINGS.parts; sys.exit(ldmtorch.cli.main(['demo', '--out', 'out']))"
    )
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    results = json.loads((tmp_path / "out/results.json").read_text())
    assert list(results) == ["merlin_ff", "hybrid_ldm"]
    assert all(0 < metrics["mcd"] < 20 for metrics in results.values())
    assert "<audio" in (tmp_path / "out/index.html").read_text()
