"""The folder that `fit` writes."""

import csv
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from ldmtorch._files import CORPUS_HEADER, StrPath, check_format, read_json, read_text, write_json
from ldmtorch.errors import InputError
from ldmtorch.speech import Corpus, QuestionSet
from ldmtorch.training._adaptation import AdaptedCorpus
from ldmtorch.voice import VOICE_FILE, Voice, open_voice

# Version 2 adds `adapted`, without which a run's corpus would answer the wrong questions. A run that does
# not need it is written as version 1.
FORMAT_VERSION = 2
HEADER, CONFIG, LOGS = "run.json", "config.yaml", "logs"
HISTORY, SPARE_HISTORY = "history.csv", "history.new.csv"
LAST, BEST = "checkpoints/last.ckpt", "checkpoints/best.ckpt"
INITIAL = "initial.safetensors"


class Run:
    """A training run on disk.

    Attributes:
        root: its folder.
        name: the folder's name, which labels the run in comparisons.
    """

    def __init__(self, path: StrPath) -> None:
        self.root = Path(path)
        self.name = Path(os.path.abspath(path)).name  # noqa: PTH100 (a link keeps its own name)
        if not (self.root / HEADER).is_file():
            raise InputError(f"{path}: not a run (it has no {HEADER}); make one with `ldmtorch fit`")
        self._header = read_json(self.root / HEADER)
        check_format(self._header, "run", FORMAT_VERSION, self.root / HEADER)
        if not {"corpus", "corpus_relative", "fingerprint"} <= self._header.keys():
            raise InputError(f"{self.root / HEADER}: damaged (it does not name the corpus)")

    @classmethod
    def _start(cls, root: Path, corpus: Corpus, **notes: Any) -> "Run":
        """Write the header of a new run, or of one whose corpus may have moved."""
        place = relative = str(corpus.root.resolve())
        with suppress(ValueError):  # No relative path leads from one Windows drive to another.
            relative = Path(os.path.relpath(place, root.resolve())).as_posix()
        header = {
            "format_version": 1,
            "corpus": place,
            "corpus_relative": relative,
            "fingerprint": corpus.fingerprint,
            "job": notes["job"] if "job" in notes else cls._planned(root)._job,
        }
        if isinstance(corpus, AdaptedCorpus):
            adapted = {"phones": corpus.known_phones, "questions": corpus.questions.to_text()}
            header |= {"format_version": FORMAT_VERSION, "adapted": adapted}
        write_json(root / HEADER, header)
        return cls(root)

    @classmethod
    def _planned(cls, path: StrPath) -> "Run":
        """The run in a folder, or an empty one where none was written, as after `fast_dev_run`."""
        if (Path(path) / HEADER).is_file():
            return cls(path)
        run = cls.__new__(cls)
        run.root, run.name, run._header = Path(path), Path(path).name, {}
        return run

    @property
    def _job(self) -> str | None:
        """The cluster job that last trained it."""
        return self._header.get("job")

    @property
    def finished(self) -> bool:
        """Whether training ran to its end and wrote the voice."""
        return (self.root / VOICE_FILE).is_file()

    def corpus(self, path: StrPath | None = None) -> Corpus:
        """The corpus that the run trained on: at `path`, or where it was, or moved along with the run.

        After `--init-from`, its utterances answer the voice's questions, and its phones are the voice's.
        """
        if not self._header:
            raise InputError(f"{self.root}: nothing has been trained here")
        places = [self.root.resolve() / self._header["corpus_relative"], Path(self._header["corpus"])]
        problem = f"{self.root}: its corpus is no longer at {places[1]}; "
        problem += "give its new place once, with `test --corpus` or `fit --data.root`"
        for place in places if path is None else [Path(path)]:
            if path is not None or (place / CORPUS_HEADER).is_file():
                corpus = Corpus(os.path.normpath(place))
                if corpus.fingerprint == self._header["fingerprint"]:
                    return self._as_trained_on(corpus)
                problem = f"{corpus.root}: this corpus differs from the one that {self.root} was trained on"
        raise InputError(problem)

    def _as_trained_on(self, corpus: Corpus) -> Corpus:
        if not (adapted := self._header.get("adapted")):
            return corpus
        questions = QuestionSet.from_text(adapted["questions"], source=str(self.root / HEADER), stored=True)
        return AdaptedCorpus(corpus, questions, adapted["phones"])

    def voice(self) -> Voice:
        """The trained voice. Classes of your own that the run's config names are imported."""
        return open_voice(self.root)

    def history(self) -> list[dict[str, Any]]:
        """A row for each epoch, and for each validation in the middle of one.

        Each has `epoch`, `seconds` since the start, and what the system logged at that point.
        """
        path = self.root / (SPARE_HISTORY if (self.root / SPARE_HISTORY).is_file() else HISTORY)
        if not path.is_file():
            return []
        try:
            rows = csv.DictReader(read_text(path).strip().splitlines())
            return [{key: float(value) for key, value in row.items() if value} for row in rows]
        except (TypeError, ValueError, csv.Error) as error:
            raise InputError(f"{path}: damaged ({error})") from None
