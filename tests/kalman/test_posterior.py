"""Conditioning, entropy and full covariances of `LinearDynamical`, against a dense Gaussian."""

import math
from itertools import product

import pytest
import torch
from torch import distributions

from ldmtorch.distributions import LinearDynamical
from tests.kalman.models import KINDS, build, dense, every_filter, given, parameters, random_mask, some_slow
from tests.ops.oracle import B, T, assert_agrees, log_density, normal, with_nan_padding


def gaussian_entropy(covariance):
    return 0.5 * (torch.logdet(covariance) + len(covariance) * (1 + math.log(2 * math.pi)))


@every_filter
@pytest.mark.parametrize(
    "case",
    some_slow([*product(KINDS, ["features", "frames"]), *product(KINDS[::4], ["empty", "full"])], 0, 8, 11),
    ids=str,
)
def test_masked_likelihood_conditional_moments_and_entropies_match_with_their_gradients(path, case):
    kind, masking = case
    framed, initial, shared = parameters(kind)
    shape = framed["y"].shape
    mask, other = random_mask(masking, shape), normal(*shape)
    seen = mask.reshape(B, T, -1).expand(shape)
    framed["y"][~seen] = math.nan

    def batched(y, **rest):
        with path():
            dist = build(kind, **rest)
            posterior = dist.condition(y, mask)
            return {
                "log_prob": dist.log_prob(y, mask),
                "prior variance": dist.variance,
                "mean": posterior.mean,
                "variance": posterior.variance,
                "gap": posterior.log_prob(other),
                "entropies": torch.stack([dist.entropy(), posterior.entropy()], 1),
            }

    def one(b, y, **rest):
        mean, covariance = dense(kind, **rest)
        kept = seen[b, : len(y)].flatten()
        later, spread = given(mean, covariance, y, kept)
        hidden = spread[~kept][:, ~kept]
        return {
            "log_prob": log_density(y.flatten()[kept], mean[kept], covariance[kept][:, kept]),
            "prior variance": covariance.diagonal().reshape(y.shape),
            "mean": later.reshape(y.shape),
            "variance": spread.diagonal().reshape(y.shape),
            "gap": log_density(other[b, : len(y)].flatten()[~kept], later[~kept], hidden),
            "entropies": torch.stack([gaussian_entropy(covariance), gaussian_entropy(hidden)]),
        }

    assert_agrees(batched, one, framed, initial, shared)


@pytest.mark.parametrize("kind", some_slow(KINDS, 0, 4), ids=str)
def test_samples_before_and_after_conditioning_have_the_dense_covariance(kind):
    framed, initial, shared = parameters(kind)
    y = framed.pop("y")
    mask, own = (
        random_mask("features", y.shape),
        {name: value[0] for name, value in (framed | initial).items()},
    )
    padded = {name: with_nan_padding(value).requires_grad_() for name, value in framed.items()}
    prior, moments = build(kind, **padded, **initial, **shared), dense(kind, **own, **shared)
    posterior = prior.condition(y, mask)
    for dist, (mean, covariance), free in [
        (prior, moments, torch.ones_like(mask[0]).flatten()),
        (posterior, given(*moments, y[0], mask[0]), ~mask[0].flatten()),
    ]:
        samples = dist.sample((2000,))
        errors = (samples[:, 0].flatten(1) - mean)[:, free]
        white = torch.linalg.solve(torch.linalg.cholesky(covariance[free][:, free]), errors.T)
        assert white.mean(1).abs().max() < 0.09
        assert (white.cov() - torch.eye(len(white))).abs().max() < 0.12
        assert samples[:, 1, 1:].eq(0).all()
        grads = torch.autograd.grad(dist.rsample((2,)).square().sum(), [*padded.values()])
        assert all(grad.isfinite().all() for grad in grads)
    assert torch.equal(samples[0, 0][mask[0]], y[0][mask[0]])


