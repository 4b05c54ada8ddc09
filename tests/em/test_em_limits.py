"""What EM does at its edges: floors, ranges, gaps, inputs, priors and rare states."""

import copy

import pytest
import torch
from torch.testing import assert_close

from ldmtorch import ARHMM, LDM, CriticallyDampedLDM, TrajectoryHMM, ops
from tests.em.test_em import FOUR, climb, features_of
from tests.nn.cases import ALL, B, D, F, S, T, build, context_for, over, speech_like


def one_state(y):
    return torch.zeros(y.shape[:2], dtype=torch.long)


def test_an_autoregression_is_found_through_gaps():
    y = ops.linear_recursion(torch.full((1, 4000, 2, 1), -0.8), torch.randn(1, 4000, 2)).double() + 5
    layer = ARHMM.from_states(1, 2, order=1, dtype=torch.float64)
    layer.m_step(layer.e_step(one_state(y), y, mask=torch.rand(y.shape) > 0.3))
    assert_close(layer.values()["coefficients"], torch.full((1, 2, 1), -0.8).double(), atol=0.04, rtol=0)
    assert_close(layer.values()["variance"], torch.ones(1, 2).double(), atol=0.1, rtol=0)


def test_an_autoregression_skips_the_frames_whose_windows_read_a_gap():
    layer, y = ARHMM.from_states(1, 1, windows=[[1], [0, 0, 1]]), torch.randn(1, 8, 1)
    mask = (torch.arange(8) != 2)[None]
    scores = layer.state_log_prob(one_state(y)[..., None], y, mask=mask).flatten()
    assert (scores != 0).tolist() == [True, True, False, False, True, False, True, True]
    assert layer.e_step(one_state(y), y, mask=mask).frames == 5
    with pytest.warns(RuntimeWarning, match="no value whose past was observed"):
        layer.e_step(one_state(y), y, mask=(torch.arange(8) % 2 == 1)[None])


@pytest.mark.parametrize("transition", ["diagonal", "full"])
def test_a_trend_does_not_raise_the_floor(transition):
    y = (0.01 * torch.randn(1, 2000, 2).double() + 0.05).cumsum(1)
    layer = ARHMM.from_states(1, 2, order=1, transition=transition, dtype=torch.float64)
    climb(layer, one_state(y), y, 2)
    assert_close(layer(one_state(y)).variance[0, 0], torch.full((2,), 1e-4).double(), rtol=0.1, atol=0)


@over([*FOUR, (ARHMM, {"transition": "full", "order": 1}), (TrajectoryHMM, {"covariance": "full"})])
def test_the_floor_never_lowers_the_likelihood(kind, options):
    states, y, durations = speech_like()
    layer = build(kind, options, states=True)
    climb(layer, states, y, 5, durations=durations)
    layer.variance_floor = 2.0
    climb(layer, states, y, 3, durations=durations)


