"""The forms in which `fit_em` takes its data."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ldmtorch._backend.options import describe


class Batch(NamedTuple):
    """The arguments of `e_step`, with no `context` if the states are unknown."""

    context: Tensor | None
    y: Tensor
    lengths: Tensor | None = None
    durations: Tensor | None = None
    mask: Tensor | None = None

    @classmethod
    def of(cls, item: Any) -> "Batch":
        if isinstance(item, Tensor):
            return cls(None, item)
        if isinstance(item, Mapping) and "y" in item and set(item) <= set(cls._fields):
            return cls._make(map(item.get, cls._fields))
        if isinstance(item, Sequence) and 1 <= len(item) <= 3:
            return cls(None, item[0]) if len(item) == 1 else cls(*item)
        found = f"the keys {list(item)}" if isinstance(item, Mapping) else describe(item)
        raise ValueError(
            "each of batches must be y, (context, y), (context, y, lengths), or a dict of y and any "
            f"of context, lengths, durations and mask, got {found}"
        )


class Batches:
    """The user's batches, which can be gone through again and again."""

    def __init__(self, source: Iterable[Any]) -> None:
        if isinstance(source, Tensor | Mapping):
            source = [source]
        self._source = list(source) if isinstance(source, Iterator) else source

    def __iter__(self) -> Iterator[Batch]:
        return map(Batch.of, self._source)

    def opening(self, frames: int) -> list[Batch]:
        """The first batches, until they have that many frames."""
        found = []
        for batch in self:
            found.append(batch)
            if not isinstance(batch.y, Tensor) or (frames := frames - batch.y.shape[:2].numel()) <= 0:
                break
        if not found:
            raise ValueError("batches must hold at least one batch, got none")
        return found
