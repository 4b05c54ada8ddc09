"""Sums of components, against Gaussian processes written from their kernels, and against statsmodels."""

import math

import pytest
import torch
from torch.distributions import MultivariateNormal, kl_divergence
from torch.testing import assert_close

from ldmtorch import nn
from ldmtorch.distributions import LinearDynamical
from tests.ops.oracle import normal

B, T, D, LENGTHS = 2, 9, 2, torch.tensor([9, 6])


def build(in_features=0, **options):
    parts = [nn.Trend(0.1, 0.02), nn.Season(4.5, 2, 0.05), nn.Cycle(3.3), nn.Damped(0.7), nn.Damped(40.0)]
    layer = nn.Structural(in_features, D, parts, dtype=torch.float64, **options)
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += 0.3 * torch.randn_like(parameter)
    return layer


def kernels(values, times):
    """The covariance `[T, T]` of each component of one feature. Time runs from -1."""
    v, age = values, times + 1
    lag, early = (age[:, None] - age).abs(), torch.minimum(age[:, None], age)
    trend = v["trend_initial_variance"] + v["trend_initial_slope_variance"] * age[:, None] * age
    trend = (
        trend
        + v["trend_level_variance"] * early
        + v["trend_slope_variance"] * early**2 * (early / 3 + lag / 2)
    )
    turns = sum((2 * math.pi * k * lag / 4.5).cos() for k in (1, 2))
    cycle = (-lag / v["cycle_timescale"]).exp() * (2 * math.pi * lag / v["cycle_period"]).cos()
    found = {
        "trend": trend,
        "season": (v["season_initial_variance"] + v["season_variance"] * early) * turns,
        "cycle": v["cycle_variance"] * cycle,
    }
    for name in ("damped1", "damped2"):
        scaled = lag / v[f"{name}_timescale"]
        found[name] = v[f"{name}_variance"] * (1 + scaled) * (-scaled).exp()
    return found


def test_it_is_the_sum_of_its_gaussian_processes():
    layer, y, mask = build(), normal(B, T, D), torch.rand(B, T, D) < 0.8
    times = (torch.rand(B, T).double() ** 3 * 3).cumsum(1)
    times[0, 4], times[1, 6:] = times[0, 3], torch.nan
    dist, y = layer(times=times, lengths=LENGTHS), y.where(mask, torch.nan)
    shares, given, wanted = layer.decompose(dist, y, mask), dist.condition(y, mask), torch.zeros(B).double()
    for b, d in ((0, 0), (0, 1), (1, 0), (1, 1)):
        values, end = {name: value[d] for name, value in layer.values().items()}, LENGTHS[b]
        parts, seen = kernels(values, times[b, :end]), mask[b, :end, d]
        covariance = sum(parts.values()) + values["noise_variance"] * torch.eye(end)
        among, error = covariance[seen][:, seen], y[b, :end, d][seen] - values["offset"]
        wanted[b] += MultivariateNormal(0 * error, among).log_prob(error)
        assert_close(dist.variance[b, :end, d], covariance.diagonal())
        for name, part in parts.items():
            gain = torch.linalg.solve(among, part[seen]).T
            assert_close(shares[name].mean[b, :end, d], gain @ error)
            assert_close(shares[name].variance[b, :end, d], (part - gain @ part[seen]).diagonal())
    assert_close(dist.log_prob(y, mask), wanted)
    gradients = (
        torch.autograd.grad(v.sum(), [*layer.parameters()]) for v in (dist.log_prob(y, mask), wanted)
    )
    assert_close(*gradients)
    assert_close(sum(share.mean for share in shares.values())[~mask], given.mean[~mask])
    whole, apart = dist.smooth(y, mask), dist.posterior(y, mask)
    assert_close((whole.log_likelihood, whole.mean, whole.variance), (wanted, apart.mean, apart.variance))


VECTORS = ("bias", "noise_variance", "offset", "initial_mean")
MATRICES = ("coefficients", "loading", "state_covariance", "initial_covariance")


