"""Written forms, rewritten as an English speaker would say them.

Each rule is an expression and what replaces it, and they apply in the order in which they stand. No digit is
left, so a voice and the count of word errors read every number alike. Festival reads titles and initials.
"""

import re
import unicodedata
import warnings
from collections.abc import Callable

from ldmtorch.errors import InputWarning
from ldmtorch.speech._text import numerals
from ldmtorch.speech._text.numbers import cardinal, decimal, fraction, ordinal, year
from ldmtorch.speech._text.numerals import AMOUNT, END, START, Match, Rule

_RULES: list[Rule] = []

_YEAR = "1[1-9][0-9]{2}|20[0-9]{2}"


def _rule(pattern: str) -> Callable[[Callable[[Match], str]], None]:
    return lambda replace: _RULES.append((pattern, replace))


# Characters

_APOSTROPHES = "`\u00b4\u02b9\u02bb-\u02bd\u02c8\u02ca\u02cb\u1fbd\u1fbf\u2018\u2019\u201b\u2032\ua78c\uff07"
_UNIT_OF_LENGTH = "[kcm]?m|ft"


@_rule(rf"(?:(?<=[0-9])|\b)({_UNIT_OF_LENGTH})([²³]|(?:(?<=[0-9]m)|(?<=[0-9 ][kcm]m)|(?<=[0-9] m))[23]\b)")
def _area(match: Match) -> str:
    return f" {'square' if match[2] in '²2' else 'cubic'} {numerals.unit_name(match[1])}"


@_rule("[⁰¹²³⁴-⁹]{1,3}\u2044[₀-₉]{1,3}|[¼-¾⅐-⅞]")
def _small_fraction(match: Match) -> str:
    apart = match.string[match.start() - 1 : match.start()].isalnum()
    return " " * apart + unicodedata.normalize("NFKC", match[0]).replace("\u2044", "/")


@_rule(r"(?<=[^\W⁰¹²³⁴-⁹]|[.,;:!?)\"”])(⁻?[⁰¹²³⁴-⁹]{1,9}|\^-?[0-9]{1,9})")
def _power(match: Match) -> str:
    if re.search(r"[^\W\d]{3}$|[^\w)]$", match.string[max(0, match.start() - 3) : match.start()]):
        return ""  # after a word or a sentence, it points to a footnote
    power = int(unicodedata.normalize("NFKC", match[1]).replace("\u2212", "-").lstrip("^"))
    named = {2: " squared", 3: " cubed"}.get(power)
    return named or f" to the power of {'minus ' * (power < 0)}{cardinal(abs(power))}"


_RULES += [
    (f"[{_APOSTROPHES}]", "'"),
    ("[\u201c-\u201f\u00ab\u00bb\u2033]", '"'),
    ("\u201a", "'"),
    (r"(?<=[0-9]) ?\u2212 ?(?=[0-9])", " minus "),
    ("[\u2010\u2011\u2212]", "-"),
    ("\u2044", "/"),
    ("[™®©]", ""),
    ("ⁿ(?!ᵈ)", " to the power of n"),
    ("[₀-₉]+|[①-⑳]", lambda match: f" {unicodedata.normalize('NFKC', match[0])} "),
    ("(?<=[0-9])[\u00a0\u2009\u202f](?=[0-9]{3}(?![0-9]))", ","),
    ("(?<=[0-9])º", "°"),
    ("№ ?", "number "),
    ("[^\0-\x7f]+", lambda match: unicodedata.normalize("NFKC", match[0])),
    (r"(?<![\w#])#\s?(?=[0-9]|of\b)", "number "),
    (r"(?<=[^\W\d])#(?=[0-9])(?<!\b[A-G]#)", " number "),
    (r"(?<=\b[A-G])[#♯]", " sharp "),
    (r"(?<![\w#])#(?=[^\W\d])", "hashtag "),
    (r"(?m)^[ \t]*#+ ", ""),  # a heading
    ("#", " hash "),
    (r"[\s\0-\x1f\x7f]+", " "),
    (r"[^\0-\x7f]", lambda match: str(unicodedata.decimal(match[0], match[0]))),
    (r" ?(?:(?:\. ){2,}\.+|\.{2,})([\"')\]!?]*)", r"...\1 "),
    (
        r"(?<![0-9,])[0-9]{1,2}(?:,[0-9]{2})+,[0-9]{3}(?![0-9])",
        lambda match: match[0].replace(",", ""),
    ),  # lakhs
    (
        r"(?<![0-9] )(?<![\w.,])[0-9]{1,3}(?=(?: [0-9]{3})* 0[0-9]{2}\b)(?: [0-9]{3}\b){1,4}(?![- ][0-9])",
        lambda match: match[0].replace(" ", ","),
    ),
]


