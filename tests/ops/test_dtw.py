from contextlib import nullcontext
from functools import cache

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from ldmtorch import ops

both_paths = pytest.mark.parametrize("path", [nullcontext, ops.plain_torch])


def least_cost(x, y):
    distances = (x[:, None] - y).norm(dim=2).tolist()

    @cache
    def to(i, j):
        if min(i, j) < 0:
            return 0 if i == j else float("inf")
        return distances[i][j] + min(to(i - 1, j), to(i, j - 1), to(i - 1, j - 1))

    return to(len(x) - 1, len(y) - 1)


def check_path(warping, index, rows, columns):
    path = warping.path[index, : warping.lengths[index]]
    assert [path[0].tolist(), path[-1].tolist()] == [[0, 0], [rows - 1, columns - 1]]
    assert set(map(tuple, path.diff(dim=0).tolist())) <= {(0, 1), (1, 0), (1, 1)}


@both_paths
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_cost_is_the_least_whatever_the_padding(path, dtype):
    x, y = torch.randn(4, 9, 3, dtype=dtype), torch.randn(4, 7, 3, dtype=dtype)
    rows, columns = [9, 1, 4, 1], [7, 5, 1, 1]
    for index in range(4):
        x[index, rows[index] :], y[index, columns[index] :] = torch.nan, torch.nan
    with path():
        warping = ops.dtw(x.requires_grad_(), y, torch.tensor(rows), torch.tensor(columns))
    assert warping.cost.dtype == dtype
    assert torch.autograd.grad(warping.cost.sum(), x)[0].isfinite().all()
    for index, (t, u) in enumerate(zip(rows, columns, strict=True)):
        check_path(warping, index, t, u)
        assert warping.cost[index].item() == pytest.approx(least_cost(x[index, :t], y[index, :u]), rel=1e-5)


@both_paths
@settings(max_examples=50, deadline=None, derandomize=True, database=None)
@given(*[st.lists(st.integers(0, 2), min_size=1, max_size=40)] * 2, st.sampled_from([None, 1, 2]))
def test_ties_and_narrow_bands_still_give_a_path(path, first, second, radius):
    x, y = (torch.tensor(values, dtype=torch.float64)[None, :, None] for values in (first, second))
    with path():
        warping = ops.dtw(x, y, radius=radius)
    check_path(warping, 0, len(first), len(second))
    excess = warping.cost.item() - least_cost(x[0], y[0])
    assert excess == 0 if radius is None else excess >= 0


@both_paths
def test_a_band_finds_the_best_path_of_smooth_sequences(path):
    x = torch.randn(1, 501, 4, dtype=torch.float64).cumsum(1)
    y = x[:, (torch.linspace(0, 1, 777) ** 2 * 500).long()] + 0.1 * torch.randn(1, 777, 4)
    expected = ops.dtw(x, y).cost
    with path():
        torch.testing.assert_close(ops.dtw(x, y, radius=10).cost, expected)


def test_gradients():
    x, y = (torch.randn(2, frames, 2, dtype=torch.float64, requires_grad=True) for frames in (4, 6))
    assert torch.autograd.gradcheck(lambda x, y: ops.dtw(x, y).cost, (x, y))


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (torch.zeros(1, 3, 5), {}, "y must have shape"),
        (torch.zeros(1, 0, 2), {}, "at least one frame"),
        (torch.full((1, 3, 2), torch.nan), {}, "finite"),
        (torch.zeros(1, 3, 2), {"radius": 0}, "radius"),
    ],
)
def test_wrong_arguments_are_named(y, options, message):
    with pytest.raises(ValueError, match=message):
        ops.dtw(torch.zeros(1, 3, 2), y, **options)
