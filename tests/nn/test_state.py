"""Carrying on from `final_state`: a sequence cut anywhere is the whole."""

import pytest
import torch
from torch.testing import assert_close

from ldmtorch import ARHMM, LDM, CriticallyDampedLDM, TrajectoryHMM
from tests.nn.cases import ALL, LENGTHS, B, D, F, T, build, context_for, over

CAUSAL = [case for case in ALL if case[0] is not TrajectoryHMM]


def in_pieces(layer, context, y, sizes, mask=None, **keywords):
    """The log likelihood of all the pieces, and the state after them."""
    total, state, start = 0, None, 0
    for size in sizes:
        span, lengths = slice(start, start + size), (LENGTHS - start).clamp(0, size)
        dist, seen = (
            layer(context[:, span], lengths, state=state, **keywords),
            None if mask is None else mask[:, span],
        )
        total, state, start = (
            total + dist.log_prob(y[:, span], seen),
            dist.final_state(y[:, span], seen),
            span.stop,
        )
    return total, state


@over([case for case in CAUSAL if "ramp" not in case[1]])
def test_pieces_of_frames_give_the_likelihood_of_the_whole(kind, options):
    layer = build(kind, options, states=True)
    blend = {"rho": 0.6} if layer.restart else {}
    states, y = context_for(layer, (B, 5)).repeat_interleave(3, 1)[:, :T], torch.randn(B, T, D).double()
    found = in_pieces(layer, states, y, [1, 1, 0, 2, 3, 7], **blend)[0]
    expected = layer(states, LENGTHS, **blend).log_prob(y)
    assert_close(found, expected)
    parameters = [parameter for parameter in layer.parameters() if parameter.numel()]
    assert_close(*(torch.autograd.grad(value.sum(), parameters) for value in (found, expected)))


@over([(ARHMM, {}), (CriticallyDampedLDM, {}), (LDM, {"latent_features": 2, "initial_state": True})])
def test_the_forecast_through_gaps_is_that_of_the_whole(kind, options):
    layer = build(kind, options, states=False)
    context, y, mask = (
        torch.randn(B, T + 4, F).double(),
        torch.randn(B, T + 4, D).double(),
        torch.rand(B, T) > 0.3,
    )
    state = in_pieces(layer, context, y, [1] * T, mask)[1]
    forecast = layer(context[:1, T:], state=state[0])
    given = layer(context[:1]).condition(y[:1], torch.nn.functional.pad(mask[:1], (0, 4)))
    assert_close((forecast.mean, forecast.variance), (given.mean[:, T:], given.variance[:, T:]))


@over([(CriticallyDampedLDM, {"ramp": True, "restart": True}), (ARHMM, {"restart": True})])
def test_pieces_of_segments_give_the_likelihood_of_the_whole(kind, options):
    layer, durations = build(kind, options, states=False), torch.tensor([[1, 4, 2, 3]])
    rows, y = context_for(layer, (1, 4)), torch.randn(1, 10, D).double()
    first = layer(rows[:, :1], durations=durations[:, :1], rho=0.5)
    rest = layer(rows[:, 1:], durations=durations[:, 1:], rho=0.5, state=first.final_state(y[:, :1]))
    whole = layer(rows, durations=durations, rho=0.5).log_prob(y)
    assert_close(first.log_prob(y[:, :1]) + rest.log_prob(y[:, 1:]), whole)


def test_summarizers_carry_on_too():
    layer = build(ARHMM, {"order": 2, "summarizers": [lambda past: past.prod(-1).sin()]}, states=False)
    context, y = torch.randn(B, T, F).double(), torch.randn(B, T, D).double()
    assert_close(in_pieces(layer, context, y, [1, 5, 8])[0], layer(context, LENGTHS).log_prob(y))


def test_a_state_from_elsewhere_is_refused():
    context, y = torch.randn(B, T, F), torch.randn(B, T, D)
    state = LDM(F, D)(context).final_state(y)
    for other in (CriticallyDampedLDM(F, D), LDM(F, D, order=1), LDM(F, D, initial_state=True), ARHMM(F, D)):
        with pytest.raises(ValueError, match=r"state must come from .* got one from LDM\(in_features=4"):
            other(context, state=state)
    with pytest.raises(ValueError, match="state must hold 3 sequences, got 1"):
        LDM(F, D)(context, state=state[0])
    with pytest.raises(ValueError, match="state must come from final_state"):
        LDM(F, D)(context, state=y)
