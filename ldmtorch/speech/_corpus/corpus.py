"""A prepared corpus on disk.

corpus.json                   format version, settings, splits, frame counts and statistics
questions.hed
alignment.tsv                 how well each utterance aligned, if its labels had no times
audio/NAME.flac               the recording, in mono at the corpus rate
analysis/NAME.safetensors     its features, whole; they depend on the audio and the settings alone
labels/NAME.safetensors       contexts, sub-phone durations, and answers at phone rate
streams/NAME.safetensors      the user's own streams at 5 ms, whole, if there are any
"""

from collections.abc import Iterator, Mapping
from copy import copy
from dataclasses import dataclass, field, fields
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import safetensors.numpy

from ldmtorch._files import CORPUS_HEADER, StrPath, check_format, read_json, read_text
from ldmtorch.errors import InputError
from ldmtorch.speech._labels.labels import Labels
from ldmtorch.speech._questions.questions import QuestionSet
from ldmtorch.speech._signal.audio import fit_samples, read_audio
from ldmtorch.speech._signal.features import FRAMES_PER_SECOND, Features, Stream, VocoderSettings
from ldmtorch.speech._signal.vocoder import vocode
from ldmtorch.speech._text.ipa.language import Language
from ldmtorch.speech._transcripts.transcripts import transcripts_for

FORMAT_VERSION = 2
KIND = "ldmtorch corpus"
QUESTIONS = "questions.hed"
SPLITS = ("train", "validation", "test")
FOLDERS = {"audio": ".flac", "analysis": ".safetensors", "labels": ".safetensors", "streams": ".safetensors"}
_SPEAKERS_SHOWN = 20


def stored_path(root: Path, folder: str, name: str) -> Path:
    """Where a corpus keeps one part of an utterance."""
    return root / folder / (name + FOLDERS[folder])


def load_arrays(path: Path, *keys: str) -> list[np.ndarray]:
    """Arrays from one of a corpus's files."""
    try:
        arrays = safetensors.numpy.load(path.read_bytes())
        return [arrays[key] for key in keys]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; prepare the corpus again") from None
    except (safetensors.SafetensorError, KeyError):
        raise InputError(f"{path}: damaged; prepare the corpus again") from None


def load_streams(
    root: Path, name: str, streams: Mapping[str, Stream], settings: VocoderSettings
) -> list[np.ndarray]:
    """An utterance's stored matrices, whole: WORLD's with its voicing, then each of the user's streams."""
    own = [stream for stream in streams if stream not in settings.streams]
    world = load_arrays(stored_path(root, "analysis", name), "features") if "mcep" in streams else []
    return world + (load_arrays(stored_path(root, "streams", name), *own) if own else [])


def encode_labels(labels: Labels, answers: np.ndarray, numeric: np.ndarray) -> bytes:
    """The file of an utterance's timed labels. Yes-or-no answers take a bit each."""
    arrays = {
        "contexts": np.frombuffer("\n".join(labels.contexts).encode(), np.uint8),
        "durations": np.asarray(labels.durations, np.int32),
        "bits": np.packbits((answers != 0) & ~numeric, axis=1),
        "numbers": answers[:, numeric],
    }
    return safetensors.numpy.save({key: np.ascontiguousarray(array) for key, array in arrays.items()})


def fit_frames(matrix: np.ndarray, frames: int) -> np.ndarray:
    """Cut the end off, or repeat the last frame."""
    if frames <= len(matrix):
        return matrix[:frames]
    return np.pad(matrix, ((0, frames - len(matrix)), (0, 0)), mode="edge")


def fit_streams(
    matrices: list[np.ndarray], frames: int, streams: Mapping[str, Stream], settings: VocoderSettings
) -> tuple[Any, dict[str, np.ndarray]]:
    """From what `load_streams` gave, so many frames of WORLD's features (or None) and of every stream."""
    fitted = [fit_frames(matrix, frames) for matrix in matrices]
    features = Features.from_matrix(fitted.pop(0), settings) if "mcep" in streams else None
    world = [] if features is None else features.streams.values()
    return features, dict(zip(streams, [*world, *fitted], strict=True))


