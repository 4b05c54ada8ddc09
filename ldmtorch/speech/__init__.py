"""Audio, vocoder features, labels, questions, the prepared corpus and metrics. NumPy in, NumPy out."""

from ldmtorch.speech._audio import find_audio, read_audio, write_audio
from ldmtorch.speech._build import build_corpus
from ldmtorch.speech._cepstrum import postfilter, spectral_envelope
from ldmtorch.speech._corpus import Corpus, CorpusStatistics, Utterance
from ldmtorch.speech._evaluate import evaluate
from ldmtorch.speech._feature_files import read_htk, read_merlin_features, write_htk, write_merlin_features
from ldmtorch.speech._features import Features, VocoderSettings
from ldmtorch.speech._festival import Festival, text_to_labels
from ldmtorch.speech._label_files import collect_labels, read_labels, write_labels
from ldmtorch.speech._labels import Labels, frame_features, split_evenly
from ldmtorch.speech._metrics import UtteranceScores, mel_cepstral_distortion, pool_scores, score
from ldmtorch.speech._questions import QuestionSet
from ldmtorch.speech._stream import vocode_stream
from ldmtorch.speech._textgrid import write_textgrid
from ldmtorch.speech._transcripts import read_transcripts
from ldmtorch.speech._vocoder import analyze, vocode
from ldmtorch.speech._words import word_errors

__all__ = [
    "Corpus",
    "CorpusStatistics",
    "Features",
    "Festival",
    "Labels",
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
    "word_errors",
    "write_audio",
    "write_htk",
    "write_labels",
    "write_merlin_features",
    "write_textgrid",
]
