"""English text to full-context labels, by Festival in a subprocess."""

import contextlib
import os
import re
import shutil
import signal
import subprocess
import tempfile
import threading
import time
import unicodedata
import warnings
import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from typing import IO, Self

from tqdm import tqdm

from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech._labels.labels import Labels, phone_contexts
from ldmtorch.speech._labels.sentence import Break, Part, Pronounced, Sentence, Word
from ldmtorch.speech._text.normalize import plain_text
from ldmtorch.speech._text.phone_sets import festival_phones
from ldmtorch.speech._text.sentences import NothingToSay, excerpt, split_sentences

INSTALL = "install it with `sudo apt-get install festival festvox-us-slt-hts`"

# Of a recording's transcript. This is about two minutes of speech.
MAX_CHARACTERS = 2000
# The time that it gets for one reply, far more than it needs.
_PATIENCE_SECONDS, _SECONDS_A_CHARACTER = 30.0, 0.03

_MARK = "ldmtorch:"
_SAME_SYLLABLE = "and "  # a label is slow to make, and only its start differs within a syllable

# `ldmtorch_label` runs Festival's own synthesis up to the last step that a label depends on. Its lexicon now
# gives consonants to the following syllable; the hook restores the syllables of Merlin's and HTS's labels.
# A token whose phones are given stays one word, and is looked up under a name that no text can have.
_SETUP = f"""
(define (ldmtorch_reply status) (format t "\\n{_MARK}%s\\n" status) (fflush nil))
(define (ldmtorch_print segment)
  (if (equal? 0 (item.feat segment "pos_in_syl"))
      (format t "%s %s" (item.feat segment "R:SylStructure.parent.parent.R:Token.parent.number")
                        (hts_feats_output_string segment))
      (format t "{_SAME_SYLLABLE}%s\\n" (item.name segment))))
(define (ldmtorch_mark token number breaks given)
  (while token
    (item.set_feat token "number" number)
    (if (member number breaks) (item.set_feat token "pbreak" "B"))
    (if (member number given) (item.set_feat token "given" "yes"))
    (set! token (item.next token))
    (set! number (+ number 1))))
(define (ldmtorch_words token name)
  (if (string-equal "yes" (item.feat token "given"))
      (list (list (list 'name name) '(given "yes")))
      (english_token_to_words token name)))
(define (ldmtorch_look_up utt)
  (let ((names nil))
    (mapcar (lambda (word)
              (if (string-equal "yes" (item.feat word "given"))
                  (begin (set! names (cons (list word (item.name word)) names))
                         (item.set_name word "given phones"))))
            (utt.relation.items utt 'Word))
    (Word utt)
    (mapcar (lambda (pair) (item.set_name (car pair) (cadr pair))) names)))
(define (ldmtorch_label utt breaks given phones)
  (set! ldmtorch_phones phones)
  (Initialize utt) (Text utt) (ldmtorch_mark (utt.relation.first utt 'Token) 1 breaks given)
  (Token_POS utt) (Token utt) (POS utt) (Phrasify utt)
  (ldmtorch_look_up utt) (Pauses utt) (Intonation utt) (PostLex utt)
  (mapcar ldmtorch_print (utt.relation.items utt 'Segment))
  "ok")
(define (ldmtorch_stressed syllable)
  (mapcar (lambda (phone)
            (if (string-equal "+" (phone_feature phone 'vc))
                (intern (format nil "%s%s" phone (cadr syllable)))
                phone))
          (car syllable)))
(define (ldmtorch_syllabify entry)
  (let ((phones (apply append (mapcar ldmtorch_stressed (car (cddr entry))))))
    (cond ((string-equal "given phones" (car entry))
           (set! phones (car ldmtorch_phones))
           (set! ldmtorch_phones (cdr ldmtorch_phones))
           (list (car entry) (cadr entry) (lex.syllabify.phstress phones)))
          ((cdr (car (cddr entry))) (list (car entry) (cadr entry) (lex.syllabify.phstress phones)))
          (t entry))))
(ldmtorch_reply
  (unwind-protect
    (begin (voice_cmu_us_slt_arctic_hts)
           (set! token_to_words ldmtorch_words)
           (lex.add.entry '("given phones" nil (((ax) 0))))
           (lex.set.post_hooks (list ldmtorch_syllabify))
           "ok")
    "failed"))
"""

# What Unicode's own decomposition does not bring to ASCII.
_SPELLINGS = str.maketrans(
    dict(zip("ßæÆœŒ", ["ss", "ae", "Ae", "oe", "Oe"], strict=True))
    | dict(zip("øØłŁđĐ", "oOlLdD", strict=True))
)
_PUNCTUATION = "\"'.,:;!?()"
_CLINGS = re.compile(r"""('s\b)?([.,:;!?)"']*)(?!\w)""")  # to the word before it


