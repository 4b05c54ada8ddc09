"""The folder that `fit` writes."""

import csv
import os
from pathlib import Path
from typing import Any

from ldmtorch._files import CORPUS_HEADER, StrPath, check_format, read_json, read_text, write_json
from ldmtorch.errors import InputError
from ldmtorch.speech import Corpus
from ldmtorch.voice import VOICE_FILE, Voice, open_voice

FORMAT_VERSION = 1
HEADER = "run.json"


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
    def _start(cls, root: Path, corpus: Corpus) -> "Run":
        """Write the header of a new run, or of one whose corpus may have moved."""
        header = {
            "format_version": FORMAT_VERSION,
            "corpus": str(corpus.root.resolve()),
            "corpus_relative": os.path.relpath(corpus.root.resolve(), root.resolve()),
            "fingerprint": corpus.fingerprint,
        }
        write_json(root / HEADER, header)
        return cls(root)

    @property
    def finished(self) -> bool:
        """Whether training ran to its end and wrote the voice."""
        return (self.root / VOICE_FILE).is_file()

    def corpus(self, path: StrPath | None = None) -> Corpus:
        """The corpus that the run trained on: at `path`, or where it was, or moved along with the run."""
        places = [self.root.resolve() / self._header["corpus_relative"], Path(self._header["corpus"])]
        problem = f"{self.root}: its corpus is no longer at {places[1]}; "
        problem += "give its new place once, with `test --corpus` or `fit --data.root`"
        for place in places if path is None else [Path(path)]:
            if path is not None or (place / CORPUS_HEADER).is_file():
                corpus = Corpus(os.path.normpath(place))
                if corpus.fingerprint == self._header["fingerprint"]:
                    return corpus
                problem = f"{corpus.root}: this corpus differs from the one that {self.root} was trained on"
        raise InputError(problem)

    def voice(self) -> Voice:
        """The trained voice. Classes of your own that the run's config names are imported."""
        return open_voice(self.root)

    def history(self) -> list[dict[str, Any]]:
        """One row for each epoch: `epoch`, `seconds` since the start, and what the system logged."""
        path = self.root / "history.csv"
        if not path.is_file():
            return []
        try:
            rows = csv.DictReader(read_text(path).strip().splitlines())
            return [{key: float(value) for key, value in row.items() if value} for row in rows]
        except (TypeError, ValueError, csv.Error) as error:
            raise InputError(f"{path}: damaged ({error})") from None