def test_posterior_samples_of_an_explosive_model_stay_with_the_data():
    ones = torch.ones(1, 400, 1, dtype=torch.float64)
    posterior = LinearDynamical(1.5 * ones[..., None], 0 * ones, ones, ones).condition(
        0 * ones, torch.arange(400)[None] % 2 == 1
    )
    ratio = posterior.sample((50,))[:, :, ::2] / posterior.stddev[:, ::2]
    assert ratio.std().item() == pytest.approx(1, abs=0.03)


@every_filter
def test_singular_covariances_match_with_the_gradients_of_their_roots(path):
    kind = KINDS[4]._replace(features=3, per_frame=False)
    framed, initial, shared = parameters(kind)
    framed["state_covariance"], initial["initial_covariance"] = normal(B, T, 3, 2), normal(B, 3, 1)
    shared["noise_covariance"], mask = normal(3, 2), random_mask("features", framed["y"].shape)

    def squared(values):
        def square(root):
            root = root.masked_fill(root.isnan(), 0)
            return root @ root.mT

        return {name: square(value) if "covariance" in name else value for name, value in values.items()}

    def batched(y, **rest):
        with path():
            dist = build(kind, **squared(rest))
            posterior = dist.condition(y, mask)
            return {"log_prob": dist.log_prob(y), "mean": posterior.mean, "variance": posterior.variance}

    def one(b, y, **rest):
        moments = dense(kind, **squared(rest))
        mean, covariance = given(*moments, y, mask[b, : len(y)])
        posterior = {"mean": mean.reshape(y.shape), "variance": covariance.diagonal().reshape(y.shape)}
        return {"log_prob": log_density(y.flatten(), *moments), **posterior}

    assert_agrees(batched, one, framed, initial, shared)


@pytest.mark.parametrize("kind", [KINDS[0], KINDS[4]], ids=str)
def test_it_expands_and_mixes(kind):
    framed, initial, shared = parameters(kind)
    y = framed.pop("y")
    dist = build(kind, **framed, **initial, **shared, lengths=None)
    wider = dist.expand((3, B))
    torch.testing.assert_close(wider.log_prob(y), dist.log_prob(y).expand(3, B))
    torch.testing.assert_close(wider.variance[2], dist.variance)
    mixture = distributions.MixtureSameFamily(distributions.Categorical(y.new_ones(B)), dist)
    wanted = dist.log_prob(y[0].expand(y.shape)).logsumexp(0) - math.log(B)
    torch.testing.assert_close(mixture.log_prob(y[0]), wanted)
    assert mixture.sample((5,)).shape == (5, *y.shape[1:])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"state_covariance": torch.eye(2)}, "state_variance must be None when state_covariance is given"),
        ({"noise_variance": None, "noise_covariance": torch.eye(3)}, r"noise_covariance .* \[D=2, D=2\]"),
        ({"initial_covariance": torch.ones(2, 2).triu()}, "initial_covariance must be symmetric"),
        ({"initial_covariance": 2 - torch.eye(2)}, "initial_covariance must be positive semi-definite"),
        ({"initial_covariance": 1 - torch.eye(2)}, "initial_covariance must be positive semi-definite"),
        ({"initial_covariance": torch.eye(2) / 0}, "initial_covariance must be finite"),
        ({"initial_variance": torch.ones(1, 1, 2) / 0}, "initial_variance must be finite and non-negative"),
        ({"noise_variance": torch.zeros(2), "state_variance": torch.zeros(1, 4, 2)}, "y has no density"),
        ({"noise_variance": torch.zeros(2), "loading": torch.ones(2, 2)}, "noise_variance is zero on an obs"),
        (
            {"noise_variance": None, "noise_covariance": torch.ones(2, 2), "loading": torch.ones(2, 2)},
            "noise_covariance is singular",
        ),
    ],
)
@pytest.mark.parametrize("method", ["log_prob", "smooth", "condition", "final_state"])
def test_messages_name_the_cause(change, message, method):
    ones = torch.ones(1, 4, 2)
    arguments = {
        "coefficients": ones[..., None],
        "bias": ones,
        "state_variance": ones,
        "noise_variance": ones,
    }
    with pytest.raises(ValueError, match=message):
        getattr(LinearDynamical(**arguments | change), method)(ones, ones > 0)
