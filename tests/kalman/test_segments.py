"""The filters for restarting segments, against the general filter, which `test_conditioning` checks."""

import pytest
import torch

from ldmtorch.distributions import LinearDynamical
from ldmtorch.ops._kalman.segments.batch import best_boundaries, segment_model, segment_sums
from tests.ops.oracle import normal, positive

FRAMES = 25


@pytest.mark.parametrize(("size", "features"), [(2, None), (3, 2), (2, 2), (2, 5)])
@pytest.mark.parametrize(
    ("noise", "state", "start"),
    [(1, 1, 1), (1e6, 1, 1), (1e-6, 1, 1), (1e-12, 1, 1e6), (1, 0, 1e6), (1e-12, 0, 1), (0, 1, 1), (1, 1, 0)],
)
def test_segments_are_scored_exactly_and_summed_exactly_or_declined(size, features, noise, state, start):
    width = features or size
    taps, bias, mean = normal(1, size, 2, scale=0.5), normal(1, size), normal(1, size)
    q, first, r = state * positive(1, size), start * positive(1, size), noise * positive(1, width)
    r[:, size:] += noise == 0  # More exact features than channels would have no density.
    loading = None if features is None else normal(1, features, size)

    coefficients, drive, variance = (part.repeat_interleave(FRAMES, 0) for part in (taps, bias, q))
    coefficients[0], drive[0], variance[0] = 0, mean, first
    coefficients[1] = torch.stack([taps[0].sum(-1), 0 * bias[0]], -1)
    dist = LinearDynamical(
        coefficients[None], drive[None], variance[None], r[0], None if loading is None else loading[0]
    )
    y = dist.sample()
    wanted = dist.smooth(y)

    vectors = {"bias": bias, "velocity": 0 * bias, "initial_mean": mean, "initial_variance": first}
    model = segment_model(taps, loading, None, noise_variance=r, state_variance=q, **vectors)
    zero, length = torch.tensor([0]), torch.tensor([FRAMES])
    score = best_boundaries(model, y[0], zero[None], zero, length, torch.zeros(1, 1, 3).double(), length)[0]
    torch.testing.assert_close(score, wanted.log_likelihood, rtol=1e-7, atol=1e-6)

    sums = segment_sums(model, y[0], zero, zero, length, 1)
    assert sums.accurate or noise < 1 or 0 in (state, start)
    if sums.accurate:
        squares = wanted.mean[0] ** 2 + wanted.variance[0]
        lagged = wanted.lagged_mean[0, 1:, :, :2].prod(-1) + wanted.lagged_covariance[0, 1:, :, 0, 1]
        if features is None:
            found = sums.initial[0, 0, 0], sums.dynamics[0, 0, 0], sums.dynamics[0, 1, 0]
        else:
            blocks = sums.initial[0], sums.dynamics[0], sums.dynamics[0, size:]
            found = tuple(block.diagonal()[:size] for block in blocks)
        torch.testing.assert_close(found, (squares[0], squares[1:].sum(0), lagged.sum(0)), rtol=1e-7, atol=0)
        torch.testing.assert_close(sums.log_likelihood, wanted.log_likelihood[0], rtol=1e-7, atol=1e-6)
