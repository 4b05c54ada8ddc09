"""What EM promises for every layer."""

import pytest
import torch
from torch.testing import assert_close

from ldmtorch import ARHMM, LDM, CriticallyDampedLDM, TrajectoryHMM
from ldmtorch.ops import apply_windows
from tests.nn.cases import ALL, LATENT, OBSERVED, RESTARTING_AR, F, S, build, over, speech_like

FOUR = [
    (ARHMM, {}),
    (TrajectoryHMM, {}),
    (CriticallyDampedLDM, {}),
    (LDM, {"latent_features": 2, "restart": True}),
]


def climb(layer, context, y, iterations, *, slack=1e-8, **arguments):
    """Run EM, require a finite likelihood that never falls, and return its course."""
    course = []
    for _ in range(iterations):
        stats = layer.e_step(context, y, **arguments)
        course.append(stats.log_likelihood)
        layer.m_step(stats)
    course = torch.stack(course)
    assert course.isfinite().all() and all(parameter.isfinite().all() for parameter in layer.parameters())
    assert course.diff().min() >= -slack * stats.frames
    return course


def features_of(states):
    generator = torch.Generator().manual_seed(2)
    noise = torch.randn(*states.shape, F, generator=generator)
    return (torch.randn(S, F, generator=generator)[states] + 0.3 * noise).double()


def objective(layer, context, y, durations):
    """What EM maximises, in a form that has gradients."""
    if not isinstance(layer, TrajectoryHMM):
        return layer(context, durations=durations).log_prob(y).sum()
    values = layer.values(context, durations=durations)
    features, inside = apply_windows(y, layer.windows, durations.sum(1))
    transform = layer.values().get("transform", torch.eye(y.shape[-1]).double())
    gaussian = torch.distributions.Normal(values["means"] @ transform.T, values["variances"].sqrt())
    return ((gaussian.log_prob(features @ transform.T).sum(-1) + transform.slogdet()[1]) * inside).sum()


@over(ALL)
def test_statistics_add_up_and_report_the_likelihood(kind, options):
    layer, (states, y, durations) = build(kind, options, states=True), speech_like()
    whole = layer.e_step(states, y, durations=durations)
    parts = [
        layer.e_step(states[part], y[part], durations=durations[part]) for part in (slice(2), slice(2, 6))
    ]
    total = sum([*parts, layer.empty_statistics()]).all_reduce()
    assert_close((total.moments, total.occupancy), (whole.moments, whole.occupancy))
    assert_close(total.log_likelihood, objective(layer, states, y, durations))
    assert total.frames == durations.sum()


@over(ALL)
def test_the_likelihood_never_falls(kind, options):
    layer, (states, y, durations) = build(kind, options, states=True), speech_like()
    course = climb(layer, states, y, 12, durations=durations)
    assert course[-1] > course[0] + 100


@over(OBSERVED + LATENT + RESTARTING_AR)
def test_the_likelihood_never_falls_under_a_network(kind, options):
    layer, (states, y, durations) = build(kind, options, states=False), speech_like()
    assert_close(
        layer.e_step(features_of(states), y, durations=durations).log_likelihood,
        objective(layer, features_of(states), y, durations),
    )
    course = climb(layer, features_of(states), y, 6, durations=durations)
    assert course[-1] > course[0] + 50


def hard_case(name):
    """States, observations and durations."""
    states, y, durations = speech_like()
    if name == "constant features, a state with one frame, and one with none":
        y[..., 0], y[..., 1] = 3.0, 0.0
        states = states.clamp(max=S - 3)
        states[0, durations[0].argmax()], durations[0, durations[0].argmax()] = S - 1, 1
    elif name == "one feature and one frame":
        states, y, durations = states[:, :1], y[:, :1, :1], torch.ones_like(states[:, :1])
    else:
        y = y[..., :1].cumsum(1).cumsum(1)
    return states, y, durations


HARD = ["constant features, a state with one frame, and one with none", "one feature and one frame", "drift"]
FULL = [
    (ARHMM, {"transition": "full"}),
    (TrajectoryHMM, {"covariance": "full"}),
    (LDM, {"transition": "full"}),
]


@over(FOUR + FULL)
@pytest.mark.parametrize("name", HARD)
def test_the_likelihood_never_falls_on_degenerate_data(kind, options, name):
    states, y, durations = hard_case(name)
    layer = build(kind, options, states=True, features=y.shape[-1], jitter=0)
    climb(layer, states, y, 200 if (kind, options) in FOUR else 20, durations=durations, slack=1e-6)
    assert layer(states, durations=durations).variance.isfinite().all()


@over([(ARHMM, {}), (CriticallyDampedLDM, {})])
@pytest.mark.slow
def test_a_long_slow_float32_sequence(kind, options):
    torch.manual_seed(0)
    states = torch.zeros(1, 100_000, dtype=torch.long)
    teacher = CriticallyDampedLDM.from_states(1, 1).assign(
        phi=0.999, state_variance=4e-9, noise_variance=0.01
    )
    layer = kind.from_states(1, 1, variance_floor=0, **options)
    course = climb(layer, states, teacher(states).sample(), 8, slack=1e-6)
    assert course[-1] > 0


@over(ALL)
def test_an_unseen_state_keeps_its_parameters(kind, options):
    layer, (states, y, durations) = build(kind, options, states=True, dtype=torch.float32), speech_like()
    before = {name: value[0].clone() for name, value in layer.named_parameters() if name.endswith("weight")}
    layer.m_step(layer.e_step(states.clamp(min=1), y.float(), durations=durations))
    assert all(torch.equal(layer.get_parameter(name)[0], value) for name, value in before.items())


