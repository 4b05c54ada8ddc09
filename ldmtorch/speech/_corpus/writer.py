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
from typing import Any, NamedTuple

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
    fit_streams,
    load_arrays,
    load_streams,
    read_header,
    stored_path,
)
from ldmtorch.speech._corpus.feature_files import read_feature_files
from ldmtorch.speech._corpus.sources import Source
from ldmtorch.speech._corpus.statistics import Statistics
from ldmtorch.speech._corpus.streams import read_stream
from ldmtorch.speech._labels.labels import Labels
from ldmtorch.speech._parallel import progress_map
from ldmtorch.speech._questions.questions import QuestionSet
from ldmtorch.speech._signal.audio import encode_audio, read_audio, resampler
from ldmtorch.speech._signal.features import Stream, VocoderSettings
from ldmtorch.speech._signal.vocoder import analyze

# Raise this when the same audio and settings come to give other features.
_ANALYSIS_VERSION = 1
# The same for labels, answers and statistics.
_LABELS_VERSION = 1
_IDENTITY = {"kind": KIND, "format_version": 1}
# A corpus whose header has none of these is written as version 1, which earlier releases read rightly.
_KEYS_OF_VERSION_2 = ("speakers", "streams", "language")


class Layout(NamedTuple):
    """What a corpus holds for each utterance.

    Attributes:
        settings: the vocoder's, with an F0 range that covers all speakers.
        speakers: the settings of each, if they are kept apart.
        streams: as `Corpus.streams`.
        has_audio: whether the recordings are stored.
    """

    settings: VocoderSettings
    speakers: Mapping[str, VocoderSettings]
    streams: Mapping[str, Stream]
    has_audio: bool

    def settings_of(self, source: Source) -> VocoderSettings:
        """What an utterance is analysed with."""
        return self.speakers.get(source.speaker, self.settings)

    def described(self) -> dict[str, Any]:
        """The speakers and the streams as JSON values, unless they are one speaker and WORLD's."""
        described: dict[str, Any] = {}
        if self.speakers:
            described["speakers"] = {
                name: {"settings": each.to_dict()} for name, each in self.speakers.items()
            }
        if self.streams != self.settings.streams:
            described["streams"] = {name: stream.to_dict() for name, stream in self.streams.items()}
        return described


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
        for folder in ("audio", "analysis", "labels"):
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
    layout: Layout,
    questions: QuestionSet | None,
    method: str | None,
) -> list[str]:
    """A hash of all that decides a corpus's contents, then the hashes of a corpus whose questions do not
    state `match` or `missing`. Such a corpus is as finished as it was, and keeps its answers.
    """
    asked = questions.to_text() if questions else None
    unmatched = asked and asked.replace("} match=last", "}")
    digests = [
        hashlib.sha256(
            json.dumps([_LABELS_VERSION, splits, layout.settings.to_dict(), text, method]).encode()
        )
        for text in (asked, unmatched, unmatched and re.sub(r"(?m) missing=-50$", "", unmatched))
    ]
    for source in sources:
        labels = source.read_labels()
        durations = None if labels.durations is None else labels.durations.tolist()
        for digest in digests:
            digest.update(json.dumps([source.name, source.digest, labels.contexts, durations]).encode())
            if source.speaker or source.stream_digests:
                digest.update(json.dumps([source.speaker, source.stream_digests]).encode())
    if described := layout.described():
        for digest in digests:
            digest.update(json.dumps(described).encode())
    return [digest.hexdigest() for digest in digests]


def is_finished(root: Path, inputs: Collection[str], sources: Mapping[str, Source], layout: Layout) -> bool:
    """Whether `root` holds the corpus of these `inputs`, with every file intact."""
    try:
        if read_header(root).get("inputs") not in inputs:
            return False
        corpus = Corpus(root)
        fingerprint = _new_fingerprint(layout, corpus.splits, read_text(root / QUESTIONS))
        for name in corpus:
            source = sources[name]
            if "mcep" in layout.streams and not _is_current(root, source, layout.settings_of(source)):
                return False
            matrices = load_streams(root, name, layout.streams, layout.settings)
            fingerprint.update(_contents(stored_path(root, "labels", name).read_bytes(), matrices, source))
    except (InputError, OSError, KeyError):
        return False
    return fingerprint.hexdigest() == corpus.fingerprint


