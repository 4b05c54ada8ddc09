"""How a corpus's text was turned into phones. Its voices keep this, and read text in the same way."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ldmtorch._files import StrPath
from ldmtorch.errors import InputError
from ldmtorch.speech._text.ipa import espeak
from ldmtorch.speech._text.ipa.lexicon import key, read_lexicon

LETTERS = "letters"


def normal_code(code: str) -> str:
    """A language's code as espeak-ng spells it."""
    if not isinstance(code, str) or not code.strip():
        raise InputError(f"--language must be a code such as de or en-us, or {LETTERS}; got {code!r}")
    return code.strip().lower().replace("_", "-")


@dataclass(frozen=True)
class Language:
    """The front end of a corpus or a voice that was prepared with a `language`.

    Args:
        code: one of espeak-ng's, or `letters`.
        lexicon: words and their phones, with spaces between those. It overrides the language.
        phonemizer: its name and version when the corpus was prepared; None for `letters`.
        common_words: those of the transcripts. Text with few of them may be in another language.
    """

    code: str
    lexicon: Mapping[str, str] = field(default_factory=dict, repr=False, hash=False)
    phonemizer: str | None = None
    common_words: tuple[str, ...] = field(default=(), repr=False)

    @classmethod
    def _from_options(cls, code: str, lexicon: StrPath | None) -> "Language":
        code = normal_code(code)
        if code != LETTERS and not espeak.pronounce(espeak.find_voice(code), ["1 2 a"])[0]:
            raise InputError(f"--language {code}: this copy of espeak-ng lacks its dictionary")
        entries = {} if lexicon is None else read_lexicon(lexicon)
        return cls(code, entries, None if code == LETTERS else espeak.version())

    def to_dict(self) -> dict[str, Any]:
        """JSON values, from which `from_dict` makes it again."""
        lines = "".join(f"{word}\t{phones}\n" for word, phones in self.lexicon.items())
        return {
            "code": self.code,
            "lexicon": lines,
            "phonemizer": self.phonemizer,
            "common_words": " ".join(self.common_words),
        }

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Language":
        """The inverse of `to_dict`."""
        entries = dict(line.split("\t") for line in values["lexicon"].split("\n") if line)
        return cls(
            normal_code(values["code"]), entries, values["phonemizer"], tuple(values["common_words"].split())
        )

    @cached_property
    def _caseless(self) -> dict[str, str]:
        in_order = sorted(self.lexicon.items(), key=lambda entry: entry[0].islower())
        return {_fold(word): phones for word, phones in in_order}

    def _lists(self, word: str) -> bool:
        return self._look_up(word) is not None

    def _look_up(self, word: str) -> str | None:
        """An entry in the word's own case comes first, then one in lower case, then any."""
        if not self.lexicon:
            return None
        return self.lexicon.get(key(word)) or self._caseless.get(_fold(key(word)))


def _fold(word: str) -> str:
    return word.replace("İ", "i").lower().replace("ς", "σ")
