"""Writing a corpus's files, so that work cut off at any moment is finished by running it again.

The header says "not complete" before anything else changes, and is written whole after everything else.
An analysis records a hash of the recording and the settings that it came from, and is kept only for those.
"""

import hashlib
import json
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from ldmtorch._files import (
    ALIGNMENT_REPORT,
    CORPUS_HEADER,
    locked,
    read_text,
    write_bytes,
    write_json,
    write_text,
)
from ldmtorch.errors import InputError
from ldmtorch.speech._corpus.corpus import (
    FOLDERS,
    FORMAT_VERSION,
    KIND,
    QUESTIONS,
    Corpus,
    encode_labels,
    fit_frames,
    load_arrays,
    read_header,
    stored_path,
)
from ldmtorch.speech._corpus.feature_files import read_feature_files
from ldmtorch.speech._corpus.sources import Source
from ldmtorch.speech._labels.labels import Labels
from ldmtorch.speech._parallel import progress_map
from ldmtorch.speech._questions.questions import QuestionSet
from ldmtorch.speech._signal.audio import encode_audio, read_audio, resampler
from ldmtorch.speech._signal.features import VocoderSettings
from ldmtorch.speech._signal.vocoder import analyze

# Raise this when the same audio and settings come to give other features.
_ANALYSIS_VERSION = 1
# The same for labels, answers and statistics.
_LABELS_VERSION = 1
_STD_FLOOR = 1e-4
_IDENTITY = {"kind": KIND, "format_version": FORMAT_VERSION}


def check_destination(root: Path) -> None:
    """Refuse a folder that holds anything but a corpus that this release could have written."""
    if root.exists() and not root.is_dir():
        raise InputError(f"{root}: not a folder")
    if (root / CORPUS_HEADER).exists():
        read_header(root)
    elif root.exists() and any(not entry.name.startswith(".") for entry in root.iterdir()):
        raise InputError(f"{root}: holds files and is not a prepared corpus; choose a new or empty folder")


@contextmanager
def claim(root: Path) -> Iterator[None]:
    """Keep other writers out, and mark the corpus as unfinished."""
    with locked(root, "preparing this corpus"):
        write_json(root / CORPUS_HEADER, _IDENTITY | {"complete": False})
        (root / ALIGNMENT_REPORT).unlink(missing_ok=True)
        for folder in FOLDERS:
            (root / folder).mkdir(exist_ok=True)
        yield


def _digest(data: bytes) -> np.ndarray:
    return np.frombuffer(hashlib.sha256(data).digest(), np.uint8)


def _origin(source: Source, settings: VocoderSettings) -> np.ndarray:
    origin = [_ANALYSIS_VERSION, source.digest, settings.to_dict()]
    # What applies to some recordings only is added for those, so that the others' analyses stay valid.
    if source.rate not in (0, settings.sample_rate) and resampler() != "torchaudio":
        origin.append(resampler())
    if source.audio and source.audio.suffix.lower() == ".mp3":
        origin.append("decoded in one pass")
    return _digest(json.dumps(origin).encode())


def _is_current(root: Path, source: Source, settings: VocoderSettings) -> bool:
    try:
        features, origin, checksum = load_arrays(
            stored_path(root, "analysis", source.name), "features", "origin", "checksum"
        )
        audio = stored_path(root, "audio", source.name).read_bytes() if source.audio else b""
    except (InputError, OSError):
        return False
    intact = np.array_equal(checksum, _digest(audio + features.tobytes()))
    whole = abs(len(features) - source.frames) <= 2
    return intact and whole and np.array_equal(origin, _origin(source, settings))


def digest_inputs(
    sources: Iterable[Source],
    splits: Mapping[str, list[str]],
    settings: VocoderSettings,
    questions: QuestionSet | None,
    method: str | None,
) -> list[str]:
    """A hash of all that decides a corpus's contents, then the hash that a corpus has whose signed questions
    answer -1 for no value. Such a corpus is as finished as it was, and keeps those answers.
    """
    asked = questions.to_text() if questions else None
    digests = [
        hashlib.sha256(json.dumps([_LABELS_VERSION, splits, settings.to_dict(), text, method]).encode())
        for text in (asked, asked and re.sub(r"(?m) missing=-50$", "", asked))
    ]
    for source in sources:
        labels = source.read_labels()
        durations = None if labels.durations is None else labels.durations.tolist()
        for digest in digests:
            digest.update(json.dumps([source.name, source.digest, labels.contexts, durations]).encode())
    return [digest.hexdigest() for digest in digests]


def is_finished(root: Path, inputs: Collection[str], sources: Mapping[str, Source]) -> bool:
    """Whether `root` holds the corpus of these `inputs`, with every file intact."""
    try:
        if read_header(root).get("inputs") not in inputs:
            return False
        corpus = Corpus(root)
        fingerprint = _new_fingerprint(corpus.settings, corpus.splits, read_text(root / QUESTIONS))
        for name in corpus:
            if not _is_current(root, sources[name], corpus.settings):
                return False
            (matrix,) = load_arrays(stored_path(root, "analysis", name), "features")
            fingerprint.update(stored_path(root, "labels", name).read_bytes() + matrix.tobytes())
    except (InputError, OSError, KeyError):
        return False
    return fingerprint.hexdigest() == corpus.fingerprint


def note(root: Path, notes: Mapping[str, Any]) -> None:
    """Bring what a finished corpus says of its own making up to date."""
    header = read_header(root)
    if any(header.get(key) != value for key, value in notes.items()):
        with locked(root, "preparing this corpus"):
            write_json(root / CORPUS_HEADER, header | dict(notes))


