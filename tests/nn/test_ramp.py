"""Targets that move in a line within each segment."""

import pytest
import torch
from torch.testing import assert_close

from ldmtorch import LDM, CriticallyDampedLDM
from ldmtorch.distributions import LinearDynamical
from ldmtorch.nn import Regression
from tests.nn.cases import DURATIONS, LENGTHS, B, D, F, T, build, context_for


def lines(level, slope):
    """Each segment's line, sampled in the middle of each of its frames."""
    result = torch.zeros(B, T, D, dtype=torch.float64)
    for b, counts in enumerate(DURATIONS.tolist()):
        places = [(row, (k + 0.5) / count - 0.5) for row, count in enumerate(counts) for k in range(count)]
        for t, (row, place) in enumerate(places):
            result[b, t] = level[b, row] + place * slope[b, row]
    return result


def test_a_damped_layer_follows_the_lines():
    layer = build(CriticallyDampedLDM, {"ramp": True, "tied": ["phi"]}, states=True)
    states, values = context_for(layer), layer.values()
    target = lines(values["target"][states], values["slope"][states])
    ones = torch.ones_like(target)
    expected = LinearDynamical.critically_damped(values["phi"] * ones, target, ones, ones, lengths=LENGTHS)
    assert_close(layer(states, durations=DURATIONS).mean, expected.mean)


def test_a_regression_is_piecewise_linear():
    layer = Regression(F, D, deltas=False, ramp=True, dtype=torch.float64)
    rows = torch.randn(B, 5, F, dtype=torch.float64)
    assert_close(layer(rows, durations=DURATIONS).mean, lines(layer.linear(rows), layer.slope(rows)))


@pytest.mark.parametrize("kind", [CriticallyDampedLDM, LDM, Regression])
def test_a_ramp_needs_durations(kind):
    with pytest.raises(ValueError, match="ramp=True needs durations"):
        kind(F, D, ramp=True)(torch.randn(B, T, F))
