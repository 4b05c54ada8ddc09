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
from typing import IO, Self

from tqdm import tqdm

from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech._labels.labels import Labels, phone_contexts
from ldmtorch.speech._text.normalize import plain_text

INSTALL = "install it with `sudo apt-get install festival festvox-us-slt-hts`"

# Festival's time grows with the square of an utterance's length. This is about two minutes of speech.
MAX_CHARACTERS = 2000
# The time that it gets for one reply, far more than it needs.
_PATIENCE_SECONDS, _SECONDS_A_CHARACTER = 30.0, 0.03

_MARK = "ldmtorch:"
_SAME_SYLLABLE = "and "  # a label is slow to make, and only its start differs within a syllable

# `ldmtorch_label` runs Festival's own synthesis up to the last step that a label depends on. Its lexicon now
# gives consonants to the following syllable; the hook restores the syllables of Merlin's and HTS's labels.
_SETUP = f"""
(define (ldmtorch_reply status) (format t "\\n{_MARK}%s\\n" status) (fflush nil))
(define (ldmtorch_print segment)
  (if (equal? 0 (item.feat segment "pos_in_syl"))
      (format t "%s" (hts_feats_output_string segment))
      (format t "{_SAME_SYLLABLE}%s\\n" (item.name segment))))
(define (ldmtorch_label utt)
  (Initialize utt) (Text utt) (Token_POS utt) (Token utt) (POS utt) (Phrasify utt)
  (Word utt) (Pauses utt) (Intonation utt) (PostLex utt)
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
    (if (cdr (car (cddr entry))) (list (car entry) (cadr entry) (lex.syllabify.phstress phones)) entry)))
(ldmtorch_reply
  (unwind-protect
    (begin (voice_cmu_us_slt_arctic_hts) (lex.set.post_hooks (list ldmtorch_syllabify)) "ok")
    "failed"))
"""

# What Unicode's own decomposition does not bring to ASCII.
_SPELLINGS = str.maketrans(
    dict.fromkeys("\u201c\u201d\u201e\u00ab\u00bb", '"')
    | dict.fromkeys("\u2012\u2013\u2014\u2015", ", ")
    | dict(zip("ßæÆœŒ", ["ss", "ae", "Ae", "oe", "Oe"], strict=True))
    | dict(zip("øØłŁđĐ\u201a", "oOlLdD'", strict=True))
)
_BLANK_LINE = re.compile(r"\n[^\S\n]*\n|\u2029")


def _excerpt(text: str) -> str:
    return repr(text if len(text) <= 50 else text[:47] + "...")


def paragraphs(text: str) -> list[str]:
    """The parts between blank lines. A row of asterisks is passed over, unless it is all there is."""
    return [part for part in _BLANK_LINE.split(text) if any(map(str.isalnum, part))] or [text]


def _too_long(text: str, characters: int) -> InputError:
    return InputError(
        f"the text {_excerpt(text)} has {characters} characters; "
        f"split it into utterances of at most {MAX_CHARACTERS}"
    )


def _to_ascii(text: str) -> str:
    """The text in the only characters that Festival's English voices can read."""
    kept, unreadable = [], []
    plain = plain_text(text.replace("\n", " "))
    for character in unicodedata.normalize("NFKD", plain).translate(_SPELLINGS):
        category = unicodedata.category(character)
        if " " < character <= "~":
            kept.append(character)
        elif category not in ("Mn", "Cf"):  # accents and soft hyphens lie inside words
            kept.append(" ")
            if category[0] in "LNS":
                unreadable.append(character)
    readable = " ".join("".join(kept).split()).replace(" ,", ",")
    if not text.strip():
        raise InputError("the text is empty")
    if not any(character.isalnum() for character in readable):
        raise InputError(f"the text {_excerpt(text)} has no English words to speak")
    if len(readable) > MAX_CHARACTERS:
        raise _too_long(text, len(readable))
    if unreadable:
        letters = "".join(dict.fromkeys(unreadable))
        message = f"Festival reads English only: left {_excerpt(letters)} out of {_excerpt(text)}"
        warnings.warn(message, InputWarning, stacklevel=3)
    return readable


def _contexts(lines: Sequence[str]) -> tuple[str, ...]:
    """The label of every phone, from the full label of each syllable's first and the names of the others."""
    phones, tails = [], []
    for line in lines:
        if match := re.search(r"-([^+]+)\+\S+?@(\w+)_(\w+)(/A:\S+)", line):
            phone, forwards, backwards, sections = match.groups()
            # Festival counts the content words before a word from 0, and Merlin's and HTS's labels from 1.
            sections = re.sub(r"(/E:[^&]*&)(\d+)", lambda count: f"{count[1]}{int(count[2]) + 1}", sections)
        elif line.startswith(_SAME_SYLLABLE):
            phone, forwards, backwards = line.split()[-1], int(forwards) + 1, int(backwards) - 1
        else:
            continue
        phones.append(phone)
        tails.append(f"{forwards}_{backwards}{sections}")
    heads = (context.removesuffix("x_x") for context in phone_contexts(phones))
    return tuple(head + tail for head, tail in zip(heads, tails, strict=True))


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

        A blank line in the text makes a pause.
        """
        if not isinstance(text, str):
            raise ValueError(f"text must be a string, got {type(text).__name__}")
        if len(text) > 10 * MAX_CHARACTERS:
            raise _too_long(text, len(text))
        return Labels(tuple(label for part in paragraphs(text) for label in self._paragraph(part)))

    def _paragraph(self, text: str) -> tuple[str, ...]:
        literal = _to_ascii(text).replace("\\", "\\\\").replace('"', '\\"')
        command = (
            f'(ldmtorch_reply (unwind-protect (ldmtorch_label (Utterance Text "{literal}")) "failed"))\n'
        )
        with self._lock:
            self.start()
            try:
                lines = self._ask(command, len(literal))
            except ChildProcessError as error:
                raise InputError(f"Festival failed on the text {_excerpt(text)}: {error}") from None
        labels = _contexts(lines)
        if all("-pau+" in label for label in labels):
            raise InputError(f"the text {_excerpt(text)} has no English words to speak")
        return labels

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
