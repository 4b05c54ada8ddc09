"""Text in any language, cut into the sentences that are labelled and spoken one by one."""

import re
from collections.abc import Iterator

from ldmtorch.errors import InputError

# A sentence's cost in time and memory follows its length. A digit takes as long to say as several letters.
_LONGEST, _DIGIT_LENGTH = 300, 5

_BLANK_LINE = re.compile(r"\n[^\S\n]*\n|\u2029")
_CLOSERS = "\"')\\]}*_\u00ab\u00bb\u2019\u201c\u201d\u300d\u300f\uff09"
# The marks of Chinese, Japanese, Devanagari, Arabic, Urdu, Armenian, Ethiopic, Burmese and Khmer.
_FULL_STOPS = "\u3002\uff01\uff1f\uff61\u0964\u0965\u061f\u06d4\u0589\u1362\u1367\u104b\u17d4"
_END = re.compile(
    rf"(?P<mark>(?:[.!?\u2026\u037e\u203c\u203d]| \.(?= ))++)(?P<closers>(?:[{_CLOSERS}]|\s\u00bb(?!\S))*+)"
    rf"|[{_FULL_STOPS}]++[{_CLOSERS}]*+"
)
_LAST_WORD = re.compile(r"(?:[^\W_]|(?<=\w)['\u2019.])*$")
_NEXT_WORD = re.compile(r"[^\w\ufffc]{0,100}+(\w++\.?|\ufffc)")
_PLACES_TO_CUT = [
    re.compile(each) for each in (r"[;:]\s|[\uff1b\uff1a]", r"[,\u060c]\s|[\u3001\uff0c\u2014]", r"\s")
]

_TITLES = re.compile("Mrs?|Ms|Mx|Messrs|Mme|Mlle|Prof|Rev|Hon|Gen|Gov|Sen|Rep|Pres|Capt|Col|Maj|Adm|Sra")
_ABBREVIATIONS = re.compile(
    "(?i:etc|approx|dept|inc|corp|co|bros|ave|esq|assn|univ|misc|incl|esp|viz|ca|oz|est|calif)|al|eds?"
    "|Jan|Feb|Apr|Jun|Jul|Aug|Sept?|Oct|Nov|Dec|Mon|Tues?|Thurs?|Fri"
)
_BEFORE_A_NUMBER = re.compile("(?i)nos?|figs?|vols?|art|sec|chap|eq|ex|ext|op|para|ref|tel|mar|min|max")
_BEFORE_A_NAME = re.compile("vs?|cf|viz|esp|incl|eds?|ft")
_OPENERS = re.compile(
    "The|This|That|These|Those|There|Then|They|We|You|He|She|It|I|A|An|My|Our|Your|His|Her|Their|But|And|So"
    "|What|Why|How|When|Where|If|In|On|At|Now|Yes|Please|Do|Is|Are|Let"
)


class NothingToSay(InputError):
    """A sentence has no word that its front end can read. In a longer text, it is passed over."""


def excerpt(text: str) -> str:
    """The start of a text, quoted for a message."""
    return repr(text if len(text) <= 50 else text[:47] + "...")


def paragraphs(text: str) -> list[str]:
    """The parts between blank lines. A row of asterisks is passed over, unless it is all there is."""
    return [part for part in _BLANK_LINE.split(text) if any(map(str.isalnum, part))] or [text]


def _is_abbreviation(word: str) -> bool:
    """Whether a word is an initial, has stops inside, is Latin with no vowel, or is a known one."""
    if word.isascii() and word.isalpha() and not word.isupper() and not re.search("(?i)[aeiouy]|mm|sh", word):
        return True
    return bool(re.fullmatch(r"([^\W\d]{1,2}\.)+[^\W\d]|[^\W\d]", word) or _ABBREVIATIONS.fullmatch(word))


def _ends_sentence(text: str, start: int, end: re.Match[str], english: bool) -> bool:
    """Whether the sentence that began at `start` stops at the marks `end`."""
    mark, closers = end["mark"], end["closers"]
    if not (following := _NEXT_WORD.match(text, end.end())) or mark is None:
        return True
    nearby = text[max(start, end.start() - 20) : end.start()]
    word, after = _LAST_WORD.findall(nearby)[0], following[1]
    if not text[end.end()].isspace():  # A forgotten space, unless this is an address or a number.
        token = nearby.rpartition(" ")[2].lstrip("\"'(\u201c")
        if not (token.isalpha() and after.istitle() and following.start(1) == end.end()):
            return False
    if after[0].islower() and (closers or ".." in mark.replace(" ", "") or "\u2026" in mark):
        return False  # "Stop!" he cried.
    if mark != "." or closers:
        return True
    if word.isdigit():
        # Many languages write ordinals so, and all number their lists so.
        is_tail = bool(re.search(r"\d[,:]\d+$", nearby))  # of 10,50 or 9:30
        return is_tail or len(word) > 3 or (english and nearby.strip() != word)
    if _TITLES.fullmatch(word) or (after[0].isdigit() and _BEFORE_A_NUMBER.fullmatch(word)):
        return False
    if _is_abbreviation(word):
        can_end = word == "I" or (word.isalpha() and word.islower() and not _BEFORE_A_NAME.fullmatch(word))
        return english and bool(
            _OPENERS.fullmatch(after) or (can_end and after.istitle() and after[1:] != ".")
        )
    # The abbreviations of other languages are not known, but what follows one is often in lower case.
    return english or not after[0].islower() or len(word) > 4


def within_length(sentence: str) -> Iterator[str]:
    """The sentence, or its parts if it is very long: cut after a clause if possible, or else after a word."""
    start = 0
    while True:
        stop, length = start, 0
        while stop < len(sentence) and length < _LONGEST:
            length, stop = length + (_DIGIT_LENGTH if sentence[stop].isdigit() else 1), stop + 1
        if stop == len(sentence):
            yield sentence[start:]
            return
        earliest = start + (stop - start) // 3
        ends = ([each.end() for each in place.finditer(sentence, earliest, stop)] for place in _PLACES_TO_CUT)
        stop = next(filter(None, ends), [stop])[-1]
        yield sentence[start:stop]
        start = stop


def sentences_of(paragraph: str, english: bool) -> Iterator[str]:
    """The sentences of one paragraph. Joined, they are the paragraph."""
    start = 0
    for end in _END.finditer(paragraph):
        if _ends_sentence(paragraph, start, end, english):
            yield from within_length(paragraph[start : end.end()])
            start = end.end()
    yield from within_length(paragraph[start:])


def split_sentences(text: str, english: bool = False) -> Iterator[str]:
    """The sentences of a text that have a letter or a digit. A blank line always ends one.

    >>> list(split_sentences('Dr. No left at 5 p.m. We stayed. "Why?" she asked.', english=True))
    ['Dr. No left at 5 p.m.', 'We stayed.', '"Why?" she asked.']
    """
    for paragraph in paragraphs(text):
        yield from (each.strip() for each in sentences_of(paragraph, english) if any(map(str.isalnum, each)))
