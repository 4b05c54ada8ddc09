"""Audio, vocoder features, labels, questions, the prepared corpus and metrics. NumPy in, NumPy out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ldmtorch._moved import keep_former_names
from ldmtorch.speech import _corpus  # noqa: F401 (a folder, whose name `keep_former_names` must find taken)
from ldmtorch.speech._labels.durations import whole_frames
from ldmtorch.speech._labels.files import collect_labels, read_labels, write_labels
from ldmtorch.speech._labels.labels import SILENCES, Labels, frame_features, split_evenly
from ldmtorch.speech._labels.textgrid import write_textgrid
from ldmtorch.speech._questions.questions import QuestionSet
from ldmtorch.speech._signal.audio import find_audio, read_audio, resample, write_audio
from ldmtorch.speech._signal.cepstrum import postfilter, spectral_envelope
from ldmtorch.speech._signal.enhancement import Enhancement
from ldmtorch.speech._signal.features import Features, Stream, VocoderSettings
from ldmtorch.speech._signal.stream import vocode_stream
from ldmtorch.speech._signal.vocoder import analyze, vocode
from ldmtorch.speech._text.festival import Festival, text_to_labels
from ldmtorch.speech._text.front_end import FrontEnd
from ldmtorch.speech._text.ipa.language import Language
from ldmtorch.speech._transcripts.prompts import read_prompts
from ldmtorch.speech._transcripts.transcripts import read_transcripts

if TYPE_CHECKING:
    from ldmtorch.speech._corpus.build import build_corpus
    from ldmtorch.speech._corpus.corpus import Corpus, CorpusStatistics, Utterance
    from ldmtorch.speech._corpus.feature_files import (
        read_htk,
        read_merlin_features,
        write_htk,
        write_merlin_features,
    )
    from ldmtorch.speech._metrics.distances import (
        UtteranceScores,
        mel_cepstral_distortion,
        pool_scores,
        score,
    )
    from ldmtorch.speech._metrics.evaluate import evaluate
    from ldmtorch.speech._metrics.noise import InNoise
    from ldmtorch.speech._metrics.smoothing import OverSmoothing, over_smoothing
    from ldmtorch.speech._metrics.words import word_errors

__all__ = [
    "SILENCES",
    "Corpus",
    "CorpusStatistics",
    "Enhancement",
    "Features",
    "Festival",
    "FrontEnd",
    "InNoise",
    "Labels",
    "Language",
    "OverSmoothing",
    "QuestionSet",
    "Stream",
    "Utterance",
    "UtteranceScores",
    "VocoderSettings",
    "analyze",
    "build_corpus",
    "collect_labels",
    "evaluate",
    "find_audio",
    "frame_features",
    "mel_cepstral_distortion",
    "over_smoothing",
    "pool_scores",
    "postfilter",
    "read_audio",
    "read_htk",
    "read_labels",
    "read_merlin_features",
    "read_prompts",
    "read_transcripts",
    "resample",
    "score",
    "spectral_envelope",
    "split_evenly",
    "text_to_labels",
    "vocode",
    "vocode_stream",
    "whole_frames",
    "word_errors",
    "write_audio",
    "write_htk",
    "write_labels",
    "write_merlin_features",
    "write_textgrid",
]

# What speaking does not need is imported on first use, so that an exported voice starts quickly.
_ON_FIRST_USE = {
    "_corpus.build": ("build_corpus",),
    "_corpus.corpus": (
        "Corpus",
        "CorpusStatistics",
        "Utterance",
    ),
    "_corpus.feature_files": (
        "read_htk",
        "read_merlin_features",
        "write_htk",
        "write_merlin_features",
    ),
    "_metrics.distances": (
        "UtteranceScores",
        "mel_cepstral_distortion",
        "pool_scores",
        "score",
    ),
    "_metrics.evaluate": ("evaluate",),
    "_metrics.noise": ("InNoise",),
    "_metrics.smoothing": ("OverSmoothing", "over_smoothing"),
    "_metrics.words": ("word_errors",),
}


def __getattr__(name: str) -> Any:
    for module, names in _ON_FIRST_USE.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


keep_former_names(__name__)
