"""The first pass over a user's files: read every one, and note all that is wrong with it."""

import hashlib
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech._corpus.feature_files import read_feature_files
from ldmtorch.speech._corpus.sources import Source
from ldmtorch.speech._parallel import progress_map
from ldmtorch.speech._signal.audio import read_audio
from ldmtorch.speech._signal.features import FRAMES_PER_SECOND, MAX_RATE, MIN_RATE, VocoderSettings

MAX_GAP_FRAMES = FRAMES_PER_SECOND
# Read speech has 10 to 17.
_SLOWEST_PHONES_A_SECOND = 5
_ONE_WORD_SECONDS = 0.9


def _loud_seconds(wave: np.ndarray, rate: int) -> float:
    """The time for which the level is within 25 dB of its peak."""
    size = rate // 40
    power = wave[: len(wave) // size * size].reshape(-1, size).var(axis=1)
    return float(np.sum(power > power.max(initial=0) / 10**2.5) * size / rate)


def _read_audio(source: Source) -> None:
    paths = [path for path in (source.audio, *source.feature_files.values()) if path]
    digest = hashlib.sha256()
    try:
        if source.audio:
            wave, source.rate = read_audio(source.audio)
            source.frames = len(wave) * FRAMES_PER_SECOND // source.rate + 1
            source.loud_seconds = _loud_seconds(wave, source.rate)
        for path in paths:
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
    except InputError as error:
        source.problems += error.problems
    except OSError as error:
        source.problems.append(f"{error.filename}: {error.strerror}")
    source.digest = digest.hexdigest()


def _label_problems(source: Source, allow_untimed: bool) -> list[str]:
    """Read an utterance's labels and compare their length with its audio's."""
    source.num_states = source.label_frames = 0
    try:
        labels = source.read_labels()
    except InputError as error:
        return list(error.problems)
    if not len(labels) or (labels.durations is not None and not labels.num_frames):
        return [f"{source.label_place}: empty"]
    if labels.durations is None:
        source.num_states = None
        return (
            [] if allow_untimed else [f"{source.label_place}: has no times; align it with `ldmtorch align`"]
        )
    source.num_states, source.label_frames = labels.durations.shape[1], labels.num_frames
    if source.frames and abs(source.frames - labels.num_frames) > MAX_GAP_FRAMES:
        file = next(iter(source.feature_files.values()), source.audio)
        return [
            f"{file}: lasts {source.frames / FRAMES_PER_SECOND:.2f} s, but its labels "
            f"({source.label_place}) last {labels.num_frames / FRAMES_PER_SECOND:.2f} s"
        ]
    return []


def ignore_times(sources: Iterable[Source]) -> None:
    """From now on, read these utterances' labels without their times."""
    for source in sources:
        source.read_labels = partial(source.read_labels, times=False)


def _corpus_rate(sources: list[Source]) -> int:
    rates = Counter(source.rate for source in sources if source.rate)
    usual = max(sorted(rates), key=rates.__getitem__, default=MIN_RATE)
    return min(max(usual, MIN_RATE), MAX_RATE)


@contextmanager
def _warnings_summarized() -> Iterator[None]:
    """Hold back the warnings about single files, so that a thousand of one kind take a few lines."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        yield
    for each in caught:
        if each.category is not InputWarning:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
    InputWarning.warn_each(str(each.message) for each in caught if each.category is InputWarning)


@_warnings_summarized()
def survey(
    sources: list[Source], preset: str, sample_rate: int | None, allow_untimed: bool, jobs: int
) -> VocoderSettings:
    """Read every file, fill in the sources, and choose the settings. The rate is the commonest one."""
    list(progress_map(_read_audio, sources, "reading audio", jobs))
    settings = VocoderSettings.preset(preset, sample_rate or _corpus_rate(sources))

    def check(source: Source) -> list[str]:
        if source.feature_files:
            try:
                source.frames = len(read_feature_files(source.feature_files, settings))
            except InputError as error:
                source.problems += error.problems
        return _label_problems(source, allow_untimed)

    found = list(progress_map(check, sources, "reading labels"))
    untimed = sum(source.num_states is None and not source.problems for source in sources)
    if allow_untimed and 0 < untimed < len(sources):  # All will be aligned, so no one's times matter.
        ignore_times(sources)
        found = [_label_problems(source, allow_untimed) for source in sources]
    for source, problems in zip(sources, found, strict=True):
        source.problems += problems
    if counts := Counter(source.num_states for source in sources if source.num_states):
        usual = counts.most_common(1)[0][0]
        for source in sources:
            if source.num_states not in (usual, 0, None):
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


def warn_of_short_texts(sources: Iterable[Source]) -> None:
    """A transcript with far too few phones for its sound is a sign of the wrong column, or the wrong file."""
    short = []
    for source in sources:
        phones = int(np.sum(~source.read_labels().is_silence))
        if source.loud_seconds > max(phones / _SLOWEST_PHONES_A_SECOND, _ONE_WORD_SECONDS):
            short.append(
                f"{source.label_place}: the transcript is too short for {source.audio}: {phones} phones in "
                f"{source.loud_seconds:.1f} s of sound; is it the right text?"
            )
    InputWarning.warn_each(short)
