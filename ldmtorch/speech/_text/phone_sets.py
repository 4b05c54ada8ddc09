"""Festival's English phones, under the names that a voice knows them by."""

import re
import unicodedata
import warnings
from collections.abc import Collection
from enum import Enum

from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech._labels.ipa import nearest
from ldmtorch.speech._labels.labels import SILENCES, Labels

_VOWELS = frozenset("aa ae ah ao aw ax axr ay eh er ey ih ix iy ow oy uh uw ux".split())  # noqa: SIM905
_CONSONANTS = frozenset("b ch d dh dx el em en f g hh hv jh k l m n ng nx p r s sh t th v w y z zh".split())  # noqa: SIM905
_NOISES = frozenset({"spn", "nsn", "brth", "br", "noise"})
_FOREIGN_SHARE = 0.2
# ARPAbet, as CMUdict has it, writes these as unstressed forms of other vowels.
_REDUCED = {"ax": "ah", "axr": "er", "ix": "ih"}
_STRESSED = re.compile(r"/B:[1-9]")
_SYLLABLE_VOWEL = re.compile(r"\|[a-z]+(?=/C:)")

# Each of Festival's phones, and how dictionaries of American and British English write it.
_IN_IPA = """aa ɑ a ɒ; ae æ; ah ʌ ɐ; ao ɔ; aw aʊ au æʊ; ax ə ɵ; ay aɪ ai ʌɪ ɑɪ; eh ɛ e; er ɝ ɚ ɜ ɜr ər
ey eɪ ei ɛɪ; ih ɪ ɨ ᵻ; iy i; ow oʊ əʊ ou o; oy ɔɪ oɪ ɔi; uh ʊ; uw u ʉ; ch tʃ ʧ; dh ð; g ɡ g; hh h ɦ; jh dʒ ʤ
k k x; l l ɫ; ng ŋ; sh ʃ; t t ɾ ʔ; th θ; w w ʍ; y j; zh ʒ; b b; d d; f f; m m; n n; p p; r r
s s; v v; z z"""  # noqa: RUF001
_FROM_IPA = {ipa: each.split()[0] for each in re.split("[;\n]", _IN_IPA) for ipa in each.split()[1:]}
_STRESS_MARKS = "\u02c8\u02cc'"
_IPA_SYMBOL = re.compile("|".join(sorted(_FROM_IPA, key=len, reverse=True)) + "|.")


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


def _from_ipa(ipa: str) -> list[tuple[str, bool]]:
    """Festival's phones, and whether a stress mark comes before each."""
    bare = (
        unicodedata.normalize("NFD", ipa)
        .replace("c\u0327", "\u00e7")
        .replace("\u0279", "r")
        .replace("\u02de", "r")
    )
    bare = re.sub("(.)[\u0329\u030d]", "\u0259\\1", bare)  # a syllabic consonant
    bare = re.sub("(?<=\u025c)[\u02d0:]|[\u0361\u035c\u032f]", "", bare)
    found, stressed = [], False
    for symbol in _IPA_SYMBOL.findall(" ".join(bare.split())):
        if symbol in _STRESS_MARKS:
            stressed = True
        elif unicodedata.category(symbol[0]) not in ("Mn", "Lm", "Zs") and symbol not in ".:-/[]()\u203f":
            like = symbol if symbol in _FROM_IPA else nearest(symbol, _FROM_IPA)
            if like is None:
                raise InputError(f"the phones {ipa!r:.60} have {symbol!r}, which is no sound in IPA")
            if like != symbol:
                warnings.warn(
                    f"English has no phone {symbol!r}; {like!r} is said", InputWarning, stacklevel=2
                )
            found.append((_FROM_IPA[like], stressed))
            stressed &= _FROM_IPA[like] not in _VOWELS
    return found


def festival_phones(written: str) -> list[str]:
    """A word's phones, in IPA or by name, as Festival's lexicon has them: each vowel with its stress.

    >>> festival_phones("t\u0259\u02c8m\u0251to\u028a") == festival_phones("T AH0 M AA1 T OW0")
    True
    """
    names = [name.lower().rstrip("012") for name in written.split()]
    if all(name in _VOWELS | _CONSONANTS for name in names):
        aliases = {"ix": "ih", "ux": "uw", "axr": "er"}
        phones = [
            ("ax" if given.lower() == "ah0" else aliases.get(name, name), given[-1] in "12")
            for name, given in zip(names, written.split(), strict=True)
        ]
    else:
        phones = _from_ipa(written)
    if not phones:
        raise InputError(f"the phones {written!r:.60} have no sound in them")
    if not any(stressed for _, stressed in phones) and "0" not in written:
        first = next((n for n, (phone, _) in enumerate(phones) if phone in _VOWELS - {"ax"}), None)
        phones = [(phone, n == first) for n, (phone, _) in enumerate(phones)]
    return [f"{phone}{int(stressed)}" if phone in _VOWELS else phone for phone, stressed in phones]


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
