"""Matching many wildcard patterns at once, in time linear in the label and in the patterns.

All the patterns form one automaton whose set of active states is the bits of an integer. A pattern of m
characters has states 0..m, and state i means that its first i characters have matched:

    active = (active << 1) & may_enter[character] | active & may_stay

where a state may stay if a `*` follows it. Nothing backtracks, so no pattern can be slow.
"""

from collections.abc import Sequence

import numpy as np


def _bits(flags: np.ndarray) -> int:
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little")


class PatternSet:
    """Patterns that must match a whole label, in which `*` is any text and `?` is any one character.

    >>> PatternSet(["*-a+*", "?^*"]).match(["x^b-a+t", "sil^a-t+x"]).tolist()
    [[True, True], [False, False]]
    """

    def __init__(self, patterns: Sequence[str]) -> None:
        codes: list[int] = []
        stays, ends = [], []
        for pattern in patterns:
            codes.append(-1)
            for character in pattern:
                if character == "*":
                    stays.append(len(codes) - 1)
                else:
                    codes.append(ord(character))
            ends.append(len(codes) - 1)
        self._codes, self._ends = np.array(codes, np.int32), np.array(ends, np.intp)
        self._start = _bits(self._codes == -1)
        self._may_stay = _bits(np.bincount(np.array(stays, np.intp), minlength=len(codes)) > 0)
        self._may_enter: dict[str, int] = {}

    def match(self, labels: Sequence[str]) -> np.ndarray:
        """bool [labels, patterns]."""
        may_enter, may_stay = self._may_enter, self._may_stay
        size = (len(self._codes) + 7) // 8
        matches = np.empty((len(labels), len(self._ends)), bool)
        for row, label in zip(matches, labels, strict=True):
            for character in set(label).difference(may_enter):
                may_enter[character] = _bits((self._codes == ord(character)) | (self._codes == ord("?")))
            active = self._start
            for character in label:
                active = (active << 1) & may_enter[character] | active & may_stay
            states = np.unpackbits(
                np.frombuffer(active.to_bytes(size, "little"), np.uint8), bitorder="little"
            )
            row[:] = states[self._ends]
        return matches
