import decimal

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from ldmtorch import ops
from tests.ops import oracle
from tests.ops.oracle import LENGTHS, B, T, assert_agrees, both_paths, normal, positive


@both_paths
@pytest.mark.parametrize(
    ("full", "features", "order"), [(False, 1, 1), (False, 19, 2), (False, 8, 4), (True, 3, 1), (True, 5, 3)]
)
def test_values_and_covariances_match_dense_algebra(path, full, features, order):
    def batched(a, x, q, initial, spread):
        noise = q + q.mT if full else q
        with path():
            return {
                "y": ops.linear_recursion(a, x, LENGTHS, initial=initial, full=full),
                "covariance": ops.recursion_covariance(a, noise, LENGTHS, initial_variance=spread, full=full),
            }

    def dense(b, a, x, q, initial, spread):
        mean, covariance = oracle.state_prior(a, x, q + q.mT if full else q, initial, spread)
        blocks = covariance.reshape(order + len(x), features, -1, features)
        frames = order + torch.arange(len(x))[:, None]
        lags = blocks[frames, :, frames - torch.arange(order + 1)].movedim(1, -1)
        return {
            "y": mean.reshape(-1, features)[order:],
            "covariance": lags if full else torch.einsum("tiik->tik", lags),
        }

    shape = (B, T, features, features) if full else (B, T, features)
    framed = {"a": normal(*shape, order, scale=0.4), "x": normal(B, T, features), "q": positive(*shape)}
    assert_agrees(
        batched,
        dense,
        framed,
        {"initial": normal(B, order, features), "spread": positive(B, order, features)},
    )


@both_paths
def test_a_damped_recursion_continues_from_its_last_two_frames(path):
    phi, target = positive(2, 9, 3) - 0.2, normal(2, 9, 3)
    with path():
        whole = ops.damped_recursion(phi, target)
        rest = ops.damped_recursion(phi[:, 4:], target[:, 4:], initial=whole[:, 2:4].flip(1))
    torch.testing.assert_close(rest, whole[:, 4:])


@settings(derandomize=True, deadline=None, max_examples=40, database=None)
@given(
    st.lists(st.integers(0, 20), min_size=1, max_size=4), st.integers(1, 18), st.integers(0, 4), st.booleans()
)
def test_any_size_matches_a_loop(lengths, features, order, expanded):
    batch, frames = len(lengths), max(lengths)
    a = normal(*((1, 1) if expanded else (batch, frames)), features, order, scale=0.3).expand(
        batch, frames, -1, -1
    )
    x = normal(batch, frames, features)
    expected = torch.zeros_like(x)
    for b, length in enumerate(lengths):
        for t in range(length):
            expected[b, t] = x[b, t] + sum(
                a[b, t, :, k] * expected[b, t - 1 - k] for k in range(min(order, t))
            )
    torch.testing.assert_close(ops.linear_recursion(a, x, torch.tensor(lengths)), expected)
    with ops.plain_torch():
        torch.testing.assert_close(ops.linear_recursion(a, x, torch.tensor(lengths)), expected)


@pytest.mark.parametrize("windows", [None, [[0, 1, 0], [-1, 1, 0], [1, 0, 0, 0, 2], [0, 0, 1]]])
def test_windows_match_their_matrices(windows):
    def dense(b, y):
        return {
            "values": torch.einsum(
                "wts,sd->twd", oracle.window_matrices(windows or ops.DEFAULT_WINDOWS, len(y)), y
            )
        }

    y = normal(B, T, 3)
    assert_agrees(lambda y: {"values": ops.apply_windows(y, windows, LENGTHS)[0]}, dense, {"y": y})
    values, valid = ops.apply_windows(y, windows, LENGTHS)
    assert torch.equal(valid, values[..., 0] != 0)


@pytest.mark.parametrize(("features", "order"), [(3, 2), (13, 2), (70, 2), (70, 3)])
@pytest.mark.parametrize("frames", [1, 5, 12])
def test_shortcuts_and_wide_frames_agree_with_the_scans(features, order, frames):
    a = normal(2, frames, features, order, scale=0.4).requires_grad_()
    x, y, initial = (normal(2, size, features).requires_grad_() for size in (frames, frames, order))

    def run():
        density = ops.autoregressive_log_prob(y, a, x, 1 + x * x, initial=initial)
        return ops.linear_recursion(a, x, initial=initial), density

    def with_gradients(results):
        return results, torch.autograd.grad(sum(each.square().sum() for each in results), (a, x, y, initial))

    with ops.plain_torch():
        wanted = with_gradients(run())
    torch.testing.assert_close(with_gradients(run()), wanted)
    with torch.no_grad():
        torch.testing.assert_close(run(), wanted[0])


@both_paths
@pytest.mark.parametrize("poles", [[0.999] * 3, [-1] * 3, [0.99, 0.99, 0.99, 0.99, 0.2], [0.95] * 6], ids=str)
def test_clustered_poles_keep_their_accuracy(path, poles):
    frames, taps = 8000, -np.poly(poles)[1:]
    with decimal.localcontext(prec=50):
        exact, response = list(map(decimal.Decimal, taps)), [decimal.Decimal(1)]
        for _ in range(frames - 1):
            response.append(
                sum(tap * value for tap, value in zip(exact, response[: -len(taps) - 1 : -1], strict=False))
            )
        wanted = float(sum(response)), float(sum(value * value for value in response))
    ones = torch.ones(1, frames, 2, dtype=torch.float64)
    a = torch.stack([torch.tensor(taps), 0.1 * torch.tensor(taps).sign()]).expand(1, frames, 2, -1)
    with path():
        found = ops.linear_recursion(a, ones)[0, -1, 0], ops.recursion_covariance(a, ones)[0, -1, 0, 0]
    assert [value.item() for value in found] == pytest.approx(wanted, rel=1e-6)


@both_paths
def test_clustered_poles_match_dense_algebra(path):
    def batched(a, x, q, initial, spread):
        with path():
            y = ops.linear_recursion(a, x, LENGTHS, initial=initial)
            return {"y": y, "lags": ops.recursion_covariance(a, q, LENGTHS, initial_variance=spread)}

    def dense(b, a, x, q, initial, spread):
        mean, covariance = oracle.state_prior(a, x, q, initial, spread)
        frames = 3 + torch.arange(len(x))[:, None]
        lags = covariance.reshape(-1, 3, 3 + len(x), 3)[frames, :, frames - torch.arange(4)]
        return {"y": mean.reshape(-1, 3)[3:], "lags": torch.einsum("tkii->tik", lags)}

    a = normal(B, T, 3, 3, scale=0.4)
    a[:, :2, 0], a[:, 2, 1] = torch.tensor([3, -3, 1]), torch.tensor([-3, -3, -1])
    framed = {"a": a, "x": normal(B, T, 3), "q": positive(B, T, 3)}
    assert_agrees(batched, dense, framed, {"initial": normal(B, 3, 3), "spread": positive(B, 3, 3)})
