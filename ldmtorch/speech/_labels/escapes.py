"""HTK's way of writing a name: in quotes, with backslashes, and with each byte outside ASCII in octal.

A backslash before anything else is only a backslash, as in the X-SAMPA phone `r\\`.
"""

import re
import unicodedata

_ESCAPED = re.compile(r"""(?:\\[0-3][0-7]{2})+|\\[\\"']""")


def _character(match: re.Match[str]) -> str:
    if not match[0][1].isdigit():
        return match[0][1]
    try:
        text = bytes(int(digits, 8) for digits in match[0].split("\\")[1:]).decode()
    except UnicodeDecodeError:
        return match[0]  # In another encoding the name still tells one phone from another.
    return "".join(each if each.isprintable() and each != " " else "_" for each in text)


def unescape(name: str) -> str:
    r"""The name that HTK would read.

    >>> unescape(r"caf\303\251")
    'café'
    """
    return unicodedata.normalize("NFC", _ESCAPED.sub(_character, name)) if "\\" in name else name


def unquote(name: str) -> str:
    """Without the quotes around it, if it has any."""
    return name[1:-1] if len(name) > 2 and name[0] == name[-1] and name[0] in "\"'" else name


def protect(name: str) -> str:
    """A spelling that reads back as `name`. Nearly always that is the name itself."""
    return name if unescape(unquote(name)) == name else re.sub(r"""([\\"'])""", r"\\\1", name)


def as_htk_writes(name: str) -> str:
    """With all of HTK's escapes."""
    return "".join(chr(byte) if byte < 128 else f"\\{byte:o}" for byte in name.replace("\\", "\\\\").encode())
