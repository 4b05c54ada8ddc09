"""Audio, vocoder features, labels, questions, the prepared corpus and metrics. NumPy in, NumPy out."""

from ldmtorch._moved import keep_former_names
from ldmtorch.speech._corpus.build import build_corpus
from ldmtorch.speech._corpus.corpus import Corpus, CorpusStatistics, Utterance
from ldmtorch.speech._corpus.feature_files import (
    read_htk,
    read_merlin_features,
    write_htk,
    write_merlin_features,
)
from ldmtorch.speech._labels.durations import whole_frames
from ldmtorch.speech._labels.festival import Festival, text_to_labels
from ldmtorch.speech._labels.files import collect_labels, read_labels, write_labels
from ldmtorch.speech._labels.labels import Labels, frame_features, split_evenly
from ldmtorch.speech._labels.textgrid import write_textgrid
from ldmtorch.speech._labels.transcripts import read_transcripts
from ldmtorch.speech._metrics.distances import UtteranceScores, mel_cepstral_distortion, pool_scores, score
from ldmtorch.speech._metrics.evaluate import evaluate
from ldmtorch.speech._metrics.smoothing import OverSmoothing, over_smoothing
from ldmtorch.speech._metrics.words import word_errors
from ldmtorch.speech._questions.questions import QuestionSet
from ldmtorch.speech._signal.audio import find_audio, read_audio, write_audio
from ldmtorch.speech._signal.cepstrum import postfilter, spectral_envelope
from ldmtorch.speech._signal.enhancement import Enhancement
from ldmtorch.speech._signal.features import Features, VocoderSettings
from ldmtorch.speech._signal.stream import vocode_stream
from ldmtorch.speech._signal.vocoder import analyze, vocode

__all__ = [
    "Corpus",
    "CorpusStatistics",
    "Enhancement",
    "Features",
    "Festival",
    "Labels",
    "OverSmoothing",
    "QuestionSet",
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
    "read_transcripts",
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

keep_former_names(__name__)
