"""Growing a tree by splitting each leaf on its best question."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ldmtorch.trees._contexts import Contexts
from ldmtorch.trees._moments import Moments
from ldmtorch.trees._sums import distinct_splits, pack_answers, subtract_rows, sum_by_question
from ldmtorch.trees._tree import Tree

Chooser = Callable[[list[np.ndarray], list[np.ndarray]], Sequence[int | None]]
# The node above and which of its children this is; the root has none.
_Link = tuple[int, int] | None


class _Node(NamedTuple):
    """`sums[slots[i]]` is the sum over those of `rows` that answer yes in `columns[i]`."""

    rows: np.ndarray
    columns: np.ndarray
    sums: np.ndarray
    slots: np.ndarray
    total: np.ndarray


class _Grower:
    """Scores and splits nodes, and records the splits."""

    def __init__(self, contexts: Contexts, moments: Moments, min_occupancy: float, min_contexts: int) -> None:
        if len(contexts) != len(moments.values):
            raise ValueError(
                f"moments must have a row for each of {len(contexts)} contexts, got {len(moments.values)}"
            )
        self.contexts, self.moments = contexts, moments
        self.min_occupancy, self.min_contexts = min_occupancy, max(min_contexts, 1)
        self.rows = np.flatnonzero(moments.occupancy > 0)
        self.all_columns = np.arange(len(contexts.question))
        self.columns: list[int] = []
        self.children: list[list[int]] = []

    def node(self, rows: np.ndarray, columns: np.ndarray) -> _Node:
        masks = pack_answers(self.contexts.table, rows, columns)
        useful = distinct_splits(masks, self.min_contexts)
        sums = sum_by_question(self.moments.values, rows, masks[np.append(useful, -1)])
        return _Node(rows, columns[useful], sums, np.arange(len(useful)), sums[-1])

    def score(self, node: _Node) -> tuple[_Node, np.ndarray]:
        """Drop for good the questions that leave a side too few frames, and score the rest."""
        yes = node.sums[node.slots, 0]
        allowed = np.minimum(yes, node.total[0] - yes) >= self.min_occupancy
        node = node._replace(columns=node.columns[allowed], slots=node.slots[allowed])
        return node, self.moments._gains(node.sums, node.slots, node.total)

    def sides(self, rows: np.ndarray, column: int) -> tuple[np.ndarray, np.ndarray]:
        yes = self.contexts.table[rows, column].view(bool)
        return rows[~yes], rows[yes]

    def divide(self, parent: _Node, small: np.ndarray, large: np.ndarray) -> tuple[_Node, _Node]:
        """Sum over the smaller child only. The larger is the remainder, and takes its parent's storage."""
        table, columns = self.contexts.table, parent.columns
        masks = pack_answers(table, small, columns)
        sums = sum_by_question(self.moments.values, small, masks)
        own = distinct_splits(masks, self.min_contexts)
        rest = distinct_splits(pack_answers(table, large, columns), self.min_contexts)
        subtract_rows(parent.sums, parent.slots[rest], sums, rest)
        return (
            _Node(small, columns[own], sums, own, sums[-1]),
            _Node(large, columns[rest], parent.sums, parent.slots[rest], parent.total - sums[-1]),
        )

    def record(self, link: _Link, column: int) -> int:
        if link is not None:
            self.children[link[0]][link[1]] = len(self.columns)
        self.columns.append(column)
        self.children.append([-1, -1])
        return len(self.columns) - 1

    def tree(self) -> Tree:
        children = np.array(self.children, np.int64)
        is_leaf = children < 0
        children[is_leaf] = -1 - np.arange(is_leaf.sum())
        columns = np.array(self.columns, np.int64)
        return Tree(self.contexts.question[columns], self.contexts.threshold[columns], children)


def grow_tree(
    contexts: Contexts,
    moments: Moments,
    *,
    mdl_factor: float = 1.0,
    min_occupancy: float = 10.0,
    min_contexts: int = 1,
) -> Tree:
    """Cluster contexts under the minimum description length criterion.

    A leaf is split on the question that most raises the log likelihood, if that rise exceeds
    `mdl_factor / 2 * parameters of a leaf * log(frames at the root)`, and each side keeps `min_occupancy`
    frames from `min_contexts` contexts.

    >>> random = np.random.default_rng(0)
    >>> answers = random.integers(0, 2, (200, 3))
    >>> moments = Moments(200, 1)
    >>> moments.add(np.arange(200), 5.0 * answers[:, 2:] + random.normal(size=(200, 1)))
    >>> print(grow_tree(Contexts(answers), moments).format(["nasal", "stop", "vowel"]))
    vowel?
    ├─ yes: leaf 1
    └─ no: leaf 0
    """
    if not mdl_factor >= 0:
        raise ValueError(f"mdl_factor must not be negative, got {mdl_factor}")
    grower = _Grower(contexts, moments, min_occupancy, min_contexts)
    if not len(grower.rows):
        return Tree()
    root = grower.node(grower.rows, grower.all_columns)
    threshold = 0.5 * mdl_factor * moments.leaf_parameters * math.log(root.total[0])
    pending: list[tuple[_Node, _Link]] = [(root, None)]
    while pending:
        node, link = pending.pop()
        node, gains = grower.score(node)
        if not len(gains) or gains.max() <= threshold:
            continue
        column = int(node.columns[gains.argmax()])
        index = grower.record(link, column)
        sides = grower.sides(node.rows, column)
        smaller = int(len(sides[1]) < len(sides[0]))
        small, large = grower.divide(node, sides[smaller], sides[1 - smaller])
        # Taking the smaller child first keeps at most log2(N) tables of sums alive.
        pending += [(large, (index, 1 - smaller)), (small, (index, smaller))]
    return grower.tree()


def grow_tree_from_shortlists(
    contexts: Contexts,
    moments: Moments,
    choose: Chooser,
    *,
    shortlist: int = 4,
    min_occupancy: float = 10.0,
    min_contexts: int = 1,
) -> Tree:
    """Cluster contexts under a criterion too costly to try on every question, such as an LDM's likelihood.

    The tree grows a level at a time. `moments` picks the `shortlist` best questions of each open leaf, and
    `choose(rows, candidates)` decides. For leaf `i`, `rows[i]` are its contexts and `candidates[i]`, bool
    `[at most shortlist, len(rows[i])]`, their answers, best question first. It returns for each leaf the
    index of the candidate to split on, or None to close the leaf.
    """
    if shortlist < 1:
        raise ValueError(f"shortlist must be at least 1, got {shortlist}")
    grower = _Grower(contexts, moments, min_occupancy, min_contexts)
    level: list[tuple[np.ndarray, np.ndarray, _Link]] = []
    if len(grower.rows):
        level.append((grower.rows, grower.all_columns, None))
    while level:
        leaves = []
        for rows, columns, link in level:
            node, gains = grower.score(grower.node(rows, columns))
            if len(gains):
                leaves.append(
                    (rows, node.columns, link, node.columns[np.argsort(-gains, kind="stable")[:shortlist]])
                )
        if not leaves:
            break
        candidates = [contexts.table[np.ix_(rows, best)].T.astype(bool) for rows, _, _, best in leaves]
        choices = choose([leaf[0] for leaf in leaves], candidates)
        level = []
        for (rows, columns, link, best), choice in zip(leaves, choices, strict=True):
            if choice is not None:
                column = int(best[choice])
                index = grower.record(link, column)
                level += [
                    (side, columns, (index, answer)) for answer, side in enumerate(grower.sides(rows, column))
                ]
    return grower.tree()