@dataclass
class _Token:
    """What Festival finds between two spaces. Its `phones` may be given, and a `pause` forced after it."""

    text: str
    written: str
    phones: Sequence[str] = ()
    pause: bool = False

    def extend(self, possessive: str, marks: str) -> None:
        """Take the `'s` and the punctuation that follow a tag."""
        self.written += possessive
        self.text += marks if self.phones else possessive + marks
        if possessive and self.phones:
            hisses = self.phones[-1] in ("s", "z", "sh", "zh", "ch", "jh")
            ending = "s" if self.phones[-1] in ("p", "t", "k", "f", "th") else "z"
            self.phones = [*self.phones, *["ax0"] * hisses, ending]


def _in_ascii(word: str, unreadable: list[str]) -> str:
    """A word in the only characters that Festival's English voices can read."""
    kept = []
    for character in unicodedata.normalize("NFKD", word).translate(_SPELLINGS):
        category = unicodedata.category(character)
        if " " < character <= "~":
            kept.append(character)
        elif category not in ("Mn", "Cf"):  # accents and soft hyphens lie inside words
            kept.append(" ")
            if category[0] in "LNS":
                unreadable.append(character)
    return "".join(kept)


def _tokens(parts: Sequence[Part], unreadable: list[str]) -> tuple[list[_Token], list[int]]:
    """The tokens of a sentence, and how many come before each `Break`."""
    tokens: list[_Token] = []
    breaks = []
    for part in parts:
        if isinstance(part, Pronounced):
            # Its spelling still tells Festival whether it is a function word.
            spelling = part.text.lower() if part.text.isascii() and part.text.isalpha() else "thing"
            tokens.append(_Token(spelling, part.text, festival_phones(part.phones)))
        elif isinstance(part, Break):
            breaks.append(len(tokens))
        else:
            text = part.replace("\u2019", "'")
            if tokens and (marks := _CLINGS.match(text)):
                tokens[-1].extend(*marks.groups(""))
                text = text[marks.end() :]
            for word in plain_text(text).split():
                pieces = _in_ascii(word, unreadable).split()
                for piece in pieces:
                    if any(map(str.isalnum, piece)):
                        tokens.append(
                            _Token(piece, (word if len(pieces) == 1 else piece).strip(_PUNCTUATION))
                        )
                    elif tokens:
                        tokens[-1].text += re.sub("[^.,:;!?)]", "", piece)
    for number, token in enumerate(tokens[:-1], 1):
        token.pause = number in breaks or token.text.rstrip("\"')").endswith(("...", "!", "?"))
    return tokens, breaks


def _command(tokens: Sequence[_Token]) -> str:
    """The call that labels the tokens. Their text is one quoted string; their phones are from a list."""
    literal = " ".join(token.text for token in tokens).replace("\\", "\\\\").replace('"', '\\"')
    pauses = " ".join(str(number) for number, token in enumerate(tokens, 1) if token.pause)
    given = " ".join(str(number) for number, token in enumerate(tokens, 1) if token.phones)
    phones = " ".join(f"({' '.join(token.phones)})" for token in tokens if token.phones)
    call = f"""(ldmtorch_label (Utterance Text "{literal}") '({pauses}) '({given}) '({phones}))"""
    return f'(ldmtorch_reply (unwind-protect {call} "failed"))\n'


def _contexts(lines: Sequence[str]) -> tuple[tuple[str, ...], list[int]]:
    """The label of every phone, and the number of its token: from 1, with 0 for a pause.

    The lines have the full label of each syllable's first phone, and the names of the others.
    """
    phones, tails, numbers = [], [], []
    for line in lines:
        if match := re.match(r"(\d+) .*?-([^+]+)\+\S+?@(\w+)_(\w+)(/A:\S+)", line):
            number, phone, forwards, backwards, sections = match.groups()
            # Festival counts the content words before a word from 0, and Merlin's and HTS's labels from 1.
            sections = re.sub(r"(/E:[^&]*&)(\d+)", lambda count: f"{count[1]}{int(count[2]) + 1}", sections)
        elif line.startswith(_SAME_SYLLABLE):
            phone, forwards, backwards = line.split()[-1], int(forwards) + 1, int(backwards) - 1
        else:
            continue
        phones.append(phone)
        tails.append(f"{forwards}_{backwards}{sections}")
        numbers.append(int(number))
    heads = (context.removesuffix("x_x") for context in phone_contexts(phones))
    return tuple(head + tail for head, tail in zip(heads, tails, strict=True)), numbers


def _nothing_to_say(text: str) -> NothingToSay:
    if not text.strip():
        return NothingToSay("the text is empty")
    return NothingToSay(f"the text {excerpt(text)} has no English words to speak")


def _kill(process: "subprocess.Popen[str]") -> None:
    """With its children: `festival` may be a script that starts the program."""
    if process.returncode is None and hasattr(os, "killpg"):
        with contextlib.suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()


def _stop(process: "subprocess.Popen[str]", log: IO[bytes], owner: int) -> None:
    if os.getpid() != owner:  # a forked worker leaves its parent's process alone
        return
    _kill(process)
    process.wait()
    for stream in (process.stdin, process.stdout, log):
        with contextlib.suppress(OSError):
            if stream is not None:
                stream.close()


