"""Covariances that are off by the rounding of their dtype are accepted, and wrong ones are not."""

import pytest
import torch
from torch.testing import assert_close

from ldmtorch.distributions import Autoregressive, LinearDynamical


def matern(steps, scale, by_matrices, prior=True):
    """A Matern 3/2 process, whose stationary covariance is `scale` times the identity."""
    move = torch.matrix_exp(steps[:, None, None] * steps.new_tensor([[0, 1], [-1, -2]]))[None]
    start, loading = scale * torch.eye(2, dtype=steps.dtype), steps.new_tensor([[1, 0]])
    kicks, noise = start - move @ start @ move.mT, steps.new_tensor([scale / 100])
    given = {"initial_covariance": start} if prior else {}
    if by_matrices:
        return LinearDynamical.from_matrices(move, loading, kicks, noise[None], **given)
    bias = steps.new_zeros(1, len(steps), 2)
    return LinearDynamical(
        move[..., None], bias, None, noise, loading, transition="full", state_covariance=kicks, **given
    )


@pytest.mark.parametrize("by_matrices", [False, True])
@pytest.mark.parametrize(
    ("longest", "scale", "prior"), [(0.1, 1.0, True), (0.1, 3e4, False), (2e-3, 7e-6, True), (1.0, 5.0, True)]
)
def test_a_difference_of_covariances_in_float32(longest, scale, prior, by_matrices):
    steps = longest * torch.rand(150, generator=torch.Generator().manual_seed(1))
    y = scale**0.5 * steps.cumsum(0).sin()[None, :, None]
    results = []
    for dtype in (torch.float32, torch.float64):
        size = torch.ones((), dtype=dtype, requires_grad=True)
        dist = matern(size * steps.to(dtype), scale, by_matrices, prior)
        value = dist.log_prob(y.to(dtype))
        results.append((value.double(), torch.autograd.grad(value, size)[0].double()))
        assert value.dtype == dtype and dist.sample((20,)).abs().max() < 6 * max(scale**0.5, not prior)
    assert_close(*results, rtol=1e-3, atol=0.02)


@pytest.mark.parametrize(
    "matrix",
    [
        [[1e8, 0], [0, -1]],
        [[1e6, 1.5], [1.5, 1e-6]],
        [[1, 0], [0, -0.01]],
        [[1, 1.01], [1.01, 1]],
        [[1, 0.1], [0, 1]],
    ],
)
def test_a_wrong_matrix_is_excused_neither_by_its_units_nor_by_a_vague_prior(matrix):
    unit = torch.eye(2)
    prior = unit * (1e6 if matrix[0][0] == 1 else 1e-6)
    with pytest.raises(ValueError, match=r"state_covariance must be .* float64"):
        LinearDynamical.from_matrices(
            unit, unit, torch.tensor(matrix), unit, num_frames=3, initial_covariance=prior
        )


def test_an_autoregression_takes_a_covariance_that_bfloat16_left_lopsided():
    covariance = torch.tensor([[1, 0.5], [0.504, 1]], dtype=torch.bfloat16).expand(1, 2, 2, 2)
    zeros = torch.zeros(1, 2, 2)
    found = Autoregressive.full(torch.zeros(1, 2, 2, 2, 1), zeros, covariance).log_prob(zeros)
    expected = torch.distributions.MultivariateNormal(zeros, torch.tensor([[1, 0.502], [0.502, 1]]))
    assert_close(found, expected.log_prob(zeros).sum(1), rtol=1e-4, atol=0)
