"""One run as a comparison sees it, and what keeps two runs from being compared."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ldmtorch._config_files import deciding_settings, read_config
from ldmtorch._files import read_json
from ldmtorch.errors import InputError
from ldmtorch.report._scores import Scores
from ldmtorch.speech import Corpus
from ldmtorch.training import Run
from ldmtorch.voice import Voice


class Entry:
    """A tested run. Its metrics are enough for a comparison; whatever else has gone is None.

    Attributes:
        missing: why each absent part is absent.
        settings: what decided the result, apart from the `seed`.
    """

    def __init__(self, run: Run, name: str) -> None:
        self.run, self.name = run, name
        self.settings: dict[str, Any] | None = None
        self.seed = None
        with suppress(InputError):
            settings = deciding_settings(read_config(run.root / "config.yaml"))
            self.seed = settings.pop("seed_everything", None)
            # A later release stores its new options as unset.
            self.settings = {key: value for key, value in settings.items() if value is not None}
            self.settings["corpus"] = run._header["fingerprint"]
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

    def _attempt[Part](self, load: Callable[[], Part], lost: str, reason: str | None = None) -> Part | None:
        try:
            return load()
        except InputError as error:
            # The page is for sharing, so it gives a run's name and not its path.
            cause = error.problems[0].replace(str(self.run.root), self.name)
            self.missing.append(f"no {lost} ({reason or cause})")
            return None

    @property
    def has_audio(self) -> bool:
        """False for a model of streams alone."""
        return self.metrics.get("mcd") is not None or not self.metrics.get("streams")

    def parts(self, key: str) -> dict[str, Any]:
        """The scores of each speaker, stream or noise, by name."""
        found = self.metrics.get(key) or {}
        if isinstance(found, list):
            return {f"{row['noise']}, {row['snr']:g} dB": row for row in found}
        return found

    def value(self, key: str, *within: str) -> float | None:
        """A metric, if the run has it: of the whole, or given `within`, a part's name and then its metric."""
        value = self.parts(key).get(within[0], {}).get(within[1]) if within else self.metrics.get(key)
        return float(value) if isinstance(value, int | float) else None

    def pairs_with(self, other: "Entry") -> bool:
        """Whether both were tested on the same utterances."""
        return (
            self.scores is not None and other.scores is not None and self.scores.frames == other.scores.frames
        )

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
        if (
            self.has_audio
            and first.has_audio
            and (
                changed := [
                    f"{k} {v} and {settings[k]}"
                    for k, v in ours.settings.to_dict().items()
                    if v != settings[k]
                ]
            )
        ):
            return ", ".join(changed)
        if self.corpus is None or first.corpus is None or self.corpus.fingerprint == first.corpus.fingerprint:
            return None
        # Other questions or sub-phones change the fingerprint too, and leave the scores comparable.
        for name in self.scores.frames if self.scores and self.pairs_with(first) else ():
            own, other = self.corpus[name].streams, first.corpus[name].streams
            for stream in sorted(own.keys() & other.keys() - {"log_f0", "bap"}):
                same = own[stream].shape == other[stream].shape
                if not (same and np.allclose(own[stream], other[stream], atol=1e-3, equal_nan=True)):
                    return f"the {'mel-cepstra' if stream == 'mcep' else f'{stream} values'} of {name} differ"
        return None