def note(root: Path, notes: Mapping[str, Any]) -> None:
    """Bring what a finished corpus says of its own making up to date."""
    header = read_header(root)
    if any(header.get(key) != value for key, value in notes.items()):
        with locked(root, "preparing this corpus"):
            _write_header(root, header | dict(notes))


def _new_fingerprint(layout: Layout, splits: Mapping[str, list[str]], questions: str) -> Any:
    described = [layout.settings.to_dict(), splits, questions, *layout.described().values()]
    return hashlib.sha256(json.dumps(described).encode())


def _contents(labels: bytes, matrices: Iterable[np.ndarray], source: Source) -> bytes:
    """What an utterance adds to the fingerprint."""
    return b"".join([labels, *(matrix.tobytes() for matrix in matrices), source.speaker.encode()])


def store_streams(source: Source, root: Path, layout: Layout, donor: Path | None) -> None:
    """Store all of an utterance's streams. WORLD's may come from the corpus `donor`."""
    if "mcep" in layout.streams:
        _store_analysis(source, root, layout.settings_of(source), donor)
    if own := {name: read_stream(path, layout.streams[name]) for name, path in source.stream_files.items()}:
        write_bytes(stored_path(root, "streams", source.name), safetensors.numpy.save(own))


def _store_analysis(source: Source, root: Path, settings: VocoderSettings, donor: Path | None) -> None:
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


def store_labels(
    root: Path,
    read: Callable[[str], tuple[Labels, np.ndarray]],
    splits: Mapping[str, list[str]],
    sources: Mapping[str, Source],
    layout: Layout,
    questions: QuestionSet,
    subphones: str,
) -> dict[str, Any]:
    """Store the timed labels and answers that `read` gives for each name, and return the corpus's header."""
    write_text(root / QUESTIONS, questions.to_text())
    fingerprint = _new_fingerprint(layout, splits, questions.to_text())
    statistics, train = Statistics(layout.streams, len(questions)), set(splits["train"])
    frames, excess, num_states, described = {}, [], 0, layout.described()
    names = [name for names in splits.values() for name in names]
    for name, (labels, answers) in zip(names, progress_map(read, names, "writing labels"), strict=True):
        encoded, speaker = encode_labels(labels, answers, questions.numeric), sources[name].speaker
        write_bytes(stored_path(root, "labels", name), encoded)
        matrices = load_streams(root, name, layout.streams, layout.settings)
        fingerprint.update(_contents(encoded, matrices, sources[name]))
        frames[name], num_states = labels.num_frames, np.asarray(labels.durations).shape[1]
        excess.append(len(matrices[0]) - frames[name])
        if speaker:
            described["speakers"][speaker].setdefault("utterances", []).append(name)
        if name in train:
            streams = fit_streams(matrices, frames[name], layout.streams, layout.settings)[1]
            statistics.add(labels, answers, streams, speaker)
    for speaker in layout.speakers:
        described["speakers"][speaker]["statistics"] = statistics.of_speaker(speaker)
    return _IDENTITY | {
        "complete": True,
        "fingerprint": fingerprint.hexdigest(),
        "settings": layout.settings.to_dict(),
        "num_states": num_states,
        "subphones": subphones,
        "has_audio": layout.has_audio,
        # Labels that end exactly with the audio have one frame fewer than its analysis.
        "trimmed": sum(count > 1 for count in excess),
        "padded": sum(count < 0 for count in excess),
        "phones": sorted(statistics.phones),
        "numeric_questions": np.flatnonzero(questions.numeric).tolist(),
        "splits": splits,
        "frames": frames,
        "statistics": statistics.to_dict(),
        **described,
    }


def finish(root: Path, header: Mapping[str, Any]) -> None:
    """Remove the files of utterances that have left the corpus, and declare it complete."""
    wanted = {"audio": header["has_audio"], "streams": "streams" in header}
    for folder, suffix in FOLDERS.items():
        keep: Collection[str] = header["frames"] if wanted.get(folder, True) else ()
        for path in (root / folder).glob(f"*{suffix}"):
            if path.stem not in keep:
                path.unlink()
    _write_header(root, header)


def _write_header(root: Path, header: Mapping[str, Any]) -> None:
    version = FORMAT_VERSION if any(header.get(key) for key in _KEYS_OF_VERSION_2) else 1
    write_json(root / CORPUS_HEADER, {**header, "format_version": version})
