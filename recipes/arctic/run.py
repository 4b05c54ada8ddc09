"""Train and compare systems on a CMU ARCTIC speaker. Run it again to carry on after an interruption."""

import argparse
import hashlib
import json
import shutil
import sys
from pathlib import Path

import numpy as np

from ldmtorch import report, speech, training, voice
from ldmtorch._config_files import shipped_configs
from ldmtorch._tables import Cell, Code, Table, write_tables
from ldmtorch.errors import InputError

SYSTEMS = [
    "merlin_ff",
    "merlin_lstm",
    "hybrid_ldm",
    "control_mlpg",
    "control_plain",
    "hybrid_ldm_uncorrelated",
    "hybrid_ldm_small",
    "hybrid_ldm_compact",
    "compact_mlpg",
    "compact_linear",
    "hmm",
    "arhmm",
    "ldm",
]
SPEAKERS = "aew ahw aup awb axb bdl clb eey fem gka jmk ksp ljm lnh rms rxr slp slt"
REPEATED = ["hybrid_ldm", "control_plain", "control_mlpg"]
# Systems that are a shipped config with one setting changed.
VARIANTS = {
    "hybrid_ldm_uncorrelated": ("hybrid_ldm", {"model.init_args.correlated": False}),
    "compact_mlpg": (
        "hybrid_ldm_compact",
        {"model.init_args.layer": {"class_path": "ldmtorch.nn.Regression"}},
    ),
    "compact_linear": (
        "hybrid_ldm_compact",
        {
            "model.init_args.layer": {
                "class_path": "ldmtorch.nn.Regression",
                "init_args": {"deltas": False, "ramp": True},
            }
        },
    ),
}
# Each column by its key in metrics.json: its heading, its format, and the unit that it counts in.
COLUMNS = {
    "parameters": ("parameters (M)", ".2f", 1e6),
    "multiply_adds": ("multiply-adds a second (M)", ".1f", 1e6),
    "mcd": ("MCD (dB)", ".3f", 1),
    "pesq": ("PESQ", ".2f", 1),
    "f0_rmse": ("F0 RMSE (Hz)", ".1f", 1),
    "vuv_error": ("voicing error (%)", ".2f", 1),
    "log_likelihood": ("log likelihood (nats a frame)", ".1f", 1),
    "mcd_dtw": ("DTW MCD, predicted durations (dB)", ".2f", 1),
}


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


def scores_table(runs: dict[str, list[Path]], results: dict[str, dict]) -> Table:
    """A row for each system. Several seeds give their mean, and their range where they differ."""
    table = Table(["system", "seeds", *(heading for heading, _, _ in COLUMNS.values())])
    for name, seeds in runs.items():
        table.rows.append(row := [Code(name), len(seeds)])
        for key, (_, spec, unit) in COLUMNS.items():
            values = np.array([results[run.name].get(key) for run in seeds], float) / unit
            ends = (values.min(), values.max()) if np.ptp(values) else ()
            row.append(Cell(values.mean(), spec, *ends))
    return table


def differences_table(runs: dict[str, list[Path]], results: dict[str, dict]) -> Table:
    """`hybrid_ldm`, or else the first system, minus each other one, with 95% paired intervals."""
    base = "hybrid_ldm" if "hybrid_ldm" in runs else next(iter(runs))
    keys = ("mcd", "f0_rmse", "vuv_error", "log_likelihood")
    table = Table([f"{base} minus", *(COLUMNS[key][0] for key in keys)])
    for name in (name for name in runs if name != base):
        table.rows.append(row := [Code(name)])
        for key in keys:
            if any(results[run.name][key] is None for run in (*runs[base], *runs[name])):
                row.append(None)
                continue
            value, low, high = report.paired_difference(runs[base], runs[name], key)
            row.append(Cell(value, f"+{COLUMNS[key][1]}", low, high))
    return table


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("runs/arctic"))
    parser.add_argument("--arctic", type=Path, help="a local folder or .tar.bz2 archive (default: download)")
    parser.add_argument("--speaker", default="slt", choices=SPEAKERS.split())
    parser.add_argument(
        "--labels", type=Path, help="aligned labels (default: align the prompts; needs Festival)"
    )
    parser.add_argument("--prompts", type=Path, help="the transcripts (default: the corpus's txt.done.data)")
    parser.add_argument("--questions", type=Path, help="a .hed file (default: derive from the labels)")
    parser.add_argument("--held-out", type=int, default=66, help="utterances for validation, and for testing")
    parser.add_argument("--systems", nargs="+", default=SYSTEMS, help="config names or files, or `all`")
    parser.add_argument("--seeds", type=int, default=3, help="for the hybrid and its controls")
    parser.add_argument("--overrides", type=json.loads, default={}, help="JSON settings for every system")
    args = parser.parse_args(argv)

    source = fetch(args.arctic, args.speaker, args.out / "downloads")
    prompts = source / "etc" / "txt.done.data" if (source / "etc").is_dir() else source / "txt.done.data"
    # Some speakers did not record every prompt.
    args.out.mkdir(parents=True, exist_ok=True)
    recorded = args.out / "recorded.txt"
    recorded.write_text("\n".join(speech.find_audio(source / "wav")) + "\n", encoding="utf-8")
    corpus = voice.prepare(
        audio=source / "wav",
        file_list=recorded,
        labels=args.labels,
        text=None if args.labels else args.prompts or prompts,
        questions=args.questions,
        validation=args.held_out,
        test=args.held_out,
        out=args.out / "corpus",
    )
    runs: dict[str, list[Path]] = {}
    for system in shipped_configs() if args.systems == ["all"] else args.systems:
        name = Path(system).stem
        config, changes = VARIANTS.get(system, (system, {}))
        for seed in range(args.seeds if name in REPEATED else 1):
            run = args.out / "runs" / (f"{name}_seed{seed}" if seed else name)
            overrides = {"seed_everything": seed, **changes, **args.overrides}
            training.fit(config, corpus.root, run, overrides=overrides, resume=True)
            runs.setdefault(name, []).append(run)
    results = report.compare([run for seeds in runs.values() for run in seeds], args.out / "comparison")
    print(write_tables(args.out / "table", [scores_table(runs, results), differences_table(runs, results)]))


if __name__ == "__main__":
    try:
        main()
    except (InputError, OSError) as error:
        sys.exit(str(error))
