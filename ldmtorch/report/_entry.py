"""One run as a comparison sees it, and what keeps two runs from being compared."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from ldmtorch._files import read_json
from ldmtorch.errors import InputError
from ldmtorch.report._scores import Estimate, Scores, estimate
from ldmtorch.speech import Corpus
from ldmtorch.training import Run
from ldmtorch.voice import Voice

_Part = TypeVar("_Part")


class Entry:
    """A tested run. Its metrics are enough for a comparison; whatever else has gone is None.

    Attributes:
        missing: why each absent part is absent.
    """

    def __init__(self, run: Run) -> None:
        self.run, self.name = run, run.name
        self.metrics: dict[str, Any] = read_json(run.root / "metrics.json")
        self.missing: list[str] = []
        self.scores = self._attempt(
            lambda: Scores(run.root / "test" / "utterances.json"), "intervals or audio"
        )
        self.corpus: Corpus | None = self._attempt(
            run.corpus, "natural or enhanced speech, or trajectory band", "the corpus has moved or changed"
        )
        self.voice: Voice | None = self._attempt(run.voice, "enhanced speech or trajectory band")
        self.history: list[dict[str, float]] = self._attempt(run.history, "learning curve") or []

    def _attempt(self, load: Callable[[], _Part], lost: str, reason: str | None = None) -> _Part | None:
        try:
            return load()
        except InputError as error:
            # The page is for sharing, so it gives a run's name and not its path.
            cause = error.problems[0].replace(str(self.run.root), self.name)
            self.missing.append(f"no {lost} ({reason or cause})")
            return None

    def value(self, metric: str) -> float | None:
        """A metric, if the run has it."""
        value = self.metrics.get(metric)
        return float(value) if isinstance(value, int | float) else None

    def interval(self, metric: str) -> Estimate | None:
        """A metric with its interval, which takes more than one utterance."""
        if self.scores is None or len(self.scores.frames) < 2 or metric not in self.scores.draws:
            return None
        return estimate(self.scores.draws[metric])

    def pairs_with(self, other: "Entry") -> bool:
        """Whether both were tested on the same utterances."""
        return (
            self.scores is not None and other.scores is not None and self.scores.frames == other.scores.frames
        )

    def difference(self, other: "Entry", metric: str) -> Estimate | None:
        """This run's metric minus the other's, with its paired interval."""
        if not (self.scores and other.scores and self.pairs_with(other) and self.interval(metric)):
            return None
        return estimate(self.scores.draws[metric] - other.scores.draws[metric])

    def mismatches(self, first: "Entry") -> list[str]:
        """The reasons why this run's scores do not measure the same thing as those of `first`."""
        found = []
        if self.scores and first.scores and not self.pairs_with(first):
            ours, theirs = self.scores.frames, first.scores.frames
            found.append(
                f"not paired with {first.name}, having different test sets ({len(ours)} and {len(theirs)} "
                f"utterances, of which {len(ours.items() & theirs.items())} agree in name and length)"
            )
        if difference := self._feature_difference(first):
            found.append(f"not comparable with {first.name}, having different features ({difference})")
        return found

    def _feature_difference(self, first: "Entry") -> str | None:
        ours, theirs = (entry.voice or entry.corpus for entry in (self, first))
        if ours is None or theirs is None:
            return None
        settings = theirs.settings.to_dict()
        if changed := [
            f"{k} {v} and {settings[k]}" for k, v in ours.settings.to_dict().items() if v != settings[k]
        ]:
            return ", ".join(changed)
        if self.corpus is None or first.corpus is None or self.corpus.fingerprint == first.corpus.fingerprint:
            return None
        # Other questions or sub-phones change the fingerprint too, and leave the scores comparable.
        for name in self.scores.frames if self.scores and self.pairs_with(first) else ():
            if not np.allclose(self.corpus[name].features.mcep, first.corpus[name].features.mcep, atol=1e-3):
                return f"the mel-cepstra of {name} differ"
        return None
