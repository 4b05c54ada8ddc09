"""From recordings and labels to a prepared corpus."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ldmtorch._files import CORPUS_HEADER, StrPath, find_files
from ldmtorch._pairing import routes_of
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech._corpus import writer as writer
from ldmtorch.speech._corpus.corpus import FOLDERS, Corpus, Utterance
from ldmtorch.speech._corpus.feature_files import find_feature_files
from ldmtorch.speech._corpus.sources import Source, Utterances, for_every_folder, labels_said, text_said
from ldmtorch.speech._corpus.speakers import assign_speakers, warn_of_pooling, warn_of_shared_prompts
from ldmtorch.speech._corpus.splits import Held, check_apart, read_lists, split_speakers
from ldmtorch.speech._corpus.streams import find_streams, survey_streams
from ldmtorch.speech._corpus.survey import ignore_times, survey, warn_of_short_texts
from ldmtorch.speech._labels.labels import Labels, split_evenly
from ldmtorch.speech._labels.names import Listed
from ldmtorch.speech._parallel import available_cores, progress_map, spread
from ldmtorch.speech._questions.questions import QuestionSet
from ldmtorch.speech._questions.spelling import check_spelling, spellings_of
from ldmtorch.speech._signal.audio import AUDIO_SUFFIXES, resampler
from ldmtorch.speech._signal.features import VocoderSettings
from ldmtorch.speech._signal.vocoder import fit_f0_range
from ldmtorch.speech._text.labeller import Labeller

NUM_STATES = 5
_SPELLING_UTTERANCES = 200


def build_corpus(
    audio: StrPath | None,
    labels: StrPath | Mapping[str, Labels] | None,
    out: StrPath,
    *,
    questions: StrPath | QuestionSet | None = None,
    preset: str = "merlin",
    validation: int | StrPath | None = None,
    test: int | StrPath | None = None,
    file_list: StrPath | None = None,
    sample_rate: int | None = None,
    f0_range: tuple[float, float] | None = None,
    features: StrPath | None = None,
    skip_invalid: bool = False,
    jobs: int | None = None,
    split_phones: Callable[[Corpus], Mapping[str, np.ndarray]] | None = None,
    align: Callable[[Corpus], Mapping[str, Labels]] | None = None,
    method: str | None = None,
    text: StrPath | Mapping[str, str] | None = None,
    times: bool = True,
    speakers: bool = False,
    streams: Mapping[str, StrPath] | None = None,
    language: str | None = None,
    lexicon: StrPath | None = None,
) -> Corpus:
    """Analyse recordings, answer questions about their labels, and store both in the folder `out`.

    Every file is checked before anything is written, and all problems are raised together as an `InputError`.
    Running it again finishes or updates `out`, and analyses only recordings that are new or changed.

    Args:
        audio: a folder of recordings. May be None with `streams`, or with Merlin's or HTK's `features`.
        labels: a folder of label files, a master label file, or labels by name. None with `text`.
        questions: a `.hed` file. By default, questions are derived from the training labels.
        preset: `merlin` or `papers`; see `VocoderSettings.preset`.
        validation, test: how many of the last utterances to hold out, or a file that lists them.
            By default 5% each, from 1 to 100. With `speakers`, a number is for each speaker.
        file_list: a file that lists the utterances to use, in order. By default all, in sorted order.
        sample_rate: by default the commonest among the recordings.
        f0_range: where to search for F0, in Hz. By default it is fitted to the speaker.
        features: features to use instead of running WORLD: a folder of Merlin's raw files or of HTK files,
            or a corpus prepared from the same recordings.
        skip_invalid: leave out, with a warning, utterances whose files are bad or missing.
        jobs: recordings to analyse at once. By default one for each core.
        split_phones: for phone-aligned labels. Gets the corpus with every phone in five equal parts, and
            returns better sub-phone durations [P, 5] by name.
        align: for untimed labels. Gets the corpus with each recording shared equally among its phones, and
            returns timed labels by name. It may change the phones, and leave utterances out.
        method: a name for what `split_phones` and `align` do. With it, a corpus that was finished from the
            same inputs by the same method is left as it is; without it, they run again.
        text: instead of labels, transcripts: what `read_transcripts` reads, or texts by name.
            They give untimed labels, so they need `align`.
        times: if False, the labels' times are ignored, whatever they are. That needs `align` too.
        speakers: keep speakers or styles apart, by the table's `speaker` or `style` column or else by
            subfolder. `align` and `split_phones` see their mel-cepstra moved to one mean and spread.
        streams: features of your own: by name, a folder of `.npy` or HTK files, with NaN for lost values.
            The frame rate of `.npy` files is found from their lengths, unless the key is `NAME@RATE`.
        language: that of the text: a code of espeak-ng's, or `letters` to take each letter as a phone.
            By default English, through Festival if it is installed and otherwise through espeak-ng.
        lexicon: a file with a word and its phones on each line, which overrides the language word by word.
    """
    root, problems = Path(out), list[str]()
    if (labels is None) == (text is None):
        raise InputError("give either labels or text")
    if jobs is not None and jobs < 1:
        raise InputError(f"jobs must be at least 1, got {jobs}")
    jobs = jobs or available_cores()
    _check_options(preset, sample_rate, f0_range)
    _check_folders(root, audio, features)
    donor = Corpus(features) if features and Path(features, CORPUS_HEADER).exists() else None
    if donor and "mcep" not in donor.streams:
        raise InputError(
            f"{features}: was prepared without audio, so it has none of WORLD's features to give"
        )
    heard = audio is not None or features is not None
    if audio is None and (donor or not (features or streams)):
        raise InputError(
            "audio is needed, unless features is a folder of Merlin's or HTK's files, "
            "or the corpus is to hold streams alone"
        )
    if not heard and text is not None:
        raise InputError("text can only be aligned with audio; streams alone need labels with times")

    given = _read_questions(questions, problems)
    invalid: list[str] = []
    recordings = {} if audio is None else find_files(audio, AUDIO_SUFFIXES, "audio", invalid)
    raw, folders = None if donor else features, find_streams(streams or {}, invalid)
    with Labeller(language, lexicon, given) as labeller:
        if labels is not None:
            said = labels_said(labels, invalid)
        else:
            said = text_said({} if text is None else text, recordings, labeller, invalid)
        if speakers and text is not None:
            said = said._replace(entries=for_every_folder(said.entries, routes_of(recordings)))
        extracted = find_feature_files(raw, invalid) if raw else {}
        found = Utterances(said, audio, recordings, raw, extracted, folders)
        sources, lists = _choose(found, file_list, validation, test, speakers, invalid)
        if speakers:
            top = audio or (None if isinstance(labels, Mapping) else labels)
            assign_speakers(sources, found.routes.values(), top)
        if not times:
            ignore_times(sources)
        rate = sample_rate or (donor.settings.sample_rate if donor else None)
        settings = survey(sources, preset, rate, align is not None and heard, jobs)
    own_streams = survey_streams(sources, folders, settings.sample_rate, jobs)
    invalid += [problem for source in sources for problem in source.problems]
    usable = {source.name: source for source in sources if not source.problems}
    if problems or not usable or not skip_invalid:
        InputError.raise_any(problems + invalid)
    InputWarning.warn_each(f"{problem} (left out)" for problem in invalid)
    if text is not None:
        warn_of_short_texts(usable.values())
    elif times or labeller.language:
        first = next(iter(usable.values()))
        labeller.check_given(first.read_labels(), first.label_place)

    names = {speaker: [each.name for each in own] for speaker, own in _by_speaker(usable.values()).items()}
    splits = split_speakers(names, validation, test, lists)
    train = [usable[name] for name in splits["train"]]
    if given:
        _check_questions(given, train, "questions" if questions is given else str(questions))
    ranges = {
        who: _choose_f0_range(settings, f0_range, donor, own, jobs) for who, own in _by_speaker(train).items()
    }
    floors, ceilings = zip(*((each.f0_floor, each.f0_ceil) for each in ranges.values()), strict=True)
    settings = replace(settings, f0_floor=min(floors), f0_ceil=max(ceilings))
    layout = writer.Layout(
        settings,
        ranges if speakers else {},
        (settings.streams if heard else {}) | own_streams,
        audio is not None,
    )

    def store(read: Callable[[str], Labels], subphones: str) -> dict[str, object]:
        asked = given or QuestionSet.derive(each for name in splits["train"] for each in read(name).contexts)

        def answered(name: str) -> tuple[Labels, np.ndarray]:
            timed = _with_subphones(read(name), usable[name].frames)
            return timed, asked.answer(timed.contexts)

        return writer.store_labels(root, answered, splits, usable, layout, asked, subphones)

    def opened() -> Corpus:
        corpus = Corpus(root)
        if len(corpus.speakers) > 1:
            warn_of_shared_prompts(corpus, usable)
        elif times:  # Without times it is being aligned, and will give no voice.
            warn_of_pooling(corpus, list(usable.values()), found.routes.values())
        return corpus

    resampled = any(source.rate not in (0, settings.sample_rate) for source in usable.values())
    notes = {
        "resampler": resampler() if resampled else None,
        "text_column": said.column or None,
        "language": labeller.language and labeller.language.to_dict(),
    }
    inputs = writer.digest_inputs(usable.values(), splits, layout, given, method)
    if (method is not None or not (split_phones or align)) and writer.is_finished(
        root, inputs, usable, layout
    ):
        writer.note(root, notes)
        return opened()
    with writer.claim(root):
        analyse = partial(writer.store_streams, root=root, layout=layout, donor=donor.root if donor else None)
        list(progress_map(analyse, usable.values(), "analysing", jobs))
        states = {source.num_states for source in usable.values()}
        equal = bool(states & {1, None})
        header = store(lambda name: usable[name].read_labels(), "equal" if equal else "labels")
        draft = _Draft._from_header(root, header)
        if align and None in states:
            aligned = align(draft)
            splits = {split: [name for name in names if name in aligned] for split, names in splits.items()}
            if not splits["train"]:
                raise InputError("no training utterance could be aligned")
            even = all(map(_is_split_evenly, aligned.values()))
            header = store(aligned.__getitem__, "equal" if even else "hmm")
        elif split_phones and equal and heard:
            resplit = partial(_resplit, draft, split_phones(draft))
            header = writer.store_labels(root, resplit, splits, usable, layout, draft.questions, "hmm")
        writer.finish(root, header | {"inputs": inputs[0]} | notes)
    return opened()


class _Draft(Corpus):
    """A corpus as the aligners see it: with every speaker's mel-cepstra at the same mean and spread."""

    def __getitem__(self, name: str) -> Utterance:
        utterance, size = super().__getitem__(name), self.settings.num_mcep
        if len(self.speakers) < 2:
            return utterance
        own, common = self._by_speaker[str(utterance.speaker)][1], self.statistics
        scale = common.feature_std[:size] / own.feature_std[:size]
        mcep = (utterance.features.mcep - own.feature_mean[:size]) * scale + common.feature_mean[:size]
        return replace(utterance, features=replace(utterance.features, mcep=mcep))


