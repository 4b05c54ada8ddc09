"""Which files make up each utterance, and which utterances the user's lists choose."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import NamedTuple

from ldmtorch._files import Problem, StrPath
from ldmtorch._pairing import Route, nothing_pairs, pair, routes_of
from ldmtorch.errors import InputError
from ldmtorch.speech._labels.files import Labelled, Reader, find_labels
from ldmtorch.speech._labels.labels import Labels
from ldmtorch.speech._labels.names import Listed
from ldmtorch.speech._text.labeller import Labeller
from ldmtorch.speech._transcripts.transcripts import Transcript, find_transcripts


@dataclass
class Source:
    """The files of one utterance, and what a first reading of them found.

    `listed_speaker` is what a table says. `speaker` stays empty unless the corpus keeps its speakers apart.
    """

    name: str
    label_place: str
    read_labels: Reader
    audio: Path | None
    feature_files: Mapping[str, Path]
    stream_files: Mapping[str, Path]
    route: Route
    listed_speaker: str
    speaker: str = ""
    digest: str = ""
    stream_digests: dict[str, str] = field(default_factory=dict)
    rate: int = 0
    frames: int = 0
    label_frames: int = 0
    loud_seconds: float = 0.0
    num_states: int | None = None
    problems: list[str] = field(default_factory=list)


class Said(NamedTuple):
    """What the recordings say. `kind` is for messages; `column` and `speakers`, by place, are a table's."""

    kind: str
    entries: Mapping[str, Labelled]
    column: str = ""
    speakers: Mapping[str, str] = {}


class StreamFolder(NamedTuple):
    """The files of one of the user's streams by name, and their frames a second if the user has said."""

    path: StrPath
    files: Mapping[str, Path]
    rate: float | None


def labels_said(labels: StrPath | Mapping[str, Labels], problems: list[str]) -> Said:
    """The labels in files or in memory."""
    if not isinstance(labels, Mapping):
        return Said(f"labels in {labels}", find_labels(labels, problems))

    def read(name: str, *, times: bool = True) -> Labels:
        return labels[name] if times else Labels(labels[name].contexts)

    entries = {
        name: Labelled(f"the labels of {name}", (name,), partial(read, name)) for name in sorted(labels)
    }
    return Said("labels", entries)


def text_said(
    text: StrPath | Mapping[str, str],
    recordings: Mapping[str, Path],
    labeller: Labeller,
    problems: list[str],
) -> Said:
    """Labels that are made when first asked for, so that their problems come with those of the audio."""
    transcripts = find_transcripts(text, routes_of(recordings).values(), problems)
    labeller.start({each.place: each.text for each in transcripts.entries.values() if not each.problem})
    made: dict[str, Labels] = {}

    def read(name: str, transcript: Transcript, *, times: bool = True) -> Labels:
        if transcript.problem:
            raise InputError(f"{transcript.place}: {transcript.problem}")
        if name not in made:
            try:
                made[name] = labeller.labels(transcript.text)
            except InputError as error:
                raise InputError(f"{transcript.place}: {error}") from None
        return made[name]

    entries = {
        name: Labelled(each.place, each.route, partial(read, name, each))
        for name, each in transcripts.entries.items()
    }
    kind = "transcript" if isinstance(text, Mapping) else f"transcript in {text}"
    speakers = {each.place: each.speaker for each in transcripts.entries.values()}
    return Said(kind, entries, transcripts.column, speakers)


def for_every_folder[Entry: (Labelled, Listed)](
    entries: Mapping[str, Entry], routes: Mapping[str, Route]
) -> dict[str, Entry]:
    """Let a bare name stand for all the `routes` that end in it, as where speakers read the same prompts."""
    namesakes = defaultdict(list)
    for name, route in routes.items():
        namesakes[route[-1:]].append(name)
    shared: dict[str, Entry] = {}
    for name, entry in entries.items():
        if len(names := namesakes[entry.route]) > 1:
            shared |= {each: entry._replace(route=routes[each]) for each in names}
        else:
            shared[name] = entry
    return shared


class _Side(NamedTuple):
    """One kind of file that every utterance needs."""

    kind: str
    routes: Mapping[str, Route]
    places: Mapping[str, object]


