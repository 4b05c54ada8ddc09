"""Telling that a question file was written for labels in another spelling."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable

import numpy as np

from ldmtorch.speech._questions.questions import QuestionSet, _AnyOf

_VALUE = re.compile(r"(?:[^\W_]|\?)+")
_FAMILY = 8


def _spelling(text: str, numbers: bool) -> str:
    """A label or a pattern with each value replaced by `x`; with `numbers`, each number by `0`."""
    return _VALUE.sub(lambda value: "0" if numbers and _is_number(value[0]) else "x", text)


def _is_number(value: str) -> bool:
    return value.replace("?", "0").isdigit()


def spellings_of(contexts: Iterable[str]) -> set[str]:
    """What is left of labels without their values. A corpus has few."""
    return {_spelling(context, numbers) for context in contexts for numbers in (False, True)}


def check_spelling(questions: QuestionSet, fired: np.ndarray, spellings: Collection[str]) -> str | None:
    """What to tell the user, if the questions seem written for another label spelling.

    Rare values leave many questions silent in any corpus, so those alone are no sign. Numeric questions that
    find no number are, and so is a family of questions whose punctuation is in no label.

    Args:
        fired: [Q] bool, whether each question fired on any label.
        spellings: the `spellings_of` those labels.
    """
    silent = np.flatnonzero(~fired).tolist()
    foreign = [column for column in silent if questions._questions[column].capture]
    families: dict[frozenset[str], list[int]] = defaultdict(list)
    for column in silent:
        if patterns := questions._questions[column].patterns:
            families[frozenset(_spelling(pattern, numbers=True) for pattern in patterns)].append(column)
    if large := {shapes: columns for shapes, columns in families.items() if len(columns) >= _FAMILY}:
        matches = _AnyOf([sorted(shapes) for shapes in large])(list(spellings))
        for found, columns in zip(matches.T, large.values(), strict=True):
            foreign += [] if found.any() else columns
    # Merlin's own radio file has one numeric question that no label answers.
    if len(foreign) < 2 and len(silent) <= 0.75 * len(fired):
        return None
    examples = ", ".join(questions.names[column] for column in (sorted(foreign) or silent)[:5])
    return (
        f"{len(silent)} of {len(fired)} questions never fire, such as {examples}; "
        "is the file for another label spelling?"
    )
