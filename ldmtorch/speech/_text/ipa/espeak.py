"""Words to phones by espeak-ng.

Its library keeps global state and can crash on odd text, so it runs in a process of its own.
"""

import atexit
import contextlib
import ctypes.util
import difflib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import unicodedata
from collections.abc import Sequence
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import Any

from ldmtorch._extras import missing_extra
from ldmtorch.errors import InputError
from ldmtorch.speech._labels.ipa import features, is_mark
from ldmtorch.speech._labels.ipa_contexts import Phone

_PATIENCE_SECONDS = 60
# It would say the names of the letters that look like an apostrophe.
_APOSTROPHES = dict.fromkeys(range(0x2B9, 0x2C0), "'")
_LANGUAGE_SWITCH = re.compile(r"\([\w-]*\)")
# Where it knows no IPA for a phoneme, its own ASCII names show through.
_FROM_ASCII = str.maketrans(
    'ABCDEGHIJLNOQRSTUVWXYZ@&?:Φε`^."#[g', "ɑβçðɛɣħɪɟɫŋɔɣʀʃθʊʌœχøʒəæʔːɸɛʼʲ\u0322\u0308\u0325\u032aɡ"
)
# In IPA it cuts a tone to its first digit, and takes a 3 for the vowel that it calls so.
_TONE = re.compile(r"(?<=\D)(\d+|ɜ)$")


def _find_library() -> list[str]:
    """The library, and its data if it does not know where they are."""
    with contextlib.suppress(ImportError):
        import espeakng_loader

        return [espeakng_loader.get_library_path(), espeakng_loader.get_data_path()]
    if found := ctypes.util.find_library("espeak-ng"):
        return [found]
    if program := shutil.which("espeak-ng"):
        folder = Path(program).resolve().parent
        for path in (
            *folder.glob("libespeak-ng.dll"),
            *sorted(folder.parent.glob("lib*/libespeak-ng.[sd]*")),
        ):
            return [str(path)]
    raise missing_extra("reading text needs the system's espeak-ng, or", "espeakng-loader", "espeak")


class _Process:
    """The one process that serves every language. It starts again if it dies, and ends with its input."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[str] | None = None
        self._lock = threading.RLock()
        self._greeting: Any = None

    def greeting(self) -> tuple[str, list[tuple[int, str, str, str]]]:
        with self._lock:
            if self._process is None:
                script = Path(__file__).with_name("espeak_process.py")
                command = [sys.executable, "-I", "-S", str(script), *_find_library()]
                self._log = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the process)
                pipe = subprocess.PIPE
                self._process = subprocess.Popen(
                    command, stdin=pipe, stdout=pipe, stderr=self._log, text=True
                )
                try:
                    self._greeting = self._exchange("")
                except ChildProcessError as error:
                    raise InputError(f"espeak-ng did not start ({error}); install it again") from None
            return self._greeting

    def ask(self, voice: str, texts: Sequence[str]) -> list[tuple[str, str]]:
        with self._lock:
            if self._process is not None and self._process.poll() is not None:
                self.close()
            self.greeting()
            return self._exchange(json.dumps([voice, texts]) + "\n")

    def _exchange(self, request: str) -> Any:
        """Any failure ends the process, so that no reply is left half read."""
        process = self._process
        if process is None or process.stdin is None or process.stdout is None:
            raise ChildProcessError("it is not running")
        timer = threading.Timer(_PATIENCE_SECONDS, process.kill)
        try:
            timer.start()
            with contextlib.suppress(OSError):
                process.stdin.write(request)
                process.stdin.flush()
            if (reply := process.stdout.readline()).endswith("\n"):
                return json.loads(reply)
            process.wait()
            self._log.seek(0)
            complaints = self._log.read().decode(errors="replace").strip().splitlines()
            raise ChildProcessError(
                complaints[-1] if process.returncode == 1 and complaints else "it crashed"
            )
        except BaseException:
            self.close()
            raise
        finally:
            timer.cancel()

    def close(self) -> None:
        with self._lock:
            process, self._process = self._process, None
            if process is not None:
                with contextlib.suppress(OSError), self._log, process:
                    process.kill()


@cache
def _process(owner: int) -> _Process:
    """A forked worker gets its own."""
    process = _Process()
    atexit.register(lambda: process.close() if os.getpid() == owner else None)
    return process


def version() -> str:
    """The name and version of the phonemiser that is installed."""
    return f"espeak-ng {_process(os.getpid()).greeting()[0].split()[0]}"


def find_voice(code: str) -> str:
    """espeak-ng's voice for a language. An unknown code raises an `InputError` that lists the near ones."""
    voices = sorted(_process(os.getpid()).greeting()[1], reverse=True)
    identifiers = {language.lower(): identifier for _, language, _, identifier in voices}
    if code in identifiers:
        return identifiers[code]
    names = {language.lower(): name.replace("_", " ") for _, language, name, _ in voices} | {"letters": ""}
    stem = code.split("-")[0]
    near = [each for each in sorted(names) if each.split("-")[0] == stem]
    near += [each for each in sorted(names) if len(stem) > 2 and names[each].lower().startswith(stem)]
    by_name = {name.lower().split(" (")[0]: each for each, name in names.items()}
    near += [by_name[name] for name in difflib.get_close_matches(code, by_name, 2, 0.75)]
    near = near or difflib.get_close_matches(code, names, 6, 0.5)
    listed = ", ".join(
        f"{each} ({names[each]})".removesuffix(" ()") for each in list(dict.fromkeys(near))[:8]
    )
    raise InputError(
        f"--language {code}: espeak-ng has no such language; "
        + (f"the nearest are {listed}" if near else f"it has {', '.join(sorted(names))}")
        + ". `--language letters` reads any text as it is spelt"
    )


