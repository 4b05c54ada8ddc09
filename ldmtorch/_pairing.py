"""The one rule by which recordings meet their labels, transcripts, list entries and generated copies.

1. Equal names pair. Folders count only if some name occurs in several of them.
2. Then names that differ in case, or in the zeros before a number that is the whole name.
3. Then `NAME_tag` pairs with `NAME`, on either side. A known tag, such as `_gen` or `_mic1`, always does.
   Any other does if nothing has paired yet and it is the commonest tag.

No name is used twice, and one that fits several is left unpaired.
"""

import os
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

Route = tuple[str, ...]
"""The folders of a file, then its name without a suffix."""

_GENERATED_TAGS = ("gen", "generated", "generated_e2e", "gen_e2e", "synth", "syn", "pred", "fake")
_NATURAL_TAGS = ("mic1", "mic2", "gt", "ref", "reference", "nat", "natural", "orig", "original", "real")
_KNOWN_TAG = re.compile(rf"(.+?)[-_.]({'|'.join(_GENERATED_TAGS + _NATURAL_TAGS)})")
_TAG_START = re.compile(r"(?<=.)[-_. ](?=.*[^\W\d_])")


def route_of(path: Path) -> Route:
    """The route of a file on this machine."""
    whole = Path(unicodedata.normalize("NFC", os.path.abspath(path)))  # noqa: PTH100 (links keep their names)
    return (*whole.parent.parts[1:], whole.stem)


def routes_of(files: Mapping[str, Path]) -> dict[str, Route]:
    """The route of each file, by its name."""
    return {name: route_of(path) for name, path in files.items()}


def name_routes(routes: Collection[Route]) -> dict[Route, str]:
    """A name for each route: its last part, or, if those repeat, also the folders that tell routes apart.

    >>> list(name_routes([("book", "one", "wav", "01"), ("book", "two", "wav", "01")]).values())
    ['one_01', 'two_01']
    """
    if not _repeats(routes):
        return {route: route[-1] for route in routes}
    shared = _in_every(routes)
    return {route: "_".join([*_folders(route, shared), route[-1]]) for route in routes}


def _repeats(routes: Collection[Route]) -> bool:
    return len({route[-1] for route in routes}) < len(set(routes))


def _in_every(routes: Collection[Route]) -> set[str]:
    return set.intersection(*(set(route[:-1]) for route in routes)) if routes else set()


def _folders(route: Route, without: Collection[str]) -> Route:
    return tuple(folder for folder in route[:-1] if folder not in without)


@dataclass
class Pairing:
    """What became of the names of two sides.

    Attributes:
        partners: for each name of the first side that has one, its partner on the second.
        rivals: for an unpaired name of either side, the several names that it fits.
        spare: names that need no partner: a second microphone's recording, where the first's has one.
    """

    partners: dict[str, str] = field(default_factory=dict)
    rivals: dict[str, list[str]] = field(default_factory=dict)
    spare: set[str] = field(default_factory=set)

    def doubt(self, name: str) -> str:
        """What to add to the message that `name` has no partner."""
        rivals = self.rivals.get(name)
        return f" (it fits both {rivals[0]} and {rivals[1]})" if rivals else ""


def _telling_routes(own: Mapping[str, Route], other: Mapping[str, Route]) -> dict[str, Route]:
    """Without the folders that hold a whole side, such as `wav`, unless the other side is divided by them."""
    dividing = {folder for route in other.values() for folder in route[:-1]} - _in_every(other.values())
    silent = _in_every(own.values()) - dividing
    return {name: (*_folders(route, silent), route[-1]) for name, route in own.items()}


class _Matcher:
    """Pairs names in rounds. Each round rewrites the last part of the routes that are still free."""

    def __init__(self, first: Mapping[str, Route], second: Mapping[str, Route]) -> None:
        if _repeats(first.values()) or _repeats(second.values()):
            self.free = [_telling_routes(first, second), _telling_routes(second, first)]
        else:
            self.free = [{name: route[-1:] for name, route in side.items()} for side in (first, second)]
        self.result = Pairing()

    def match(self, rewrite: Callable[[str], str]) -> None:
        def keys(side: Mapping[str, Route]) -> dict[str, Route]:
            return {name: (*route[:-1], rewrite(route[-1])) for name, route in side.items()}

        self._accept(_fitting(*map(keys, self.free), exactly=True))
        self._accept(_fitting(*map(keys, self.free), exactly=False))
        # `one_01`, which `name_routes` made of `one/01`, may have become the name of a file.
        joined = ({name: (rewrite(name),) for name in side} for side in self.free)
        self._accept(_fitting(*joined, exactly=True))

    def _accept(self, fits: Iterable[tuple[list[str], list[str]]]) -> None:
        choices: list[dict[str, set[str]]] = [defaultdict(set), defaultdict(set)]
        for firsts, seconds in fits:
            # Two rivals are enough to leave a name unpaired, and to say why.
            for side, names, others in ((0, firsts, seconds), (1, seconds, firsts)):
                few = _without_second_microphone(others)[:2]
                for name in _without_second_microphone(names):
                    choices[side][name].update(few)
        for found in choices:
            self.result.rivals |= {name: sorted(fit) for name, fit in found.items() if len(fit) > 1}
        for name, fit in choices[0].items():
            if len(fit) == 1 and choices[1].get(other := min(fit)) == {name}:
                self.result.partners[name] = other
                del self.free[0][name], self.free[1][other]


