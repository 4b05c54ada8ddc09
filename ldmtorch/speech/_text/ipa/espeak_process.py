"""The program that holds espeak-ng's library. `espeak.py` starts it, and it imports nothing of ldmtorch.

    python espeak_process.py LIBRARY [DATA]

It prints a line of JSON with the version and the voices. Then it reads lines of `[voice, texts]`, and answers
each with the phonemes of every text, in IPA and in espeak-ng's own names, with tabs inside words.
"""

import ctypes
import json
import os
import sys

_NO_AUDIO, _DONT_EXIT, _UTF8 = 2, 0x8000, 1
_IPA, _TAB_SEPARATED = 2, ord("\t") << 8


class _Voice(ctypes.Structure):
    """The start of `espeak_VOICE`."""

    _fields_ = (("name", ctypes.c_char_p), ("languages", ctypes.c_void_p), ("identifier", ctypes.c_char_p))


def _voices(library: ctypes.CDLL) -> list[tuple[int, str, str, str]]:
    """For each language of each voice: its priority, its code, and the voice's name and identifier."""
    library.espeak_ListVoices.restype = ctypes.POINTER(ctypes.POINTER(_Voice))
    found = []
    for pointer in library.espeak_ListVoices(None):
        if not pointer:
            break
        voice, address = pointer.contents, pointer.contents.languages
        while entry := ctypes.string_at(address):
            found.append((entry[0], entry[1:].decode(), voice.name.decode(), voice.identifier.decode()))
            address += len(entry) + 1
    return found


def _phonemes(library: ctypes.CDLL, text: str, mode: int) -> str:
    buffer = ctypes.create_string_buffer(f"{text} ".encode())
    place, clauses = ctypes.c_void_p(ctypes.addressof(buffer)), []
    while place.value:
        clauses.append(library.espeak_TextToPhonemes(ctypes.byref(place), _UTF8, mode) or b"")
    return b" ".join(clauses).decode(errors="ignore")


def _serve(path: str, data: str | None = None) -> None:
    replies = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # what the library prints is no reply
    library = ctypes.CDLL(path)
    library.espeak_Info.restype = library.espeak_TextToPhonemes.restype = ctypes.c_char_p
    if data:
        os.chdir(os.path.dirname(data))  # noqa: PTH120 (the library has room for a short path only)
    if library.espeak_Initialize(_NO_AUDIO, 0, b"." if data else None, _DONT_EXIT) <= 0:
        sys.exit("its data could not be read")
    print(json.dumps([library.espeak_Info(None).decode(), _voices(library)]), file=replies, flush=True)
    chosen = None
    for line in sys.stdin:
        voice, texts = json.loads(line)
        if voice != chosen and library.espeak_SetVoiceByName(voice.encode()):
            sys.exit(f"its voice {voice} could not be loaded")
        chosen = voice
        reply = [[_phonemes(library, text, _TAB_SEPARATED | mode) for mode in (_IPA, 0)] for text in texts]
        print(json.dumps(reply), file=replies, flush=True)


if __name__ == "__main__":
    _serve(*sys.argv[1:])
