"""How problems with a user's files are reported."""

from collections.abc import Iterable

__all__ = ["InputError", "InputWarning"]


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
        """Raise the problems collected in a pass over many files, if there are any."""
        if found := tuple(problems):
            raise cls(*found)


class InputWarning(UserWarning):
    """Something in the input that looks wrong but does not stop the work."""
