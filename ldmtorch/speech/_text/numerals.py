"""Rules for units, signs and times of day, and last for every digit that is left. See `normalize`."""

import re
from collections.abc import Callable

from ldmtorch.speech._text.numbers import (
    cardinal,
    decimal,
    digit_by_digit,
    ordinal,
    plural,
    roman_value,
    year,
)

Match = re.Match[str]
Rule = tuple[str, str | Callable[[Match], str]]

START, END = r"(?<![\w/])(?<![0-9][.,:-])", r"(?![\w/]|[.,:-][0-9])"  # of a number that stands alone
AMOUNT = r"(?:[0-9]{1,3}(?:,[0-9]{3}){1,4}(?![0-9])|[0-9]{1,15})(?:\.[0-9]{1,30})?|(?<![\w.])\.[0-9]{1,30}"


def _before(match: Match) -> str:
    return match.string[max(0, match.start() - 30) : match.start()]


# Units

_PREFIXES = {"n": "nano", "\u03bc": "micro", "m": "milli", "c": "centi", "k": "kilo", "K": "kilo", "": ""}
_PREFIXES |= {"M": "mega", "G": "giga", "T": "tera"}
_METRIC = {
    "meter": "nm \u03bcm mm cm m km",
    "gram": "\u03bcg mg g kg Kg",
    "liter": "ml mL cl l L",
    "second": "ns \u03bcs ms s",
    "byte": "kB KB MB GB TB",
    "hertz": "Hz kHz KHz MHz GHz",
    "watt": "mW W kW MW GW",
    "watt hour": "Wh kWh MWh GWh",
    "volt": "mV V kV",
    "amp": "mA",
    "amp hour": "mAh",
    "pascal": "Pa kPa MPa",
    "bit per second": "bps kbps Kbps Mbps Gbps",
}
_NAMED = {
    "kilobyte": "kb Kb KiB",
    "megabyte": "mb MiB",
    "gigabyte": "gb GiB",
    "terabyte": "tb TiB",
    "megabit": "Mb Mbit",
    "gigabit": "Gb Gbit",
    "hertz": "hz",
    "kilohertz": "khz",
    "megahertz": "mhz",
    "gigahertz": "ghz",
    "second": "sec secs",
    "minute": "min mins",
    "hour": "h hr hrs",
    "year": "yr yrs",
    "foot": "ft",
    "yard": "yd yds",
    "mile": "mi",
    "pound": "lb lbs",
    "ounce": "oz",
    "teaspoon": "tsp",
    "tablespoon": "tbsp",
    "decibel": "dB",
    "pixel": "px",
    "mile per hour": "mph",
    "kilometer per hour": "kph kmh",
    "frame per second": "fps",
    "degree": "°",
    "degree Celsius": "°C",
    "degree Fahrenheit": "°F",
}
_UNITS = {
    short: (_PREFIXES.get(short[0], "") if len(short) > 1 else "") + name
    for name, shorts in _METRIC.items()
    for short in shorts.split()
} | {short: name for name, shorts in _NAMED.items() for short in shorts.split()}
_UNIT = "|".join(sorted(_UNITS, key=len, reverse=True))
_TAKES_TIME = re.compile(
    r"(?i)\b(for|in|after|wait\w*|every|within|took|takes?|lasts?|lasted|about|under|over|just|only|is|was) $"
)


def unit_name(short: str, several: bool = True) -> str:
    """`km` is `kilometers`."""
    name = _UNITS[short]
    if not several or name.endswith("hertz"):
        return name
    return "feet" if name == "foot" else re.sub(r"(?= per | [CF])|$", "s", name, count=1)


