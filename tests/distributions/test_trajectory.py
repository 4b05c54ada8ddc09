import math

import numpy as np
import pytest
import torch

from ldmtorch import ops
from ldmtorch.distributions import Trajectory
from tests.ops import oracle
from tests.ops.oracle import LENGTHS, B, T, assert_agrees, both_paths, normal, positive

WINDOWS = [ops.DEFAULT_WINDOWS, [[1]], [[-1, 1, 0], [0, 2, 0]], [[1], [-0.2, -0.1, 0, 0.1, 0.2], [1, -2, 1]]]


def dense_moments(means, variances, windows):
    """The mean `[D, T]` and covariance `[D, T, T]`."""
    matrices = oracle.window_matrices(windows, len(means))
    covariance = torch.einsum("wti,twd,wtj->dij", matrices, 1 / variances, matrices).inverse()
    return torch.einsum("dij,wtj,twd->di", covariance, matrices, means / variances), covariance


@both_paths
@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(("windows", "features"), list(zip(WINDOWS, [11, 2, 1, 8], strict=True)))
def test_matches_a_dense_gaussian(path, windows, features, shared):
    def batched(y, means, variances):
        dist = Trajectory(means, variances.expand(means.shape), windows, LENGTHS)
        with path():
            return {
                "log_prob": dist.log_prob(y),
                "mean": dist.mean,
                "variance": dist.variance,
                "entropy": dist.entropy(),
            }

    def dense(b, y, means, variances):
        mean, covariance = dense_moments(means, variances.expand(means.shape), windows)
        return {
            "log_prob": oracle.log_density(y.T.flatten(), mean.flatten(), torch.block_diag(*covariance)),
            "mean": mean.T,
            "variance": covariance.diagonal(dim1=1, dim2=2).T,
            "entropy": 0.5 * torch.logdet(2 * math.pi * math.e * covariance).sum(),
        }

    shape = (B, T, len(windows), features)
    framed = {"y": normal(B, T, features), "means": normal(*shape)}
    if shared:
        assert_agrees(batched, dense, framed, shared={"variances": positive(*shape[2:])})
    else:
        assert_agrees(batched, dense, framed | {"variances": positive(*shape)})


@both_paths
def test_mlpg_agrees_with_nnmnkwii(path):
    from nnmnkwii import paramgen

    means, variances = normal(1, 90, 3, 5), positive(1, 90, 3, 5)
    windows = [(len(window) // 2, len(window) // 2, np.array(window)) for window in ops.DEFAULT_WINDOWS]
    expected = paramgen.mlpg(means[0].flatten(1).numpy(), variances[0].flatten(1).numpy(), windows)
    with path():
        np.testing.assert_allclose(Trajectory(means, variances).mean[0], expected, atol=1e-9)


@both_paths
def test_a_constant_is_generated_to_the_very_ends(path):
    means = torch.tensor([3.0, 0.0, 0.0]).reshape(3, 1).expand(1, 50, 3, 1)
    variances = torch.tensor([100.0, 1e-3, 1e-4]).reshape(3, 1).expand(1, 50, 3, 1)
    with path():
        torch.testing.assert_close(Trajectory(means, variances).mean, torch.full((1, 50, 1), 3.0))


@both_paths
def test_an_infinite_variance_gives_no_weight(path):
    means, variances, y = normal(1, 6, 3, 2), positive(1, 6, 3, 2), normal(1, 6, 2)
    variances[:, :, 1:] = math.inf
    with path():
        found = Trajectory(means, variances.requires_grad_()).log_prob(y)
    expected = torch.distributions.Normal(means[:, :, 0], variances[:, :, 0].sqrt()).log_prob(y).sum((1, 2))
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(
        torch.autograd.grad(found, variances), torch.autograd.grad(expected, variances)
    )


def test_samples_have_the_dense_covariance():
    means, variances = normal(B, T, 3, 2), positive(B, T, 3, 2)
    padded = [oracle.with_nan_padding(value).requires_grad_() for value in (means, variances)]
    dist = Trajectory(*padded, lengths=LENGTHS)
    samples = dist.rsample((4000,))
    mean, covariance = dense_moments(means[2, :4], variances[2, :4], ops.DEFAULT_WINDOWS)
    white = torch.linalg.solve(
        torch.linalg.cholesky(covariance), (samples[:, 2, :4].mT - mean).movedim(0, -1)
    )
    assert white.mean(2).abs().max() < 0.08
    assert (white.flatten(0, 1).cov() - torch.eye(8)).abs().max() < 0.1
    assert all(grad.isfinite().all() for grad in torch.autograd.grad(samples.square().sum(), padded))
    torch.testing.assert_close(dist.log_prob(samples[:3])[2], dist.log_prob(samples[2]))


def test_float32_keeps_its_accuracy_over_100000_frames():
    means, variances = (
        torch.randn(1, 100_000, 3, 1),
        torch.tensor([[10.0], [1e-3], [1e-5]]).expand(1, 100_000, 3, 1),
    )
    single, double = Trajectory(means, variances), Trajectory(means.double(), variances.double())
    y = single.sample()
    torch.testing.assert_close(single.mean, double.mean.float())
    torch.testing.assert_close(single.log_prob(y), double.log_prob(y.double()).float())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"means": torch.ones(1, 4, 2, 2)}, r"means must have shape \[B, T, W=3, D\], got \[1, 4, 2, 2\]"),
        ({"variances": torch.ones(3, 2)}, "variances must have shape"),
        ({"variances": torch.zeros(1, 4, 3, 2)}, "variances must be positive"),
        ({"windows": [[1], [-1, 1], [1, -2, 1]]}, "windows must have odd lengths"),
        ({"windows": [[1], [0], [1, -2, 1]]}, "windows must be finite and not all zero"),
        ({"windows": [[1, -2, 1]] * 3}, "windows must include a static window"),
        ({"windows": [1, 2, 3]}, "windows must be a sequence of sequences"),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"means": torch.ones(1, 4, 3, 2), "variances": torch.ones(1, 4, 3, 2)} | change
    with pytest.raises(ValueError, match=message):
        Trajectory(**arguments, validate_args=True)


@pytest.mark.filterwarnings("error")
def test_variances_that_drown_the_static_window_are_reported():
    def build(static, scale=1.0):
        variances = torch.tensor([[static], [static], [1.0]], dtype=torch.float64).repeat(1, 500, 1, 2)
        return Trajectory(
            torch.zeros_like(variances), variances * torch.tensor([scale, 1]), validate_args=True
        )

    assert build(1e8, scale=1e-18).mean.eq(0).all()
    with pytest.warns(RuntimeWarning, match="off by about"):
        build(1e13)
    for static in (1e20, torch.inf):
        with pytest.raises(ValueError, match="variances must fix the level"):
            build(static)