def test_a_variance_lost_in_rounding_is_reported():
    y = 1e7 * torch.arange(1.0, 501).double()[None, :, None] + torch.randn(1, 500, 1)
    layer = ARHMM.from_states(1, 1, order=1, dtype=torch.float64)
    with pytest.warns(RuntimeWarning, match="variance is so small"):
        layer.m_step(layer.e_step(one_state(y), y))


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_a_variance_beyond_a_network_s_range_is_refused_and_nothing_changes(scale):
    layer, (states, y, durations) = build(ARHMM, {}, states=False), speech_like()
    before = copy.deepcopy(layer.state_dict())
    with pytest.raises(ValueError, match=r"variance must be between 1.1e-07 and 8.9e\+06 while it follows"):
        layer.m_step(layer.e_step(features_of(states), scale * y, durations=durations))
    assert_close(layer.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("kind", [ARHMM, LDM])
@pytest.mark.parametrize("order", [1, 2])
def test_a_tied_full_transition_is_found_beside_inputs(kind, order):
    # It is stable but no contraction, and at second order it is no product of two either.
    taps = torch.tensor([[[0.6, -0.4], [0.9, 0.0]], [[0.0, 0.1], [0.7, -0.3]]]).double()[..., :order]
    inputs = torch.randn(4, 400, 2).double()
    drive = inputs @ torch.tensor([[1.0, 0.5], [-2.0, 1.0]]).double() + 0.3 * torch.randn(4, 400, 2)
    y = ops.linear_recursion(taps.expand(4, 400, *taps.shape), drive, full=True)
    variances = ["variance"] if kind is ARHMM else ["state_variance", "noise_variance"]
    options = {"order": order, "transition": "full", "tied": ["coefficients", *variances], "dtype": y.dtype}
    layer, y = kind(2, 2, **options), y if kind is ARHMM else y + 0.2 * torch.randn_like(y)
    layer.initialize(inputs, y)
    climb(layer, inputs, y, 1 + (1 if kind is ARHMM else 12))
    assert_close(layer.values()["coefficients"], taps, atol=0.03, rtol=0)
    twin = kind(2, 2, **options)
    twin.load_state_dict(layer.state_dict())
    assert torch.equal(twin(inputs).mean, layer(inputs).mean)


@over(ALL)
@pytest.mark.parametrize("states", [False, True])
@pytest.mark.slow
def test_the_layer_says_what_em_cannot_update(kind, options, states):
    layer, (ids, y, durations) = build(kind, options, states=states), speech_like()
    before, named = copy.deepcopy(layer.state_dict()), set(layer.gradient_only_parameters())
    try:
        layer.m_step(layer.e_step(ids if states else features_of(ids), y, durations=durations))
    except ValueError as error:
        assert "under a network" in str(error)
    sized = {name: value for name, value in layer.named_parameters() if value.numel()}
    assert {name for name, value in sized.items() if torch.equal(value, before[name])} == named & set(sized)


@over([(CriticallyDampedLDM, {}), (LDM, {"latent_features": 2, "restart": True}), (ARHMM, {"order": 1})])
@pytest.mark.parametrize("axes", [2, 3])
def test_the_start_takes_a_mask(kind, options, axes):
    states, y, durations = speech_like(24)
    y, mask = 100 * y + 500, torch.rand(y.shape[:axes]) > 0.1
    whole, gappy = (build(kind, options, states=True, jitter=0) for _ in range(2))
    whole.initialize(states, y, durations=durations)
    gappy.initialize(
        states, y.masked_fill(~mask.view(*y.shape[:2], -1), torch.nan), durations=durations, mask=mask
    )
    scores = [layer.e_step(states, y, durations=durations) for layer in (whole, gappy)]
    assert scores[1].log_likelihood > scores[0].log_likelihood - 0.15 * scores[0].frames


@pytest.mark.slow
def test_fixed_variances_stay_and_the_start_suits_them():
    states, y, durations = speech_like(24)
    options, fixed = {"latent_features": 2, "restart": True}, {"state_variance": 1, "initial_variance": 1}
    layer = build(LDM, {**options, "fixed": fixed}, states=True, jitter=0)
    layer.initialize(states, y, durations=durations)
    course = climb(layer, states, y, 30, durations=durations)
    assert all(torch.equal(layer.values()[name], torch.ones(2).double()) for name in fixed)
    assert course[3] > course[-1] - 0.3 * durations.sum()
    assert layer.num_parameters() == build(LDM, options, states=True).num_parameters() - 2 * S * 2


def test_the_old_values_are_a_prior_worth_so_many_frames():
    layer = TrajectoryHMM.from_states(2, 1, windows=[[1.0]], dtype=torch.float64).assign(
        means=1.0, variances=2.0
    )
    y = torch.tensor([[[3.0], [7.0]]]).double()
    layer.m_step(layer.e_step(one_state(y), y), prior_frames=6)
    mean = (3 + 7 + 6 * 1) / 8
    variance = ((3 - mean) ** 2 + (7 - mean) ** 2 + 6 * (2 + (1 - mean) ** 2)) / 8
    assert_close(layer.values()["means"].flatten(), y.new_tensor([mean, 1]))
    assert_close(layer.values()["variances"].flatten(), y.new_tensor([variance, 2]))


def test_under_a_network_the_prior_is_a_ridge():
    layer = TrajectoryHMM(F, 1, windows=[[1.0]], tied=["variances"], dtype=torch.float64)
    x, y, old = torch.randn(1, 3, F).double(), torch.randn(1, 3, 1).double(), layer.means.weight.clone()
    errors, centred = (y - layer(x).mean)[0], x[0] - x[0].mean(0)
    layer.m_step(layer.e_step(x, y), prior_frames=2)
    ridge = centred.T @ centred + 2 * centred.square().mean(0).diag()
    assert_close(layer.means.weight, old + torch.linalg.solve(ridge, centred.T @ errors).T)


@over(ALL)
@pytest.mark.slow
def test_a_strong_prior_holds_the_layer_and_a_weak_one_does_not(kind, options):
    layer, (states, y, durations) = build(kind, options, states=True), speech_like()
    stats, scores = layer.e_step(states, y, durations=durations), []
    for frames in (1e9, 20, 0):
        twin = copy.deepcopy(layer)
        twin.m_step(stats, prior_frames=frames)
        scores.append(twin.e_step(states, y, durations=durations).log_likelihood)
    assert_close(scores[0], stats.log_likelihood, rtol=1e-4, atol=0)
    assert scores[0] + 10 < scores[1] < scores[2]


def test_rare_autoregressive_states_can_be_kept():
    layer, y = ARHMM.from_states(2, 1, order=1), torch.randn(1, 11, 1)
    stats = layer.e_step(torch.tensor([[0, 1]]), y, durations=torch.tensor([[5, 6]]))
    layer.m_step(stats, keep_rare=True)
    assert (layer.values()["bias"] != 0).flatten().tolist() == [False, True]


def accelerating(frames, scale=1.0, shift=0.0):
    """State 0 settles at 1 in long segments. State 1 has short ones, in which feature 0 speeds up."""
    steps = torch.arange(20.0, dtype=torch.float64)[:, None]
    long = (1 - (1 + 0.3 * steps) * 0.7**steps).expand(-1, 2)
    short = torch.cat([(steps / (frames - 1)) ** 3, long[:, :1]], 1)[:frames]
    y = torch.cat([long, short] * 40)[None]
    y = y + 0.01 * torch.randn(y.shape, dtype=torch.float64)
    return torch.tensor([[0, 1] * 40]), y * scale + shift, torch.tensor([[20, frames] * 40])


@pytest.mark.parametrize(("scale", "shift"), [(1.0, 0.0), (1e-3, 0.0), (100.0, 1e5)])
@pytest.mark.parametrize("frames", [3, 4, 5])
@pytest.mark.parametrize("options", [{}, {"ramp": True}, {"latent_features": 2}], ids=str)
def test_a_state_of_short_segments_does_not_run_away_in_a_long_one(options, frames, scale, shift):
    states, y, durations = accelerating(frames, scale, shift)
    layer = CriticallyDampedLDM.from_states(2, 2, restart=True, dtype=torch.float64, **options)
    layer.initialize(states, y, durations=durations)
    scores = []
    for _ in range(4):
        mean = layer(torch.tensor([[1]]), durations=torch.tensor([[200]])).mean
        assert ((mean - shift) / scale).abs().max() < 20
        stats = layer.e_step(states, y, durations=durations)
        scores.append(float(stats.log_likelihood))
        layer.m_step(stats, keep_rare=True)
    assert scores == sorted(scores)


def test_only_the_far_target_is_refused_and_only_when_asked():
    states, y, durations = accelerating(4)
    careful = CriticallyDampedLDM.from_states(2, 2, restart=True, dtype=torch.float64)
    careful.initialize(states, y, durations=durations)
    for _ in range(10):
        careful.m_step(careful.e_step(states, y, durations=durations), keep_rare=True)
    exact, stats = copy.deepcopy(careful), careful.e_step(states, y, durations=durations)
    exact.m_step(stats)
    careful.m_step(stats, keep_rare=True)
    kept, found = careful.values()["target"], exact.values()["target"]
    assert found[1, 0] > 5 > kept[1, 0]
    assert (kept != found).tolist() == [[False, False], [True, False]]


@over(FOUR)
def test_em_runs_on_a_copy_where_a_device_has_no_float64(kind, options, monkeypatch):
    layers = [build(kind, options, states=True, dtype=torch.float32) for _ in range(2)]
    states, y = context_for(layers[0], (B, T)), torch.randn(B, T, D)
    stats = layers[0].e_step(states, y)
    layers[0].m_step(stats)
    monkeypatch.setattr("ldmtorch.nn._layer.estimated.widest_dtype", lambda tensor: torch.float32)
    layers[1].m_step(layers[1].e_step(states, y))
    assert_close(layers[1].state_dict(), layers[0].state_dict(), rtol=0, atol=0)


def test_processes_agree_on_an_origin_before_they_add(monkeypatch):
    """The other process is played by a copy of each tensor that it would send."""
    layer, (states, y, durations) = build(ARHMM, {"restart": True}, states=True), speech_like()
    far, none = layer.e_step(states, y - 1e7, durations=durations), layer.empty_statistics()
    sent = []
    monkeypatch.setattr(torch.distributed, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.distributed, "all_reduce", lambda tensor, *_, **__: sent.append(tensor.clone()))
    far.all_reduce()

    def receive(tensor, operation=None, group=None):
        tensor.copy_(tensor + sent.pop(0) if operation is None else tensor.maximum(sent.pop(0)))

    monkeypatch.setattr(torch.distributed, "all_reduce", receive)
    none.all_reduce()
    assert far.origins["output"].max() < -1e6
    assert_close((none.moments, none.origins), (far.moments, far.origins))
