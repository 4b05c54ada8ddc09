"""What `fit_em` finds does not depend on the data's level, and it names an option that spoils an estimate."""

import copy
import math
import warnings

import pytest
import torch
from torch.testing import assert_close

from ldmtorch import ARHMM, LDM, CriticallyDampedLDM, TrajectoryHMM
from ldmtorch.errors import FloorWarning
from ldmtorch.nn import fit_em
from tests.nn.cases import over

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:EM was still gaining")

LEVELS = torch.tensor([1013.0, -4e4], dtype=torch.float64)


def series(sequences=2, frames=100, noise=0.5):
    """Stretches of a running autoregression, seen through noise."""
    generator = torch.Generator().manual_seed(0)
    x, kicks = torch.zeros(sequences, 2).double(), torch.randn(frames + 30, sequences, 2, generator=generator)
    path = torch.stack([x := 0.8 * x + kick for kick in kicks], 1)[:, 30:]
    return path + noise * torch.randn(path.shape, generator=generator)


def fitted(kind, options, batch, states=1, iterations=6):
    torch.manual_seed(0)
    layer = kind.from_states(states, 2, dtype=torch.float64, **options)
    return layer, fit_em(layer, [batch], max_iterations=iterations, progress=False)


def dynamics(layer):
    means = ("bias", "target", "means", "offset", "initial_mean")
    return {name: value for name, value in layer.values().items() if name not in means}


@over(
    [
        (LDM, {"order": 1}),
        (LDM, {"transition": "full"}),
        (LDM, {"latent_features": 1}),
        (LDM, {"initial_state": True}),
        (CriticallyDampedLDM, {"ramp": True}),
        (CriticallyDampedLDM, {"tied": ["target"], "restart": True}),
        (ARHMM, {"windows": "typical"}),
        (ARHMM, {"transition": "full", "order": 1}),
        (ARHMM, {"summarizers": [lambda past: past.mean(-1)], "order": 2}),
        (TrajectoryHMM, {}),
    ]
)
def test_the_level_moves_the_means_alone(kind, options):
    y, mask = series(), torch.arange(100).expand(2, -1) != 70
    batch = {"context": torch.tensor([[0, 1, 0, 1]] * 2), "durations": torch.tensor([[2, 58, 25, 15]] * 2)}
    batch |= {} if "summarizers" in options else {"mask": mask}
    (near, course), (far, raised) = (fitted(kind, options, batch | {"y": y + d}, 2) for d in (0, LEVELS))
    assert_close(dynamics(far), dynamics(near), rtol=1e-3, atol=1e-4)
    assert_close(raised.log_likelihoods, course.log_likelihoods, rtol=0, atol=1e-2)
    assert raised.log_likelihoods.diff().min() > -1e-6


@pytest.mark.parametrize("kind", [ARHMM, LDM])
def test_short_sequences_that_rise_from_rest_give_their_dynamics_at_any_level(kind):
    torch.manual_seed(0)
    teacher = kind.from_states(1, 2, order=1, dtype=torch.float64).assign(coefficients=0.6, bias=3.0)
    y = teacher(torch.zeros(150, 8, dtype=torch.long)).sample()
    near, far = (fitted(kind, {"order": 1}, y + level, iterations=20)[0] for level in (0, LEVELS))
    assert_close((near.start_level, far.start_level), (0 * LEVELS, LEVELS), rtol=0, atol=0.3)
    for layer in (near, far):
        assert (layer.values()["coefficients"] - 0.6).abs().max() < 0.03
    fit_em(teacher, [y], max_iterations=1, initialize=False, progress=False)
    assert teacher.start_level is None


@pytest.mark.parametrize("kind", [ARHMM, LDM])
def test_a_level_within_the_data_s_own_spread_moves_nothing_either(kind):
    near, *others = (dynamics(fitted(kind, {"order": 1}, series(1) + level)[0]) for level in (0, -1, 4))
    assert_close(others, [near, near])


def test_weak_dynamics_do_not_bend_to_a_distant_start():
    y = torch.randn(1, 400, 2, generator=torch.Generator().manual_seed(0)).double()
    now, before = (part - part.mean(1) for part in (y[:, 1:], y[:, :-1]))
    expected = (now * before).sum(1) / before.square().sum(1)
    found = fitted(ARHMM, {"order": 1}, y + LEVELS)[0].values()["coefficients"][..., 0]
    assert_close(found, expected, rtol=0, atol=0.015)
    assert expected.abs().max() > 0.03


