"""What is said in each recording, from transcripts or label files, as labels with no times."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial

from ldmtorch._files import StrPath
from ldmtorch.errors import InputError
from ldmtorch.speech import Festival, Labels, read_transcripts
from ldmtorch.speech._labels.files import find_labels

Text = StrPath | Mapping[str, str]
LabelSource = StrPath | Mapping[str, Labels]


class _Untimed(Mapping[str, Labels]):
    """Labels made when first asked for, so that their problems are reported with those of the audio."""

    def __init__(self, readers: Mapping[str, Callable[[], Labels]]) -> None:
        self._readers = readers
        self._made: dict[str, Labels] = {}

    def __getitem__(self, name: str) -> Labels:
        if name not in self._made:
            self._made[name] = Labels(self._readers[name]().contexts)
        return self._made[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._readers)

    def __len__(self) -> int:
        return len(self._readers)


def _label(festival: Festival, place: str, text: str) -> Labels:
    try:
        return festival.labels(text)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@contextmanager
def untimed_labels(labels: LabelSource | None, text: Text | None) -> Iterator[Mapping[str, Labels]]:
    """Labels by name from whichever is given. One Festival process serves the whole block."""
    if text is not None and labels is None:
        texts, file = (text, "") if isinstance(text, Mapping) else (read_transcripts(text), f"{text}: ")
        with Festival() as festival:
            festival.start()
            yield _Untimed(
                {name: partial(_label, festival, file + name, said) for name, said in texts.items()}
            )
    elif labels is None or text is not None:
        raise InputError("give either labels or text")
    elif isinstance(labels, Mapping):
        yield _Untimed({name: partial(labels.__getitem__, name) for name in labels})
    else:
        problems: list[str] = []
        found = find_labels(labels, problems)
        InputError.raise_any(problems)
        yield _Untimed({name: read for name, (_, read) in found.items()})