class Festival:
    """A Festival process that stays alive between texts, so that its start is paid for once.

    It starts with the first text, starts again if it dies, and ends with `close`, with its `with` block or
    with this object. Threads may share it. A text that gets no answer in 30 s, and 30 ms more for each
    character, raises `InputError`.
    """

    def __init__(self) -> None:
        self._process: subprocess.Popen[str] | None = None
        self._lock = threading.RLock()

    def labels(self, text: str) -> Labels:
        """The untimed labels of one utterance, in Merlin's spelling with `pau` for silence.

        Each sentence is labelled by itself, and begins and ends in silence.
        """
        if not isinstance(text, str):
            raise ValueError(f"text must be a string, got {type(text).__name__}")
        if len(text) > 10 * MAX_CHARACTERS or len(" ".join(text.split())) > MAX_CHARACTERS:
            raise InputError(
                f"the text {excerpt(text)} has {len(text)} characters; "
                f"split it into utterances of at most {MAX_CHARACTERS}"
            )
        contexts: list[str] = []
        for sentence in split_sentences(text, english=True):
            with contextlib.suppress(NothingToSay):
                contexts += self._sentence([sentence]).labels.contexts
        if not contexts:
            raise _nothing_to_say(text)
        return Labels(tuple(contexts))

    def _sentence(self, parts: Sequence[Part]) -> Sentence:
        unreadable: list[str] = []
        tokens, breaks = _tokens(parts, unreadable)
        text = " ".join(getattr(part, "text", part) for part in parts if not isinstance(part, Break))
        if unreadable:
            letters = "".join(dict.fromkeys(unreadable))
            message = f"Festival reads English only: left {excerpt(letters)} out of {excerpt(text.strip())}"
            warnings.warn(message, InputWarning, stacklevel=3)
        if not tokens:
            raise _nothing_to_say(text)
        command = _command(tokens)
        with self._lock:
            self.start()
            try:
                contexts, numbers = _contexts(self._ask(command, len(command)))
            except ChildProcessError as error:
                raise InputError(f"Festival failed on the text {excerpt(text)}: {error}") from None
        if not any(numbers):
            raise _nothing_to_say(text)
        ends = {number: index + 1 for index, number in enumerate(numbers) if number}
        words = (Word(tokens[number - 1].written, numbers.index(number), end) for number, end in ends.items())
        silences = (
            max((end for number, end in ends.items() if number <= each), default=0) for each in breaks
        )
        return Sentence(Labels(contexts), tuple(words), tuple(silences))

    def start(self) -> None:
        """Start the process now rather than with the first text."""
        with self._lock:
            if self._process is not None and self._process.poll() is None:
                return
            self.close()
            program = shutil.which("festival")
            if program is None:
                raise InputError(f"reading text needs Festival, which is not on the PATH; {INSTALL}")
            self._log = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the process)
            self._process = subprocess.Popen(
                [program, "--heap", "2000000", "--pipe"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._log,
                encoding="latin-1",
                start_new_session=True,
            )
            self._finalize = weakref.finalize(self, _stop, self._process, self._log, os.getpid())
            try:
                self._ask(_SETUP)
            except ChildProcessError as error:
                raise InputError(f"Festival could not load its slt HTS voice ({error}); {INSTALL}") from None

    def close(self) -> None:
        """End the process."""
        with self._lock:
            if self._process is not None:
                self._finalize()
                self._process = None

    def _ask(self, command: str, characters: int = 0) -> list[str]:
        """The lines of the reply. Any failure ends the process, so that no reply is left half read."""
        process = self._process
        lines: list[str] = []
        if process is None or process.stdin is None or process.stdout is None:
            raise ChildProcessError("it is not running")
        seconds = _PATIENCE_SECONDS + _SECONDS_A_CHARACTER * characters
        deadline, timer = time.monotonic() + seconds, threading.Timer(seconds, _kill, [process])
        try:
            timer.start()
            with contextlib.suppress(BrokenPipeError):
                process.stdin.write(command)
                process.stdin.flush()
            for line in process.stdout:
                if line == f"{_MARK}ok\n":
                    return lines
                if line.startswith(_MARK):
                    break
                lines.append(line)
            if time.monotonic() >= deadline:
                raise ChildProcessError(f"it gave no answer within {seconds:.0f} s")
            self._log.seek(0)
            complaints = self._log.read().decode("latin-1").strip().splitlines()
            raise ChildProcessError(complaints[-1].strip() if complaints else "it stopped with no message")
        except BaseException:
            self.close()
            raise
        finally:
            timer.cancel()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[type[Self], tuple[()]]:
        return type(self), ()  # a copy starts a process of its own


def text_to_labels(texts: Sequence[str]) -> list[Labels]:
    """The untimed full-context labels of each English text, from one Festival process."""
    if isinstance(texts, str):
        raise ValueError("texts must be a sequence of strings, got one string")
    labels, problems = [], []
    with Festival() as festival:
        if any(str(text).strip() for text in texts):
            festival.start()
        for number, text in enumerate(tqdm(texts, desc="labelling", unit="text", delay=1), 1):
            try:
                labels.append(festival.labels(text))
            except InputError as error:
                problems.append(f"text {number}: {error}")
    InputError.raise_any(problems)
    return labels
