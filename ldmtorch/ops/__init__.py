"""Tensors in, tensors out: the batched, length-aware algorithms under the distributions."""

from ldmtorch.ops._banded import (
    banded_cholesky,
    banded_inverse,
    banded_logdet,
    banded_solve,
    banded_solve_triangular,
)
from ldmtorch.ops._damped import damped_recursion
from ldmtorch.ops._dispatch import plain_torch
from ldmtorch.ops._dtw import Warping, dtw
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
from ldmtorch.ops._kalman import (
    Filtered,
    Smoothed,
    StateSpace,
    kalman_filter,
    kalman_log_likelihood,
    kalman_smoother,
)
from ldmtorch.ops._recursion import linear_recursion, recursion_covariance
from ldmtorch.ops._trajectory import mlpg
from ldmtorch.ops._windows import DEFAULT_WINDOWS, apply_windows

__all__ = [
    "DEFAULT_WINDOWS",
    "Alignment",
    "Filtered",
    "SegmentPosterior",
    "Smoothed",
    "StatePosterior",
    "StateSpace",
    "Warping",
    "alignment_band",
    "apply_windows",
    "banded_cholesky",
    "banded_inverse",
    "banded_logdet",
    "banded_solve",
    "banded_solve_triangular",
    "damped_recursion",
    "dtw",
    "forward_backward",
    "kalman_filter",
    "kalman_log_likelihood",
    "kalman_smoother",
    "linear_recursion",
    "median_alignment",
    "mlpg",
    "plain_torch",
    "recursion_covariance",
    "semi_markov_forward_backward",
    "semi_markov_viterbi",
    "viterbi",
]