@pytest.mark.slow
def test_unknown_states_are_found_at_any_level():
    y = series(1, 240, 0) * torch.tensor([0.2, 1.0]).repeat_interleave(60).repeat(2)[:, None]
    (near, _), (far, found) = (fitted(ARHMM, {"order": 1}, y + level, 2) for level in (0, LEVELS))
    assert_close(*(each.values()["variance"].sort(0).values for each in (near, far)), rtol=0.1, atol=0)
    assert_close(found.switching(far, num_frames=240).log_prob(y + LEVELS)[0], found.log_likelihoods[-1])


@over([(LDM, {}), (CriticallyDampedLDM, {}), (ARHMM, {}), (ARHMM, {"transition": "full", "order": 2})])
def test_a_fitted_layer_starts_from_its_level_everywhere(kind, options):
    y, states = series() + LEVELS, torch.zeros(2, 100, dtype=torch.long)
    layer, result = fitted(kind, options, y)
    dist, loaded = layer(states), kind.from_states(1, 2, dtype=torch.float64, **options)
    assert_close(dist.log_prob(y).sum(), result.log_likelihoods[-1])
    assert (dist.mean - LEVELS).abs().max() < 10
    assert_close(torch.cat(list(layer.stream(states.split(33, 1))), 1), dist.mean)
    first = layer(states[:, :1])
    rest = layer(states[:, 1:], state=first.final_state(y[:, :1]))
    assert_close(first.log_prob(y[:, :1]) + rest.log_prob(y[:, 1:]), dist.log_prob(y))
    if kind is ARHMM:
        assert_close(layer.emissions(states[:, :1], y).sum((1, 2)), dist.log_prob(y))
    fresh = copy.deepcopy(loaded.state_dict())
    loaded.load_state_dict(layer.state_dict())
    assert_close(loaded(states).mean, dist.mean)
    loaded.load_state_dict(fresh)
    assert loaded.start_level is None


@pytest.mark.parametrize(
    ("kind", "options", "cause"),
    [
        (LDM, {"fixed": {"bias": 0.0}}, "bias is fixed"),
        (CriticallyDampedLDM, {"fixed": {"target": 0.0}}, "target is fixed"),
        (LDM, {"latent_features": 1, "fixed": {"offset": 0.0}}, "offset is fixed"),
        (
            LDM,
            {"initial_state": True, "fixed": {"initial_mean": 0, "initial_variance": 1}},
            "initial_mean is",
        ),
        (ARHMM, {"tied": ["bias"]}, "tied holds bias"),
        (ARHMM, {"summarizers": [lambda past: past[..., 0].tanh()], "order": 1}, "summarizers"),
    ],
)
def test_an_option_that_ties_the_dynamics_to_the_level_is_named(kind, options, cause):
    states, y = torch.arange(100).expand(2, -1) // 50, series()
    fitted(kind, options, (states, y), 2, 1)
    with pytest.warns(RuntimeWarning) as caught:
        fitted(kind, options, (states, y + 20), 2, 1)
    assert any(cause in str(each.message) for each in caught)


def test_em_finds_a_slow_cycle():
    taps = torch.tensor([2 * 0.998 * math.cos(2 * math.pi / 365), -(0.998**2)], dtype=torch.float64)
    torch.manual_seed(0)
    teacher = LDM.from_states(1, 2, dtype=torch.float64).assign(coefficients=taps, noise_variance=1e-3)
    layer, _ = fitted(
        LDM, {"variance_floor": 0}, teacher(torch.zeros(1, 4000, dtype=torch.long)).sample(), 1, 15
    )
    assert_close(1 - layer.values()["coefficients"].sum(-1), (1 - taps.sum()).expand(1, 2), rtol=0.3, atol=0)


@over(
    [
        (ARHMM, {"order": 0}),
        (ARHMM, {"transition": "full", "order": 1}),
        (TrajectoryHMM, {}),
        (LDM, {"restart": True}),
    ]
)
def test_a_floor_is_named_where_it_binds_on_enough_frames(kind, options):
    states = torch.arange(2).repeat_interleave(50).repeat(4)[None]
    y = 1500.0 * states[..., None] + series(1, 400)
    with pytest.warns(FloorWarning, match="in states 0, 1 .* Lower variance_floor") as caught:
        layer, _ = fitted(kind, {**options, "variance_floor": 0.1}, (states, y), 2)
    assert len(caught) <= 3
    with pytest.warns(FloorWarning):
        layer.m_step(layer.e_step(states, y))
    with warnings.catch_warnings(action="error"):
        layer.m_step(layer.e_step(states[:, 45:55], y[:, 45:55]))
    fitted(kind, {**options, "variance_floor": 1e-9}, (states, y), 2)
