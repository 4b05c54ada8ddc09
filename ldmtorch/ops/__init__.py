"""Tensors in, tensors out: the batched, length-aware algorithms under the distributions."""

from ldmtorch._backend.dispatch import plain_torch
from ldmtorch._moved import keep_former_names
from ldmtorch._windows import DEFAULT_WINDOWS
from ldmtorch.ops import _exported  # noqa: F401
from ldmtorch.ops._banded.cholesky import (
    banded_cholesky,
    banded_inverse,
    banded_logdet,
    banded_solve,
    banded_solve_triangular,
)
from ldmtorch.ops._banded.conditioning import condition_trajectory
from ldmtorch.ops._banded.trajectory import mlpg, trajectory_log_prob, trajectory_precision
from ldmtorch.ops._banded.windows import apply_windows
from ldmtorch.ops._dtw import Warping, dtw
from ldmtorch.ops._hidden.inference import (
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
from ldmtorch.ops._hidden.markov import MarkovPosterior, StatePath, markov_forward_backward, markov_viterbi
from ldmtorch.ops._kalman.inference import (
    kalman_filter,
    kalman_final_state,
    kalman_log_likelihood,
    kalman_moments,
    kalman_smoother,
)
from ldmtorch.ops._kalman.model import StateSpace
from ldmtorch.ops._kalman.results import Filtered, Moments, Smoothed
from ldmtorch.ops._recursion.autoregressive import autoregressive_log_prob
from ldmtorch.ops._recursion.conditioning import Recursion, condition_recursion
from ldmtorch.ops._recursion.damped import damped_recursion, damped_transition
from ldmtorch.ops._recursion.growth import Limited, limit_growth
from ldmtorch.ops._recursion.linear import linear_recursion, recursion_covariance
from ldmtorch.ops._triton.table import register_twins

__all__ = [
    "DEFAULT_WINDOWS",
    "Alignment",
    "Filtered",
    "Limited",
    "MarkovPosterior",
    "Moments",
    "Recursion",
    "SegmentPosterior",
    "Smoothed",
    "StatePath",
    "StatePosterior",
    "StateSpace",
    "Warping",
    "alignment_band",
    "apply_windows",
    "autoregressive_log_prob",
    "banded_cholesky",
    "banded_inverse",
    "banded_logdet",
    "banded_solve",
    "banded_solve_triangular",
    "condition_recursion",
    "condition_trajectory",
    "damped_recursion",
    "damped_transition",
    "dtw",
    "forward_backward",
    "kalman_filter",
    "kalman_final_state",
    "kalman_log_likelihood",
    "kalman_moments",
    "kalman_smoother",
    "limit_growth",
    "linear_recursion",
    "markov_forward_backward",
    "markov_viterbi",
    "median_alignment",
    "mlpg",
    "plain_torch",
    "recursion_covariance",
    "semi_markov_forward_backward",
    "semi_markov_viterbi",
    "trajectory_log_prob",
    "trajectory_precision",
    "viterbi",
]

keep_former_names(__name__)
register_twins()
