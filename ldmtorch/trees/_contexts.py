"""The contexts to be clustered, as a table of yes/no answers."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike


def _thresholds(values: np.ndarray, limit: int) -> np.ndarray:
    """The values after which `values` can be cut in two; its quantiles, if there are too many."""
    cuts = np.unique(values)[:-1]
    if len(cuts) > limit:
        cuts = np.intersect1d(
            cuts, np.quantile(values, np.arange(1, limit + 1) / (limit + 1), method="lower")
        )
    return cuts


class Contexts:
    """The answers of `N` contexts to every split that a tree may make, at one byte an answer.

    Args:
        answers: an array `[N, Q]`, or an iterable of such arrays to be taken one after another.
        numeric: bool `[Q]`. A numeric question gives one split, "more than v?", for each value it takes.
            The others are answered with 0 or 1.
        max_thresholds: the most splits for one numeric question.

    Attributes:
        table: uint8 `[N, splits]`.
        question, threshold: `[splits]`, what each column of `table` asks.

    >>> contexts = Contexts(np.array([[0, 1], [1, 2], [1, 5]]), numeric=[False, True])
    >>> contexts.question.tolist(), contexts.threshold.tolist()
    ([0, 1, 1], [0.5, 1.0, 2.0])
    """

    def __init__(
        self,
        answers: np.ndarray | Iterable[np.ndarray],
        numeric: ArrayLike | None = None,
        *,
        max_thresholds: int = 64,
    ) -> None:
        is_numeric = None if numeric is None else np.asarray(numeric, bool)
        flags, numbers = [], []
        for part in [answers] if hasattr(answers, "ndim") else answers:
            part = np.asarray(part)
            if is_numeric is None:
                is_numeric = np.zeros(part.shape[-1], bool)
            if part.ndim != 2 or part.shape[1] != len(is_numeric):
                raise ValueError(f"answers must have shape [N, {len(is_numeric)}], got {list(part.shape)}")
            flags.append(np.packbits(part > 0.5, axis=1))
            numbers.append(part[:, is_numeric].astype(np.float32))
        if is_numeric is None or not sum(map(len, flags)):
            raise ValueError("answers must hold at least one context, got none")
        values = np.concatenate(numbers)
        if not np.isfinite(values).all():
            raise ValueError("answers must be finite, got NaN or infinity")

        binary = np.flatnonzero(~is_numeric)
        cuts = [_thresholds(column, max_thresholds) for column in values.T]
        sizes = np.array([len(cut) for cut in cuts], np.int64)
        self.question = np.concatenate([binary, np.repeat(np.flatnonzero(is_numeric), sizes)])
        self.threshold = np.concatenate([np.full(len(binary), 0.5, np.float32), *cuts])
        self.table = np.empty((len(values), len(self.question)), np.uint8)
        start = 0
        for packed in flags:
            self.table[start : start + len(packed), : len(binary)] = np.unpackbits(packed, axis=1)[:, binary]
            start += len(packed)
        for column, cut, end in zip(values.T, cuts, len(binary) + sizes.cumsum(), strict=True):
            self.table[:, end - len(cut) : end] = column[:, None] > cut

    def __len__(self) -> int:
        return len(self.table)
