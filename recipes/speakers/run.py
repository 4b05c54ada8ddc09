"""One model for two speakers beside one for each, and a log-mel stream under an LDM and a plain output."""

import argparse
import json
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ldmtorch import speech, training, voice
from ldmtorch._tables import Cell, Code, Table, write_tables
from ldmtorch.errors import InputError

MEL_CHANNELS, WINDOW_SECONDS = 80, 0.05
# Like the compact model's LDM, it reads a level and a slope from each sub-phone.
PLAIN = {"class_path": "ldmtorch.nn.Regression", "init_args": {"deltas": False, "ramp": True}}
RESAMPLES = 2000


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--corpus", type=Path, required=True, help="two speakers, prepared with --speakers")
    add("--audio", type=Path, required=True, help="the recordings that it was prepared from")
    add("--out", type=Path, default=Path("speakers"))
    add("--scarce", default="bdl", help="the speaker who is also cut down")
    add("--minutes", type=float, default=5.0, help="to this much training speech")
    add("--config", default="hybrid_ldm_compact")
    add("--epochs", type=int, help="default: the config's; the model of a few minutes gets twice as many")
    add("--only", choices=["speakers", "mel"], help="run one of the two comparisons")
    return parser.parse_args(arguments)


def log_mel(wave: np.ndarray, settings: speech.VocoderSettings) -> np.ndarray:
    """`[frames, 80]` natural logarithms of magnitudes on HTK's mel scale, every 5 ms."""
    rate = settings.sample_rate
    size = round(WINDOW_SECONDS * rate)
    starts = (np.arange(len(wave) * 200 // rate + 1) * rate) // 200
    frames = np.pad(wave, (size // 2, size))[starts[:, None] + np.arange(size)] * np.hanning(size)
    mels = np.log1p(np.fft.rfftfreq(size, 1 / rate) / 700)
    spacing = mels[-1] / (MEL_CHANNELS + 1)
    filters = (1 - np.abs(mels[:, None] / spacing - np.arange(1, MEL_CHANNELS + 1))).clip(min=0)
    return np.log((np.abs(np.fft.rfft(frames)) @ filters).clip(min=1e-5)).astype(np.float32)


def part(whole: speech.Corpus, train: list[str], out: Path, **options: object) -> Path:
    """A corpus of these training utterances and their speakers' held-out ones, with the same alignments."""
    speakers = {whole[name].speaker for name in train}
    lists = {
        split: [name for name in whole.splits[split] if whole[name].speaker in speakers]
        for split in ("validation", "test")
    }
    lists["file_list"] = [*train, *lists["validation"], *lists["test"]]
    out.parent.mkdir(parents=True, exist_ok=True)
    files = {key: out.with_name(f"{out.name}.{key}.txt") for key in lists}
    for key, names in lists.items():
        files[key].write_text("\n".join(names) + "\n", encoding="utf-8")
    labels = {name: whole[name].labels for name in lists["file_list"]}
    shared = {"labels": labels, "questions": whole.questions, "speakers": len(speakers) > 1}
    return voice.prepare(out=out, **shared, **files, **options).root


def check_apart(corpus: speech.Corpus) -> None:
    """Refuse a corpus in which one speaker trains on a sentence that another holds out."""
    sentences = {split: set() for split in corpus.splits}
    for split, names in corpus.splits.items():
        for labels in (corpus[name].labels for name in names):
            sentences[split].add(tuple(np.array(labels.phones)[~labels.is_silence]))
    if shared := sentences["train"] & (sentences["validation"] | sentences["test"]):
        raise InputError(f"{corpus.root}: {len(shared)} held-out sentences are in the training split too")


def mcd_difference(joint: Path, own: Path) -> Cell:
    """The joint model's MCD minus the speaker's own model's, with a paired 95% interval over utterances."""
    rows = [
        json.loads((run / "test" / "utterances.json").read_text(encoding="utf-8")) for run in (joint, own)
    ]
    scores = [[speech.UtteranceScores.from_dict(each[name]["scores"]) for name in rows[1]] for each in rows]
    count = len(rows[1])
    picks = [range(count), *np.random.default_rng(0).integers(count, size=(RESAMPLES, count))]
    ours, theirs = ([speech.pool_scores(side[i] for i in pick)["mcd"] for pick in picks] for side in scores)
    draws = np.subtract(ours, theirs)
    return Cell(draws[0], "+.3f", *np.quantile(draws[1:], [0.025, 0.975]))


def fit(options: argparse.Namespace, name: str, corpus: Path, **overrides: object) -> Path:
    """Train and test one run, unless that is done."""
    epochs = {"trainer.max_epochs": options.epochs} if options.epochs else {}
    run = options.out / "runs" / name
    training.fit(options.config, corpus, run, overrides=epochs | overrides, resume=True)
    if not (run / "metrics.json").is_file():
        training.test(run)
    return run


def metrics(run: Path) -> dict:
    return json.loads((run / "metrics.json").read_text(encoding="utf-8"))


def compare_speakers(options: argparse.Namespace, whole: speech.Corpus, other: str) -> Table:
    scarce, heard = options.scarce, {"audio": options.audio, "features": whole.root}
    train = {speaker: whole.for_speaker(speaker).splits["train"] for speaker in whole.speakers}
    minutes = np.cumsum([whole.num_frames(name) for name in train[scarce]]) / 200 / 60
    few = train[scarce][: 1 + np.searchsorted(minutes, options.minutes)]

    def fit_part(name: str, names: list[str], **overrides: object) -> Path:
        return fit(options, name, part(whole, names, options.out / "corpora" / name, **heard), **overrides)

    both = fit(options, "both", whole.root)
    own = {speaker: fit_part(speaker, names) for speaker, names in train.items()}
    # Its epochs are short, so fewer of them would leave this baseline undertrained.
    longer = {"trainer.max_epochs": 2 * options.epochs} if options.epochs else {}
    own_few = fit_part(f"{scarce}_few", few, **longer)
    both_few = fit_part("both_few", [*train[other], *few])
    heads = ["speaker", "trained on", "own MCD", "joint MCD", "joint - own", "own F0 RMSE", "joint F0 RMSE"]
    table = Table(heads, title="One model for both speakers, and one for each")
    for speaker, setting, alone, joint in (
        (other, "all of both", own[other], both),
        (scarce, "all of both", own[scarce], both),
        (other, f"{options.minutes:g} minutes of {scarce}", own[other], both_few),
        (scarce, f"{options.minutes:g} minutes of {scarce}", own_few, both_few),
    ):
        pair = metrics(alone), metrics(joint)["speakers"][speaker]
        mcds, pitches = (
            [Cell(each["mcd"], ".3f") for each in pair],
            [Cell(each["f0_rmse"], ".1f") for each in pair],
        )
        table.rows.append([Code(speaker), setting, *mcds, mcd_difference(joint, alone), *pitches])
    return table


def compare_outputs(options: argparse.Namespace, whole: speech.Corpus, speaker: str) -> Table:
    folder, own = options.out / "mel", whole.for_speaker(speaker)
    folder.mkdir(parents=True, exist_ok=True)
    for name in own:
        np.save(folder / f"{name}.npy", log_mel(whole.audio(name), whole.settings))
    corpus = part(whole, own.splits["train"], options.out / "corpora" / "mel", streams={"mel": folder})
    table = Table(["output", "RMSE", "correlation", "log likelihood"], title=f"Log-mel channels of {speaker}")
    for name, overrides in (("mel_ldm", {}), ("mel_plain", {"model.streams.mel.layer": PLAIN})):
        found = metrics(fit(options, name, corpus, **overrides))["streams"]["mel"]
        specs = {"rmse": ".4f", "correlation": ".4f", "log_likelihood": ".1f"}
        table.rows.append([Code(name), *(Cell(found[key], spec) for key, spec in specs.items())])
    return table


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse(arguments)
    whole, scarce = speech.Corpus(options.corpus), options.scarce
    if len(whole.speakers) != 2 or scarce not in whole.speakers:
        raise InputError(f"{whole.root}: needs two speakers, one of them {scarce}; it has {whole.speakers}")
    check_apart(whole)
    (other,) = set(whole.speakers) - {scarce}
    for name, compare in (("speakers", compare_speakers), ("mel", compare_outputs)):
        if options.only in (None, name):
            print(write_tables(options.out / f"{name}_table", [compare(options, whole, other)]), flush=True)


if __name__ == "__main__":
    try:
        main()
    except (InputError, OSError) as error:
        sys.exit(str(error))
