"""Train and compare systems on a CMU ARCTIC speaker. Run it again to carry on after an interruption."""

import argparse
import hashlib
import json
import shutil
import sys
from pathlib import Path

from ldmtorch import report, training, voice
from ldmtorch.errors import InputError

SYSTEMS = [
    "merlin_ff",
    "merlin_lstm",
    "hybrid_ldm",
    "hybrid_ldm_small",
    "control_plain",
    "control_mlpg",
    "hmm",
    "arhmm",
    "ldm",
]
SPEAKERS = "aew ahw aup awb axb bdl clb eey fem gka jmk ksp ljm lnh rms rxr slp slt"
REPEATED = ["hybrid_ldm", "control_plain", "control_mlpg"]


def fetch(source: Path | None, speaker: str, downloads: Path) -> Path:
    """The folder that holds `wav/`: `source` itself, or what an archive or the download unpacks to."""
    if source is not None and source.is_dir():
        return source
    from torchaudio.datasets import CMUARCTIC

    folder, done = downloads / "ARCTIC" / f"cmu_us_{speaker}_arctic", downloads / f"{speaker}.unpacked"
    origin = "download" if source is None else hashlib.sha256(source.read_bytes()).hexdigest()
    if not done.exists() or done.read_text() != origin:
        done.unlink(missing_ok=True)
        shutil.rmtree(folder, ignore_errors=True)  # torchaudio would take a half-unpacked folder for whole
        folder.parent.mkdir(parents=True, exist_ok=True)
        if source is not None:
            shutil.copyfile(source, folder.with_suffix(".tar.bz2"))
        CMUARCTIC(downloads, url=speaker, download=True)
        done.write_text(origin)
    return folder


def table(runs: dict[str, list[Path]], results: dict[str, dict]) -> str:
    """The headline table in Markdown. A system with several seeds gives their mean."""
    columns = {"mcd": 3, "pesq": 2, "f0_rmse": 1, "vuv_error": 2, "log_likelihood": 1, "parameters": 0}
    first = next(iter(runs))
    rows = [["system", "seeds", *columns, f"mcd - {first}'s [95% interval]"], ["---"] * (len(columns) + 3)]
    for name, seeds in runs.items():
        cells = []
        for key, digits in columns.items():
            values = [results[run.name][key] for run in seeds]
            cells.append("" if None in values else f"{sum(values) / len(values):,.{digits}f}")
        difference = "{:+.3f} [{:+.3f}, {:+.3f}]".format(*report.paired_difference(seeds, runs[first]))
        rows.append([name, str(len(seeds)), *cells, "" if name == first else difference])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/arctic"))
    parser.add_argument("--arctic", type=Path, help="a local folder or .tar.bz2 archive (default: download)")
    parser.add_argument("--speaker", default="slt", choices=SPEAKERS.split())
    parser.add_argument(
        "--labels", type=Path, help="aligned labels (default: align the prompts; needs Festival)"
    )
    parser.add_argument("--questions", type=Path, help="a .hed file (default: derive from the labels)")
    parser.add_argument("--held-out", type=int, default=66, help="utterances for validation, and for testing")
    parser.add_argument("--systems", nargs="+", default=SYSTEMS, help="config names or files")
    parser.add_argument("--seeds", type=int, default=3, help="for the hybrid and its controls")
    parser.add_argument("--overrides", type=json.loads, default={}, help="JSON settings for every system")
    args = parser.parse_args(argv)

    source = fetch(args.arctic, args.speaker, args.out / "downloads")
    prompts = source / "etc" / "txt.done.data" if (source / "etc").is_dir() else source / "txt.done.data"
    corpus = voice.prepare(
        audio=source / "wav",
        labels=args.labels,
        text=None if args.labels else prompts,
        questions=args.questions,
        validation=args.held_out,
        test=args.held_out,
        out=args.out / "corpus",
    )
    runs: dict[str, list[Path]] = {}
    for config in args.systems:
        name = Path(config).stem
        for seed in range(args.seeds if name in REPEATED else 1):
            run = args.out / "runs" / (f"{name}_seed{seed}" if seed else name)
            overrides = {"seed_everything": seed, **args.overrides}
            training.fit(config, corpus.root, run, overrides=overrides, resume=True)
            runs.setdefault(name, []).append(run)
    results = report.compare([run for seeds in runs.values() for run in seeds], args.out / "comparison")
    text = table(runs, results)
    (args.out / "table.md").write_text(text, encoding="utf-8")
    print(text)


if __name__ == "__main__":
    try:
        main()
    except (InputError, OSError) as error:
        sys.exit(str(error))