class Utterances:
    """The files that were found, of which the recordings lead: an utterance has its recording's name.

    Args:
        audio, features: the folders, for messages; None where there is none.

    Attributes:
        routes: those of the files that lead.
    """

    def __init__(
        self,
        said: Said,
        audio: StrPath | None,
        recordings: Mapping[str, Path],
        features: StrPath | None,
        extracted: Mapping[str, Mapping[str, Path]],
        streams: Mapping[str, StreamFolder],
    ) -> None:
        self._said, self._recordings, self._extracted = said, recordings, extracted
        self._first_stream = 1 if audio is None else 2
        routes = {name: each.route for name, each in said.entries.items()}
        self._sides = [_Side(said.kind, routes, {name: each.place for name, each in said.entries.items()})]
        if audio is not None:
            self._sides.append(_Side(f"recording in {audio}", routes_of(recordings), recordings))
        self._lead, self._streams = self._sides[-1], streams
        self.routes = self._lead.routes
        for stream, folder in streams.items():
            untagged = {
                name: (*route[:-1], route[-1].removesuffix(f".{stream}"))
                for name, route in routes_of(folder.files).items()
            }
            self._sides.append(_Side(f"{stream} stream in {folder.path}", untagged, folder.files))
        if features is not None:
            first = {name: next(iter(files.values())) for name, files in extracted.items()}
            self._sides.append(_Side(f"features in {features}", routes_of(first), first))

    def named_in(self, listed: Mapping[str, Listed]) -> dict[str, Listed]:
        """The entries of a list under the names of their utterances, where they have one."""
        partners = pair({name: each.route for name, each in listed.items()}, self._lead.routes).partners
        return {partners.get(name, name): each for name, each in listed.items()}

    def _source(self, name: str, route: Route, partners: list[str]) -> Source:
        """The utterance whose files have these names, one for each side."""
        labelled = self._said.entries[partners[0]]
        streams = zip(self._streams.items(), partners[self._first_stream :], strict=False)
        return Source(
            name,
            labelled.place,
            labelled.read,
            audio=self._recordings.get(name),
            feature_files=self._extracted.get(partners[-1], {}),
            stream_files={stream: folder.files[partner] for (stream, folder), partner in streams},
            route=route,
            listed_speaker=self._said.speakers.get(labelled.place, ""),
        )

    def sources(self, chosen: Mapping[str, Listed] | None, problems: list[str]) -> list[Source]:
        """The utterances that have all their files: those `chosen`, or else all.

        `problems` comes with what was wrong in finding the files. Those of files not chosen are removed.
        """
        lead = dict(self._lead.routes)
        for name, entry in (chosen or {}).items():
            lead.setdefault(name, entry.route)
            if name.endswith("_mic2") and f"{name[:-1]}1" not in (chosen or {}):
                lead.pop(f"{name[:-1]}1", None)  # or it would take the transcript
        pairings = [pair(lead, side.routes) for side in self._sides]
        places: Mapping[str, object] = self._lead.places
        if chosen is not None:
            places = {name: entry.place for name, entry in chosen.items()}

        sources, unpaired, used = [], [], set[str | None]()
        for name, place in places.items():
            partners = [pairing.partners.get(name) for pairing in pairings]
            used.update(partners)
            missing = [
                side.kind + pairing.doubt(name)
                for side, pairing in zip(self._sides, pairings, strict=True)
                if name not in pairing.partners
            ]
            if not missing:
                sources.append(self._source(name, lead[name], [str(partner) for partner in partners]))
            elif chosen is not None or not any(name in pairing.spare for pairing in pairings):
                unpaired.append(f"{place}: {name} has no {' and no '.join(missing)}")
        if chosen is None and self._lead is not self._sides[0]:
            unpaired += [
                f"{entry.place}: {name} has no {self._lead.kind}{pairings[0].doubt(name)}"
                for name, entry in self._said.entries.items()
                if name not in used
            ]
        if chosen is not None:
            # A line that could not be read matters only if something is missing.
            problems[:] = [
                each for each in problems if (each.name in used if isinstance(each, Problem) else unpaired)
            ]
        if not sources:
            sides = {side.kind: side.routes for side in self._sides}
            raise InputError(*problems[:5], *unpaired[:3], nothing_pairs(sides))
        problems += unpaired
        return sources