@pytest.mark.parametrize(
    ("kind", "options", "frozen"),
    [
        (ARHMM, {}, ["coefficients"]),
        (ARHMM, {"tied": ["coefficients"]}, ["variance"]),
        (ARHMM, {"tied": ["bias"]}, []),
        (ARHMM, {"transition": "full", "order": 1}, ["bias"]),
        (TrajectoryHMM, {}, ["means"]),
        (TrajectoryHMM, {"covariance": "full"}, ["variances"]),
        (CriticallyDampedLDM, {}, ["target", "noise_variance"]),
        (CriticallyDampedLDM, {"tied": ["phi"]}, ["state_variance", "noise_variance"]),
        (
            CriticallyDampedLDM,
            {"restart": True},
            ["phi", "noise_variance", "initial_variance", "state_variance"],
        ),
        (
            CriticallyDampedLDM,
            {"restart": True, "tied": ["target"]},
            ["noise_variance", "initial_variance", "state_variance"],
        ),
        (LDM, {"transition": "full", "order": 1}, ["noise_variance", "state_variance"]),
        (
            LDM,
            {"latent_features": 1, "tied": ["loading"]},
            ["coefficients", "bias", "state_variance", "noise_variance"],
        ),
    ],
)
def test_frozen_parameters_stay_and_the_rest_become_optimal(kind, options, frozen):
    layer, (states, y, durations) = (
        build(kind, options, states=True, jitter=0.7 if kind is TrajectoryHMM else 0.03),
        speech_like(12),
    )
    if "noise_variance" in frozen:
        layer.assign(noise_variance=0.3 if "latent_features" in options else 0.003, state_variance=0.05)
    for name in frozen:
        getattr(layer, name).requires_grad_(False)
    before = {name: value.clone() for name, value in layer.named_parameters() if not value.requires_grad}
    free = [parameter for parameter in layer.parameters() if parameter.requires_grad]

    def slope():
        gradients = torch.autograd.grad(objective(layer, states, y, durations), free)
        return max(gradient.abs().max() for gradient in gradients)

    start = slope()
    climb(layer, states, y, 60 if "loading" in layer.options["tied"] else 25, durations=durations)
    assert all(torch.equal(layer.get_parameter(name), value) for name, value in before.items())
    assert slope() < 1e-3 * start


@pytest.mark.parametrize(
    ("kind", "options", "solved"),
    [
        (ARHMM, {}, ["bias.weight", "bias.bias", "variance.bias"]),
        (
            ARHMM,
            {"tied": ["coefficients", "variance"]},
            ["coefficients.bias", "bias.weight", "variance.bias"],
        ),
        (TrajectoryHMM, {}, ["means.weight", "means.bias", "variances.bias"]),
        (CriticallyDampedLDM, {"tied": ["phi"]}, ["phi.bias", "target.weight", "state_variance.bias"]),
        (LDM, {"restart": True}, ["bias.weight", "initial_mean.weight", "initial_variance.bias"]),
    ],
)
def test_under_a_network_the_closed_forms_are_optimal(kind, options, solved):
    layer, (states, y, durations) = build(kind, options, states=False), speech_like(12)
    is_latent = hasattr(layer, "noise_variance")
    if is_latent:
        layer.assign(noise_variance=1e-3).noise_variance.requires_grad_(False)
    climb(layer, features_of(states), y, 12 if is_latent else 2, durations=durations)
    objective(layer, features_of(states), y, durations).backward()
    assert max(layer.get_parameter(name).grad.abs().max() for name in solved) < (1e-3 if is_latent else 1e-7)


@over(FOUR)
def test_gradients_fine_tune_a_model_from_em(kind, options):
    layer, (states, y, durations) = build(kind, options, states=True), speech_like()
    for _ in range(3):
        layer.m_step(layer.e_step(states, y, durations=durations))
    optimizer, errors = torch.optim.Adam(layer.parameters(), 0.003), []
    for _ in range(20):
        optimizer.zero_grad()
        dist = layer(states, durations=durations)
        # The AR-HMM's likelihood is already at its maximum, so it is tuned for generation.
        loss = (dist.mean - y.nan_to_num()).square().sum() if kind is ARHMM else -dist.log_prob(y).sum()
        loss.backward()
        optimizer.step()
        errors.append(loss.item())
    assert errors[-1] < errors[0] - 0.1


def test_variances_stop_at_a_fraction_of_the_global_variance():
    states, y = torch.tensor([[0, 0, 1, 1]]), torch.tensor([[[0.0], [0.0], [10.0], [10.0]]])
    layer = ARHMM.from_states(2, 1, order=0, variance_floor=0.01)
    layer.m_step(layer.e_step(states, y))
    assert_close(layer.values()["variance"], torch.full((2, 1), 0.25))


@over(FOUR)
def test_bad_input_is_named(kind, options):
    layer, (states, y, durations) = build(kind, options, states=True), speech_like()
    with pytest.raises(ValueError, match=r"y must be float \[B, T, 3\], got float64 \[6, \d+, 2\]"):
        layer.e_step(states, y[..., :2], durations=durations)
    with pytest.raises(ValueError, match="y must be finite"):
        layer.e_step(states, y * torch.inf, durations=durations)
    with pytest.raises(ValueError, match="sums of durations"):
        layer.e_step(states, y[:, :3], durations=durations)
    with pytest.raises(ValueError, match="mask must be bool"):
        layer.e_step(states, y, durations=durations, mask=torch.ones(y.shape))
    other = layer.select_states(torch.arange(2)).empty_statistics()
    with pytest.raises(ValueError, match="stats must come from"):
        layer.m_step(other)
    with pytest.raises(ValueError, match="cannot add"):
        layer.empty_statistics() + other
