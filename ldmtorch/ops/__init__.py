"""Tensors in, tensors out: the batched, length-aware algorithms under the distributions."""

from ldmtorch.ops._hidden_states import (
    Alignment,
    SegmentPosterior,
    StatePosterior,
    alignment_band,
    forward_backward,
    median_alignment,
    semi_markov_forward_backward,
    semi_markov_viterbi,
    viterbi,
)

__all__ = [
    "Alignment",
    "SegmentPosterior",
    "StatePosterior",
    "alignment_band",
    "forward_backward",
    "median_alignment",
    "semi_markov_forward_backward",
    "semi_markov_viterbi",
    "viterbi",
]
