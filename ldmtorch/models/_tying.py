"""Which tied state each sub-phone of a script uses."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ldmtorch.models._base import Script
from ldmtorch.speech import SILENCES
from ldmtorch.trees import Tree


class Tying:
    """A forest, `trees[root][position]`, whose leaves are numbered one tree after another.

    With `phones`, each has its own root, and a last root takes every other phone. Without, there is one root.
    """

    def __init__(self, trees: Sequence[Sequence[Tree]], phones: Sequence[str] = ()) -> None:
        if len(trees) != len(phones) + 1 or len({len(row) for row in trees}) != 1:
            raise ValueError(
                f"trees must be {len(phones) + 1} rows of one length, got {[len(row) for row in trees]}"
            )
        self.trees = [list(row) for row in trees]
        self.phones = tuple(phones)
        self._roots = {phone: root for root, phone in enumerate(phones)}
        sizes = np.array([[tree.num_leaves for tree in row] for row in trees])
        self._first = sizes.cumsum().reshape(sizes.shape) - sizes
        self.num_leaves = int(sizes.sum())

    @classmethod
    def monophones(cls, phones: Sequence[str], positions: int) -> Self:
        """One state for each position in each phone."""
        return cls([[Tree()] * positions] * (len(phones) + 1), phones)

    def roots(self, phones: Sequence[str]) -> np.ndarray:
        """The root of each of `P` phones, `[P]`. A new spelling of silence takes a known one's."""
        other = len(self.phones)
        silence = next((root for phone, root in self._roots.items() if phone.lower() in SILENCES), other)
        roots = [self._roots.get(phone, silence if phone.lower() in SILENCES else other) for phone in phones]
        return np.array(roots, np.int64)

    def __call__(self, script: Script) -> Tensor:
        """The state of each position in each phone, long `[P, positions]`."""
        roots = self.roots(script.phones)
        states = self._first[roots]
        answers = script.answers.numpy()
        for root in np.unique(roots):
            if any(tree.num_leaves > 1 for tree in self.trees[root]):
                rows = roots == root
                own = answers if rows.all() else answers[rows]
                states[rows] += np.stack([tree.leaves(own) for tree in self.trees[root]], axis=1)
        return torch.from_numpy(states)

    def format(self, names: Sequence[str] | None = None, *, max_depth: int | None = None) -> str:
        """Draw every tree under a heading, with the questions' `names`."""
        roots = [f"{phone}, " for phone in self.phones] + ["other phones, " if self.phones else ""]
        return "\n\n".join(
            f"{root}sub-phone {position + 1} (leaf 0 is state {first[position]})\n"
            + tree.format(names, max_depth=max_depth)
            for root, row, first in zip(roots, self.trees, self._first, strict=True)
            for position, tree in enumerate(row)
        )

    def to_dict(self) -> dict[str, Any]:
        """The forest as JSON values."""
        return {
            "phones": list(self.phones),
            "trees": [[tree.to_dict() for tree in row] for row in self.trees],
        }

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`."""
        return cls([[Tree.from_dict(tree) for tree in row] for row in values["trees"]], values["phones"])