def _measure(match: Match) -> str:
    amount, gap, unit, per, second = match.groups()
    is_plural = amount.isdigit() and (len(amount) > 2 or (len(amount) == 2 and amount[1] == "0"))
    if unit == "s" and not gap and is_plural and (len(amount) == 4 or not _TAKES_TIME.search(_before(match))):
        return match[0]  # a decade
    if unit == "s" and not gap and re.search("[A-Z]-$", _before(match)):
        return (
            f"{plural(cardinal(int(amount)))} " if amount.isdigit() and len(amount) < 4 else match[0]
        )  # F-16s
    if unit == "m" and not gap and re.match(r" (people|\w{3,}[^s]s)\b", match.string[match.end() :]):
        return f"{amount} million"
    one = amount == "1" or gap == "-" or re.search(r"(?i)\ban? $", _before(match))
    rate = f" per {unit_name(second, several=False)}" if per else ""
    return f"{amount} {unit_name(unit, not one)}{rate} "


# Times of day, and Roman numerals

_RULERS = (
    "Henry|Edward|George|Charles|James|William|Richard|Elizabeth|Mary|Louis|Philip|John|Paul|Pius|Leo"
    "|Gregory|Peter|Ivan|Catherine|Alexander|Nicholas|Frederick|Ferdinand|Napoleon|Benedict|Ramesses|Wilhelm"
)
_NUMBERED = "War|Chapter|Part|Act|Scene|Book|Volume|Section|Article|Appendix|Phase|Stage|Type|Class|Episode"


def _time(match: Match) -> str:
    hours, minutes, half = int(match[1]), int(match[2]), match[3]
    if minutes:
        return f"{cardinal(hours)} {'oh ' * (minutes < 10)}{cardinal(minutes)}{half or ''}"
    return cardinal(hours) + (half or (" o'clock" if 0 < hours <= 12 else " hundred"))


def _length_of_time(match: Match) -> str:
    counts = zip(map(int, match.groups()), ("h", "min", "s"), strict=True)
    return "{} {} and {}".format(*(f"{count} {unit_name(unit, count != 1)}" for count, unit in counts))


def _roman(match: Match) -> str:
    numeral, before = match[0], _before(match)
    if re.search(rf"\b({_RULERS}|(King|Queen|Pope|Emperor) \w+) $", before):
        is_pronoun = numeral == "I" and not re.search(r"\b(King|Queen|Pope|Emperor) \w+ $", before)
        is_initial = len(numeral) == 1 and re.match(r"\. [A-Z]", match.string[match.end() :])
        return numeral if is_pronoun or is_initial else f"the {ordinal(roman_value(numeral))}"
    # "The part I like" and "an IV drip" have no number.
    if re.search(rf"\b({_NUMBERED}) $", before, re.IGNORECASE if numeral != "I" else 0) or (
        len(numeral) > 1 and (numeral not in ("IV", "XX", "XXX") or re.search(r"\w [A-Z][a-z]+ $", before))
    ):
        return cardinal(roman_value(numeral))
    return numeral


# Digits

_COUNTED = re.compile(
    r" (?!(?:was|has|his|its|this|plus|as|is)\b)(?:[a-z]+[^\Ws]s|people|men|feet|percent)\b"
)


def _number(match: Match) -> str:
    digits = match[0]
    if digits.isdigit() and len(digits) > 1:
        if digits[0] == "0" or len(digits) > 15 or (len(digits) > 9 and not digits.endswith("000")):
            return digit_by_digit(digits)
        # Before a plural, the number is more likely a count than a year.
        if 1700 <= int(digits) < 2100 and not _COUNTED.match(match.string, match.end()):
            return year(int(digits))
    return decimal(digits)


def _apart(spell: Callable[[Match], str]) -> Callable[[Match], str]:
    """Keep a number's words from the letters beside it. With a hyphen, Festival reads an A as the letter."""

    def spaced(match: Match) -> str:
        before, after = _before(match), match.string[match.end() : match.end() + 2]
        left = "-" if re.search(r"\b[Aa]$", before) else " " * before[-1:].isalnum()
        right = "-" if re.match(r"[Aa]\b", after) else " " * after[:1].isalnum()
        return left + spell(match) + right

    return spaced


_SIGNS = {"+": "plus", "=": "equals", "<": "is less than", ">": "is greater than", "x": "times", "*": "times"}
_SIGNS |= {"<=": "is at most", ">=": "is at least", "\u2264": "is at most", "\u2265": "is at least"}

