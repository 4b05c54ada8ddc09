"""A prepared corpus on disk.

corpus.json                   format version, settings, splits, frame counts and statistics
questions.hed
alignment.tsv                 how well each utterance aligned, if its labels had no times
audio/NAME.flac               the recording, in mono at the corpus rate
analysis/NAME.safetensors     its features, whole; they depend on the audio and the settings alone
labels/NAME.safetensors       contexts, sub-phone durations, and answers at phone rate
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from ldmtorch._files import CORPUS_HEADER, StrPath, check_format, read_json, read_text
from ldmtorch.errors import InputError
from ldmtorch.speech._labels.labels import Labels
from ldmtorch.speech._questions.questions import QuestionSet
from ldmtorch.speech._signal.audio import fit_samples, read_audio
from ldmtorch.speech._signal.features import FRAMES_PER_SECOND, Features, VocoderSettings
from ldmtorch.speech._signal.vocoder import vocode

FORMAT_VERSION = 1
KIND = "ldmtorch corpus"
QUESTIONS = "questions.hed"
SPLITS = ("train", "validation", "test")
FOLDERS = {"audio": ".flac", "analysis": ".safetensors", "labels": ".safetensors"}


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


@dataclass(frozen=True, eq=False)
class Utterance:
    """One recording of P phones and T frames.

    Args:
        labels: timed, with sub-phone durations that sum to T.
        answers: float32 [P, Q], the answers to the corpus's questions.
    """

    name: str
    labels: Labels
    answers: np.ndarray
    features: Features


@dataclass(frozen=True, eq=False)
class CorpusStatistics:
    """Statistics of the training split, as float32.

    Args:
        feature_mean, feature_std: [M + 1 + A] of mcep, log_f0 and bap; the deviation is floored.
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
        fingerprint: a hash of the contents, the settings and the split.
        statistics: those of the training split.
    """

    resampler: str | None = None
    text_column: str | None = None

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
        self.fingerprint: str = header["fingerprint"]
        self.statistics = CorpusStatistics(
            *(np.array(header["statistics"][field.name], np.float32) for field in fields(CorpusStatistics))
        )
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

    def __len__(self) -> int:
        return len(self._frames)

    def __iter__(self) -> Iterator[str]:
        return iter(self._frames)

    def __contains__(self, name: object) -> bool:
        return name in self._frames

    def __repr__(self) -> str:
        return f"Corpus({str(self.root)!r})"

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
        (matrix,) = load_arrays(stored_path(self.root, "analysis", name), "features")
        labels = Labels(tuple(contexts.tobytes().decode().split("\n")), durations)
        return Utterance(
            name, labels, answers, Features.from_matrix(fit_frames(matrix, frames), self.settings)
        )

    def audio(self, name: str) -> np.ndarray:
        """The natural waveform, as long as the labels. A corpus made without audio vocodes its features."""
        samples = self.settings.num_samples(self.num_frames(name))
        if not self._has_audio:
            return vocode(self[name].features, self.settings)
        return fit_samples(read_audio(stored_path(self.root, "audio", name))[0], samples)

    def summary(self) -> str:
        """A few lines that describe the corpus."""
        settings, minutes = self.settings, sum(self._frames.values()) / FRAMES_PER_SECOND / 60
        sizes = ", ".join(f"{len(names)} {split}" for split, names in self.splits.items())
        origin = {"labels": "from the labels", "hmm": "found by an HMM", "equal": "of equal length"}
        resampled = f", resampled by {self.resampler}" if self.resampler else ""
        column = f"\nthe transcripts were taken from {self.text_column}" if self.text_column else ""
        return (
            f"{len(self)} utterances ({sizes}), {minutes:.1f} minutes at {settings.sample_rate} Hz"
            f"{resampled}{column}\n"
            f"{settings.num_mcep} mel-cepstra, F0 from {settings.f0_floor:g} to {settings.f0_ceil:g} Hz, "
            f"{len(self.phones)} phones, {len(self.statistics.answer_min)} questions, "
            f"{self.num_states} sub-phones {origin[self.subphones]}\n"
            f"to fit their labels, {self._adjusted[0]} recordings were trimmed and {self._adjusted[1]} padded"
        )
