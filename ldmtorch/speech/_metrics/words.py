"""Word errors: what a speech recogniser hears, against what was meant."""

import re
import unicodedata
from collections.abc import Callable

import numpy as np

from ldmtorch.errors import InputError

RECOGNIZER = "openai/whisper-small"
RECOGNIZER_RATE = 16_000
WINDOW_SAMPLES = 30 * RECOGNIZER_RATE

_SMALL = [
    "zero",
    "one",
    "two",
    "three",
    "four",
    "five",
    "six",
    "seven",
    "eight",
    "nine",
    "ten",
    "eleven",
    "twelve",
    "thirteen",
    "fourteen",
    "fifteen",
    "sixteen",
    "seventeen",
    "eighteen",
    "nineteen",
]
_TENS = ("", "", "twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety")
_POWERS = ((10**9, "billion"), (10**6, "million"), (1000, "thousand"), (100, "hundred"))
_ORDINALS = {"one": "first", "two": "second", "three": "third", "five": "fifth", "eight": "eighth"}
_ORDINALS |= {"nine": "ninth", "twelve": "twelfth"}
_ABBREVIATIONS = {"mr": "mister", "mrs": "missus", "dr": "doctor", "ok": "okay", "etc": "et cetera"}
_NUMBER = re.compile(r"([0-9]{1,3}(?:,[0-9]{3}){1,3}|[0-9]{1,12})(?:\.([0-9]+)|(st|nd|rd|th)\b)?")


def _cardinal(value: int) -> list[str]:
    if value < 20:
        return [_SMALL[value]]
    for size, name in _POWERS:
        if value >= size:
            return [*_cardinal(value // size), name, *(_cardinal(value % size) if value % size else [])]
    return [_TENS[value // 10], *(_cardinal(value % 10) if value % 10 else [])]


def _spell(match: re.Match[str]) -> str:
    digits, decimals, ordinal = match.groups()
    value = int(digits.replace(",", ""))
    words = _cardinal(value)
    if len(digits) == 4 and not decimals and not ordinal and (1100 <= value < 2000 or 2010 <= value < 2100):
        century, year = divmod(value, 100)
        words = _cardinal(century) + (["oh"] * (year < 10) + _cardinal(year) if year else ["hundred"])
    if decimals:
        words += ["point", *(_SMALL[int(digit)] for digit in decimals)]
    if ordinal:
        words[-1] = _ORDINALS.get(words[-1], re.sub("y$", "ie", words[-1]) + "th")
    return f" {' '.join(words)} "


def spoken_words(text: str) -> list[str]:
    """The words of a text, without what cannot be heard: case, punctuation, and how numbers are written.

    >>> spoken_words("Mr. O'Neil's 21st, in 1908!")
    ['mister', 'oneils', 'twenty', 'first', 'in', 'nineteen', 'oh', 'eight']
    """
    text = _NUMBER.sub(_spell, unicodedata.normalize("NFKC", text).casefold())
    text = re.sub("['\u2019]", "", text).replace("&", " and ").replace("%", " percent ")
    text = "".join(each if unicodedata.category(each)[0] in "LMN" else " " for each in text)
    return " ".join(_ABBREVIATIONS.get(word, word) for word in text.split()).split()


def word_errors(reference: str, heard: str) -> tuple[int, int]:
    """The fewest words substituted, dropped or added in `heard`, and the words in `reference`.

    >>> word_errors("Two cats sat down.", "2 bats sat")
    (2, 4)
    """
    meant, got = spoken_words(reference), np.array(spoken_words(heard), object)
    positions = np.arange(len(got) + 1)
    errors = positions
    for word in meant:
        reached = np.concatenate([errors[:1] + 1, np.minimum(errors[1:] + 1, errors[:-1] + (got != word))])
        errors = np.minimum.accumulate(reached - positions) + positions
    return int(errors[-1]), len(meant)


def load_recognizer(name: str) -> Callable[[np.ndarray], str]:
    """A function from 16 kHz audio to English text: a Whisper model from the Hugging Face hub or a folder."""
    try:
        from transformers import AutoProcessor, WhisperForConditionalGeneration
    except ImportError:
        raise InputError("word errors need a speech recogniser: pip install 'ldmtorch[asr]'") from None
    try:
        processor = AutoProcessor.from_pretrained(name)
        model = WhisperForConditionalGeneration.from_pretrained(name, use_safetensors=True).float().eval()
    except (OSError, ValueError) as error:
        raise InputError(f"{name}: cannot load this recogniser ({str(error).splitlines()[0]})") from None
    english = {"language": "en", "task": "transcribe"} if model.generation_config.is_multilingual else {}

    def recognize(wave: np.ndarray) -> str:
        # Whisper hears 30 s at a time, and needs timestamps to go on from there.
        long = len(wave) > WINDOW_SAMPLES
        inputs = processor(
            wave,
            sampling_rate=RECOGNIZER_RATE,
            return_tensors="pt",
            return_attention_mask=True,
            truncation=not long,
            padding="longest" if long else "max_length",
        )
        tokens = model.generate(**inputs, **english, return_timestamps=long)
        return str(
            processor.batch_decode(tokens, skip_special_tokens=True, clean_up_tokenization_spaces=False)[0]
        ).strip()

    return recognize