RULES: list[Rule] = [
    (r"(?<=[0-9]) - (?=[0-9][0-9.,]* ?[=+*-] ?[0-9m])", " minus "),
    (r"(?<=[0-9])(?: - |--)(?=[0-9])", " to "),
    (
        r"(?<=[0-9]) ?([<>]=|[+=<>x*\u2264\u2265]) ?(?=[0-9]|minus )",
        lambda match: f" {_SIGNS[match[1]]} ",
    ),
    (r"(?<![\w.])([0-9]+(?:\.[0-9]+)?)[eE]\+?(-?)0*([0-9]{1,3})\b", r"\1 times ten to the power of \2\3"),
    (r"(?<=power of )-", "minus "),
    (r"(?<=[0-9]) ?° ?(?=[CF]\b)", "°"),
    (
        rf"(?:(?<![\w.,:])|(?<=[0-9]h)|(?<=[0-9]min))({AMOUNT})([ -]?)"
        rf"({_UNIT})(?:(/)({_UNIT}))?(?![^\W\d]|'|\.[A-Za-z]\.)",
        _measure,
    ),
    (r"\b([1-9])' ?(1[01]|[0-9])(?:\"|''|\b)", r"\1 foot \2"),
    (r"(?i)(?<=[0-9]) ?([ap])(?:m\b|\.m\b\.?)", lambda match: f" {match[1].upper()}.M."),
    (rf"{START}([0-9]{{1,2}}):([0-5][0-9]):([0-5][0-9])(?![0-9]| [AP]\.M)", _length_of_time),
    (rf"{START}([0-9]{{1,2}})(?::|\.(?=.. [AP]\.M))([0-5][0-9])(?![0-9])( [AP]\.M\.| o'clock)?", _time),
    (r"(?<=[0-9]):(?=[0-9])", " to "),
    (r"(?<=[0-9]) ?([mbt])n\b", lambda match: f" {'tr' if match[1] == 't' else match[1]}illion"),
    (r"(?<=[0-9])x\b", " times"),
    (r"[~≈] ?(?=[0-9]|minus )", "about "),
    (r"(?<![\w>])([<>\u2264\u2265]) ?(?=[0-9])", lambda match: f"{_SIGNS[match[1]].removeprefix('is ')} "),
    (r"\bpp\. ?(?=[0-9])", "pages "),
    (r"\b[Nn]o\. ?(?=[0-9])", "number "),
    (r"(?<![\w'-])(?=[IVX])X{0,3}(?:IX|IV|V?I{0,3})(?<=[IVX])(?![\w-]|'(?!s)|\.[A-Z])", _roman),
    # Telephone numbers, and others in three groups.
    (
        r"(?<![\w.,-])(?:\(?[0-9]{3}\)?[ .](?=[0-9]{3}[-. ][0-9]{4}\b)[0-9]{3}[-. ][0-9]{4}"
        r"|[0-9]{3}-[0-9]{4}|[0-9]+(?:-[0-9]+){2,})(?![\w-])",
        lambda match: ", ".join(map(digit_by_digit, re.findall("[0-9]+", match[0]))),
    ),
    (r"(?i)(?<=\b(?:call|dial) )[0-9]{3,}\b(?![.,][0-9])", lambda match: digit_by_digit(match[0])),
    (r"[0-9]+(?:\.[0-9]+){2,}", lambda match: match[0].replace(".", " point ")),
    (
        r"(?<![0-9.])([0-9]{1,3}(?:,[0-9]{3}){1,4}|[0-9]{1,15})(?i:st|nd|rd|th)(s?)\b",
        _apart(lambda match: ordinal(int(match[1].replace(",", ""))) + match[2]),
    ),
    (
        r"(?:(?<!\w)')?(?<![0-9.])([0-9]{1,3}(?:,[0-9]{3}){1,4}|[0-9]{1,15})'?[sS]\b",
        _apart(lambda match: plural(year(int(match[1].replace(",", ""))))),
    ),
    (rf"[0-9]{{16,}}|{AMOUNT}", _apart(_number)),
]
