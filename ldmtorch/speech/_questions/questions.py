"""Questions about a phone's context, which turn labels into numbers."""

import json
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, islice
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from ldmtorch._files import StrPath, read_text
from ldmtorch.errors import InputError
from ldmtorch.speech._labels.escapes import unescape
from ldmtorch.speech._labels.ipa import features
from ldmtorch.speech._labels.ipa_contexts import is_ipa_label
from ldmtorch.speech._labels.segments import MAX_LABEL_CHARS, raise_first
from ldmtorch.speech._questions import captures, fields
from ldmtorch.speech._questions.articulatory import articulatory_questions
from ldmtorch.speech._questions.patterns import PatternSet

MAX_QUESTION_BYTES = 2 * 2**20
MAX_QUESTIONS = 20_000

_QUESTION = re.compile(r"""(C?QS)\s++(?:"([^"]*+)"|'([^']*+)'|([^\s{"']++))\s*+\{(.*)""", re.IGNORECASE)
_TYPOGRAPHIC_QUOTES = {0x201C: '"', 0x201D: '"', 0x201E: '"', 0x2018: "'", 0x2019: "'"}
_MISSING = re.compile(r"\s*missing\s*=\s*(-?[0-9]{1,9})\b", re.IGNORECASE)
_LAST = " match=last"
_ABOUT_FIELDS = ("FQS", "IQS")


class _Question(NamedTuple):
    """Exactly one of `patterns`, `capture` and `field` says what it asks.

    `missing` is the answer of a numeric question that finds no number. With `is_feature`, the field is a
    phone, and the question is whether `value` is among its articulatory features.
    """

    name: str
    line: str
    patterns: tuple[str, ...] = ()
    capture: re.Pattern[str] | None = None
    field: fields.Field | None = None
    value: str | None = None
    missing: int = -1
    is_feature: bool = False

    def to_text(self) -> str:
        """A signed question always states `missing`, which tells it from one that was stored without."""
        stated = self.missing != -1 or (self.capture is not None and captures.is_signed(self.capture))
        return f"{self.line} missing={self.missing}" if stated else self.line


def _whole_label(pattern: str, name: str) -> str:
    """Merlin's rule: a pattern with no `*` matches anywhere, or at the start in an `LL-` question."""
    if "*" in pattern:
        return pattern
    return f"{pattern}*" if name.startswith("LL-") else f"*{pattern}*"


def _stated_missing(text: str) -> tuple[int | None, str]:
    """The `missing=N` that `text` may start with, and the rest."""
    match = _MISSING.match(text)
    return (int(match[1]), text[match.end() :]) if match else (None, text)


def _field_question(line: str) -> _Question:
    line, closed, rest = line.rpartition("]")
    line += closed
    missing, rest = _stated_missing(rest)
    try:
        values = json.loads(line[3:] + rest)
    except (ValueError, RecursionError):
        values = None
    match values:
        case [str(name), str(section), str(separators), int(position), str() | None as value] if (
            0 <= position <= len(separators) <= MAX_LABEL_CHARS
        ):
            field = fields.Field(section, separators, position)
            missing, is_feature = -1 if missing is None else missing, line[0] == "I" and value is not None
            return _Question(name, line, field=field, value=value, missing=missing, is_feature=is_feature)
    raise ValueError(f"expected {line[:3] or 'FQS'} [name, section, separators, position, value]")


