"""Whisper, which listens for the word errors."""

import difflib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from ldmtorch._error_rates import error_rates
from ldmtorch._extras import missing_extra
from ldmtorch.errors import InputError
from ldmtorch.speech._metrics.words import fewest_edits, spoken_words, word_errors, written_words
from ldmtorch.speech._text.ipa.identify import iso_code

RECOGNIZER = "openai/whisper-small"
RECOGNIZER_RATE = 16_000
WINDOW_SAMPLES = 30 * RECOGNIZER_RATE
_PAUSE_SAMPLES = RECOGNIZER_RATE // 4

Recognizer = Callable[[np.ndarray], str]


@contextmanager
def _quiet(transformers: Any, *, downloads: bool) -> Iterator[None]:
    """Hide the library's pages of advice, and its progress bars unless a download may need one."""
    logging = transformers.logging
    verbosity, bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity(logging.CRITICAL)
    if not downloads:
        logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if bars:
            logging.enable_progress_bar()


def _load(transformers: Any, name: str) -> tuple[Any, Any]:
    """The processor and the model. The library would make up what a folder lacks, and then hear nonsense."""
    if Path(name).is_file():
        raise ValueError("give the model's folder, not a file")
    if not Path(name).is_dir() and not re.fullmatch(r"\w[\w.-]*(/[\w.-]+)?", name):
        raise ValueError("no such folder")
    if Path(name).is_dir() and not (Path(name) / "config.json").is_file():
        raise ValueError("the folder has no config.json")
    config = transformers.AutoConfig.from_pretrained(name, trust_remote_code=False)
    if config.model_type != "whisper":
        raise ValueError(f"it is a {config.model_type} model, not Whisper")
    if Path(name).is_dir() and not any(Path(name).glob("*processor_config.json")):
        raise ValueError("the folder has no preprocessor_config.json")
    processor = transformers.WhisperProcessor.from_pretrained(name)
    if len(processor.tokenizer) <= config.eos_token_id:
        raise ValueError("the files of its tokenizer are missing")
    model, loading = transformers.WhisperForConditionalGeneration.from_pretrained(
        name, use_safetensors=True, output_loading_info=True
    )
    if missing := sorted(loading["missing_keys"]):
        raise ValueError(f"{len(missing)} of its weights are missing, such as {missing[0]}")
    if not hasattr(model.generation_config, "is_multilingual"):
        raise ValueError("its generation_config.json is missing or too old")
    return processor, model.float().eval()


def _task(name: str, config: Any, language: str | None) -> dict[str, str]:
    """What to tell the model to listen for."""
    code = iso_code(language)
    if not config.is_multilingual:
        if code != "en":
            raise InputError(f"{name}: knows English alone; --language {language} needs another --recognizer")
        return {}
    if code is None:
        return {"task": "transcribe"}
    known = sorted(token.strip("<|>") for token in config.lang_to_id)
    # It has a code of its own for Javanese, and the smaller models take Cantonese for Chinese.
    code = code if code in known else {"jv": "jw", "yue": "zh"}.get(code, code)
    if code not in known:
        near = ", ".join(difflib.get_close_matches(code, known, 6, 0.5) or known)
        raise InputError(f"--language {language}: {name} does not know it; the nearest are {near}")
    return {"language": code, "task": "transcribe"}


def load_recognizer(name: str, language: str | None = None) -> Recognizer:
    """A function from 16 kHz audio to text: a Whisper model from the Hugging Face hub or a folder."""
    try:
        import transformers
    except ImportError:
        raise missing_extra("word errors need", "transformers", "asr") from None

    @contextmanager
    def in_one_line(action: str, downloads: bool) -> Iterator[None]:
        try:
            with _quiet(transformers, downloads=downloads):
                yield
        except Exception as error:  # Damaged files surface as almost any kind of error.
            cause = (str(error).strip() or type(error).__name__).splitlines()[0]
            raise InputError(f"{name}: cannot {action} this recogniser ({cause})") from None

    with in_one_line("load", downloads=not Path(name).exists()):
        processor, model = _load(transformers, name)
    task = _task(name, model.generation_config, language)

    def recognize(wave: np.ndarray) -> str:
        # Whisper hears 30 s at a time, and needs timestamps to go on from there.
        long = len(wave) > WINDOW_SAMPLES
        with in_one_line("run", downloads=False):
            inputs = processor(
                wave,
                sampling_rate=RECOGNIZER_RATE,
                return_tensors="pt",
                return_attention_mask=True,
                truncation=not long,
                padding="longest" if long else "max_length",
            )
            tokens = model.generate(**inputs, **task, return_timestamps=long)
            texts = processor.batch_decode(
                tokens, skip_special_tokens=True, clean_up_tokenization_spaces=False
            )
        return str(texts[0]).strip()

    return recognize


def _passages(waves: Iterable[tuple[str, np.ndarray]], pack: bool) -> Iterator[tuple[list[str], np.ndarray]]:
    """What the recogniser hears at once: each wave, or as many as fit its window, with pauses between."""
    names: list[str] = []
    passage = np.zeros(0)
    for name, wave in waves:
        if names and pack and len(passage) + _PAUSE_SAMPLES + len(wave) <= WINDOW_SAMPLES:
            names, passage = [*names, name], np.concatenate([passage, np.zeros(_PAUSE_SAMPLES), wave])
            continue
        if names:
            yield names, passage
        names, passage = [name], wave
    yield names, passage


def listen(
    texts: Mapping[str, str],
    waves: Iterable[tuple[str, np.ndarray]],
    recognize: Recognizer,
    pack: bool,
    language: str | None = None,
) -> dict[str, Any]:
    """`wer`, `cer` and `passages`, from the name and the 16 kHz samples of each of `texts`."""
    passages: list[dict[str, Any]] = []
    english = iso_code(language) == "en"
    with tqdm(total=len(texts), desc="listening", unit="file", delay=1) as bar:
        for names, wave in _passages(waves, pack):
            text, heard = " ".join(texts[name] for name in names), recognize(wave)
            meant, got = map(spoken_words if english else written_words, (text, heard))
            errors, count = word_errors(text, heard) if english else (fewest_edits(meant, got), len(meant))
            letters = "".join(meant)
            passages.append(
                {"names": names, "heard": heard, "word_errors": errors, "words": count}
                | {"character_errors": fewest_edits(letters, "".join(got)), "characters": len(letters)}
            )
            bar.update(len(names))
    return {**error_rates(passages), "passages": passages}
