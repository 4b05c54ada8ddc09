"""From the timed rows of any label format to `Labels`: units, gaps, sub-phones and frames."""

import re
from typing import NamedTuple

import numpy as np

from ldmtorch.errors import InputError
from ldmtorch.speech._decoding.decode import MAX_SECONDS
from ldmtorch.speech._labels.labels import SILENCES, Labels, is_full_context, phone_contexts, phone_of
from ldmtorch.speech._signal.features import FRAMES_PER_SECOND

TICKS_PER_SECOND = 10_000_000
TICKS_PER_FRAME = TICKS_PER_SECOND // FRAMES_PER_SECOND
MAX_LABEL_CHARS = 2048
MAX_SEGMENTS = 100_000
MAX_STATES = 32
MAX_PROBLEMS = 10

_STATE = re.compile(r"(.+)\[([0-9]{1,9})\]")
_SECTION = re.compile(r"/\w{1,4}:")


class Segment(NamedTuple):
    """One row of a label file. Times are in HTK's ticks of 100 ns; `place` is `path:line`."""

    place: str
    label: str
    start: int | None = None
    end: int | None = None


def raise_first(problems: list[str], path: object) -> None:
    """Raise the problems of one file, if any, cut short where it is wrong throughout."""
    if len(problems) > MAX_PROBLEMS:
        problems = [*problems[:MAX_PROBLEMS], f"{path}: and {len(problems) - MAX_PROBLEMS} more problems"]
    InputError.raise_any(problems)


def is_silence(segment: Segment) -> bool:
    """Whether a row is about a silence, or a sub-phone of one."""
    return phone_of(_split_state(segment.label)[0]).lower() in SILENCES


def _split_state(label: str) -> tuple[str, int | None]:
    match = _STATE.fullmatch(label) if label.endswith("]") else None
    return (match[1], int(match[2])) if match else (label, None)


def _close_gaps(segments: list[Segment], bare: bool, problems: list[str]) -> tuple[list[Segment], list[int]]:
    """The segments and their ends, such that each starts where the one before it ends."""
    closed: list[Segment] = []
    ends = [0]
    for segment in segments:
        place, _, start, end = segment
        if start is None or end is None:
            problems.append(f"{place}: has no times, and other lines do")
            continue
        if start < 0:
            problems.append(f"{place}: the start time is negative")
        elif end < start:
            problems.append(f"{place}: the end time is before the start")
            end = start
        elif end > MAX_SECONDS * TICKS_PER_SECOND:
            problems.append(
                f"{place}: ends at {end / TICKS_PER_SECOND:.6g} s, and the limit is {MAX_SECONDS} s"
            )
            break
        elif start < ends[-1] - TICKS_PER_FRAME:
            shared = closed and (start, end) == (closed[-1].start, closed[-1].end)
            problems.append(
                f"{place}: shares the times of the line before; find the phones' own with `ldmtorch align`"
                if shared
                else f"{place}: starts before the previous segment ends"
            )
        elif start > ends[-1] + TICKS_PER_FRAME and not is_silence(segment):
            if closed and is_silence(closed[-1]):
                ends[-1] = start
            elif bare:
                closed.append(Segment(place, "sil"))
                ends.append(start)
            else:
                gap = (start - ends[-1]) / TICKS_PER_SECOND
                problems.append(f"{place}: the {gap:g} s before this segment have no label")
        closed.append(segment)
        ends.append(end if problems else max(end, ends[-1]))
    return closed, ends


def _group_states(segments: list[Segment], problems: list[str]) -> tuple[list[str], list[int], list[int]]:
    """The phones' labels, and for each segment its phone and its sub-phone."""
    split = [_split_state(segment.label) for segment in segments]
    numbers = [state for _, state in split if state is not None]
    if not numbers:
        return [label for label, _ in split], list(range(len(split))), [0] * len(split)
    first = min(numbers)
    contexts: list[str] = []
    phones, states = [], [MAX_STATES]
    for segment, (label, state) in zip(segments, split, strict=True):
        if state is None:
            problems.append(f"{segment.place}: has no state number such as [2], and other lines do")
        elif state - first >= MAX_STATES:
            problems.append(f"{segment.place}: state {state} is beyond the limit of {MAX_STATES} in a phone")
        else:
            if state - first <= states[-1] or label != contexts[-1]:
                contexts.append(label)
            phones.append(len(contexts) - 1)
            states.append(state - first)
    return contexts, phones, states[1:]


def assemble(segments: list[Segment], path: object, problems: list[str], times: bool = True) -> Labels:
    """The labels of one utterance. `problems` holds what its parser found, and is raised with the rest.

    Without `times` the labels are untimed, and the times may be anything.
    """
    if len(segments) > MAX_SEGMENTS:
        raise InputError(f"{path}: has more than the limit of {MAX_SEGMENTS:,} segments")
    problems += [
        f"{segment.place}: the label is longer than the limit of {MAX_LABEL_CHARS} characters"
        for segment in segments
        if len(segment.label) > MAX_LABEL_CHARS
    ]
    raise_first(problems, path)
    if not segments:
        raise InputError(f"{path}: holds no labels")
    bare = not any(is_full_context(segment.label) for segment in segments)
    if not bare:
        problems += _cut_short(segments)
    elif odd := next((each for each in segments if len(_SECTION.findall(each.label)) > 1), None):
        problems.append(f"{odd.place}: a full-context label must name its phone as in -phone+")
    # A front end that knows no times writes `0 0` on every line.
    timed = len({time for segment in segments for time in (segment.start, segment.end)}) > 1
    if timed:
        fill = bare and _split_state(segments[0].label)[1] is None
        faults: list[str] = []
        closed, ends = _close_gaps(segments, fill, faults)
        if times or not faults:
            segments = closed
            problems += faults
    contexts, phones, states = _group_states(segments, problems)
    raise_first(problems, path)
    durations = None
    if timed and times:
        durations = np.zeros((len(contexts), max(states) + 1), np.int64)
        durations[phones, states] = np.diff(np.array(ends) // TICKS_PER_FRAME)
        if not durations.any():
            raise InputError(
                f"{path}: lasts less than a frame; times must be in units of 100 ns, or in seconds"
            )
    return Labels(phone_contexts(contexts) if bare else tuple(contexts), durations)


def _cut_short(segments: list[Segment]) -> list[str]:
    """A file that was cut off mid-line ends in a label with fewer sections than all those before it."""
    *others, last = segments
    if len(others) < 2 or (is_silence(last) and "-" not in last.label):
        return []
    if last.label.count("/") < min(other.label.count("/") for other in others):
        return [f"{last.place}: the label is cut short; is the file truncated?"]
    return []
