"""The Kalman filter and smoother as the textbook has them, for one sequence. Read this first.

    x[t] = A[t] x[t-1] + c[t] + N(0, Q[t]),    y[t] = C[t] x[t] + N(0, R[t])

Every other filter here computes what these do, and the tests hold them to it. They differ in batching, speed,
and in staying accurate when `P - K C P` cancels. A model of second order is this one with (x[t], x[t-1]) as
its state.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal


class Frame(NamedTuple):
    """One frame's matrices. Features that are missing are left out of the last three."""

    transition: Tensor  # A
    bias: Tensor  # c
    state_covariance: Tensor  # Q
    loading: Tensor  # C
    noise_covariance: Tensor  # R
    y: Tensor


class Belief(NamedTuple):
    mean: Tensor
    covariance: Tensor


class Step(NamedTuple):
    predicted: Belief  # given the frames before
    filtered: Belief  # given this frame too
    log_likelihood: Tensor  # of this frame, given those before


def kalman_filter(frames: Sequence[Frame], belief: Belief) -> list[Step]:
    """`belief` is about the state before the first frame."""
    steps = []
    for a, c, q, loading, r, y in frames:
        mean, covariance = predicted = Belief(a @ belief.mean + c, a @ belief.covariance @ a.T + q)
        expected, spread = loading @ mean, loading @ covariance @ loading.T + r
        gain = torch.linalg.solve(spread, loading @ covariance).T
        belief = Belief(mean + gain @ (y - expected), covariance - gain @ spread @ gain.T)
        density = MultivariateNormal(expected, spread, validate_args=False).log_prob(y) if len(y) else y.sum()
        steps.append(Step(predicted, belief, density))
    return steps


def kalman_smoother(frames: Sequence[Frame], steps: Sequence[Step]) -> list[Belief]:
    """The state at each frame given all of them, by Rauch, Tung and Striebel's recursion."""
    beliefs = [step.filtered for step in steps]
    for t in range(len(steps) - 2, -1, -1):
        (mean, covariance), predicted, later = steps[t].filtered, steps[t + 1].predicted, beliefs[t + 1]
        gain = torch.linalg.solve(predicted.covariance, frames[t + 1].transition @ covariance).T
        beliefs[t] = Belief(
            mean + gain @ (later.mean - predicted.mean),
            covariance + gain @ (later.covariance - predicted.covariance) @ gain.T,
        )
    return beliefs
