"""The first pass over a user's files: pair them, read every one, and report all that is wrong at once."""

import hashlib
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from ldmtorch._files import StrPath, find_files
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech._corpus.feature_files import find_feature_files, read_feature_files
from ldmtorch.speech._labels.files import find_labels, read_file_list
from ldmtorch.speech._labels.labels import Labels
from ldmtorch.speech._parallel import progress_map
from ldmtorch.speech._signal.audio import AUDIO_SUFFIXES, read_audio
from ldmtorch.speech._signal.features import FRAMES_PER_SECOND, MAX_RATE, MIN_RATE, VocoderSettings

MAX_GAP_FRAMES = FRAMES_PER_SECOND


@dataclass
class Source:
    """The files of one utterance, and what a first reading of them found."""

    name: str
    label_place: str
    read_labels: Callable[[], Labels]
    audio: Path | None
    feature_files: Mapping[str, Path]
    digest: str = ""
    rate: int = 0
    frames: int = 0
    num_states: int | None = None
    problems: list[str] = field(default_factory=list)


def given_labels(labels: Mapping[str, Labels]) -> dict[str, tuple[str, Callable[[], Labels]]]:
    """Labels in memory, in the form in which files are found."""
    return {name: (f"the labels of {name}", partial(labels.__getitem__, name)) for name in sorted(labels)}


def pair_files(
    audio: StrPath | None,
    labels: StrPath | Mapping[str, Labels],
    features: StrPath | None,
    listed: Mapping[str, str] | None,
    problems: list[str],
) -> list[Source]:
    """The utterances that have all their files: those `listed` (name to `path:line`), or else all."""
    recordings = {} if audio is None else find_files(audio, AUDIO_SUFFIXES, "audio", problems)
    labelled = given_labels(labels) if isinstance(labels, Mapping) else find_labels(labels, problems)
    extracted = {} if features is None else find_feature_files(features, problems)
    where = "" if isinstance(labels, Mapping) else f" in {labels}"
    partners: dict[str, Mapping[str, object]] = {
        f"labels{where}": {name: at for name, (at, _) in labelled.items()}
    }
    if audio is not None:
        partners[f"recording in {audio}"] = recordings
    if listed is None:
        listed = {name: str(place) for found in partners.values() for name, place in found.items()}
        listed = dict(sorted(listed.items()))
    if features is not None:
        partners[f"features in {features}"] = extracted
    sources, unpaired = [], []
    for name, place in listed.items():
        if missing := [kind for kind, found in partners.items() if name not in found]:
            unpaired.append(f"{place}: {name} has no {' and no '.join(missing)}")
        else:
            at, read = labelled[name]
            sources.append(Source(name, str(at), read, recordings.get(name), extracted.get(name, {})))
    if not sources:
        examples = ", ".join(f"{next(iter(found), None)} ({kind})" for kind, found in partners.items())
        raise InputError(
            *problems, *unpaired[:5], f"no utterance has all its files; names must match: {examples}"
        )
    problems += unpaired
    return sources


def _read_audio(source: Source) -> None:
    paths = [path for path in (source.audio, *source.feature_files.values()) if path]
    digest = hashlib.sha256()
    try:
        if source.audio:
            wave, source.rate = read_audio(source.audio)
            source.frames = len(wave) * FRAMES_PER_SECOND // source.rate + 1
        for path in paths:
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    except InputError as error:
        source.problems += error.problems
    except OSError as error:
        source.problems.append(f"{error.filename}: {error.strerror}")
    source.digest = digest.hexdigest()


