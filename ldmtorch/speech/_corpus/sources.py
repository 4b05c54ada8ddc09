"""Which files make up each utterance, and which utterances the user's lists choose."""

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
from ldmtorch.speech._questions.questions import QuestionSet
from ldmtorch.speech._text.festival import Festival
from ldmtorch.speech._text.spellings import asks_hts_spelling, in_hts_spelling
from ldmtorch.speech._transcripts.transcripts import Transcript, find_transcripts


@dataclass
class Source:
    """The files of one utterance, and what a first reading of them found."""

    name: str
    label_place: str
    read_labels: Reader
    audio: Path | None
    feature_files: Mapping[str, Path]
    digest: str = ""
    rate: int = 0
    frames: int = 0
    loud_seconds: float = 0.0
    num_states: int | None = None
    problems: list[str] = field(default_factory=list)


class Said(NamedTuple):
    """What the recordings say. `kind` is for messages, and `column` is that of a table of transcripts."""

    kind: str
    entries: Mapping[str, Labelled]
    column: str = ""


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
    festival: Festival,
    questions: QuestionSet | None,
    problems: list[str],
) -> Said:
    """Labels that are made when first asked for, so that their problems come with those of the audio."""
    transcripts = find_transcripts(text, routes_of(recordings).values(), problems)
    festival.start()
    respell = questions is not None and asks_hts_spelling(questions)
    made: dict[str, Labels] = {}

    def read(name: str, transcript: Transcript, *, times: bool = True) -> Labels:
        if transcript.problem:
            raise InputError(f"{transcript.place}: {transcript.problem}")
        if name not in made:
            try:
                labels = festival.labels(transcript.text)
            except InputError as error:
                raise InputError(f"{transcript.place}: {error}") from None
            made[name] = in_hts_spelling(labels) if respell else labels
        return made[name]

    entries = {
        name: Labelled(each.place, each.route, partial(read, name, each))
        for name, each in transcripts.entries.items()
    }
    return Said(
        "transcript" if isinstance(text, Mapping) else f"transcript in {text}", entries, transcripts.column
    )


class _Side(NamedTuple):
    """One kind of file that every utterance needs."""

    kind: str
    routes: Mapping[str, Route]
    places: Mapping[str, object]


class Utterances:
    """The files that were found, of which the recordings lead: an utterance has its recording's name.

    Args:
        audio, features: the folders, for messages; None where there is none.
    """

    def __init__(
        self,
        said: Said,
        audio: StrPath | None,
        recordings: Mapping[str, Path],
        features: StrPath | None,
        extracted: Mapping[str, Mapping[str, Path]],
    ) -> None:
        self._said, self._recordings, self._extracted = said, recordings, extracted
        routes = {name: each.route for name, each in said.entries.items()}
        self._sides = [_Side(said.kind, routes, {name: each.place for name, each in said.entries.items()})]
        if audio is not None:
            self._sides.append(_Side(f"recording in {audio}", routes_of(recordings), recordings))
        self._lead = self._sides[-1]
        if features is not None:
            first = {name: next(iter(files.values())) for name, files in extracted.items()}
            self._sides.append(_Side(f"features in {features}", routes_of(first), first))

    def named_in(self, listed: Mapping[str, Listed]) -> dict[str, Listed]:
        """The entries of a list under the names of their utterances, where they have one."""
        partners = pair({name: each.route for name, each in listed.items()}, self._lead.routes).partners
        return {partners.get(name, name): each for name, each in listed.items()}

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
                labelled = self._said.entries[str(partners[0])]
                files = self._extracted.get(str(partners[-1]), {})
                sources.append(Source(name, labelled.place, labelled.read, self._recordings.get(name), files))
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
