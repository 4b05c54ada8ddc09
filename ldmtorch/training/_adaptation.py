"""Starting from a trained voice: a new corpus in that voice's terms, and its weights in a new model."""

import re
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from torch import Tensor

from ldmtorch.errors import InputError, InputWarning
from ldmtorch.models import AcousticModel, NeuralModel
from ldmtorch.speech import Corpus, CorpusStatistics, FrontEnd, Labels, QuestionSet, Utterance
from ldmtorch.voice import Voice

# Labels are judged, and the range of their answers is found, on about this many training utterances.
_SAMPLE = 100
# Answering takes a third as long as a small network's step, so the answers of so many utterances are kept.
_KEPT_ANSWERS = 1000
# The settings that give the features their meaning. The range of F0 only guides the search for it.
_FEATURE_SETTINGS = ("sample_rate", "num_mcep", "alpha")
# What a new corpus may add to a neural model.
_FROM_THE_CORPUS = ("speakers", "own_streams", "num_features")
_LEAST_NUMERIC_ANSWERED, _LEAST_BINARY_ANSWERED = 0.75, 0.05
_ARTICULATORY = "C:approximant"


class AdaptedCorpus(Corpus):
    """A corpus whose labels answer the `questions` of a voice, and whose phones include that voice's.

    Every weight and every node of a tree refers to the voice's questions, so asking them of the new labels
    is exact, whichever questions the corpus was prepared with.
    """

    def __init__(self, corpus: Corpus, questions: QuestionSet, known_phones: Iterable[str]) -> None:
        self._prepared, self.known_phones = corpus, tuple(sorted(known_phones))
        own = ("questions", "statistics")
        vars(self).update({name: value for name, value in vars(corpus).items() if name not in own})
        self.questions = questions
        self._answers: dict[str, np.ndarray] = {}
        self._same_questions = questions == corpus.questions
        respelt = self._respell(Labels(corpus.phones)).phones
        self._same_spelling = respelt == corpus.phones
        self.phones = tuple(sorted({*self.known_phones, *respelt}))

    def for_speaker(self, speaker: str) -> Self:
        return type(self)(self._prepared.for_speaker(speaker), self.questions, self.known_phones)

    def _respell(self, labels: Labels) -> Labels:
        return FrontEnd(self.questions, self.known_phones).respell(labels)

    def __getitem__(self, name: str) -> Utterance:
        utterance = self._prepared[name]
        if self._same_questions and self._same_spelling:
            return utterance
        labels = utterance.labels if self._same_spelling else self._respell(utterance.labels)
        answers = self._answers.get(name)
        if answers is None:
            answers = self.questions.answer(labels.contexts)
            if len(self._answers) < _KEPT_ANSWERS:
                self._answers[name] = answers
        return replace(utterance, labels=labels, answers=answers.copy())

    @cached_property
    def statistics(self) -> CorpusStatistics:  # type: ignore[override]
        """The corpus's own, with the range of the new answers."""
        answers = np.concatenate([utterance.answers for utterance in some_utterances(self, _SAMPLE)])
        return replace(self._prepared.statistics, answer_min=answers.min(0), answer_max=answers.max(0))