def _by_speaker(sources: Iterable[Source]) -> dict[str, list[Source]]:
    groups = defaultdict(list)
    for source in sources:
        groups[source.speaker].append(source)
    return dict(sorted(groups.items()))


def _choose(
    found: Utterances,
    file_list: StrPath | None,
    validation: Held,
    test: Held,
    speakers: bool,
    problems: list[str],
) -> tuple[list[Source], dict[str, dict[str, Listed]]]:
    """The utterances to use, and the user's lists in their names."""
    repeats: list[str] = []
    lists = {
        key: found.named_in(for_every_folder(each, found.routes) if speakers else each)
        for key, each in read_lists(file_list, validation, test, repeats).items()
    }
    check_apart(lists)
    listed = {name: entry for entries in lists.values() for name, entry in entries.items()}
    sources = found.sources(listed if file_list else None, problems)
    problems += repeats
    if not file_list:
        names = {source.name for source in sources}
        problems += [
            f"{entry.place}: there is no utterance {name}"
            for name, entry in listed.items()
            if name not in names
        ]
    return sources, lists


def _check_options(preset: str, sample_rate: int | None, f0_range: tuple[float, float] | None) -> None:
    try:
        settings = VocoderSettings.preset(preset, 16_000 if sample_rate is None else sample_rate)
        if f0_range:
            replace(settings, f0_floor=f0_range[0], f0_ceil=f0_range[1])
    except ValueError as error:
        raise InputError(str(error)) from None


