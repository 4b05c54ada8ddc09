"""A grown tree: finding leaves, printing, and its JSON form."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ldmtorch._backend.numba.jit import kernel


@kernel
def _descend(
    answers: np.ndarray, question: np.ndarray, threshold: np.ndarray, children: np.ndarray
) -> np.ndarray:
    leaves = np.zeros(len(answers), np.int64)
    if len(question):
        for row in range(len(answers)):
            node = 0
            while node >= 0:
                node = children[node, int(answers[row, question[node]] > threshold[node])]
            leaves[row] = ~node
    return leaves


class Tree:
    """A binary tree whose node `i` asks whether the answer to `question[i]` exceeds `threshold[i]`.

    `children[i]` is the pair (no, yes). A child is a later node, or `-1 - k` for leaf `k`. Node 0 is the
    root, and a tree with no nodes has one leaf.

    >>> tree = Tree(question=[0, 1], threshold=[0.5, 2], children=[[-1, 1], [-2, -3]])
    >>> tree.leaves([[0, 7], [1, 2], [1, 3]]).tolist()
    [0, 1, 2]
    >>> print(tree.format(["C-Vowel", "Syllables"]))
    C-Vowel?
    ├─ yes: Syllables > 2?
    │  ├─ yes: leaf 2
    │  └─ no: leaf 1
    └─ no: leaf 0
    """

    def __init__(self, question: ArrayLike = (), threshold: ArrayLike = (), children: ArrayLike = ()) -> None:
        self.question = np.array(question, np.int64).reshape(-1)
        self.threshold = np.array(threshold, np.float32).reshape(-1)
        self.children = np.array(children, np.int64).reshape(-1, 2)
        nodes = len(self.question)
        if len(self.threshold) != nodes or len(self.children) != nodes:
            raise ValueError(
                "question, threshold and children must have one entry for each node, "
                f"got {nodes}, {len(self.threshold)} and {len(self.children)}"
            )
        if (self.question < 0).any():
            raise ValueError(f"question must hold indices from 0, got {self.question.min()}")
        expected = np.r_[-nodes - 1 : 0, 1:nodes]
        later = (self.children < 0) | (self.children > np.arange(nodes)[:, None])
        if nodes and not (later.all() and np.array_equal(np.sort(self.children, axis=None), expected)):
            raise ValueError("children must name each leaf and each node but the root once, after its parent")

    @property
    def num_leaves(self) -> int:
        """The number of leaves."""
        return len(self.question) + 1

    def leaves(self, answers: ArrayLike) -> np.ndarray:
        """The leaf of each context, int64 `[N]`, from its answers `[N, Q]`."""
        table = np.ascontiguousarray(answers, np.float32)
        needed = int(self.question.max(initial=-1)) + 1
        if table.ndim != 2 or table.shape[1] < needed:
            raise ValueError(
                f"answers must have shape [N, Q] with Q at least {needed}, got {list(table.shape)}"
            )
        return _descend(table, self.question, self.threshold, self.children)

    def format(self, names: Sequence[str] | None = None, *, max_depth: int | None = None) -> str:
        """Draw the tree with the questions' `names`, down to `max_depth` questions from the root."""
        lines = []
        pending = [(0 if len(self.question) else -1, 0, "", "")]
        while pending:
            node, depth, head, indent = pending.pop()
            if node < 0:
                lines.append(f"{head}leaf {~node}")
            elif max_depth is not None and depth >= max_depth:
                lines.append(f"{head}...")
            else:
                question, threshold = self.question[node], self.threshold[node]
                name = f"question {question}" if names is None else names[question]
                lines.append(f"{head}{name}?" if threshold == 0.5 else f"{head}{name} > {threshold:g}?")
                no, yes = self.children[node].tolist()
                pending.append((no, depth + 1, f"{indent}└─ no: ", f"{indent}   "))
                pending.append((yes, depth + 1, f"{indent}├─ yes: ", f"{indent}│  "))
        return "\n".join(lines)

    def to_dict(self) -> dict[str, Any]:
        """The tree as JSON values."""
        return {name: getattr(self, name).tolist() for name in ("question", "threshold", "children")}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`."""
        return cls(values["question"], values["threshold"], values["children"])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tree) and self.to_dict() == other.to_dict()

    def __str__(self) -> str:
        return self.format()

    def __repr__(self) -> str:
        return f"Tree({self.num_leaves} leaves)"
