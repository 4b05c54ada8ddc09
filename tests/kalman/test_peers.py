"""Textbook problems, written as a user would and with validation on, against statsmodels and dynamax."""

import math

import numpy as np
import pytest
import statsmodels.api as sm
import torch
from statsmodels.tsa.statespace.tests.results.results_kalman_filter import uc_uni

from ldmtorch.distributions import LinearDynamical
from tests.ops.oracle import both_paths, normal


def constant(transition, state_covariance, noise_covariance, loading, first_mean, first_covariance, frames):
    """A constant model whose prior is on the first frame's state, as the peers have it."""
    coefficients, covariance = (part.repeat(1, frames, 1, 1) for part in (transition, state_covariance))
    bias = first_mean.new_zeros(1, frames, len(first_mean))
    coefficients[:, 0], bias[:, 0], covariance[:, 0] = 0, first_mean, first_covariance
    return LinearDynamical(
        coefficients[..., None], bias, None, None, loading, transition="full", state_covariance=covariance,
        noise_covariance=noise_covariance,
    )  # fmt: skip


def local_level(variances, frames):
    ones = torch.ones(1, frames, 1, dtype=torch.float64)
    return LinearDynamical(
        ones[..., None], 0 * ones, variances[1] * ones, variances[:1], initial_variance=1e15 * ones[:, :1]
    )


@both_paths
def test_the_nile_has_durbin_and_koopmans_variances_and_statsmodels_level_through_gaps(path):
    y = torch.tensor(sm.datasets.nile.load().data["volume"].to_numpy())[None, :, None]
    logs = torch.full((2,), 9.0, dtype=torch.float64, requires_grad=True)
    optimizer = torch.optim.LBFGS([logs], line_search_fn="strong_wolfe", max_iter=50)

    def loss():
        optimizer.zero_grad()
        value = -local_level(logs.exp(), 100).log_prob(y).sum()
        value.backward()
        return value

    with path():
        optimizer.step(loss)
        variances = logs.detach().exp()
        y[:, 20:40], y[:, 60:80] = math.nan, math.nan
        smoothed = local_level(variances, 100).smooth(y, ~y.isnan())
    np.testing.assert_allclose(variances, [15099, 1469.1], rtol=2e-4)
    peer = sm.tsa.UnobservedComponents(y.flatten().numpy(), "local level", use_exact_diffuse=True)
    wanted = peer.smooth(variances.numpy())
    np.testing.assert_allclose(smoothed.mean.flatten(), wanted.smoothed_state[0], rtol=1e-9)
    np.testing.assert_allclose(smoothed.variance.flatten(), wanted.smoothed_state_cov[0, 0], rtol=1e-9)


@both_paths
def test_clarks_trend_and_cycle_of_gdp_has_the_published_likelihood_and_statsmodels_cycle(path):
    y = torch.tensor(uc_uni["data"], dtype=torch.float64).log()[None, :, None]
    frames, (level, cycle, drift, first_lag, second_lag) = y.shape[1], uc_uni["parameters"]
    # The state is (trend, cycle, lagged cycle, drift). The lag has no noise, and neither has y.
    transition = y.new_tensor([[1, 0, 0, 1], [0, first_lag, second_lag, 0], [0, 1, 0, 0], [0, 0, 0, 1]])

    def clark(frames, start):
        return LinearDynamical(
            transition[..., None].expand(1, frames, 4, 4, 1),
            y.new_zeros(1, frames, 4),
            y.new_tensor([level, cycle, 0, drift]).square().expand(1, frames, 4),
            y.new_zeros(1),
            y.new_tensor([[1, 1, 0, 0]]),
            transition="full",
            initial_variance=y.new_full((1, 1, 4), start),
        )

    with path():
        burn_in = torch.arange(frames)[None] < uc_uni["start"]
        log_prob = clark(frames, 100.0).condition(y, burn_in).log_prob(y)
        smoothed = clark(frames, 1e10).smooth(y)
    assert log_prob.item() == pytest.approx(uc_uni["loglike"], abs=1e-3)
    peer = sm.tsa.UnobservedComponents(y.flatten().numpy(), "local linear trend", autoregressive=2)
    peer.ssm.initialize_diffuse()
    peer.loglikelihood_burn = 0
    wanted = peer.smooth([0, level**2, drift**2, cycle**2, first_lag, second_lag])
    np.testing.assert_allclose(smoothed.mean[0, :, 1], wanted.smoothed_state[2], atol=1e-6)
    np.testing.assert_allclose(smoothed.variance[0, 4:, 1], wanted.smoothed_state_cov[2, 2, 4:], rtol=1e-4)


