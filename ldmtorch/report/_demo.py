"""`ldmtorch demo`: from bundled recordings to a comparison page."""

from pathlib import Path
from typing import Any

from ldmtorch._files import StrPath
from ldmtorch.report._compare import compare
from ldmtorch.training import fit, test
from ldmtorch.voice import prepare

_RECORDINGS = Path(__file__).parents[1] / "_demo"
_SYSTEMS = ("merlin_ff", "hybrid_ldm")
_EPOCHS = 6


def demo(out: StrPath = "demo") -> dict[str, dict[str, Any]]:
    """Train a Merlin-style baseline and a hybrid on a small synthetic corpus, and compare them.

    Writes `out/index.html` and `out/results.json`, with the corpus in `out/corpus` and a run for each system
    in `out/runs`. The page plays each system enhanced and as its plain mean.
    A rerun carries on where it stopped. Returns each system's metrics.
    """
    root = Path(out)
    corpus = prepare(
        audio=_RECORDINGS / "wav", labels=_RECORDINGS / "labels", out=root / "corpus", validation=4, test=6
    )
    runs = [root / "runs" / name for name in _SYSTEMS]
    for run in runs:
        fit(run.name, corpus.root, run, overrides={"trainer.max_epochs": _EPOCHS}, resume=True)
        test(run)
    return compare(runs, root)
