import math

import pytest
import torch

from ldmtorch import ops
from ldmtorch.ops._banded import trajectory
from tests.ops import oracle
from tests.ops.oracle import LENGTHS, B, T, assert_agrees, both_paths, normal


def random_band(features, width):
    """Diagonally dominant, with NaN in the unused corner."""
    band = normal(B, T, features, width + 1).tanh()
    band[..., 0] += 2 * width + 1.5
    for k in range(1, width + 1):
        band[:, :k, :, k] = math.nan
    return band


@both_paths
@pytest.mark.parametrize(("features", "width"), [(2, 0), (1, 1), (11, 2), (8, 3), (2, 8)])
def test_matches_dense_algebra(path, features, width):
    def batched(band, rhs):
        with path():
            factor = ops.banded_cholesky(band, LENGTHS)
            junk = factor.masked_fill(band.isnan(), math.nan)
            return {
                "factor": factor,
                "solve": ops.banded_solve(junk, rhs, LENGTHS),
                "lower": ops.banded_solve_triangular(junk, rhs, LENGTHS),
                "upper": ops.banded_solve_triangular(junk, rhs, LENGTHS, transpose=True),
                "logdet": ops.banded_logdet(junk, LENGTHS),
                "inverse": ops.banded_inverse(junk, LENGTHS),
            }

    def dense(b, band, rhs):
        lower = oracle.lower_triangle(band)
        matrix = lower + lower.tril(-1).mT
        factor = torch.linalg.cholesky(matrix)
        solved = {"solve": matrix, "lower": factor, "upper": factor.mT}
        return {
            name: torch.linalg.solve(left, rhs.T[..., None])[..., 0].T for name, left in solved.items()
        } | {
            "factor": oracle.band_of(factor, width + 1),
            "logdet": matrix.logdet(),
            "inverse": oracle.band_of(matrix.inverse(), width + 1),
        }

    assert_agrees(batched, dense, {"band": random_band(features, width), "rhs": normal(B, T, features)})


@both_paths
def test_an_indefinite_matrix_is_located(path):
    band = random_band(3, 2)
    band[2, 0, 1, 0] = -1
    with path(), pytest.raises(ValueError, match=r"band must be positive definite, .* \[b=2, t=0, d=1\]"):
        ops.banded_cholesky(band)


WINDOWS = [
    ops.DEFAULT_WINDOWS,
    [[1], [0.3, -1, 0.5]],
    [[1], [-1, 1, 0], [0.2, 0.1, 0.7]],
    [[1, -2, 1], [1], [0, -1, 1]],
]


@pytest.mark.parametrize("vectors_in_a_task", [1, 2, 5])
@pytest.mark.parametrize("windows", WINDOWS)
def test_mlpg_is_the_same_however_features_are_shared_out(monkeypatch, windows, vectors_in_a_task):
    monkeypatch.setattr(trajectory, "_CACHED_VECTORS", vectors_in_a_task * T)
    means, variances = normal(B, T, len(windows), 35), normal(B, T, len(windows), 35).exp()
    with ops.plain_torch():
        expected = ops.mlpg(means, variances, windows, LENGTHS)
    torch.testing.assert_close(ops.mlpg(means, variances, windows, LENGTHS), expected)


@pytest.mark.parametrize("windows", [*WINDOWS[:2], [[1]], [[1], [1, 2, 0, -1, 3]]])
def test_a_conditioned_trajectory_regresses_each_frame_on_the_past_and_the_known_future(windows):
    frames, features, feature = 7, 9, 8
    means, variances = (
        normal(1, frames, len(windows), features),
        normal(1, frames, len(windows), features).exp(),
    )
    y, mask = normal(1, frames, features), torch.rand(1, frames, features) < 0.4
    found = ops.condition_trajectory(means, variances, y.masked_fill(~mask, math.nan), mask, windows)
    a, c, q = (part[0, :, feature] for part in found)

    design = torch.cat(list(oracle.window_matrices(windows, frames)))
    weighted = design.T / variances[0, :, :, feature].T.flatten()
    covariance = (weighted @ design).inverse()
    mean = covariance @ weighted @ means[0, :, :, feature].T.flatten()
    path, known = y[0, :, feature], mask[0, :, feature]
    for t in range(frames):
        given = known | (torch.arange(frames) < t)
        slopes = torch.linalg.solve(covariance[given][:, given], covariance[given, t])
        predicted = c[t] + sum(a[t, k] * path[t - 1 - k] for k in range(min(t, a.shape[1])))
        torch.testing.assert_close(predicted, mean[t] + slopes @ (path - mean)[given])
        torch.testing.assert_close(q[t], covariance[t, t] - slopes @ covariance[given, t])
