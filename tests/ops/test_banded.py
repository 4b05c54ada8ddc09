import math

import pytest
import torch

from ldmtorch import ops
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