# Addresses

_IN_ADDRESS = {".": "dot", "/": "slash", "\\": "backslash", "@": "at", "_": "underscore", ":": "colon"}


@_rule(
    r"(?<![\w.+-])(?:[a-z]{3,5}://|www\.|[\w.+-]{1,64}@(?=[\w-]+\.\w)|[A-Z]:\\|~?/(?=[a-z]+/))[^\s<>\"]*[\w/]"
)
def _address(match: Match) -> str:
    address = re.sub("^https?://", "", match[0]).rstrip("/")
    return re.sub(r"[./\\@_:]", lambda mark: f" {_IN_ADDRESS[mark[0]]} ", address)


# Minus signs, before any rule can take one for a hyphen or a dash

_RULES += [
    (
        r"(?<![\w)\]%°.!?-])(?<!\w[\"'])([$£€¥]?)[-\u2012\u2013](?=[$£€¥₹₽₩]?\.?[0-9])",
        lambda m: " " * (m.string[m.start() - 1 : m.start()] not in "\"'(") + f"minus {m[1]}",
    ),
    (r"(minus [0-9.,]+(?:%|°[CF]?)?)[-\u2013]-(?=[0-9])", r"\1 to minus "),
    (r"(?<=[0-9%])\u2013 minus", " to minus"),
    (r"(?<=[0-9])/ minus", " over minus"),
]


# Dates

_MONTHS = [
    *("January", "February", "March", "April", "May", "June"),
    *("July", "August", "September", "October", "November", "December"),
]
_MONTH = "|".join([*_MONTHS, "Sept", *(month[:3] for month in _MONTHS)])
_DAY = "(3[01]|[12][0-9]|0?[1-9])(?:st|nd|rd|th)?"


def _month(name: str) -> str:
    return next(month for month in _MONTHS if month.startswith(name))


def _date(match: Match, year_digits: str, month: int, day: int) -> str:
    if not (1 <= month <= 12 and 1 <= day <= 31):
        return match[0]
    said = year(int(year_digits)) if len(year_digits) == 4 else _short_year(year_digits)
    return f"{_MONTHS[month - 1]} {ordinal(day)}, {said}"


def _short_year(digits: str) -> str:
    return "oh " * (len(digits) == 2 and digits[0] == "0") + cardinal(int(digits))


@_rule(rf"{START}([12][0-9]{{3}})([-/.])([0-9]{{1,2}})\2([0-9]{{1,2}}){END}")
def _year_first(match: Match) -> str:
    return _date(match, match[1], int(match[3]), int(match[4]))


@_rule(rf"{START}([0-9]{{1,2}})([-/.])([0-9]{{1,2}})\2([12][0-9]{{3}}|(?<=/)[0-9]{{2}}){END}")
def _year_last(match: Match) -> str:
    month, day = int(match[1]), int(match[3])
    if month > 12 or (match[2] == "." and day <= 12):
        month, day = day, month
    elif 1 <= day <= 12 and day != month and month:
        message = f"{match[0]} is read as {_MONTHS[month - 1]} {day}; write the month's name if that is wrong"
        warnings.warn(message, InputWarning, stacklevel=2)
    return _date(match, match[4], month, day)


_RULES += [
    (
        rf"\b({_MONTH})\.? {_DAY}(?:[-\u2013]{_DAY})?{END}",
        lambda m: f"{_month(m[1])} {' to '.join(ordinal(int(day)) for day in m.group(2, 3) if day)}",
    ),
    (
        rf"(\b[Tt]he )?{START}(?:{_DAY}[-\u2013])?{_DAY}(?: of | |-)({_MONTH})\b(?:[.-] ?(?=[0-9]{{4}})| ?)",
        lambda m: (
            f"{m[1] or 'the '}{' to the '.join(ordinal(int(day)) for day in m.group(2, 3) if day)} "
            f"of {_month(m[4])}{' ' * (not m[0].endswith(m[4]))}"
        ),
    ),
    (rf"\b({_MONTH})\.? (?=[12][0-9]{{3}}\b)", lambda m: f"{_month(m[1])} "),
]


# Money

