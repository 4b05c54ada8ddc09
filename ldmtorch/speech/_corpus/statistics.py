"""What a corpus's header records of its training split, for all speakers together and for each."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from ldmtorch.errors import InputError
from ldmtorch.speech._labels.labels import Labels
from ldmtorch.speech._signal.features import Stream, VocoderSettings

_STD_FLOOR = 1e-4


class _Moments:
    """The running count, mean and variance of each column, leaving out NaNs."""

    def __init__(self) -> None:
        self.count, self.mean, self.variance = np.zeros(1), np.zeros(1), np.zeros(1)

    def add(self, rows: np.ndarray) -> None:
        known = ~np.isnan(rows)
        count = known.sum(axis=0)
        mean = rows.sum(axis=0, where=known) / count.clip(min=1)
        variance = np.square(rows - mean).sum(axis=0, where=known) / count.clip(min=1)
        self.count = self.count + count
        share, shift = count / self.count.clip(min=1), mean - self.mean
        self.mean = self.mean + share * shift
        self.variance = (1 - share) * (self.variance + share * shift**2) + share * variance


class Statistics:
    """Gathers the fields of `CorpusStatistics`, and the phones."""

    def __init__(self, streams: Mapping[str, Stream], num_questions: int) -> None:
        self._streams = streams
        # By speaker; all together are under "".
        self._features: dict[str, _Moments] = defaultdict(_Moments)
        self._global_variance: dict[str, _Moments] = defaultdict(_Moments)
        self._low, self._high = np.full(num_questions, np.inf), np.full(num_questions, -np.inf)
        self.phones: set[str] = set()

    def add(
        self, labels: Labels, answers: np.ndarray, streams: Mapping[str, np.ndarray], speaker: str
    ) -> None:
        """Count one training utterance."""
        values = np.concatenate(list(streams.values()), axis=1, dtype=np.float64)
        mcep = values[labels.speech_frames, : streams["mcep"].shape[1] if "mcep" in streams else 0]
        for key in {"", speaker}:
            self._features[key].add(values)
            self._global_variance[key].add(mcep.var(axis=0, keepdims=True))
        self._low = np.minimum(self._low, answers.min(axis=0))
        self._high = np.maximum(self._high, answers.max(axis=0))
        self.phones.update(labels.phones)

    def of_speaker(self, speaker: str) -> dict[str, list[float]]:
        """The fields that each speaker has. A sensor that a speaker lacks takes the others' values."""
        if speaker not in self._features:
            raise InputError(f"speaker {speaker}: has no training utterance left")
        own, everyone, spread = self._features[speaker], self._features[""], self._global_variance[speaker]
        gv_mean = spread.mean.clip(min=_STD_FLOOR**2)
        variance = np.where(own.count > 0, own.variance, np.where(everyone.count > 0, everyone.variance, 1))
        values = {
            "feature_mean": np.where(own.count > 0, own.mean, everyone.mean),
            "feature_std": np.sqrt(variance).clip(min=self._floors(variance)),
            "gv_mean": gv_mean,
            "gv_variance": np.maximum(spread.variance, (0.01 * gv_mean) ** 2),
        }
        return {key: value.tolist() for key, value in values.items()}

    def _by_stream(self, columns: np.ndarray) -> list[np.ndarray]:
        return np.split(columns, np.cumsum([stream.width for stream in self._streams.values()])[:-1])

    def _floors(self, variance: np.ndarray) -> np.ndarray:
        """The least deviation of each column. It is lower for a user's stream in tiny units."""
        world = VocoderSettings().streams
        floors = [
            np.full(len(part), _STD_FLOOR * (1 if name in world else min(np.sqrt(part.max()), 1) or 1))
            for name, part in zip(self._streams, self._by_stream(variance), strict=True)
        ]
        return np.concatenate(floors)

    def to_dict(self) -> dict[str, list[float]]:
        """All the fields, for all speakers together."""
        counts = zip(self._streams, self._by_stream(self._features[""].count), strict=True)
        InputError.raise_any(
            f"stream {name}: every value of the training utterances is NaN"
            for name, n in counts
            if not n.any()
        )
        own = self.of_speaker("")
        gv = {key: own.pop(key) for key in ("gv_mean", "gv_variance")}
        return {**own, "answer_min": self._low.tolist(), "answer_max": self._high.tolist(), **gv}