def _parse(line: str, stored: bool) -> _Question:
    if line.startswith(_ABOUT_FIELDS):
        return _field_question(line)
    match = _QUESTION.fullmatch(line.translate(_TYPOGRAPHIC_QUOTES))
    if not match:
        raise ValueError(f'expected QS "name" {{patterns}}, got {line!r:.60}')
    body, closed, rest = match[5].rpartition("}")
    if not closed:
        raise ValueError("the patterns have no closing }")
    last, rest = rest.startswith(_LAST), rest.removeprefix(_LAST)
    missing, rest = _stated_missing(rest) if match[1].upper() == "CQS" else (None, rest)
    if re.search(r"\}\s*+C?QS\s", body) or (rest.strip() and not rest.strip().startswith(("#", "//", ";"))):
        raise ValueError("only a comment may follow the closing }")
    name = match[2] or match[3] or match[4] or ""
    patterns = [pattern for part in body.split(",") if (pattern := part.strip().strip('"'))]
    if not patterns or max(map(len, patterns)) > MAX_LABEL_CHARS:
        raise ValueError(f"a question needs patterns of 1 to {MAX_LABEL_CHARS} characters")
    if any(len(pattern.split()) > 1 for pattern in patterns):
        raise ValueError("a pattern holds a space, which no label does; separate patterns with commas")
    if match[1].upper() == "QS" and not stored:
        patterns = [unescape(pattern) for pattern in patterns]
    quote = "'" if '"' in name else '"'
    line = f"{match[1].upper()} {quote}{name}{quote} {{{','.join(patterns)}}}"
    if match[1].upper() == "QS":
        return _Question(name, line, patterns=tuple(_whole_label(pattern, name) for pattern in patterns))
    last = captures.is_open_ended(",".join(patterns)) and (last or not stored)
    capture, line = captures.compile_capture(",".join(patterns), last), line + _LAST * last
    if missing is None:
        missing = captures.MISSING_SIGNED if captures.is_signed(capture) and not stored else -1
    return _Question(name, line, capture=capture, missing=missing)


class _AnyOf:
    """Whether any pattern of each group matches."""

    def __init__(self, groups: Sequence[Sequence[str]]) -> None:
        unique: dict[str, int] = {}
        self.members = [unique.setdefault(pattern, len(unique)) for group in groups for pattern in group]
        self.starts = np.cumsum([0, *map(len, groups)])[:-1]
        self.patterns = PatternSet(list(unique))

    def __call__(self, contexts: Sequence[str]) -> np.ndarray:
        return np.logical_or.reduceat(self.patterns.match(contexts)[:, self.members], self.starts, axis=1)


