"""Time `prepare`, one epoch and EM on a corpus, and on one made of many copies of it."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from ldmtorch._tables import Table
from ldmtorch.speech import Corpus, write_merlin_features

HELD_OUT = 10  # for each copy, so that every split grows alike


def fits(copies: int) -> dict[str, list[str]]:
    # Copies multiply every split's gain and frames, which would otherwise give most recorded phones a leaf.
    factors = {"spectrum.": 0.3, "pitch.": 3.0, "aperiodicity.": 1.0, "duration_": 1.0}
    trees = [f"--model.{stream}mdl_factor={factor * copies}" for stream, factor in factors.items()]
    trees.append(f"--model.spectrum.min_occupancy={10 * copies}")
    return {
        "one epoch of `hybrid_ldm_small`": ["--config=hybrid_ldm_small", "--trainer.max_epochs=1"],
        "one EM pass of `arhmm`": ["--config=arhmm", "--model.iterations=[1]"],
        "`arhmm`: an EM pass, a clustering, a pass": ["--config=arhmm", "--model.iterations=[1, 1]", *trees],
    }


def measure(*arguments: object) -> tuple[float, float]:
    """CPU seconds and peak gigabytes of one `ldmtorch` command."""
    process = subprocess.Popen([sys.executable, "-m", "ldmtorch", *map(str, arguments)], stdout=sys.stderr)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"ldmtorch {arguments[0]} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)


def link_copies(source: Path, folder: Path, copies: int) -> Path:
    folder.mkdir()
    for path in source.iterdir():
        for copy in range(copies):
            (folder / f"{copy:02}_{path.name}").symlink_to(path.resolve())
    return folder


def stages(sources: dict[str, Path], questions: Path | None, copies: int) -> dict[str, tuple[float, float]]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        inputs = [f"--{kind}={link_copies(path, folder / kind, copies)}" for kind, path in sources.items()]
        inputs += [f"--{split}={HELD_OUT * copies}" for split in ("validation", "test")]
        inputs += [f"--questions={questions}"] if questions else []
        costs = {"`prepare`": measure("prepare", *inputs, f"--out={folder / 'corpus'}")}
        for title, settings in fits(copies).items():
            places = f"--data.root={folder / 'corpus'}", f"--out={folder / 'run'}", "--overwrite"
            costs[title] = measure("fit", *settings, *places)
        return costs


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.corpus_size", description=__doc__)
    parser.add_argument("--audio", type=Path, required=True)
    parser.add_argument("--labels", type=Path, required=True)
    parser.add_argument("--questions", type=Path)
    parser.add_argument(
        "--features", help="a corpus prepared from the audio, to leave WORLD out of the timing"
    )
    parser.add_argument("--copies", type=int, default=10)
    options = parser.parse_args()
    sources = {"audio": options.audio, "labels": options.labels}
    with tempfile.TemporaryDirectory() as features:
        if options.features:
            corpus, sources["features"] = Corpus(options.features), Path(features)
            for name in corpus:
                write_merlin_features(Path(features, name), corpus[name].features)
        one, many = (stages(sources, options.questions, copies) for copies in (1, options.copies))
    table = Table(["stage", "1 copy", f"{options.copies} copies", "ratio", "peak memory"])
    for stage, (seconds, gigabytes) in many.items():
        base = one[stage][0]
        times = f"{base:.0f} s", f"{seconds:.0f} s", f"{seconds / base:.1f}x"
        table.rows.append([stage, *times, f"{gigabytes:.1f} GB"])
    print(table.markdown())


if __name__ == "__main__":
    main()