def _new_fingerprint(settings: VocoderSettings, splits: Mapping[str, list[str]], questions: str) -> Any:
    return hashlib.sha256(json.dumps([settings.to_dict(), splits, questions]).encode())


def store_analysis(source: Source, root: Path, settings: VocoderSettings, donor: Path | None) -> None:
    """Store a recording and its features, unless they are there already or the corpus `donor` has them."""
    if _is_current(root, source, settings):
        return
    if donor and _is_current(donor, source, settings):
        for folder in ("audio", "analysis"):
            write_bytes(
                stored_path(root, folder, source.name), stored_path(donor, folder, source.name).read_bytes()
            )
        return
    audio = b""
    if source.audio:
        wave, rate = read_audio(source.audio, settings.sample_rate)
        pcm = (wave * 2**23).round().clip(-(2**23), 2**23 - 1).astype(np.int32) << 8
        audio = encode_audio(pcm, rate, "FLAC", "PCM_24")
        write_bytes(stored_path(root, "audio", source.name), audio)
    features = (
        read_feature_files(source.feature_files, settings)
        if source.feature_files
        else analyze(wave, settings)
    )
    matrix = features.to_matrix()
    arrays = {
        "features": matrix,
        "origin": _origin(source, settings),
        "checksum": _digest(audio + matrix.tobytes()),
    }
    write_bytes(stored_path(root, "analysis", source.name), safetensors.numpy.save(arrays))


class _Moments:
    """The running mean and variance of rows."""

    def __init__(self) -> None:
        self.count, self.mean, self.variance = 0, np.zeros(1), np.zeros(1)

    def add(self, rows: np.ndarray) -> None:
        self.count += len(rows)
        share, shift = len(rows) / self.count, rows.mean(axis=0) - self.mean
        self.mean = self.mean + share * shift
        self.variance = (1 - share) * (self.variance + share * shift**2) + share * rows.var(axis=0)


class _Statistics:
    """What the header records of the training split."""

    def __init__(self, num_mcep: int, num_questions: int) -> None:
        self.num_mcep = num_mcep
        self.features, self.global_variance = _Moments(), _Moments()
        self.low, self.high = np.full(num_questions, np.inf), np.full(num_questions, -np.inf)
        self.phones: set[str] = set()

    def add(self, labels: Labels, answers: np.ndarray, matrix: np.ndarray) -> None:
        values = matrix[:, :-1].astype(np.float64)
        self.features.add(values)
        self.global_variance.add(values[labels.speech_frames, : self.num_mcep].var(axis=0, keepdims=True))
        self.low, self.high = (
            np.minimum(self.low, answers.min(axis=0)),
            np.maximum(self.high, answers.max(axis=0)),
        )
        self.phones.update(labels.phones)

    def to_dict(self) -> dict[str, list[float]]:
        gv_mean = self.global_variance.mean.clip(min=_STD_FLOOR**2)
        values = {
            "feature_mean": self.features.mean,
            "feature_std": np.sqrt(self.features.variance).clip(min=_STD_FLOOR),
            "answer_min": self.low,
            "answer_max": self.high,
            "gv_mean": gv_mean,
            "gv_variance": np.maximum(self.global_variance.variance, (0.01 * gv_mean) ** 2),
        }
        return {key: value.tolist() for key, value in values.items()}


def store_labels(
    root: Path,
    read: Callable[[str], tuple[Labels, np.ndarray]],
    splits: Mapping[str, list[str]],
    settings: VocoderSettings,
    questions: QuestionSet,
    subphones: str,
    has_audio: bool,
) -> dict[str, Any]:
    """Store the timed labels and answers that `read` gives for each name, and return the corpus's header."""
    write_text(root / QUESTIONS, questions.to_text())
    fingerprint = _new_fingerprint(settings, splits, questions.to_text())
    statistics, train = _Statistics(settings.num_mcep, len(questions)), set(splits["train"])
    frames, excess, num_states = {}, [], 0
    names = [name for names in splits.values() for name in names]
    for name, (labels, answers) in zip(names, progress_map(read, names, "writing labels"), strict=True):
        encoded = encode_labels(labels, answers, questions.numeric)
        write_bytes(stored_path(root, "labels", name), encoded)
        (matrix,) = load_arrays(stored_path(root, "analysis", name), "features")
        fingerprint.update(encoded + matrix.tobytes())
        frames[name], num_states = labels.num_frames, np.asarray(labels.durations).shape[1]
        excess.append(len(matrix) - frames[name])
        if name in train:
            statistics.add(labels, answers, fit_frames(matrix, frames[name]))
    return _IDENTITY | {
        "complete": True,
        "fingerprint": fingerprint.hexdigest(),
        "settings": settings.to_dict(),
        "num_states": num_states,
        "subphones": subphones,
        "has_audio": has_audio,
        # Labels that end exactly with the audio have one frame fewer than its analysis.
        "trimmed": sum(count > 1 for count in excess),
        "padded": sum(count < 0 for count in excess),
        "phones": sorted(statistics.phones),
        "numeric_questions": np.flatnonzero(questions.numeric).tolist(),
        "splits": splits,
        "frames": frames,
        "statistics": statistics.to_dict(),
    }


def finish(root: Path, header: Mapping[str, Any]) -> None:
    """Remove the files of utterances that have left the corpus, and declare it complete."""
    for folder, suffix in FOLDERS.items():
        keep: Collection[str] = header["frames"] if folder != "audio" or header["has_audio"] else ()
        for path in (root / folder).glob(f"*{suffix}"):
            if path.stem not in keep:
                path.unlink()
    write_json(root / CORPUS_HEADER, header)
