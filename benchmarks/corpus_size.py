"""Time `prepare`, one epoch and one EM pass on a corpus, and on one made of many copies of it."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path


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


def stages(options: argparse.Namespace, copies: int) -> dict[str, tuple[float, float]]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        corpus = folder / "corpus"
        inputs = [
            f"--{kind}={link_copies(source, folder / kind, copies)}"
            for kind in ("audio", "features", "labels")
            if (source := getattr(options, kind))
        ]
        inputs += [f"--questions={options.questions}"] if options.questions else []
        fit = ["fit", f"--data.root={corpus}", "--trainer.max_epochs=1"]
        return {
            "prepare": measure("prepare", *inputs, f"--out={corpus}"),
            "one epoch of `hybrid_ldm_small`": measure(
                *fit, "--config=hybrid_ldm_small", "--out", folder / "a"
            ),
            "one EM pass of `arhmm`": measure(*fit, "--config=arhmm", "--out", folder / "b"),
        }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.corpus_size", description=__doc__)
    parser.add_argument("--labels", type=Path, required=True)
    parser.add_argument("--audio", type=Path)
    parser.add_argument("--features", type=Path, help="Merlin's files, to leave WORLD out of the timing")
    parser.add_argument("--questions", type=Path)
    parser.add_argument("--copies", type=int, default=10)
    options = parser.parse_args()
    one, many = stages(options, 1), stages(options, options.copies)
    print(f"| stage | 1 copy | {options.copies} copies | ratio | peak memory |\n{'| --- ' * 5}|")
    for stage, (seconds, gigabytes) in many.items():
        base = one[stage][0]
        print(f"| {stage} | {base:.0f} s | {seconds:.0f} s | {seconds / base:.1f}x | {gigabytes:.1f} GB |")


if __name__ == "__main__":
    main()