def check_labels(source: Source, allow_untimed: bool) -> None:
    """Read an utterance's labels and compare their length with its audio's."""
    try:
        labels = source.read_labels()
    except InputError as error:
        source.problems += error.problems
        return
    if not len(labels) or (labels.durations is not None and not labels.num_frames):
        source.problems.append(f"{source.label_place}: empty")
    elif labels.durations is not None:
        source.num_states = labels.durations.shape[1]
        if source.frames and abs(source.frames - labels.num_frames) > MAX_GAP_FRAMES:
            file = next(iter(source.feature_files.values()), source.audio)
            source.problems.append(
                f"{file}: lasts {source.frames / FRAMES_PER_SECOND:.2f} s, but its labels "
                f"({source.label_place}) last {labels.num_frames / FRAMES_PER_SECOND:.2f} s"
            )
    elif not allow_untimed:
        source.problems.append(f"{source.label_place}: has no times; align it with `ldmtorch align`")


def _corpus_rate(sources: list[Source]) -> int:
    rates = Counter(source.rate for source in sources if source.rate)
    usual = max(sorted(rates), key=rates.__getitem__, default=MIN_RATE)
    return min(max(usual, MIN_RATE), MAX_RATE)


def survey(
    sources: list[Source], preset: str, sample_rate: int | None, allow_untimed: bool, jobs: int
) -> VocoderSettings:
    """Read every file, fill in the sources, and choose the settings. The rate is the commonest one."""
    list(progress_map(_read_audio, sources, "reading audio", jobs))
    settings = VocoderSettings.preset(preset, sample_rate or _corpus_rate(sources))

    def check(source: Source) -> None:
        if source.feature_files:
            try:
                source.frames = len(read_feature_files(source.feature_files, settings))
            except InputError as error:
                source.problems += error.problems
        check_labels(source, allow_untimed)

    list(progress_map(check, sources, "reading labels"))
    if counts := Counter(source.num_states for source in sources if source.num_states):
        usual = counts.most_common(1)[0][0]
        for source in sources:
            if source.num_states not in (usual, None):
                source.problems.append(
                    f"{source.label_place}: has {source.num_states} states a phone; most files have {usual}"
                )
    if narrow := [source for source in sources if 0 < source.rate < MIN_RATE]:
        warnings.warn(
            f"{narrow[0].audio}: {narrow[0].rate} Hz is too low for WORLD's aperiodicity; "
            f"{len(narrow)} such recordings are resampled to {settings.sample_rate} Hz",
            InputWarning,
            stacklevel=3,
        )
    return settings


Held = int | StrPath | None


def read_lists(file_list: StrPath | None, validation: Held, test: Held) -> dict[str, dict[str, str]]:
    """The file-id lists that were given, as `all`, `validation` and `test`."""
    for split, size in (("validation", validation), ("test", test)):
        if isinstance(size, int) and size < 0:
            raise InputError(f"{split} must not be negative, got {size}")
    given = {"all": file_list, "validation": validation, "test": test}
    lists = {key: read_file_list(path) for key, path in given.items() if not isinstance(path, int | None)}
    InputError.raise_any(
        f"{place}: {name} is in the validation list too"
        for name, place in lists.get("test", {}).items()
        if name in lists.get("validation", {})
    )
    return lists


def split_names(
    names: list[str], validation: Held, test: Held, lists: Mapping[str, Mapping[str, str]]
) -> dict[str, list[str]]:
    """Hold out the listed names, or else the last ones: by default 5% for each split, from 1 to 100."""
    present = set(names)
    held = {
        split: [name for name in lists.get(split, ()) if name in present] for split in ("validation", "test")
    }
    taken = {*held["validation"], *held["test"]}
    rest = [name for name in names if name not in taken]
    default = min(max(len(names) // 20, 1), 100) if len(names) >= 3 else 0
    sizes = {
        split: len(held[split]) if split in lists else size if isinstance(size, int) else default
        for split, size in (("test", test), ("validation", validation))
    }
    if sum(sizes.values()) >= len(names):
        raise InputError(
            f"{sizes['validation']} validation and {sizes['test']} test utterances "
            f"leave none of the {len(names)} for training"
        )
    for split, size in sizes.items():
        if split not in lists:
            rest, held[split] = rest[: len(rest) - size], rest[len(rest) - size :]
    return {"train": rest, **held}
