"""What a voice is asked to say, in plain text or in SSML, as sentences with their pauses and given phones."""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn
from xml.parsers import expat

from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech._labels.sentence import Pronounced
from ldmtorch.speech._text.sentences import paragraphs, sentences_of, within_length

_SSML = re.compile(r"(?s)(?:[\s\ufeff]|<\?.*?\?>|<!--.*?-->)*+<(?:!DOCTYPE\s+speak|(?:\w+:)?speak)(?![\w-])")
_LOOSE_TAG = re.compile(r"(?i)<(?:break|phoneme|prosody|emphasis|say-as|speak)\b[^<>]{0,200}>|</[ps]>")
_TIME = re.compile(r"\s*\+?([0-9]+\.?[0-9]*|\.[0-9]+)\s*(m?s)\s*", re.IGNORECASE)
_STRENGTHS = {"none": 0.0, "x-weak": 0.05, "weak": 0.15, "medium": 0.3, "strong": 0.6, "x-strong": 1.0}
_ALPHABETS = re.compile(r"(?i)ipa|(x-)?(cmu-?)?(arpabet|cmu)")
_LONGEST_WORD = 200
_UNSPOKEN = ("desc", "metadata")
# What stands for a word with given phones, and for a break, while sentences are found.
_WORD, _BREAK = "\ufffc", "\ufff9"

Item = str | Pronounced | float
"""Text, a word with its phones, or the seconds of a break."""


@dataclass
class _Block:
    """A stretch of text that no sentence runs out of."""

    starts_paragraph: bool
    is_one_sentence: bool = False
    items: list[Item] = field(default_factory=list)


class WrittenSentence(NamedTuple):
    """The `items` of a sentence, and the seconds of silence on each side: None where the voice decides."""

    items: list[Item]
    before: float | None
    after: float | None = None


def is_ssml(text: str) -> bool:
    """Whether a text is a `<speak>` element. All other text is plain, whatever brackets it has."""
    return bool(_SSML.match(text))


class _Ssml:
    """Reads a document into `blocks`, and lists the tags that it has `dropped`."""

    def __init__(self, text: str) -> None:
        self.blocks, self.dropped = [_Block(True)], dict[str, None]()
        self._open: list[str] = []
        self._phones, self._word = "", ""
        self._parser = parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler = self._text
        parser.EntityDeclHandler = lambda *_: self._refuse("entities cannot be declared")
        try:
            parser.Parse(text.lstrip("\ufeff \t\r\n").encode(errors="replace").decode(), True)
        except expat.ExpatError as error:
            hint = "; write & as &amp; and < as &lt;" * ("token" in str(error) or "entity" in str(error))
            raise InputError(f"the SSML is not well formed ({error}){hint}") from None

    def _refuse(self, cause: str) -> NoReturn:
        raise InputError(f"the SSML, line {self._parser.CurrentLineNumber}: {cause}")

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        self._open.append(tag := name.rpartition(":")[2])
        if tag in ("p", "s"):
            self.blocks.append(_Block(tag == "p", tag == "s"))
        elif tag == "break":
            self.blocks[-1].items.append(self._seconds(attributes))
        elif tag == "phoneme" and not _ALPHABETS.fullmatch(alphabet := attributes.get("alphabet", "ipa")):
            self.dropped[f"<phoneme alphabet={alphabet!r:.30}>"] = None
        elif tag == "phoneme":
            self._phones, self._word = attributes.get("ph", "").strip(), ""
            if len(self._phones) > _LONGEST_WORD:
                self._refuse(f"<phoneme> is for a word or two; ph may have {_LONGEST_WORD} characters")
            if not self._phones:
                self._refuse('<phoneme> needs its phones, as in ph="t\u0259\u02c8m\u0251to\u028a"')
        elif tag != "speak":
            self.dropped[f"<{name:.30}>"] = None

    def _seconds(self, attributes: dict[str, str]) -> float:
        if "time" not in attributes:
            if (strength := attributes.get("strength", "medium")) not in _STRENGTHS:
                self._refuse(f"a break's strength is one of {', '.join(_STRENGTHS)}; got {strength!r:.30}")
            return _STRENGTHS[strength]
        if time := _TIME.fullmatch(attributes["time"]):
            return float(time[1]) / (1000 if len(time[2]) == 2 else 1)
        self._refuse(f"a break's time is written as 250ms or 1.5s, got {attributes['time']!r:.30}")

    def _end(self, name: str) -> None:
        tag = self._open.pop()
        if tag in ("p", "s"):
            self.blocks.append(_Block(tag == "p"))
        elif tag == "phoneme" and self._phones:
            self.blocks[-1].items.append(
                Pronounced(" ".join(self._word.split()) or self._phones, self._phones)
            )
            self._phones = ""

    def _text(self, text: str) -> None:
        items = self.blocks[-1].items
        if self._phones:
            self._word += text
        elif not any(tag in self._open for tag in _UNSPOKEN):
            # A tag ends a word.
            apart = (
                bool(items) and isinstance(items[-1], str) and items[-1][-1].isalnum() and text[0].isalnum()
            )
            items.append(" " * apart + re.sub(r"[ \t\r\n]+", " ", text))