# One, several, and the same of the hundredth part.
_CURRENCIES = {
    "$": ("dollar", "dollars", "cent", "cents"),
    "£": ("pound", "pounds", "penny", "pence"),
    "€": ("euro", "euros", "cent", "cents"),
    "₹": ("rupee", "rupees", "paisa", "paise"),
    "₽": ("ruble", "rubles", "kopek", "kopeks"),
    "¥": ("yen", "yen"),
    "₩": ("won", "won"),
    "¢": ("cent", "cents"),
}
_DOLLARS = {"US": "U.S.", "A": "Australian", "AU": "Australian", "C": "Canadian", "CA": "Canadian"}
_SIGN = f"[{''.join(_CURRENCIES)}]"
_SCALES = {
    "k": "thousand",
    "m": "million",
    "mn": "million",
    "b": "billion",
    "bn": "billion",
    "tn": "trillion",
}
_SCALE = r"(?i:[ -]?(?:thousand|[mb]illion|trillion|[mbt]n)|[kmb])\b"
_PRICE = rf"[0-9]{{1,3}}(?:\.[0-9]{{3}}){{1,4}},[0-9]{{2}}|[0-9]{{1,15}},[0-9]{{2}}(?![0-9])|{AMOUNT}"


_RULES += [
    (rf"({_SIGN}[0-9][0-9.,]{{0,20}})/(?=[a-z])", r"\1 per "),
]


def _price(digits: str, scale: str | None, sign: str, named: bool = True) -> str:
    if re.search(",[0-9]{2}$", digits):  # a decimal comma
        digits = digits.replace(".", "").replace(",", ".")
    one, several, *parts = _CURRENCIES[sign]
    whole, _, hundredths = digits.replace(",", "").partition(".")
    if scale or (hundredths and not (parts and len(hundredths) == 2)):
        scale = (scale or "").strip(" -").lower()
        return " ".join(filter(None, [decimal(digits), _SCALES.get(scale, scale), several * named]))
    units, cents = int(whole or 0), int(hundredths or 0)
    if not cents:
        return cardinal(units) + f" {one if units == 1 else several}" * named
    small = f"{cardinal(cents)} {parts[cents != 1]}"
    return f"{cardinal(units)} {one if units == 1 else several} and {small}" if units else small


@_rule(
    rf"(\b[A-Z]{{1,3}})?({_SIGN}) ?({_PRICE})({_SCALE})?(?: ?[-\u2013] ?\2?({_PRICE})({_SCALE})?)?(?![0-9])"
)
def _sign_first(match: Match) -> str:
    country, sign, low, low_scale, high, high_scale = match.groups()
    if re.search("[0-9] ?$", match.string[max(0, match.start() - 2) : match.start()]) and " " in match[0][:2]:
        return match[0]  # the sign belongs to the number before it
    said = _price(low, low_scale, sign, named=not high) + (
        f" to {_price(high, high_scale, sign)}" if high else ""
    )
    if sign == "$" and country in _DOLLARS:
        return " " + said.replace(" dollar", f" {_DOLLARS[country]} dollar") + " "
    return f"{country or ''} {said} "


_RULES += [
    (
        rf"{START}(?:({_PRICE})[-\u2013])?({_PRICE})({_SCALE})? ?({_SIGN})",
        lambda m: (
            (f"{_price(m[1], None, m[4], named=False)} to " if m[1] else "") + _price(m[2], m[3], m[4]) + " "
        ),
    ),
    (_SIGN, lambda match: f" {_CURRENCIES[match[0]][1]} "),
]


# Fractions and ranges

_RULES += [
    (r"([0-9]/[0-9]{1,3})[-\u2013](?=[0-9])", r"\1 to "),
    (r"(?<=[0-9])(?:[-\u2013](?=[0-9]{1,9} [0-9]{1,3}/[0-9])|\u2013(?=[0-9]{1,3}/[0-9]))", " to "),
]


@_rule(rf"{START}(?:([0-9]{{1,9}})[ -])?([0-9]{{1,4}})/([0-9]{{1,4}})(?:th|rd)?s?(?![0-9/]|[.,:][0-9])")
def _fraction(match: Match) -> str:
    whole, top, bottom = match[1], int(match[2]), int(match[3])
    if 1100 <= top < 2100:  # a season
        said = f"{year(top)} to {year(bottom) if bottom > 99 else _short_year(match[3])}"
    elif top == bottom or (top, bottom) in ((24, 7), (9, 11)):
        said = f"{cardinal(top)} {cardinal(bottom)}"
    elif not 0 < top < bottom:
        said = f"{cardinal(top)} over {cardinal(bottom)}"
    elif whole:
        part = fraction(top, bottom)
        part = re.sub("^one e", "an e", part) if top == 1 else part
        return f"{cardinal(int(whole))} and {re.sub('^one ', 'a ', part) if top == 1 else part} "
    else:
        said = fraction(top, bottom)
    return f"{whole} {said} " if whole else f"{said} "


