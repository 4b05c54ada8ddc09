"""Speak held-out sentences from text with and without `--enhance`, and write their scores to `table.md`."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from ldmtorch import speech
from ldmtorch._tables import Code, Table, write_tables
from ldmtorch.errors import InputError
from ldmtorch.training import Run

RATE = 16_000
WAYS = {"mean": {}, "gv_postfilter": {"method": "gv", "postfilter": True}, "enhance": {"enhance": True}}
HTS = "cmu_us_slt_arctic_hts"
COLUMNS = ["speech", "predicted MOS", "word errors", "level against the mean, dB", "peak"]


def festival_hts(text: str) -> np.ndarray:
    """The sentence in Festival's own HTS voice, which was trained on the same speaker."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "hts.wav"
        command = ["text2wave", "-eval", f"(voice_{HTS})", "-o", path]
        done = subprocess.run(command, input=text, text=True, capture_output=True, timeout=120)
        if done.returncode or "ERROR" in done.stderr:
            raise InputError(f"Festival has no {HTS}: apt install festvox-us-slt-hts")
        return speech.read_audio(path, RATE)[0]


def scored(folder: Path, waves: dict, rate: int, texts: dict | None, recognizer: str | None) -> list[str]:
    """Write the audio, and return its predicted score and, with `texts`, its word errors."""
    for stale in folder.glob("*.wav"):
        stale.unlink()
    for name, wave in waves.items():
        speech.write_audio(folder / f"{name}.wav", wave, rate)
    listener = {"recognizer": recognizer} if recognizer else {}
    result = speech.evaluate(None, folder, text=texts, pack=True, predict_mos=True, **listener)
    scores = np.array([figures["predicted_mos"] for figures in result["files"].values()])
    words = sum(speech.word_errors(text, "")[1] for text in (texts or {}).values())
    errors = f"{result['wer'] * words / 100:.0f} of {words}" if texts else ""
    return [f"{scores.mean():.2f} ± {scores.std() / np.sqrt(max(1, len(scores) - 1)):.2f}", errors]


def draw(path: Path, waves: dict[str, np.ndarray], rate: int) -> None:
    """Spectrograms of one sentence, on one colour scale."""
    figure = Figure(figsize=(9, 2 * len(waves)), layout="constrained")
    size = round(0.008 * rate)
    for axes, (title, wave) in zip(figure.subplots(len(waves), sharex=True), waves.items(), strict=True):
        axes.specgram(
            wave + 1e-9,
            NFFT=size,
            pad_to=4 * size,
            noverlap=size * 7 // 8,
            Fs=rate,
            vmin=-125,
            vmax=-45,
            cmap="gray_r",
        )
        axes.set(title=title, ylabel="Hz", ylim=(0, 8000))
    axes.set_xlabel("seconds")
    figure.savefig(path, dpi=90)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path, nargs="+", help="runs on one corpus")
    parser.add_argument("--text", type=Path, required=True, help="the corpus's transcripts")
    parser.add_argument("--out", type=Path, default=Path("runs/enhance"))
    parser.add_argument("--split", choices=["test", "validation"], default="test")
    parser.add_argument("--sentences", type=int, default=30)
    parser.add_argument("--hts", action="store_true", help=f"add Festival's {HTS}")
    parser.add_argument("--recognizer", help="a Whisper model (default: that of `ldmtorch evaluate`)")
    args = parser.parse_args(argv)

    runs, prompts = [Run(path) for path in args.runs], speech.read_transcripts(args.text)
    corpus = runs[0].corpus()
    texts = {name: prompts[name] for name in corpus.splits[args.split][: args.sentences] if name in prompts}
    if not texts:
        raise InputError(f"{args.text}: has none of the corpus's {args.split} sentences")
    first, rate, rows = next(iter(texts)), corpus.settings.sample_rate, []
    recorded = {name: corpus.audio(name) for name in texts}
    rows.append(["recording", *scored(args.out / "recording", recorded, rate, None, None), "", ""])
    if args.hts:
        waves = {name: festival_hts(text) for name, text in tqdm(texts.items(), desc=HTS)}
        rows.append([f"Festival's {HTS}", *scored(args.out / "hts", waves, RATE, None, None), "", ""])
    for run in runs:
        voice, spoken = run.voice(), {}
        for way, options in WAYS.items():
            progress = tqdm(texts.items(), desc=f"{run.name} {way}")
            waves = spoken[way] = {name: voice.speak(text, **options) for name, text in progress}
            heard = None if way == "gv_postfilter" else texts
            cells = scored(args.out / run.name / way, waves, voice.sample_rate, heard, args.recognizer)
            level = np.mean([20 * np.log10(waves[name].std() / spoken["mean"][name].std()) for name in texts])
            peak = max(np.abs(wave).max() for wave in waves.values())
            rows.append([Code(f"{run.name} {way}"), *cells, f"{level:+.1f}", f"{peak:.2f}"])
        shown = {"recording": recorded[first], **{way: spoken[way][first] for way in ("mean", "enhance")}}
        draw(args.out / f"{run.name}.png", shown, rate)
    print(write_tables(args.out / "table", [Table(COLUMNS, rows)]))


if __name__ == "__main__":
    try:
        main()
    except (InputError, OSError) as error:
        sys.exit(str(error))
