"""Who speaks each recording, and the signs that a corpus pools several speakers."""

import warnings
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import takewhile
from pathlib import Path

import numpy as np

from ldmtorch._files import StrPath
from ldmtorch._pairing import Route, route_of
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech._corpus.corpus import Corpus
from ldmtorch.speech._corpus.sources import Source
from ldmtorch.speech._labels.labels import Labels
from ldmtorch.speech._parallel import spread

_PITCH_UTTERANCES = 200
_FEWEST_VOICED_FRAMES = 20
_FEWEST = 3  # utterances that make a group
# Chapters of one reader lie a semitone or two apart. Men and women lie about nine apart.
_FOLDERS_SEMITONES, _CLUSTERS_SEMITONES = 3, 6


def _subfolders(sources: Iterable[Source], routes: Collection[Route], root: StrPath | None) -> dict[str, str]:
    """Each utterance's folder at the first level where `routes` differ, or else just below `root`."""
    folders = {route[:-1] for route in routes}
    level = sum(1 for _ in takewhile(lambda names: len(set(names)) == 1, zip(*folders, strict=False)))
    if len(folders) == 1 and root is not None and Path(root).is_dir():
        level = len(route_of(Path(root, "file"))) - 1
    return {source.name: "".join(source.route[:-1][level : level + 1]) for source in sources}


def assign_speakers(sources: Sequence[Source], routes: Collection[Route], root: StrPath | None) -> None:
    """Give each utterance the speaker that its table names, or else its subfolder.

    `routes` are those of all the recordings under `root`, so that a file list does not change the names.
    """
    tabled = any(source.listed_speaker for source in sources)
    folders = _subfolders(sources, routes, root)
    for source in sources:
        source.speaker = source.listed_speaker if tabled else folders[source.name]
        if not source.speaker:
            cause = "names no speaker" if tabled else "is in no speaker's subfolder"
            source.problems.append(
                f"{source.label_place if tabled else source.audio or source.label_place}: {cause}"
            )
    if not any(source.speaker for source in sources):
        raise InputError(
            f"{root or 'labels'}: --speakers needs a subfolder for each speaker, "
            "or a table of transcripts with a column headed speaker or style"
        )


def _median_pitches(corpus: Corpus) -> dict[str, float]:
    """Semitones above 1 Hz, for some of the utterances."""
    if "log_f0" not in corpus.streams:
        return {}
    pitches = {}
    for name in spread(sorted(corpus), _PITCH_UTTERANCES):
        features = corpus[name].features
        if len(f0 := features.f0[features.voiced]) >= _FEWEST_VOICED_FRAMES:
            pitches[name] = 12 * float(np.log2(np.median(f0)))
    return pitches


def _hertz(semitones: Iterable[float]) -> str:
    return " and ".join(f"{2 ** (value / 12):.0f}" for value in semitones) + " Hz"


def _sentence(labels: Labels) -> tuple[str, ...]:
    return tuple(np.array(labels.phones)[~labels.is_silence].tolist())


def _sign_in_folders(corpus: Corpus, folders: Mapping[str, str], pitches: Mapping[str, float]) -> str | None:
    if len(set(folders.values())) < 2:
        return None
    by_folder, readers = defaultdict(list), defaultdict(set)
    for name, pitch in pitches.items():
        by_folder[folders[name]].append(pitch)
    medians = {folder: float(np.median(each)) for folder, each in by_folder.items() if len(each) >= _FEWEST}
    if medians and np.ptp(list(medians.values())) > _FOLDERS_SEMITONES:
        low, high = (choose(medians, key=medians.__getitem__) for choose in (min, max))
        return f"the subfolders {low} and {high} speak at {_hertz([medians[low], medians[high]])}"
    for name in corpus:
        readers[_sentence(corpus[name].labels)].add(folders[name])
    shared = [sorted(each) for each in readers.values() if len(each) > 1]
    if len(shared) >= max(2, len(readers) / 4):
        return f"the subfolders {' and '.join(shared[0][:2])} read the same sentences"
    return None


def _sign_in_pitch(pitches: Iterable[float]) -> str | None:
    """Two groups of utterances that lie far apart, compared with the scatter inside each."""
    values = np.sort(list(pitches))
    fewest = max(_FEWEST, len(values) // 6)
    halves = [(values[:cut], values[cut:]) for cut in range(fewest, len(values) - fewest + 1)]
    if not halves:
        return None
    low, high = min(halves, key=lambda pair: sum(len(half) * half.var() for half in pair))
    if high.mean() - low.mean() > max(_CLUSTERS_SEMITONES, 4 * low.std(), 4 * high.std()):
        return f"its recordings fall into groups at {_hertz([low.mean(), high.mean()])}"
    return None


def warn_of_pooling(corpus: Corpus, sources: Sequence[Source], routes: Collection[Route]) -> None:
    """Warn if a corpus that was prepared as one speaker's plainly has several."""
    if len(listed := sorted({source.listed_speaker for source in sources} - {""})) > 1:
        sign: str | None = f"its table names {', '.join(listed[:5])}" + " and others" * (len(listed) > 5)
    else:
        pitches, folders = _median_pitches(corpus), _subfolders(sources, routes, None)
        sign = _sign_in_folders(corpus, folders, pitches) or _sign_in_pitch(pitches.values())
    if sign:
        remedy = "keep them apart with --speakers"
        if corpus.speakers:
            remedy = f"--speakers found only {corpus.speakers[0]}, so name each in a speaker or style column"
        message = f"{corpus.root}: pools several speakers or styles into one voice ({sign}); {remedy}"
        warnings.warn(message, InputWarning, stacklevel=3)


def warn_of_shared_prompts(corpus: Corpus, sources: Mapping[str, Source]) -> None:
    """Warn if what one speaker holds out is trained on as another's, as where they read the same prompts."""
    trained: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for name in corpus.splits["train"]:
        trained[_sentence(sources[name].read_labels())][sources[name].speaker] = name
    held = [*corpus.splits["test"], *corpus.splits["validation"]]
    readers = {name: trained[_sentence(sources[name].read_labels())] for name in held}
    if seen := [name for name, others in readers.items() if others and sources[name].speaker not in others]:
        message = (
            f"{corpus.root}: other speakers train on the sentences of {len(seen)} of the {len(held)} "
            f"held-out utterances ({seen[0]} is {min(readers[seen[0]].values())}), which flatters "
            "their scores; name the prompts to hold out in files, for --test and --validation"
        )
        warnings.warn(message, InputWarning, stacklevel=3)
