"""Which of a phrase's phones belong to which written word.

espeak-ng runs some words together and says a number as several, and it does not tell which.
"""

from collections.abc import Sequence
from itertools import groupby

from ldmtorch.speech._labels.ipa_contexts import Phone

Spoken = list[list[Phone]]
"""The words that are said for one written word."""


def _partners(said: Sequence[str], expected: Sequence[str]) -> list[int]:
    """For each of `said`, its place in `expected` with the fewest edits. An extra one goes with the last."""

    def change(one: str, other: str) -> float:
        return 0 if one == other else 0.5 if one[0] == other[0] else 2 if " " in (one, other) else 1

    costs: list[list[float]] = [list(range(len(expected) + 1))]
    for one in said:
        above, row = costs[-1], [costs[-1][0] + 1]
        for at, other in enumerate(expected):
            row.append(min(above[at] + change(one, other), above[at + 1] + 1, row[at] + 1))
        costs.append(row)
    partners, i, j = [0] * len(said), len(said), len(expected)
    while i and j:
        partners[i - 1] = j - 1
        if costs[i][j] == costs[i - 1][j - 1] + change(said[i - 1], expected[j - 1]):
            i, j = i - 1, j - 1
        elif costs[i][j] == costs[i - 1][j] + 1:
            i -= 1
        else:
            j -= 1
    return partners


def share_out(whole: Spoken, alone: Sequence[Spoken]) -> list[Spoken]:
    """The words of the `whole` phrase, by token, given what is said for each token `alone`."""
    if len(whole) == len(alone) and all(len(each) == 1 for each in alone):
        return [[word] for word in whole]
    space = Phone(" ")
    said = [(number, phone) for number, word in enumerate(whole) for phone in (*word, space)]
    expected = [
        (owner, phone.name) for owner, each in enumerate(alone) for word in each for phone in (*word, space)
    ] or [(0, " ")]
    partners = _partners([phone.name for _, phone in said], [name for _, name in expected])
    owned = [
        ((expected[at][0], number), phone)
        for (number, phone), at in zip(said, partners, strict=True)
        if phone is not space
    ]
    shares: list[Spoken] = [[] for _ in alone]
    for (owner, _), run in groupby(owned, lambda each: each[0]):
        shares[owner].append([phone for _, phone in run])
    return shares