def _split_off_consonants(name: str) -> list[str]:
    """It has one phoneme for the likes of `ɑːɹ` and `əl`."""
    symbols: list[str] = []
    for character in name:
        if symbols and is_mark(character):
            symbols[-1] += character
        else:
            symbols.append(character)
    return ["".join(run) for _, run in groupby(symbols, lambda symbol: "vowel" in features(symbol))]


def _word(ipa: str, own_names: str) -> list[Phone]:
    phonemes, names = ipa.split("\t"), own_names.split("\t")
    if len(names) != len(phonemes):
        names = phonemes
    phones: list[Phone] = []
    for phoneme, own in zip(phonemes, names, strict=True):
        stress = 1 if "ˈ" in phoneme else 2 if "ˌ" in phoneme else 0
        name = re.sub(r"[ˈˌ',%=_|!-]", "", _LANGUAGE_SWITCH.sub("", own if "??" in phoneme else phoneme))
        tone = ""
        if cut := _TONE.search(name):
            whole = re.search(r"\d+$", own)
            tone, name = whole[0] if whole else cut[0].replace("ɜ", "3"), name[: cut.start()]
        name = unicodedata.normalize("NFC", re.sub("ː+", "ː", name.translate(_FROM_ASCII)))
        if phones and name and all(map(is_mark, name)):
            phones[-1] = phones[-1]._replace(name=phones[-1].name + name)
            continue
        parts = _split_off_consonants(name)
        for part in parts:
            syllabic = "syllabic" in features(part) or (len(parts) == 1 and bool(stress or tone))
            phones.append(Phone(part, stress, tone, True) if syllabic else Phone(part))
    return phones


def pronounce(voice: str, texts: Sequence[str]) -> list[list[list[Phone]]]:
    """The spoken words of each text. The texts must hold no control characters, which are its commands."""
    try:
        replies = _process(os.getpid()).ask(voice, [text.translate(_APOSTROPHES) for text in texts])
    except ChildProcessError as error:
        raise InputError(f"espeak-ng failed on the text {texts[0]!r:.60}: {error}") from None
    spoken = []
    for ipa, own_names in replies:
        words, names = ipa.split(" "), own_names.split(" ")
        pairs = zip(words, names if len(names) == len(words) else words, strict=True)
        spoken.append([phones for pair in pairs if (phones := _word(*pair))])
    return spoken
