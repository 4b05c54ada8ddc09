import runpy
from pathlib import Path

from matplotlib.image import imread

RECIPE = Path(__file__).parents[2] / "recipes" / "bridle" / "figures.py"


def test_a_seed_fixes_the_figures(tmp_path):
    main = runpy.run_path(str(RECIPE))["main"]
    for name, seed in (("a", 0), ("b", 0), ("c", 1)):
        main(["--out", str(tmp_path / f"{name}.png"), "--sweeps", "20", "--seed", str(seed)])
    a, b, c = (imread(tmp_path / f"{name}.png") for name in "abc")
    assert (a == b).all() and (a != c).any()
