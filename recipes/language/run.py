"""Make a voice in any language from recordings and their text, and measure how well it is understood."""

import argparse
import ctypes
import json
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ldmtorch import speech, training, voice
from ldmtorch._tables import Cell, Table, write_tables
from ldmtorch.errors import InputError

FEW_MINUTES = 5
Speak = Callable[[str], tuple[np.ndarray, int]]


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--audio", type=Path, required=True, help="folder of recordings")
    add("--text", type=Path, required=True, help="their transcripts")
    add("--language", required=True, help="a code of espeak-ng's")
    add("--lexicon", type=Path)
    add("--out", type=Path, default=Path("language"))
    add("--config", default="hybrid_ldm_compact")
    add("--held-out", type=int, default=30, help="utterances for validation, and as many for the test")
    add("--letters", action="store_true", help="also make the voice with --language letters")
    add("--init-from", type=Path, metavar="RUN", help="also train on five minutes, from nothing and from RUN")
    add("--recognizer", default="openai/whisper-small")
    add("--pack", action="store_true", help="recognise 30 s at a time, for speed")
    return parser.parse_args(arguments)


def kept(path: Path, work: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """The result of work that is done once, so that a second run of the recipe goes on from there."""
    if not path.exists():
        path.write_text(json.dumps(work(), indent=1, ensure_ascii=False), encoding="utf-8")
    return json.loads(path.read_text(encoding="utf-8"))


def timed(work: Callable[[], object]) -> dict[str, float]:
    wall, cpu = time.perf_counter(), time.process_time()
    work()
    return {"minutes": (time.perf_counter() - wall) / 60, "cpu_minutes": (time.process_time() - cpu) / 60}


def espeak_voice(language: str, texts: dict[str, str]) -> Speak:
    """espeak-ng's own formant synthesiser, from the `espeak` extra."""
    import espeakng_loader

    library, samples = ctypes.CDLL(espeakng_loader.get_library_path()), []
    rate = library.espeak_Initialize(2, 0, espeakng_loader.get_data_path().encode(), 0)  # 2: synchronous

    @ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_short), ctypes.c_int, ctypes.c_void_p)
    def collect(chunk: Any, count: int, _: object) -> int:
        samples.extend(chunk[:count] if chunk else ())
        return 0

    def speak(name: str) -> tuple[np.ndarray, int]:
        samples.clear()
        library.espeak_SetSynthCallback(collect)
        # An `espeak_VOICE` that gives the language alone.
        library.espeak_SetVoiceByProperties((ctypes.c_char_p * 8)(None, language.lower().encode()))
        text = texts[name].encode()
        library.espeak_Synth(text, ctypes.c_size_t(len(text) + 1), 0, 1, 0, 1, None, None)
        return np.array(samples) / 2**15, rate

    return speak


class Experiment:
    """Systems that all say the test sentences of one corpus."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.out = options, options.out
        self.out.mkdir(parents=True, exist_ok=True)
        self.corpus, self.preparing = self.prepare("corpus", options.language, lexicon=options.lexicon)
        texts = speech.read_transcripts(options.text)
        self.texts = {name: texts[name] for name in self.corpus.splits["test"]}
        header = ["system", "MCD (dB)", "F0 RMSE (Hz)", "character errors (%)", "word errors (%)"]
        self.table = Table([*header, "predicted MOS", "training (CPU min)"])

    def prepare(self, folder: str, language: str, **more: Any) -> tuple[speech.Corpus, dict[str, float]]:
        options, root = self.options, self.out / folder
        more = {"language": language, "validation": options.held_out, "test": options.held_out} | more
        cost = kept(
            self.out / f"{folder}.time.json",
            lambda: timed(lambda: voice.prepare(options.audio, text=options.text, out=root, **more)),
        )
        return speech.Corpus(root), cost

    def same_utterances(self) -> dict[str, Path]:
        """The lists that give another corpus the first one's splits, without what its aligner rejected."""
        splits = self.corpus.splits
        lists = {"file_list": list(self.corpus), "validation": splits["validation"], "test": splits["test"]}
        for option, names in lists.items():
            (self.out / f"{option}.txt").write_text("\n".join(names) + "\n", encoding="utf-8")
        return {option: self.out / f"{option}.txt" for option in lists}

    def listen(self, folder: str, speak: Speak) -> list[object]:
        def work() -> dict[str, Any]:
            for name in self.texts:
                speech.write_audio(self.out / "audio" / folder / f"{name}.wav", *speak(name))
            options = {key: getattr(self.options, key) for key in ("language", "recognizer", "pack")}
            generated = self.out / "audio" / folder
            return speech.evaluate(None, generated, text=self.texts, predict_mos=True, **options)

        scores = kept(self.out / f"{folder}.heard.json", work)
        return [Cell(scores["cer"], ".1f"), Cell(scores["wer"], ".1f"), scores["predicted_mos"]]

    def add_reference(self, title: str, folder: str, speak: Speak) -> None:
        self.table.rows.append([title, None, None, *self.listen(folder, speak), None])

    def add_voice(self, title: str, folder: str, corpus: speech.Corpus, **more: Any) -> dict[str, float]:
        """Train it, score its features on the recordings' times, and let it read the text by itself."""
        root = self.out / folder
        config = None if "init_from" in more else self.options.config
        cost = kept(
            self.out / f"{folder}.time.json",
            lambda: timed(lambda: training.fit(config, corpus.root, root, resume=True, **more)),
        )
        scores = kept(self.out / f"{folder}.scores.json", lambda: training.test(root))
        speaker = voice.Voice.load(root)
        heard = self.listen(
            folder, lambda name: (speaker.speak(self.texts[name], enhance=True), speaker.sample_rate)
        )
        row = [title, scores["mcd"], Cell(scores["f0_rmse"], ".1f"), *heard, Cell(cost["cpu_minutes"], ".1f")]
        self.table.rows.append(row)
        return cost


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse(arguments)
    experiment = Experiment(options)
    corpus, settings = experiment.corpus, experiment.corpus.settings
    fitting = experiment.add_voice(f"--language {options.language}", "run", corpus)
    experiment.add_reference(
        "vocoded recordings",
        "vocoded",
        lambda name: (speech.vocode(corpus[name].features, settings), settings.sample_rate),
    )
    experiment.add_reference(
        "espeak-ng's own voice", "espeak", espeak_voice(options.language, experiment.texts)
    )
    if options.letters:
        spelt, _ = experiment.prepare(
            "corpus_letters", "letters", features=corpus.root, **experiment.same_utterances()
        )
        experiment.add_voice("--language letters", "run_letters", spelt)
    if options.init_from:
        seconds = (
            np.cumsum([corpus.num_frames(name) for name in corpus.splits["train"]]) * settings.frame_period
        )
        few = {"overrides": {"data.max_utterances": max(1, int((seconds <= 60 * FEW_MINUTES).sum()))}}
        experiment.add_voice("five minutes, from nothing", "run_few", corpus, **few)
        experiment.add_voice(
            f"five minutes, from {options.init_from.name}",
            "run_adapted",
            corpus,
            init_from=options.init_from,
            **few,
        )
    print(write_tables(options.out / "table", [experiment.table]))
    wall, cpu = (experiment.preparing[key] + fitting[key] for key in ("minutes", "cpu_minutes"))
    print(f"From recordings to voice: {wall:.1f} minutes, and {cpu:.1f} minutes of CPU")


if __name__ == "__main__":
    try:
        main()
    except (InputError, OSError) as error:
        sys.exit(str(error))
