"""English words for numbers."""

import re

_SMALL = [
    *("zero", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven"),
    *("twelve", "thirteen", "fourteen", "fifteen", "sixteen", "seventeen", "eighteen", "nineteen"),
]
_TENS = ("", "", "twenty", "thirty", "forty", "fifty", "sixty", "seventy", "eighty", "ninety")
_POWERS = ((10**12, "trillion"), (10**9, "billion"), (10**6, "million"), (1000, "thousand"), (100, "hundred"))
_ORDINALS = {"one": "first", "two": "second", "three": "third", "five": "fifth", "eight": "eighth"}
_ORDINALS |= {"nine": "ninth", "twelve": "twelfth"}


def cardinal(value: int) -> str:
    """21 is `twenty one`."""
    if value < 20:
        return _SMALL[value]
    size, name = next(((size, name) for size, name in _POWERS if value >= size), (10, ""))
    whole = f"{cardinal(value // size)} {name}" if name else _TENS[value // 10]
    return f"{whole} {cardinal(value % size)}" if value % size else whole


def ordinal(value: int) -> str:
    """21 is `twenty first`."""
    *others, last = cardinal(value).split()
    return " ".join([*others, _ORDINALS.get(last, re.sub("y$", "ie", last) + "th")])


def year(value: int) -> str:
    """1908 is `nineteen oh eight`, and 2005 is `two thousand five`."""
    century, rest = divmod(value, 100)
    if not (1010 <= value < 2000 or 2010 <= value < 2100):
        return cardinal(value)
    return f"{cardinal(century)} {'oh ' * (rest < 10) + cardinal(rest) if rest else 'hundred'}"


def decimal(digits: str) -> str:
    """`1,200.05` is `one thousand two hundred point zero five`."""
    whole, _, fraction = digits.replace(",", "").partition(".")
    words = cardinal(int(whole or 0))
    return f"{words} point {digit_by_digit(fraction)}" if fraction else words


def fraction(numerator: int, denominator: int) -> str:
    """3/4 is `three quarters`."""
    one = {2: "half", 4: "quarter"}.get(denominator) or ordinal(denominator).removeprefix("one ")
    return f"{cardinal(numerator)} {one if numerator == 1 else 'halves' if one == 'half' else one + 's'}"


def digit_by_digit(digits: str) -> str:
    """`007` is `zero zero seven`."""
    return " ".join(_SMALL[int(digit)] for digit in digits)


def plural(words: str) -> str:
    """`nineteen eighty` becomes `nineteen eighties`, and `one hundred` `hundreds`."""
    words = re.sub(r"^one (?=\w+$)", "", words)
    return words[:-1] + "ies" if words.endswith("y") else words + ("es" if words.endswith("x") else "s")


def roman_value(numeral: str) -> int:
    """`XIV` is 14."""
    values = [{"I": 1, "V": 5, "X": 10}[letter] for letter in numeral]
    return sum(
        -value if value < after else value for value, after in zip(values, [*values[1:], 0], strict=True)
    )