@torch.no_grad()
def as_one_model(dist):
    """The same model from its attributes, with all the features' channels in one state."""
    parts = {name: getattr(dist, name).detach().clone().requires_grad_() for name in VECTORS + MATRICES}
    return LinearDynamical(**parts, state_variance=None, lengths=dist.lengths, transition="full")


@pytest.mark.parametrize("in_features", [0, 3])
def test_its_attributes_have_their_gradients_or_are_refused(in_features):
    dist, y = build(in_features)(normal(B, T, in_features), LENGTHS), normal(B, T, D)
    values = [(each, each.log_prob(y).sum()) for each in (dist, as_one_model(dist))]
    names = VECTORS if in_features else VECTORS[:3]  # With no network, nothing is learned of the start.
    assert_close(*(torch.autograd.grad(value, [getattr(each, x) for x in names]) for each, value in values))
    for name in ("coefficients", "state_covariance", "initial_covariance"):
        with pytest.raises(NotImplementedError, match=f"{name} can have no gradient"):
            getattr(dist, name)
    narrow = build(in_features).float()(normal(1, T, in_features).float()).expand((B,))
    assert torch.autograd.grad(narrow.log_prob(y.float()).sum(), narrow.noise_variance)[0].all()


def test_features_are_filtered_and_smoothed_as_one_model_would_be():
    dist, y, mask = build(3)(normal(B, T, 3), LENGTHS), normal(B, T, D), torch.rand(B, T, D) < 0.8
    found, wanted = ((each.filter(y, mask), each.smooth(y, mask)) for each in (dist, as_one_model(dist)))
    with torch.no_grad():
        assert found[0].covariance.requires_grad and found[1].covariance.requires_grad
    assert_close((*found[0], found[0].covariance), (*wanted[0], wanted[0].covariance))
    assert_close(found[1][:], wanted[1][:])
    assert_close(*(tuple(each[1]._replace(mean=y).to(torch.float32)) for each in (found, wanted)))


@pytest.mark.parametrize("step", [1e-5, 0.0199, 0.0201, 3.0, 1e3])
def test_damped_keeps_its_digits_at_any_step(step):
    import mpmath

    one = torch.ones((), dtype=torch.float64)
    found = torch.tensor(nn.Damped()(step * one, one, one, 0 * one).covariance, dtype=torch.float64)
    with mpmath.workdps(60):
        move = mpmath.expm(mpmath.matrix([[0, 1], [-1, -2]]) * step)
        wanted = [[float(x) for x in row] for row in (mpmath.eye(2) - move * move.T).tolist()]
    assert_close(found, one.new_tensor(wanted), rtol=1e-11, atol=1e-50)


def test_dropping_frames_equals_masking_them():
    layer, y, kept = build(), normal(B, T, D), torch.tensor([2, 3, 7, 8])
    mask = torch.zeros(B, T, dtype=torch.bool).index_fill(1, kept, True)
    whole, sparse = layer(y[..., :0]), layer(times=kept)
    assert_close(sparse.log_prob(y[:, kept]), whole.log_prob(y, mask))
    assert_close(sparse.posterior(y[:, kept]).mean, whole.posterior(y, mask).mean[:, kept])
    found, wanted = kl_divergence(sparse.posterior(y[:, kept]), sparse.hidden), whole.posterior(y, mask)
    assert_close(found, kl_divergence(wanted, whole.hidden))


@pytest.mark.parametrize("is_timed", [False, True])
def test_a_state_carries_on_under_a_network(is_timed):
    layer, context, y, times = build(3), normal(B, T, 3), normal(B, T, D), torch.rand(B, T).cumsum(1)
    context[1, 6:], state, total = torch.nan, None, 0
    for start, stop in ((0, 1), (1, 7), (7, 9)):
        now, lengths = slice(start, stop), (LENGTHS - start).clamp(0, stop - start)
        part = layer(context[:, now], lengths, times=times[:, now] if is_timed else None, state=state)
        total, state = total + part.log_prob(y[:, now]), part.final_state(y[:, now])
    whole = layer(context, LENGTHS, times=times if is_timed else None).log_prob(y)
    assert_close(total, whole)
    assert_close(*(torch.autograd.grad(value.sum(), [*layer.parameters()]) for value in (total, whole)))
    assert_close(state[1].carried["time"], (times[1, 5:6] if is_timed else torch.tensor([5])).double())
    with pytest.raises(ValueError, match="state must come from Structural"):
        build(2)(context[..., :2], state=state)