def _blocks(text: str) -> list[_Block]:
    if not is_ssml(text):
        if tag := _LOOSE_TAG.search(text):
            message = f"{tag[0]!r:.60} is read as text; SSML must be inside <speak> and </speak>"
            warnings.warn(message, InputWarning, stacklevel=2)
        return [_Block(True, items=[paragraph]) for paragraph in paragraphs(text)]
    document = _Ssml(text)
    if document.dropped:
        message = (
            f"dropped the SSML tags {', '.join(list(document.dropped)[:10])} and kept their text; "
            "speak, p, s, break and phoneme (in IPA or ARPAbet) are understood"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return document.blocks


def _sentences(block: _Block, english: bool) -> Iterator[list[Item]]:
    marked = iter([item for item in block.items if not isinstance(item, str)])
    flat = "".join(
        re.sub(f"[{_WORD}{_BREAK}]", " ", item)
        if isinstance(item, str)
        else (_WORD if isinstance(item, Pronounced) else f" {_BREAK} ")
        for item in block.items
    )
    for sentence in within_length(flat) if block.is_one_sentence else sentences_of(flat, english):
        pieces = re.split(f"([{_WORD}{_BREAK}])", sentence)
        yield [next(marked) if piece in (_WORD, _BREAK) else piece for piece in pieces if piece.strip()]


def _has_words(item: Item) -> bool:
    return isinstance(item, Pronounced) or (isinstance(item, str) and any(map(str.isalnum, item)))


def written_sentences(
    text: str, english: bool, pause: float | None, paragraph_pause: float | None
) -> list[WrittenSentence]:
    """The sentences of plain text or SSML. Breaks between two replace the pause, and each has half."""
    found: list[WrittenSentence] = []
    breaks: list[float] = []  # since the last word
    usual = None
    for block in _blocks(text):
        if block.starts_paragraph and found:
            usual = paragraph_pause
        for items in _sentences(block, english):
            spoken = [index for index, item in enumerate(items) if _has_words(item)] or [len(items)]
            breaks += [item for item in items[: spoken[0]] if isinstance(item, float)]
            if spoken[0] == len(items):
                continue
            gap = sum(breaks) if breaks else usual
            if found and gap is not None:
                found[-1] = found[-1]._replace(after=(gap := gap / 2))
            inside = [
                item
                for index, item in enumerate(items)
                if not isinstance(item, float) or (item and spoken[0] < index < spoken[-1])
            ]
            found.append(WrittenSentence(inside, gap))
            breaks, usual = [item for item in items[spoken[-1] :] if isinstance(item, float)], pause
    if found and breaks:
        found[-1] = found[-1]._replace(after=sum(breaks))
    return found
