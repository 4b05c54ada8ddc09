"""Train and compare the systems of Singh's thesis on your copy of the Nick Hurricane corpus."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from ldmtorch import report, speech, training, voice
from ldmtorch._tables import Code, Table, write_tables
from ldmtorch.errors import InputError

# Table 4.1 of Singh (2017): his MCD and raw PESQ, under the name of the nearest shipped config.
THESIS = {
    "ldm_diagonal": (4.06, 2.62),
    "ldm_full": (4.06, 2.61),
    "ldm_first_order": (4.08, 2.61),
    "arhmm": (4.43, 2.53),
    "merlin_ff": (3.71, 2.69),
    "merlin_lstm": (3.62, 2.73),
}


def count_or_list(text: str) -> int | Path:
    return int(text) if text.isdecimal() else Path(text)


def setting(text: str) -> tuple[str, str]:
    key, value = text.split("=", 1)
    return key, value


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--audio", type=Path, required=True, help="the recordings")
    add("--styles", action="store_true", help="--audio and --labels have a subfolder for each style")
    add("--labels", type=Path, required=True, help="their unilex full-context labels")
    add("--questions", type=Path, help="a .hed file; by default they are derived from the labels")
    add("--out", type=Path, default=Path("hurricane"))
    add("--sets", nargs="+", default=["herald", "hvd"], help="how the names of the utterances begin")
    add("--validation", type=count_or_list, default=70, help="how many, or a file of names")
    add("--test", type=count_or_list, default=100, help="how many, or a file of names")
    add("--systems", nargs="+", help="names of configs, or YAML files")
    add("--text", type=Path, help="transcripts, to count word errors in noise too")
    add("--set", type=setting, action="append", default=[], metavar="KEY=VALUE", help="for every fit")
    options = parser.parse_args(arguments)
    # Decision trees model one style.
    neural = [name for name in THESIS if name.startswith("merlin")]
    options.systems = options.systems or [*(neural if options.styles else THESIS), "hybrid_ldm"]
    return options


def prepare(options: argparse.Namespace) -> speech.Corpus:
    found = speech.find_audio(options.audio)
    names = [name for name, path in found.items() if path.stem.startswith(tuple(options.sets))]
    if not names:
        raise InputError(f"{options.audio}: no recording's name begins with {' or '.join(options.sets)}")
    options.out.mkdir(parents=True, exist_ok=True)
    (options.out / "utterances.txt").write_text("\n".join(names) + "\n", encoding="utf-8")
    return voice.prepare(
        options.audio,
        out=options.out / "corpus",
        labels=options.labels,
        questions=options.questions,
        file_list=options.out / "utterances.txt",
        preset="papers",
        sample_rate=16_000,
        validation=options.validation,
        test=options.test,
        skip_invalid=True,
        speakers=options.styles,
    )


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse(arguments)
    corpus = prepare(options)
    print(corpus.summary())
    runs = [options.out / "runs" / Path(system).stem for system in options.systems]
    for system, run in zip(options.systems, runs, strict=True):
        training.fit(system, corpus.root, run, overrides=dict(options.set), resume=True)
    report.compare(runs, options.out)
    for style in corpus.speakers or [None]:
        folder = options.out / "styles" / style if style else options.out
        report.compare_in_noise(runs, folder, text=options.text, speaker=style)
        print(f"{style}\n\n" * bool(style) + (folder / "noise.md").read_text(encoding="utf-8"))
    table = Table(["system", "Singh's MCD (dB)", "thesis's MCD", "raw PESQ", "thesis's PESQ"])
    for run in runs:
        metrics = training.test(run, natural_source=True)  # as in Table 4.1
        for style, own in metrics.get("speakers", {"": metrics}).items():
            mcd, pesq = (THESIS if style.lower() in ("", "plain") else {}).get(run.name, (None, None))
            name = Code(f"{run.name}, {style}" if style else run.name)
            table.rows.append([name, own["mcd_singh"], mcd, own["pesq_raw"], pesq])
    print(write_tables(options.out / "table", [table]))
    print(f"Open {options.out / 'index.html'}")


if __name__ == "__main__":
    try:
        main()
    except (InputError, OSError) as error:
        sys.exit(str(error))