def _check_folders(root: Path, audio: StrPath | None, features: StrPath | None) -> None:
    writer.check_destination(root)
    if audio is not None and Path(audio).resolve() in [root.resolve() / folder for folder in ("", *FOLDERS)]:
        raise InputError(
            f"{audio}: is part of the corpus being written; choose another folder for the corpus"
        )
    if features is not None and Path(features).resolve() == root.resolve():
        raise InputError(f"{features}: is the corpus being written, which keeps its own features anyway")


def _read_questions(questions: StrPath | QuestionSet | None, problems: list[str]) -> QuestionSet | None:
    if questions is None or isinstance(questions, QuestionSet):
        return questions
    try:
        return QuestionSet.read(questions)
    except InputError as error:
        problems += error.problems
        return None


def _check_questions(questions: QuestionSet, train: list[Source], source: str) -> None:
    """Check the questions on a sample of the labels, and on all of them before complaining."""

    def check(sources: list[Source]) -> str | None:
        fired, spellings = np.zeros(len(questions), bool), set[str]()
        for contexts in (each.read_labels().contexts for each in sources):
            fired |= (questions.answer(contexts) != questions.no_answer).any(axis=0)
            spellings.update(spellings_of(contexts))
        complaint = check_spelling(questions, fired, spellings)
        if complaint and sources is train and fired.mean() < 0.1:
            raise InputError(f"{source}: {complaint}")
        return complaint

    if check(spread(train, _SPELLING_UTTERANCES)) and (complaint := check(train)):
        warnings.warn(f"{source}: {complaint}", InputWarning, stacklevel=3)


