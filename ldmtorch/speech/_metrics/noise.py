"""How well speech is understood in noise."""

import os
import zlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from ldmtorch._error_rates import error_rates
from ldmtorch._files import StrPath
from ldmtorch.errors import InputError
from ldmtorch.speech._metrics.estoi import estoi
from ldmtorch.speech._metrics.masking import RATE, mix, speech_shaped
from ldmtorch.speech._metrics.recognizer import RECOGNIZER, Recognizer, listen, load_recognizer
from ldmtorch.speech._signal.audio import as_wave, read_audio, resample
from ldmtorch.speech._transcripts.transcripts import transcripts_for

SPEECH_SHAPED = "speech-shaped"
Noises = StrPath | Sequence[StrPath]
Ratios = float | Sequence[float]

_MOST_DECIBELS = 100


class InNoise:
    """A listening condition that is the same for every system: call it with each one's speech.

    Each utterance is brought to one active level (ITU-T P.56), and always meets the same stretch of masker.

    Args:
        references: the recordings by name. May be empty with `text` and a masker from a file.
        sample_rate: of the references.
        noise: an audio file, or `"speech-shaped"` for steady noise with the references' long-term spectrum;
            or several.
        snr: the ratio of the active speech to the masker in dB, or several. Each is tried with each masker.
        text: transcripts (a file, a folder, or text by name), to count word errors too.
        recognizer, pack, language: as in `evaluate`.
    """

    def __init__(
        self,
        references: Mapping[str, ArrayLike],
        sample_rate: int,
        noise: Noises,
        snr: Ratios,
        *,
        text: StrPath | Mapping[str, str] | None = None,
        recognizer: str | Recognizer = RECOGNIZER,
        pack: bool = False,
        language: str | None = None,
    ) -> None:
        sources = [noise] if isinstance(noise, str | os.PathLike) else list(noise)
        ratios: list[Any] = np.ravel(snr).tolist()
        if not (sources and ratios):
            raise InputError("--noise and --snr go together: give a masker, and its ratio in dB")
        if not all(isinstance(each, int | float) and abs(each) <= _MOST_DECIBELS for each in ratios):
            raise InputError(f"snr must be from -{_MOST_DECIBELS} to {_MOST_DECIBELS} dB, got {snr}")
        if not references and text is None:
            raise InputError("scoring in noise needs the recordings, or a text")
        self._ratios, self._pack = list(dict.fromkeys(map(float, ratios))), pack
        self._references = _at_one_rate(references, sample_rate)
        names = list(dict.fromkeys(os.fspath(source) for source in sources))
        short = len({Path(name).name for name in names}) == len(names)
        self._maskers = {Path(name).name if short else name: self._masker(name) for name in names}
        self._text, self._recognize, self._language = text, None, language
        if text is not None:
            self._texts(self._references)
            self._recognize = (
                recognizer if callable(recognizer) else load_recognizer(str(recognizer), language)
            )

    def _masker(self, source: str) -> np.ndarray:
        if source == SPEECH_SHAPED:
            if not any(np.ptp(wave) for wave in self._references.values() if len(wave)):
                raise InputError(f"{SPEECH_SHAPED} noise is made from the recordings; give them, or a file")
            return speech_shaped(self._references.values())
        if not Path(source).exists():
            raise InputError(f"{source}: no such file; --noise takes an audio file, or {SPEECH_SHAPED}")
        wave, rate = read_audio(source)
        if not np.ptp(wave):
            raise InputError(f"{source}: is silent, so it cannot mask speech")
        wave = np.trim_zeros(wave)
        return resample(wave - wave.mean(), rate, RATE)

    def _texts(self, waves: Mapping[str, Any]) -> dict[str, str]:
        if self._text is None or not waves:
            return {}
        if isinstance(self._text, Mapping) and waves.keys() <= self._text.keys():
            return {name: self._text[name] for name in waves}
        problems: list[str] = []
        texts = transcripts_for({name: Path(f"{name}.wav") for name in waves}, self._text, problems)
        InputError.raise_any(problems)
        return texts

    def __call__(self, generated: Mapping[str, ArrayLike], sample_rate: int) -> list[dict[str, Any]]:
        """A row for each masker and ratio: `noise`, `snr`, `estoi`, and with a text `wer` and `passages`.

        `estoi` is the mean over the utterances that are as long as their recordings, with which they must
        keep in step; `estoi_utterances` counts them. No passage has more word errors than words.
        """
        waves = _at_one_rate(generated, sample_rate)
        if not waves or (self._references and not waves.keys() <= self._references.keys()):
            raise InputError("the generated speech must have the names of the recordings")
        texts, rows = self._texts(waves), []
        for noise, masker in self._maskers.items():
            for snr in self._ratios:
                row: dict[str, Any] = {"noise": noise, "snr": snr}
                if self._references:
                    bar = tqdm(self._mixed(waves, texts, masker, snr), f"{snr:g} dB", len(waves), delay=1)
                    scores = [estoi(self._references[name], wave, RATE) for name, wave in bar]
                    found = [each for each in scores if each is not None]
                    row |= {
                        "estoi": sum(found) / len(found) if found else None,
                        "estoi_utterances": len(found),
                    }
                if self._recognize is not None:
                    mixed = self._mixed(waves, texts, masker, snr)
                    heard = listen(texts, mixed, self._recognize, self._pack, self._language)
                    # In noise Whisper may repeat a phrase a hundred times, which would outweigh all else.
                    row |= heard | error_rates(heard["passages"], capped=True)
                rows.append(row)
        return rows

    def _mixed(
        self, waves: Mapping[str, np.ndarray], texts: Mapping[str, str], masker: np.ndarray, snr: float
    ) -> Iterator[tuple[str, np.ndarray]]:
        for name, wave in waves.items():
            # Systems name their files in different ways, so the name does not choose the stretch.
            seed = len(self._references[name]) if self._references else zlib.crc32(texts[name].encode())
            yield name, mix(wave, masker, snr, seed)


def _at_one_rate(waves: Mapping[str, ArrayLike], rate: int) -> dict[str, np.ndarray]:
    return {name: resample(as_wave(wave, name), rate, RATE) for name, wave in waves.items()}
