"""Festival's English phones, under the names that a voice knows them by."""

import re
from collections.abc import Collection
from enum import Enum

from ldmtorch.errors import InputError
from ldmtorch.speech._labels.labels import SILENCES, Labels

_VOWELS = frozenset("aa ae ah ao aw ax axr ay eh er ey ih ix iy ow oy uh uw ux".split())  # noqa: SIM905
_CONSONANTS = frozenset("b ch d dh dx el em en f g hh hv jh k l m n ng nx p r s sh t th v w y z zh".split())  # noqa: SIM905
_NOISES = frozenset({"spn", "nsn", "brth", "br", "noise"})
_FOREIGN_SHARE = 0.2
# ARPAbet, as CMUdict has it, writes these as unstressed forms of other vowels.
_REDUCED = {"ax": "ah", "axr": "er", "ix": "ih"}
_STRESSED = re.compile(r"/B:[1-9]")
_SYLLABLE_VOWEL = re.compile(r"\|[a-z]+(?=/C:)")


class PhoneSet(Enum):
    """The sets that text can be spoken in."""

    FESTIVAL = "Festival's"
    ARPABET = "ARPAbet"


def phone_set_of(phones: Collection[str]) -> PhoneSet:
    """Which set a voice's phones are from. Any other raises `InputError`."""
    spoken = sorted(phone for phone in phones if phone.lower() not in SILENCES | _NOISES)
    english = _VOWELS | _CONSONANTS
    foreign = [phone for phone in spoken if phone.lower().rstrip("012") not in english]
    if len(foreign) > _FOREIGN_SHARE * len(spoken):
        raise InputError(
            f"this voice was trained on another phone set (with {', '.join(map(repr, foreign[:4]))}), and "
            "text can be spoken only in Festival's phones or ARPAbet; give it labels in its own phones"
        )
    as_festival = sum(phone in english for phone in spoken)
    stressed = any(phone[-1] in "012" and phone.lower()[:-1] in _VOWELS for phone in spoken)
    return PhoneSet.ARPABET if stressed or 2 * as_festival < len(spoken) else PhoneSet.FESTIVAL


def _arpabet(phone: str, stressed: bool, phones: Collection[str]) -> str:
    """The voice's name for a phone. Another stress will do if it has not heard this one."""
    stresses = ["1", "2", "", "0"] if stressed and phone not in _REDUCED else ["0", "", "2", "1"]
    names = [
        base + stress
        for base in (phone, _REDUCED.get(phone, phone))
        for stress in (stresses if phone in _VOWELS else [""])
    ]
    known = (spelled for name in names for spelled in (name.upper(), name) if spelled in phones)
    return next(known, _REDUCED.get(phone, phone).upper())


def in_phone_set(labels: Labels, phone_set: PhoneSet, phones: Collection[str]) -> list[str]:
    """The labels that Festival gave one utterance, with the names of a voice's `phones`."""
    names = list(labels.phones)
    tails = [context.partition("@")[2] for context in labels.contexts]
    for index, (phone, tail) in enumerate(zip(labels.phones, tails, strict=True)):
        if phone == "pau":
            if index in (0, len(names) - 1) and "sil" in phones:
                names[index] = "sil"
            elif phone_set is PhoneSet.ARPABET and "pau" not in phones and "sp" in phones:
                names[index] = "sp"
        elif phone_set is PhoneSet.ARPABET:
            stressed = bool(_STRESSED.search(tail))
            names[index] = _arpabet(phone, stressed, phones)
            if vowel := _SYLLABLE_VOWEL.search(tail):
                tails[index] = tail.replace(vowel[0], f"|{_arpabet(vowel[0][1:], stressed, phones)}", 1)
        elif phone not in phones and _REDUCED.get(phone) in phones:
            names[index] = _REDUCED[phone]
    heads = (context.removesuffix("x_x") for context in Labels.from_phones(names).contexts)
    return [head + tail for head, tail in zip(heads, tails, strict=True)]