@both_paths
@pytest.mark.parametrize("errors", [{"error_order": 1}, {"error_cov_type": "unstructured"}], ids=str)
def test_a_dynamic_factor_model_of_us_growth_has_statsmodels_likelihood_score_and_factor(path, errors):
    data = np.log(sm.datasets.macrodata.load().data[["realgdp", "realcons", "realinv"]].to_numpy())
    data = np.diff(data, axis=0)[:75]
    data[10:14], data[30:40, 1] = math.nan, math.nan
    peer = sm.tsa.DynamicFactor(data, k_factors=1, factor_order=2, **errors)
    peer.ssm.tolerance = 0
    parameters = peer.start_params
    if "error_cov_type" in errors:
        parameters[[4, 6, 7]] = 0.3 * parameters[3]
    wanted = peer.smooth(parameters)
    noise = peer["selection"] @ peer["state_cov"] @ peer["selection"].T
    first = wanted.predicted_state[:, 0], wanted.predicted_state_cov[..., 0]
    model = [
        torch.tensor(part) for part in (peer["transition"], noise, peer["obs_cov"], peer["design"], *first)
    ]
    loading, y = model[3].requires_grad_(), torch.tensor(data)[None]
    with path():
        smoothed = constant(*model, len(data)).smooth(y, ~y.isnan())
        (score,) = torch.autograd.grad(smoothed.log_likelihood, loading)
    assert smoothed.log_likelihood.item() == pytest.approx(wanted.llf, rel=1e-9)
    np.testing.assert_allclose(score[:, 0], peer.score(parameters, approx_complex_step=True)[:3], rtol=1e-6)
    np.testing.assert_allclose(smoothed.mean[0].detach(), wanted.smoothed_state.T, atol=1e-9)
    np.testing.assert_allclose(smoothed.covariance[0].detach(), wanted.smoothed_state_cov.T, atol=1e-9)


@pytest.mark.slow
def test_full_covariances_agree_with_dynamax():
    import jax
    from dynamax import linear_gaussian_ssm as peer
    from dynamax.linear_gaussian_ssm.inference import make_lgssm_params

    frames, size, features = 40, 3, 4
    q, r, start = (root @ root.T for root in (normal(n, 2 * n) for n in (size, features, size)))
    transition, loading, mean = normal(size, size, scale=0.4), normal(features, size), normal(size)
    dist = constant(transition, q, r, loading, mean, start, frames)
    y = dist.sample()
    with jax.enable_x64(True):
        arrays = (jax.numpy.asarray(part.numpy()) for part in (mean, start, transition, q, loading, r))
        wanted = peer.lgssm_smoother(make_lgssm_params(*arrays), jax.numpy.asarray(y[0].numpy()))
    smoothed = dist.smooth(y)
    np.testing.assert_allclose(smoothed.log_likelihood, wanted.marginal_loglik, rtol=1e-7)
    np.testing.assert_allclose(dist.filter(y).mean[0], wanted.filtered_means, atol=1e-6)
    np.testing.assert_allclose(smoothed.mean[0], wanted.smoothed_means, atol=1e-6)
    np.testing.assert_allclose(smoothed.covariance[0], wanted.smoothed_covariances, atol=1e-6)
