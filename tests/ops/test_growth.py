import math
import warnings
from fractions import Fraction

import numpy as np
import pytest
import torch

from ldmtorch import ops

pytestmark = pytest.mark.filterwarnings("ignore:The growth limit")


def constant(taps, frames):
    taps = torch.as_tensor(taps, dtype=torch.float64)
    return taps.expand(1, frames, *taps.shape)


def in_form(taps, transition):
    return taps.mT.diag_embed().movedim(2, -1) if transition == "full" else taps


def drops_of_a_fixed_limit(taps):
    """Where the energy of one channel `[T, K]` would pass 1e12, in exact arithmetic."""
    order, found = taps.shape[1], []
    covariance = np.full((order, order), Fraction(0))
    for row in taps.tolist():
        step = np.array([list(map(Fraction, row)), *np.eye(order, dtype=int)[:-1].tolist()])
        found.append(step[0] @ covariance @ step[0] + 1 >= 10**12)
        step[0] *= not found[-1]
        covariance = step @ covariance @ step.T
        covariance[0, 0] += 1
    return found


@pytest.mark.parametrize("transition", ["diagonal", "full"])
@pytest.mark.parametrize(
    "taps", [[1.25], [-0.5, 1.5], [1.5, -1.75, 1.25], [0.5, 0.25, -1, 0.5, 1.25]], ids=len
)
def test_exponential_growth_is_cut_at_a_gain_of_a_million(taps, transition):
    taps = constant([taps], 200)
    limited = ops.limit_growth(in_form(taps, transition), transition=transition)
    assert limited.dropped.any()
    assert limited.dropped.flatten().tolist() == drops_of_a_fixed_limit(taps[0, :, 0])
    assert torch.equal(limited.coefficients, in_form(taps * ~limited.dropped[..., None], transition))


@pytest.mark.parametrize("pole", [1.01, 1.001, 1.0001, -1.001])
def test_slow_exponentials_are_cut_too(pole):
    first = ops.limit_growth(constant([[pole]], 120_000)).dropped.flatten().nonzero()[0].item()
    assert first == pytest.approx(math.log(1e12 * (pole**2 - 1)) / math.log(pole**2), rel=1e-3, abs=2)


@pytest.mark.parametrize(
    "roots", [[1, 1], [-1, -1], [1, 1, 1], [0.999] * 3, [1, 1, 1, 1], [1j, -1j] * 2, [1, 1, -1, 0.5]], ids=str
)
def test_roots_on_the_unit_circle_are_left_alone(roots):
    taps = constant(-np.poly(roots)[None, 1:].real, 10_000 if len(set(roots)) == 1 and roots[3:] else 100_000)
    with warnings.catch_warnings(action="error"):
        assert torch.equal(ops.limit_growth(taps).coefficients, taps)


@pytest.mark.parametrize(("size", "step"), [(2, 1.0), (2, 3600.0), (3, 0.01), (3, 60.0), (5, 1.0)])
def test_trackers_are_left_alone_in_any_units_with_uneven_steps_and_a_late_start(size, step):
    steps = step * (0.5 + torch.rand(1, 60_000, 1, 1, dtype=torch.float64))
    powers = (torch.arange(size) - torch.arange(size)[:, None]).clamp(min=0)
    matrices = (steps**powers / (powers + 1.0).lgamma().exp()).triu()
    matrices[:, :20_000] = 0.5 * torch.eye(size)
    assert not ops.limit_growth(matrices[..., None], transition="full").dropped.any()


def test_a_tracker_that_turns_unstable_is_cut():
    taps = torch.cat([constant([[2, -1]], 30_000), constant([[2.1, -1]], 100)], 1)
    assert 30_000 < ops.limit_growth(taps).dropped.flatten().nonzero()[0] < 30_100


@pytest.mark.parametrize("transition", ["critically_damped", "diagonal", "full"])
def test_chunks_lengths_and_forms_agree(transition):
    poles = torch.rand(2, 400, 11, dtype=torch.float64).gt(0.25) * 0.999
    poles[..., 3], poles[1, 300:] = 0.9, math.nan
    taps, lengths = torch.stack([2 * poles, -(poles**2)], -1), torch.tensor([400, 300])
    given = poles if transition == "critically_damped" else in_form(taps, transition)
    with pytest.warns(RuntimeWarning, match="growth limit"):
        whole = ops.limit_growth(given, lengths, transition=transition)
    assert torch.equal(whole.dropped, ops.limit_growth(taps, lengths).dropped)
    assert not whole.dropped[..., 3].any() and not whole.dropped[1, 300:].any()
    state, parts = None, []
    for start in range(0, 400, 7):
        chunk = given[:, start : start + 7]
        left = (lengths - start).clamp(0, chunk.shape[1])
        _, dropped, state = ops.limit_growth(chunk, left, transition=transition, state=state)
        parts.append(dropped)
    assert torch.equal(torch.cat(parts, 1), whole.dropped) and torch.equal(state, whole.state)


def test_a_nan_is_not_hidden_and_bad_arguments_are_named():
    assert ops.limit_growth(constant([[math.nan]], 3)).coefficients.isnan().all()
    with pytest.raises(ValueError, match="coefficients must have shape"):
        ops.limit_growth(torch.ones(1, 3, 2))
    with pytest.raises(ValueError, match="state must have shape"):
        ops.limit_growth(torch.ones(1, 3, 2, 2), state=ops.limit_growth(torch.ones(1, 3, 2, 1)).state)