def test_the_network_drives_targets_and_the_mean_streams():
    spec = {"class_path": "ldmtorch.nn.Damped", "init_args": {"timescale": 2.0}}
    layer = nn.Structural(1, 1, [spec], fixed={"offset": 0.0})
    rows, durations = torch.tensor([[[0.0], [1.0]]]), torch.tensor([[3, 5]])
    before, after = layer.values(rows)["damped_target"].flatten()
    u = (torch.arange(8) - 2).clamp(min=0) / 2
    mean = layer(rows, durations=durations).mean
    assert_close(mean.flatten(), after + (before - after) * (1 + u) * (-u).exp())
    assert_close(
        torch.cat([*layer.stream(zip(rows.split(1, 1), durations.split(1, 1), strict=True))], 1), mean
    )
    assert layer(rows).log_prob(rows).dtype == layer(rows).sample().dtype == torch.float32


class Fading(nn.Component):
    def __init__(self):
        super().__init__(constants={"timescale": 5.0}, variances={"variance": 2.0})

    def forward(self, steps, timescale, variance):
        decay = (-steps / timescale).exp()
        return nn.Dynamics([[decay]], [[variance * (1 - decay**2)]], [[variance]], loading=[3.0])


def test_a_users_component():
    times, y = torch.rand(T).double().cumsum(0), normal(B, T, 1)
    covariance = 18 * (-(times[:, None] - times).abs() / 5).exp() + 0.01 * torch.eye(T).double()
    found = nn.Structural(0, 1, [Fading()], dtype=torch.float64)(times=times).log_prob(y)
    assert_close(found, MultivariateNormal(0 * times, covariance).log_prob(y[..., 0]))


def test_bad_times_and_components_are_named():
    layer = build()
    with pytest.raises(ValueError, match=r"times must be finite and never decrease, got 1 at \[0, 2\]"):
        layer(times=torch.tensor([0, 2, 1]))
    with pytest.warns(RuntimeWarning, match="subtract the first"):
        layer(times=torch.tensor([1958.0, 1959.0]))
    with pytest.raises(ValueError, match="num_frames must be"):
        layer()
    with pytest.raises(ValueError, match="components must each be a Component"):
        nn.Structural(0, 1, [nn.Trend])
    with pytest.raises(ValueError, match="dist must come from this layer"):
        layer.decompose(build(1)(normal(B, T, 1)), normal(B, T, D))


def test_adam_reaches_statsmodels_on_carbon_dioxide():
    from statsmodels.datasets import co2
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    series, held = co2.load_pandas().data["co2"].resample("MS").mean().to_numpy(), 120
    y = torch.tensor(series)[None, :, None]
    seen, train = ~y.isnan(), y[:, :-held]
    y = (y - train.nanmean()) / train[seen[:, :-held]].std()
    options = {"level": "local linear trend", "freq_seasonal": [{"period": 12, "harmonics": 6}]}
    peer = UnobservedComponents(y[0, :-held].numpy(), **options).fit(disp=False, maxiter=200)
    wanted = peer.append(y[0, -held:].numpy()).llf_obs[-held:].mean()

    layer = nn.Structural(0, 1, [nn.Trend(), nn.Season(12)])
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.1)
    for _ in range(150):
        optimizer.zero_grad()
        loss = -layer(num_frames=train.shape[1]).log_prob(y[:, :-held].float(), seen[:, :-held]).sum()
        loss.backward()
        optimizer.step()
    state = layer(num_frames=train.shape[1]).final_state(y[:, :-held], seen[:, :-held])
    assert layer(num_frames=held, state=state).log_prob(y[:, -held:]).item() / held > wanted - 0.05