def some_utterances(corpus: Corpus, count: int) -> Iterator[Utterance]:
    """About `count` training utterances, evenly spaced."""
    names = corpus.splits["train"]
    return (corpus[name] for name in names[:: max(1, len(names) // count)])


def adapt_corpus(corpus: Corpus, voice: Voice) -> AdaptedCorpus:
    """`corpus` as `voice` sees it. A difference that cannot be bridged raises `InputError`."""
    theirs, ours = voice.settings.to_dict(), corpus.settings.to_dict()
    changes = [
        f"{k} is {theirs[k]}, and the corpus's {ours[k]}" for k in _FEATURE_SETTINGS if theirs[k] != ours[k]
    ]
    if changes and voice.model.has_audio and "mcep" in corpus.streams:
        raise InputError(
            f"its features differ from those of {corpus.root}: its {'; its '.join(changes)}; "
            "prepare the corpus with the voice's --sample-rate and --preset"
        )
    adapted = AdaptedCorpus(corpus, voice.questions, voice.phones)
    new = sorted(set(adapted.phones) - voice.phones)
    # Questions about articulation apply to any language's phones, and to no other kind of label.
    universal, is_ipa = (_ARTICULATORY in each.questions.names for each in (voice, corpus))
    if universal != is_ipa:
        raise InputError(
            f"only one of the voice and {corpus.root} was prepared with --language, so their labels differ; "
            "prepare both with it (English is --language en-us)"
        )
    if not universal and 2 * len(new) > len(corpus.phones):
        raise InputError(f"{corpus.root} has another phone set: the voice does not know {_some(new)}")
    if not universal and voice.questions != corpus.questions:
        _check_spelling(adapted)
    if not new:
        return adapted
    if not isinstance(voice.model, NeuralModel):
        message = f"the voice has not heard {_some(new)}; they get the states that their contexts lead to"
        warnings.warn(message, InputWarning, stacklevel=1)
        return adapted
    # A network can learn new phones, given the corpus's questions about them.
    mention = re.compile(rf"(?<![^\W_])({'|'.join(map(re.escape, new))})(?![^\W_])")
    asked = voice.questions.to_text()
    lines = zip(corpus.questions.to_text().splitlines(keepends=True), corpus.questions.numeric, strict=True)
    more = [line for line, numeric in lines if not numeric and line not in asked]
    more = more if universal else list(filter(mention.search, more))
    return AdaptedCorpus(corpus, QuestionSet.from_text(asked + "".join(more), stored=True), voice.phones)


def _check_spelling(corpus: AdaptedCorpus) -> None:
    questions, statistics = corpus.questions, corpus.statistics
    nothing = questions.no_answer
    silent = (statistics.answer_min == nothing) & (statistics.answer_max == nothing)
    for kind, columns, least in (
        ("numeric", questions.numeric, _LEAST_NUMERIC_ANSWERED),
        ("yes-or-no", ~questions.numeric, _LEAST_BINARY_ANSWERED),
    ):
        names = [questions.names[column] for column in np.flatnonzero(silent & columns)]
        if len(names) > max(1, (1 - least) * columns.sum()):
            raise InputError(
                f"the labels of {corpus.root} are spelt in another way: none answers {len(names)} of the "
                f"voice's {columns.sum()} {kind} questions, such as {_some(names)}"
            )


def _some(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def take_weights(model: AcousticModel, trained: AcousticModel, weights: Mapping[str, Tensor]) -> None:
    """Load the `weights` of `trained` into `model`, which keeps its own feature statistics.

    Layers predict z-scored features. So this alone moves the voice to the new speaker's means and spreads.
    """
    own = model.state_dict()
    weights = {**weights, "feature_mean": own["feature_mean"], "feature_std": own["feature_std"]}
    changes = differences(trained, model, _FROM_THE_CORPUS)
    unfit = [
        k for k in {*own, *weights} if k not in own or k not in weights or own[k].shape != weights[k].shape
    ]
    if unfit or type(model) is not type(trained):
        cause = "; ".join(changes[:3]) or f"{min(unfit)} has another shape"
        raise InputError(f"its weights do not fit the configured model: {cause}")
    for change in changes:
        if "dropout" not in change.split()[0]:
            warnings.warn(f"the voice was trained otherwise: {change}", InputWarning, stacklevel=1)
    model.load_state_dict(weights)


def differences(stored: AcousticModel, configured: AcousticModel, ignore: Iterable[str] = ()) -> list[str]:
    """How two models' configs differ, a phrase for each option, but for the options named in `ignore`."""
    if type(stored) is not type(configured):
        return [f"it is a {type(stored).__name__}, and the config makes a {type(configured).__name__}"]
    skipped = {"num_questions", *ignore}
    old, new = (dict(_options(model.config(), skipped)) for model in (stored, configured))
    changed = [key for key in old | new if old.get(key) != new.get(key)]
    return [
        f"{key} is {old.get(key, 'not set')}, and the config's is {new.get(key, 'not set')}"
        for key in sorted(changed, key=lambda key: not key.endswith("class_path"))
    ]


def _options(config: Mapping[str, Any], skipped: set[str], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if key in skipped or value is None:
            continue
        if isinstance(value, Mapping):
            yield from _options(value, skipped, prefix if key == "init_args" else f"{prefix}{key}.")
        elif key == "class_path":
            yield prefix + key, value.rpartition(".")[2]
        else:
            yield prefix + key, _as_json(value)


def _as_json(value: Any) -> Any:
    return [_as_json(item) for item in value] if isinstance(value, list | tuple) else value