@_rule(rf"{START}({AMOUNT})(?:[-\u2012\u2013]| \u2013 )({AMOUNT})(?![0-9/]|[-.,:\u2012\u2013][0-9])")
def _range(match: Match) -> str:
    low, high = match.groups()
    if re.fullmatch("[0-9]{3}-[0-9]{4}", f"{low}-{high}") and not high.endswith("00"):
        return f"{low}-{high}"  # a telephone number
    if re.fullmatch(_YEAR, low) and high.isdigit():
        return f"{year(int(low))} to {year(int(high)) if len(high) > 2 else _short_year(high)} "
    return f"{low} to {high}"


_DAYS = "Mon|Tues|Wednes|Thurs|Fri|Satur|Sun"
_RULES += [
    (r"(?<=[0-9])[\u2012\u2013](?=[0-9]{3,4}[\u2012\u2013][0-9])|\u2012(?=[0-9])", "-"),
    (r"(?<=[0-9%°])\u2013(?=[0-9])|(?<=:[0-9]{2})-(?=[0-9]{1,2}:)|(?<=[0-9]%)-(?=[0-9])", " to "),
    (r"(?<=[0-9][ap]m|[0-9]0s)[-\u2013](?=[0-9])|(?<=\b[A-Z])\u2013(?=[A-Z]\b)", " to "),
    (rf"\b({_MONTH}|(?:{_DAYS})day)[-\u2013](?={_MONTH}|{_DAYS})", r"\1 to "),
]


# Years, and then all other numbers

_RULES += [
    (
        rf"(?i)(\b(?:in|since|until|year|{_MONTH}) )({_YEAR}|10[0-9]{{2}}){END}(?! ?%)",
        lambda m: m[1] + year(int(m[2])),
    ),
    (rf"{START}(?<!-)(?<!minus )({_YEAR})(?= ?(?:[,.;:!?)](?![0-9])|$))", lambda match: year(int(match[1]))),
    *numerals.RULES,
]


# Marks. Festival would say their names, or spell out the words that they touch.

_SAID = {"%": "percent", "&": "and", "+": "plus", "=": "equals", "@": "at", "°": "degrees", "§": "section"}
_SAID |= {"\u00d7": "times", "÷": "divided by", "±": "plus or minus", "≈": "about", "\u2030": "per mille"}
_SAID |= {"≠": "is not equal to", "∞": "infinity", "√": "the square root of"}
_SAID |= {"≤": "is at most", "≥": "is at least"}
# After these a full stop is "dot".
_ENDINGS = "com|org|net|edu|gov|info|io|ai|co|uk|de|fr|ca|au|eu|tv"
_ENDINGS += "|txt|pdf|docx?|html?|csv|json|py|js|jpg|png|wav|zip|exe"
_RULES += [
    (r"[-=]+>|<[-=]+|[=+]{3,}|[\u2012-\u2015\u2190-\u21ff\u2022\u00b7|]|--+|(?<!\S)-(?!\S)", ", "),
    (
        r"(?<!\w)(?<!\w )<(?= )|(?<=\w )([<>])(?= \w)",
        lambda m: {"<": "less than", ">": "greater than"}.get(m[1], ""),
    ),
    (r"(?<=\b[A-Z])&(?=[A-Z])|(?<=\b[A-Z]{2})&(?=[A-Z])", "-and-"),
    (f"==|[{''.join(_SAID)}]", lambda match: f" {_SAID[match[0][0]]} "),
    (r"(?<=\w)\((e?s)\)", r"\1"),
    (r"[*_~^<>/\\\u00a1\u00bf\u2020\u2021\u00b6]", " "),
    (r"[\[{]", "("),
    (r"[\]}]", ")"),
    (r"(?<=[^\s(])\"(?=\w)|(?<=[^\s(\"'])(?=\()|(?<=[,;:!?)])(?=\w|'\w\w)", " "),
    (rf"(?<=[^\W\d]{{2}})\.(?!(?i:{_ENDINGS})\b)(?=[^\W\d]{{2}})", ". "),  # a forgotten space
    (r"(?<=[\"')])(?=[-.]\w)[-.]|(?<=\w)-(?=[\"'(])", " "),
    (r"(?<=\S) +(?=[,.;:!?)](?!\w)|'s\b)", ""),
    (r"(?:(?<=[,;:!?])|(?<=\.\.)),+|^[ ,.;:!?]+(?=[ \"'(])|(?<=[(]) +", ""),
    (" {2,}", " "),
]


def plain_text(text: str) -> str:
    """The text with numbers, money, dates, units and signs in words, and no marks but punctuation.

    >>> plain_text("Add 1½ cups, at £2.50 each, by 2024-03-01.")
    'Add one and a half cups, at two pounds and fifty pence each, by March first, twenty twenty four.'
    """
    for pattern, replacement in _RULES:
        text = re.sub(pattern, replacement, text)
    return text.strip(" ")