def _without_second_microphone(names: list[str]) -> list[str]:
    present = set(names)
    return [name for name in names if not (name.endswith("_mic2") and f"{name[:-1]}1" in present)]


def _fitting(
    first: Mapping[str, Route], second: Mapping[str, Route], *, exactly: bool
) -> Iterator[tuple[list[str], list[str]]]:
    """Names of the two sides whose routes are equal, or else of which one is the end of the other."""

    def grouped(side: Mapping[str, Route], ends: bool) -> dict[Route, list[str]]:
        groups = defaultdict(list)
        for name, route in side.items():
            for start in range(1, len(route)) if ends else (0,):
                groups[route[start:]].append(name)
        return groups

    for first_ends, second_ends in [(False, False)] if exactly else [(True, False), (False, True)]:
        firsts, seconds = grouped(first, first_ends), grouped(second, second_ends)
        yield from ((names, seconds[route]) for route, names in firsts.items() if route in seconds)


def _folded(name: str) -> str:
    return (name.lstrip("0") or "0") if name.isdecimal() else name.casefold()


def _without_known_tag(name: str) -> str:
    return match[1] if (match := _KNOWN_TAG.fullmatch(name)) else name


def loosely(name: str) -> str:
    """What most names that would pair have in common, for a quick look at a cell of a table."""
    return _folded(_without_known_tag(name))


def _commonest_tag(free: list[dict[str, Route]]) -> str | None:
    """The tag that most names add to a name of the other side, unless some name is given two tags."""
    tags: dict[str, set[str]] = defaultdict(set)
    for side, other in (free, free[::-1]):
        plain = {*other, *(route[-1] for route in other.values())}
        for name in {route[-1] for route in side.values()}:
            starts = [mark.start() for mark in _TAG_START.finditer(name) if name[: mark.start()] in plain]
            if starts:
                tags[name[: starts[-1]]].add(name[starts[-1] :])
    if not tags or any(len(each) > 1 for each in tags.values()):
        return None
    return Counter(min(each) for each in tags.values()).most_common(1)[0][0]


def pair(first: Mapping[str, Route], second: Mapping[str, Route]) -> Pairing:
    """Pair the names of two sides, each given with its route.

    >>> pair({"a_gen": ("out", "a_gen"), "c_gen": ("out", "c_gen")}, {"a": ("a",), "b": ("b",)}).partners
    {'a_gen': 'a'}
    """
    matcher = _Matcher(first, second)
    matcher.match(str)
    matcher.match(_folded)
    # `a_mic1_gen` goes with `a_mic1` before it goes with `a`.
    for tag in (f"{mark}{tag}" for tag in _GENERATED_TAGS for mark in "_-."):
        if any(name.endswith(tag) for side in matcher.free for name in side):
            matcher.match(lambda name, tag=tag: name.removesuffix(tag))  # type: ignore[misc]
    matcher.match(lambda name: _without_known_tag(_without_known_tag(name)))
    result = matcher.result
    if not result.partners and (commonest := _commonest_tag(matcher.free)):
        matcher.match(lambda name: name.removesuffix(commonest))
    result.partners = {name: result.partners[name] for name in first if name in result.partners}
    paired = {*result.partners, *result.partners.values()}
    result.rivals = {name: rivals for name, rivals in result.rivals.items() if name not in paired}
    unpaired = (name for side in matcher.free for name in side)
    result.spare = {name for name in unpaired if name.endswith("_mic2") and f"{name[:-1]}1" in paired}
    return result


def nothing_pairs(sides: Mapping[str, Iterable[str]]) -> str:
    """The message that shows a name from each side. Each is described as in `recording in wav`."""
    examples = ", ".join(f"{next(iter(names), None)} ({kind})" for kind, names in sides.items())
    return f"no utterance has all its files; names must match: {examples}"