@dataclass(frozen=True, eq=False)
class Utterance:
    """One recording of P phones and T frames.

    Args:
        labels: timed, with sub-phone durations that sum to T.
        answers: float32 [P, Q], the answers to the corpus's questions.
        features: WORLD's; None in a corpus with no audio.
        speaker: None unless the corpus keeps its speakers apart.
        streams: [T, width] of each stream, WORLD's first. The user's own are NaN where a value is lost.
    """

    name: str
    labels: Labels
    answers: np.ndarray
    features: Features
    speaker: str | None = None
    streams: Mapping[str, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.features is not None:
            world = self.features.streams
            object.__setattr__(self, "streams", {**world, **self.streams, **world})

    def to_matrix(self) -> np.ndarray:
        """float32 [T, D + 1]: the streams side by side, and then the voicing, which is 0 with no audio."""
        voiced = np.zeros(self.labels.num_frames) if self.features is None else self.features.voiced
        return np.concatenate([*self.streams.values(), voiced[:, None]], axis=1, dtype=np.float32)


@dataclass(frozen=True, eq=False)
class CorpusStatistics:
    """Statistics of the training split, as float32.

    Args:
        feature_mean, feature_std: [D] of the streams side by side; the deviation is floored.
        answer_min, answer_max: [Q].
        gv_mean, gv_variance: [M] of the mel-cepstra's variance within an utterance, over its speech frames.
    """

    feature_mean: np.ndarray
    feature_std: np.ndarray
    answer_min: np.ndarray
    answer_max: np.ndarray
    gv_mean: np.ndarray
    gv_variance: np.ndarray


def read_header(root: Path) -> dict[str, Any]:
    """The header of a corpus, finished or not."""
    if not (root / CORPUS_HEADER).is_file():
        cause = f"not a prepared corpus (it has no {CORPUS_HEADER})" if root.exists() else "no such folder"
        raise InputError(f"{root}: {cause}")
    header = read_json(root / CORPUS_HEADER)
    check_format(header, "corpus", FORMAT_VERSION, root / CORPUS_HEADER)
    if header.get("kind") != KIND:
        raise InputError(f"{root / CORPUS_HEADER}: not the header of an ldmtorch corpus")
    return header


def _statistics(values: Mapping[str, Any]) -> CorpusStatistics:
    return CorpusStatistics(*(np.array(values[each.name], np.float32) for each in fields(CorpusStatistics)))


class Corpus:
    """A corpus that `build_corpus` made. `corpus[name]` reads an `Utterance`; iteration gives the names.

    Attributes:
        root: its folder, which may be moved.
        settings: the vocoder's.
        splits: the names in `train`, `validation` and `test`.
        phones: those of the training split, sorted.
        num_states: sub-phones in a phone.
        subphones: where their durations came from: `labels`, `hmm` or `equal`.
        resampler: `torchaudio` or `soxr`, if it is known that recordings were resampled; else None.
        text_column: the column of a table that its transcripts were taken from, or None.
        language: the front end that its voices read text with; None for Festival.
        fingerprint: a hash of the contents, the settings and the split.
        statistics: those of the training split.
        speakers: their names, sorted; empty unless it was prepared with `speakers`.
    """

    speakers: tuple[str, ...] = ()
    resampler: str | None = None
    text_column: str | None = None
    language: Language | None = None
    _streams: Mapping[str, Stream] = {}
    _speaker_of: Mapping[str, str] = {}

    def __init__(self, path: StrPath) -> None:
        root = Path(path)
        header = read_header(root)
        if not header.get("complete"):
            raise InputError(f"{root}: preparing this corpus did not finish; run the same command again")
        try:
            self._adopt(root, header)
        except (KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"{root / CORPUS_HEADER}: damaged ({error!r:.80}); prepare the corpus again"
            ) from None

    @classmethod
    def _from_header(cls, root: Path, header: Mapping[str, Any]) -> "Corpus":
        """A corpus whose header is not on disk yet."""
        corpus = cls.__new__(cls)
        corpus._adopt(root, header)
        return corpus

    def _adopt(self, root: Path, header: Mapping[str, Any]) -> None:
        self.root = root.absolute()
        self.settings = VocoderSettings.from_dict(header["settings"])
        self.splits: dict[str, list[str]] = {split: list(header["splits"][split]) for split in SPLITS}
        self.phones: tuple[str, ...] = tuple(header["phones"])
        self.num_states: int = header["num_states"]
        self.subphones: str = header["subphones"]
        self.resampler, self.text_column = header.get("resampler"), header.get("text_column")
        self.language = Language.from_dict(header["language"]) if header.get("language") else None
        self.fingerprint: str = header["fingerprint"]
        self.statistics = _statistics(header["statistics"])
        self._streams = {name: Stream(**values) for name, values in header.get("streams", {}).items()}
        speakers = header.get("speakers", {})
        self.speakers = tuple(speakers)
        self._speaker_of = {name: speaker for speaker, own in speakers.items() for name in own["utterances"]}
        self._by_speaker = {
            speaker: (
                VocoderSettings.from_dict(own["settings"]),
                _statistics(header["statistics"] | own["statistics"]),
            )
            for speaker, own in speakers.items()
        }
        self._frames = {name: int(header["frames"][name]) for names in self.splits.values() for name in names}
        self._adjusted = int(header["trimmed"]), int(header["padded"])
        self._has_audio = bool(header["has_audio"])
        self._numeric = np.array(header["numeric_questions"], np.intp)
        for name in self._frames:
            if Path(name).name != name:
                raise ValueError(f"{name} is a path")

    @cached_property
    def questions(self) -> QuestionSet:
        """The questions that `Utterance.answers` answer."""
        path = self.root / QUESTIONS
        return QuestionSet.from_text(read_text(path), source=str(path), stored=True)

    @property
    def streams(self) -> dict[str, Stream]:
        """By name, in the order of their columns: WORLD's, if there is audio, and then the user's."""
        return dict(self._streams or self.settings.streams)

    def __len__(self) -> int:
        return len(self._frames)

    def __iter__(self) -> Iterator[str]:
        return iter(self._frames)

    def __contains__(self, name: object) -> bool:
        return name in self._frames

    def __repr__(self) -> str:
        return f"Corpus({str(self.root)!r})"

    def for_speaker(self, speaker: str) -> Self:
        """One speaker's part of the corpus, with that speaker's F0 range, statistics and splits."""
        if speaker not in self.speakers:
            known = f"its speakers are {', '.join(self.speakers)}" if self.speakers else "it names none"
            raise InputError(f"{self.root}: has no speaker {speaker!r}; {known}")
        part = copy(self)
        part.speakers = (speaker,)
        part.settings, part.statistics = self._by_speaker[speaker]
        part._frames = {
            name: count for name, count in self._frames.items() if self._speaker_of[name] == speaker
        }
        part.splits = {
            split: [name for name in names if name in part] for split, names in self.splits.items()
        }
        return part

    def num_frames(self, name: str) -> int:
        """The frames of an utterance, without reading it."""
        if name not in self._frames:
            raise KeyError(f"{self.root} has no utterance {name!r}")
        return self._frames[name]

    def __getitem__(self, name: str) -> Utterance:
        frames, path = self.num_frames(name), stored_path(self.root, "labels", name)
        contexts, durations, bits, numbers = load_arrays(path, "contexts", "durations", "bits", "numbers")
        questions = len(self.statistics.answer_min)
        if durations.sum() != frames or (bits.shape[1], numbers.shape[1]) != (
            -(-questions // 8),
            len(self._numeric),
        ):
            raise InputError(
                f"{path}: does not fit {CORPUS_HEADER}; was the corpus prepared again while in use?"
            )
        answers = np.unpackbits(bits, axis=1, count=questions).astype(np.float32)
        answers[:, self._numeric] = numbers
        labels = Labels(tuple(contexts.tobytes().decode().split("\n")), durations)
        matrices = load_streams(self.root, name, self.streams, self.settings)
        features, streams = fit_streams(matrices, frames, self.streams, self.settings)
        return Utterance(name, labels, answers, features, self._speaker_of.get(name), streams)

    def audio(self, name: str) -> np.ndarray:
        """The natural waveform, as long as the labels. A corpus made without audio vocodes its features."""
        samples = self.settings.num_samples(self.num_frames(name))
        if "mcep" not in self.streams:
            raise InputError(f"{self.root}: has no audio, only the streams {', '.join(self.streams)}")
        if not self._has_audio:
            return vocode(self[name].features, self.settings)
        return fit_samples(read_audio(stored_path(self.root, "audio", name))[0], samples)

    def transcripts(self, text: StrPath | Mapping[str, str], split: str) -> dict[str, str]:
        """What each utterance of a split says, from transcripts as `prepare` reads and pairs them."""
        texts, problems = dict[str, str](), list[str]()
        for speaker in self.speakers or ("",):
            names = (self.for_speaker(speaker) if speaker else self).splits[split]
            # `prepare` puts the folder before a name that several speakers have.
            paths = {
                name: Path(speaker, name.removeprefix(f"{speaker}_" if speaker else "") + ".wav")
                for name in names
            }
            texts |= transcripts_for(paths, text, problems) if paths else {}
        InputError.raise_any(problems)
        return texts

    def _sizes(self) -> str:
        minutes = sum(self._frames.values()) / FRAMES_PER_SECOND / 60
        sizes = ", ".join(f"{len(names)} {split}" for split, names in self.splits.items())
        return f"{len(self)} utterances ({sizes}), {minutes:.1f} minutes"

    def _f0_range(self) -> str:
        return f"F0 from {self.settings.f0_floor:g} to {self.settings.f0_ceil:g} Hz"

    def summary(self) -> str:
        """A few lines that describe the corpus."""
        settings, heard = self.settings, "mcep" in self.streams
        origin = {"labels": "from the labels", "hmm": "found by an HMM", "equal": "of equal length"}
        resampled = f", resampled by {self.resampler}" if self.resampler else ""
        lines = [
            self._sizes() + (f" at {settings.sample_rate} Hz{resampled}" if heard else ", with no audio")
        ]
        if self.text_column:
            lines.append(f"the transcripts were taken from {self.text_column}")
        if language := self.language:
            source = f", read by {language.phonemizer}" if language.phonemizer else ""
            lexicon = f", with a {len(language.lexicon):,}-word lexicon" if language.lexicon else ""
            lines.append(f"language {language.code}{source}{lexicon}")
        for speaker in self.speakers[:_SPEAKERS_SHOWN]:
            part = self.for_speaker(speaker)
            lines.append(f"speaker {speaker}: {part._sizes()}" + f", {part._f0_range()}" * heard)
        if len(self.speakers) > _SPEAKERS_SHOWN:
            lines.append(f"and {len(self.speakers) - _SPEAKERS_SHOWN} more speakers")
        lines += [
            f"stream {name}: {stream.width} wide, {1 / stream.frame_period:g} frames a second"
            for name, stream in self.streams.items()
            if name not in settings.streams
        ]
        lines.append(
            f"{settings.num_mcep} mel-cepstra, {self._f0_range()}, "
            * heard
            + f"{len(self.phones)} phones, {len(self.statistics.answer_min)} questions, "
            f"{self.num_states} sub-phones {origin[self.subphones]}"
        )
        trimmed, padded = self._adjusted
        lines.append(f"to fit their labels, {trimmed} recordings were trimmed and {padded} padded")
        return "\n".join(lines)
