import math

import pytest
import torch

from ldmtorch.distributions import Autoregressive
from tests.ops import oracle
from tests.ops.oracle import LENGTHS, B, T, assert_agrees, both_paths, normal, positive


def parameters(full, features, order):
    shape = (B, T, features)
    if full:
        return {
            "a": normal(*shape, features, order, scale=0.3),
            "c": normal(*shape),
            "q": normal(*shape, features),
        }
    return {"a": normal(*shape, order, scale=0.4), "c": normal(*shape), "q": positive(*shape)}


def covariance_from(root):
    """Positive definite, with NaN where the root has it and no NaN gradient."""
    clean = root.nan_to_num()
    return (clean @ clean.mT + torch.eye(root.shape[-1])).masked_fill(root.isnan(), math.nan)


def build(a, c, q):
    if a.ndim == 5:
        return Autoregressive.full(a, c, covariance_from(q), LENGTHS)
    return Autoregressive(a, c, q, LENGTHS)


def dense_moments(a, c, q):
    mean, covariance = oracle.state_prior(a, c, covariance_from(q) if a.ndim == 4 else q)
    return mean[-c.numel() :], covariance[-c.numel() :, -c.numel() :]


@both_paths
@pytest.mark.parametrize(
    ("full", "features", "order"),
    [
        (False, 11, 3),
        (False, 1, 1),
        (False, 2, 0),
        (False, 2, 9),
        (True, 3, 2),
        (True, 5, 3),
        (True, 1, 1),
        (True, 2, 0),
    ],
)
def test_matches_a_dense_gaussian(path, full, features, order):
    def batched(y, **rest):
        dist = build(**rest)
        with path():
            densities = {
                "log_prob": dist.log_prob(y),
                "frames": dist.frame_log_prob(y),
                "entropy": dist.entropy(),
            }
            return densities | {"mean": dist.mean, "variance": dist.variance}

    def dense(b, y, **rest):
        mean, covariance = dense_moments(**rest)
        ends = range(0, y.numel() + 1, features)
        prefixes = torch.stack(
            [oracle.log_density(y.flatten()[:n], mean[:n], covariance[:n, :n]) for n in ends]
        )
        return {
            "log_prob": prefixes[-1],
            "frames": prefixes.diff(),
            "entropy": 0.5 * torch.logdet(2 * math.pi * math.e * covariance),
            "mean": mean.reshape(y.shape),
            "variance": covariance.diagonal().reshape(y.shape),
        }

    assert_agrees(batched, dense, parameters(full, features, order) | {"y": normal(B, T, features)})


@pytest.mark.parametrize("full", [False, True])
def test_samples_have_the_dense_covariance(full):
    given = parameters(full, 3, 2)
    padded = {name: oracle.with_nan_padding(value).requires_grad_() for name, value in given.items()}
    dist = build(**padded)
    samples = dist.rsample((4000,))
    mean, covariance = dense_moments(**{name: value[0] for name, value in given.items()})
    white = torch.linalg.solve(torch.linalg.cholesky(covariance), (samples[:, 0].flatten(1) - mean).T)
    assert white.mean(1).abs().max() < 0.08
    assert (white.cov() - torch.eye(len(mean))).abs().max() < 0.1
    assert all(
        grad.isfinite().all() for grad in torch.autograd.grad(samples.square().sum(), [*padded.values()])
    )
    torch.testing.assert_close(dist.log_prob(samples[:3])[2], dist.log_prob(samples[2]))


def test_bad_variances_are_named_unless_validation_is_off():
    a, c = torch.zeros(1, 2, 2, 1), torch.zeros(1, 2, 2)
    with pytest.raises(ValueError, match=r"variance must be positive, got -1 at index \[0, 0, 0\]"):
        Autoregressive(a, c, c - 1, validate_args=True)
    assert Autoregressive(a, c, c - 1, validate_args=False).mean.eq(0).all()
    for matrix in ([[1.0, 2.0], [2.0, 1.0]], [[1.0, 0.5], [0.0, 1.0]]):
        covariance = torch.tensor(matrix).expand(1, 2, 2, 2)
        with pytest.raises(ValueError, match="covariance must be symmetric and positive definite"):
            Autoregressive.full(torch.zeros(1, 2, 2, 2, 1), c, covariance, validate_args=True)