def _choose_f0_range(
    settings: VocoderSettings,
    f0_range: tuple[float, float] | None,
    donor: Corpus | None,
    train: list[Source],
    jobs: int,
) -> VocoderSettings:
    """The settings of one speaker, whose training utterances are `train`."""
    if donor and (donor.speakers or train[0].speaker):
        # Its range is this speaker's only if it knew these utterances as one speaker's too.
        known = {donor._speaker_of.get(source.name) for source in train if source.name in donor}
        if len(known) == 1 and (speaker := known.pop()):
            donor = donor.for_speaker(speaker)
        elif not f0_range:
            donor = None
    if donor and not f0_range:
        f0_range = donor.settings.f0_floor, donor.settings.f0_ceil
    if f0_range:
        settings = replace(settings, f0_floor=float(f0_range[0]), f0_ceil=float(f0_range[1]))
    elif train[0].audio and not train[0].feature_files:
        settings = fit_f0_range(settings, [source.audio for source in train if source.audio], jobs)
    if donor and donor.settings != settings:
        raise InputError(f"{donor.root}: was prepared with {donor.settings}, not with {settings}")
    return settings


def _with_subphones(labels: Labels, frames: int) -> Labels:
    """The labels' own sub-phones, or equal ones. Untimed phones first share the recording equally."""
    if labels.durations is None:
        return Labels(labels.contexts, split_evenly(split_evenly([frames], len(labels))[0], NUM_STATES))
    if labels.durations.shape[1] == 1:
        return Labels(labels.contexts, split_evenly(labels.phone_frames, NUM_STATES))
    return labels


def _is_split_evenly(labels: Labels) -> bool:
    parts = labels.durations
    return parts is None or parts.shape[1] == 1 or np.array_equal(parts, split_evenly(labels.phone_frames))


def _resplit(draft: Corpus, durations: Mapping[str, np.ndarray], name: str) -> tuple[Labels, np.ndarray]:
    utterance = draft[name]
    labels = Labels(utterance.labels.contexts, durations.get(name, utterance.labels.durations))
    if (
        np.asarray(labels.durations).shape[1] != NUM_STATES
        or (labels.phone_frames != utterance.labels.phone_frames).any()
    ):
        raise ValueError(
            f"split_phones must share each phone's frames among {NUM_STATES}; for {name} it did not"
        )
    return labels, utterance.answers
