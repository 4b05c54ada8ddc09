"""How problems with a user's files, or with a fit to them, are reported."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable

__all__ = ["FloorWarning", "InputError", "InputWarning"]

_MANY, _EXAMPLES = 20, 5


def _summarized(problems: Iterable[str]) -> list[str]:
    """The problems, with a few examples and a count in place of a kind that comes many times.

    A problem's kind is its cause, without numbers, quotations, and rare words such as the names of files.
    """
    problems = list(problems)
    causes = [
        re.sub(r"""(?<!\w)'.*|(?<!\w)".*|\S*\d\S*""", "", problem.split(": ", 1)[-1]).split()
        for problem in problems
    ]
    uses = Counter(word for cause in causes for word in set(cause))
    kinds = [tuple(word for word in cause if uses[word] > _MANY) for cause in causes]
    totals, seen, lines = Counter(kinds), Counter[tuple[str, ...]](), []
    for problem, kind in zip(problems, kinds, strict=True):
        seen[kind] += 1
        if not kind or totals[kind] <= _MANY or seen[kind] <= _EXAMPLES:
            lines.append(problem)
        if kind and totals[kind] > _MANY and seen[kind] == _EXAMPLES:
            lines.append(f"and {totals[kind] - _EXAMPLES:,} more like the line above")
    return lines


class InputError(ValueError):
    """One or more problems with what the user gave, each one line that names its file or argument.

    >>> print(InputError("a.lab:3: the end time is before the start", "b.wav: not an audio file"))
    a.lab:3: the end time is before the start
    b.wav: not an audio file
    """

    @property
    def problems(self) -> tuple[str, ...]:
        """The problems, one line each."""
        return tuple(str(problem) for problem in self.args)

    def __str__(self) -> str:
        return "\n".join(self.problems)

    @classmethod
    def raise_any(cls, problems: Iterable[str]) -> None:
        """Raise the problems collected in a pass over many files, if there are any.

        Of more than 20 problems of one kind, five are shown and the rest are counted.
        """
        if found := _summarized(problems):
            raise cls(*found)


class InputWarning(UserWarning):
    """Something in the input that looks wrong but does not stop the work."""

    @classmethod
    def warn_each(cls, problems: Iterable[str]) -> None:
        """Warn of the problems collected in a pass over many files, summarised as by `raise_any`."""
        for problem in _summarized(problems):
            warnings.warn(problem, cls, stacklevel=3)


class FloorWarning(RuntimeWarning):
    """EM holds a variance at `variance_floor`, in a state whose frames are enough to show a smaller one."""