class QuestionSet:
    r"""Q questions, in the order of their file. Make one with `read`, `from_text` or `derive`.

    A `QS` answers 1 or 0. A `CQS` answers with the number that it captures. Where there is none it answers
    -1, or -50 if the number may be negative.

    >>> questions = QuestionSet.from_text('QS "C-Vowel" {-aa+,-iy+}\nCQS "Position" {@(\\d+)_}')
    >>> questions.answer(["x^sil-iy+t=x@2_1", "x^x-sil+iy=t@x_x"]).tolist()
    [[1.0, 2.0], [0.0, -1.0]]

    Attributes:
        names: the questions' names.
        numeric: [Q] bool, true where the answer is a number instead of yes or no.
    """

    _by_feature: Mapping[fields.Field, Mapping[str | None, list[int]]] = MappingProxyType({})

    def __init__(self, questions: Sequence[_Question]) -> None:
        self._questions = tuple(questions)
        self.names = tuple(question.name for question in questions)
        self.numeric = np.array([not each.patterns and each.value is None for each in questions])
        self._binary = [column for column, question in enumerate(questions) if question.patterns]
        self._any_of = _AnyOf([questions[column].patterns for column in self._binary])
        self._captures = [(column, each.capture) for column, each in enumerate(questions) if each.capture]
        self._by_field: dict[fields.Field, dict[str | None, list[int]]] = defaultdict(dict)
        by_feature: dict[fields.Field, dict[str | None, list[int]]] = defaultdict(dict)
        for column, question in enumerate(questions):
            if question.field:
                asked = by_feature if question.is_feature else self._by_field
                asked[question.field].setdefault(question.value, []).append(column)
        self._by_feature = by_feature

    @property
    def no_answer(self) -> np.ndarray:
        """float32 [Q]: what each question answers for a label that it does not apply to."""
        return np.where(self.numeric, [each.missing for each in self._questions], 0).astype(np.float32)

    @classmethod
    def read(cls, path: StrPath) -> "QuestionSet":
        """Read a question file of HTS or Merlin (`.hed`)."""
        return cls.from_text(read_text(path, MAX_QUESTION_BYTES), source=str(path))

    @classmethod
    def from_text(cls, text: str, *, source: str = "questions", stored: bool = False) -> "QuestionSet":
        """Parse the contents of a question file.

        Args:
            source: names it in messages.
            stored: the text was kept by a corpus or a voice. It then answers as it did when that was
                made: a signed question that states no `missing` gives -1, a pattern that ends in its
                number takes the first match unless it states `match=last`, and backslashes are not escapes.
        """
        if len(text) > MAX_QUESTION_BYTES:
            raise InputError(f"{source}: larger than the limit of {MAX_QUESTION_BYTES // 2**20} MiB")
        questions, problems = [], []
        for number, line in enumerate(text.split("\n"), 1):
            line = line.strip()
            if not line or line.startswith(("#", "//", ";")):
                continue
            try:
                questions.append(
                    _parse(
                        line if line.startswith(_ABOUT_FIELDS) else unicodedata.normalize("NFC", line), stored
                    )
                )
            except ValueError as error:
                problems.append(f"{source}:{number}: {error}")
            if len(questions) > MAX_QUESTIONS:
                raise InputError(f"{source}: has more than the limit of {MAX_QUESTIONS:,} questions")
        raise_first(problems if problems or questions else [f"{source}: holds no questions"], source)
        return cls(questions)

    @classmethod
    def derive(cls, contexts: Iterable[str]) -> "QuestionSet":
        """Make questions from the labels' own fields, in any language.

        A field of numbers gets a numeric question, and any other field one question for each of its values.
        The labels that a `language` gives get questions about articulation, the same in every language.

        >>> QuestionSet.derive(["x^x-a+b=x/A:1", "x^a-b+x=x/A:2"]).names
        ('L==a', 'L==x', 'C==a', 'C==b', 'R==b', 'R==x', 'A1')
        """
        rest = iter(contexts)
        first = list(islice(rest, 1))
        ask = articulatory_questions if any(map(is_ipa_label, first)) else fields.derive_questions
        return cls.from_text(ask(chain(first, rest)), source="the questions derived from the labels")

    def to_text(self) -> str:
        """The questions as a file that `from_text` reads."""
        return "".join(question.to_text() + "\n" for question in self._questions)

    def __len__(self) -> int:
        return len(self.names)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, QuestionSet) and self.to_text() == other.to_text()

    def __repr__(self) -> str:
        return f"QuestionSet({len(self)} questions, {self.numeric.sum()} numeric)"

    def answer(self, contexts: Sequence[str]) -> np.ndarray:
        """The answers for P labels: float32 [P, Q]."""
        if isinstance(contexts, str):
            raise ValueError(f"contexts must be a sequence of labels, got the one string {contexts!r:.60}")
        answers = np.zeros((len(contexts), len(self)), np.float32)
        if self._binary:
            answers[:, self._binary] = self._any_of(contexts)
        for column, capture in self._captures:
            missing, matches = self._questions[column].missing, map(capture.search, contexts)
            answers[:, column] = [captures.value_of(match[1]) if match else missing for match in matches]
        if self._by_field or self._by_feature:
            for row, context in zip(answers, contexts, strict=True):
                self._answer_fields(row, fields.sections(context))
        return answers

    def _answer_fields(self, row: np.ndarray, parts: dict[str, str]) -> None:
        values: dict[tuple[str, str], list[str]] = {}

        def read(section: str, separators: str, position: int) -> str:
            if (section, separators) not in values:
                values[section, separators] = fields.cut(parts.get(section, ""), section, separators)
            return values[section, separators][position]

        for field, by_feature in self._by_feature.items():
            row[[column for feature in features(read(*field)) for column in by_feature.get(feature, ())]] = 1
        for field, columns in self._by_field.items():
            value = read(*field)
            for column in columns.get(value, ()):
                row[column] = 1
            for column in columns.get(None, ()):
                number = fields.number(value)
                row[column] = self._questions[column].missing if number is None else number
