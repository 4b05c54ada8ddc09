"""The state's own distribution, and divergences, against dense Gaussians."""

import pytest
import torch
from torch.distributions import Independent, MultivariateNormal, Normal, kl_divergence
from torch.testing import assert_close

from ldmtorch.distributions import LinearDynamical, Transformed
from tests.distributions.chains import MIXING, Model
from tests.kalman import models
from tests.ops.oracle import normal, positive

B, T, LENGTHS = 2, 5, torch.tensor([5, 3])


def gaussian(mean, covariance):
    return MultivariateNormal(mean, 0.5 * (covariance + covariance.T))


def row(parts, b):
    framed, initial, shared = parts
    return {k: v[b, : LENGTHS[b]] for k, v in framed.items()} | {k: v[b] for k, v in initial.items()} | shared


def dense_states(kind, y, seen, **given):
    """The prior and the posterior of one sequence's flattened state."""
    mean_y, covariance_y = models.dense(kind, **given)
    of_state = {k: v for k, v in given.items() if not k.startswith(("noise", "loading", "offset"))}
    nothing = torch.zeros(kind.channels, dtype=y.dtype)
    mean, covariance = models.dense(kind, offset=nothing, noise_variance=nothing, **of_state)
    loading = given.get("loading", torch.eye(kind.channels, dtype=y.dtype)).expand(len(y), -1, -1)
    seen = seen.flatten()
    across = (torch.block_diag(*loading) @ covariance)[seen]
    gain = torch.linalg.solve(covariance_y[seen][:, seen], across).T
    given_y = gaussian(mean + gain @ (y.flatten() - mean_y)[seen], covariance - gain @ across)
    return gaussian(mean, covariance), given_y


def padded(value):
    """The same values, with NaN in the padding."""
    inside = (torch.arange(T) < LENGTHS[:, None]).reshape(B, T, *[1] * (value.ndim - 2))
    return value.where(inside, torch.nan)


def assert_same(found, wanted, leaves):
    """In value, and in the gradient of a random mix."""
    assert_close(found, wanted, rtol=1e-7, atol=1e-7)
    weights = {name: torch.randn_like(value) for name, value in found.items()}
    mixes = (sum((weights[name] * value).sum() for name, value in each.items()) for each in (found, wanted))
    assert_close(*(torch.autograd.grad(mix, leaves) for mix in mixes), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kind", models.some_slow(models.KINDS, 0, 3, 4, 5), ids=str)
def test_hidden_and_posterior_match_a_dense_gaussian(kind):
    parts = models.parameters(kind, B, T)
    x, scale = normal(B, T, kind.channels), positive(B, T, kind.channels)
    leaves = [
        value.requires_grad_() for part in (*parts, {"x": x, "scale": scale}) for value in part.values()
    ]
    given = {name: padded(value) for name, value in parts[0].items()}
    y = given.pop("y")
    mask, known = torch.rand(y.shape) < 0.7, torch.rand(x.shape) < 0.5
    dist = models.build(kind, lengths=LENGTHS, **given, **parts[1], **parts[2])
    pair = dist.hidden, dist.posterior(y.where(mask, torch.nan), mask)
    loose = Independent(Normal(padded(x), padded(scale), validate_args=False), 2)
    results = [
        {
            "mean": each.mean, "variance": each.variance, "log_prob": each.log_prob(padded(x)),
            "masked": each.log_prob(x, known), "pinned": each.condition(x, known).mean,
            "entropy": each.entropy(), "pinned entropy": each.condition(x, known).entropy(),
            "kl": kl_divergence(each, other), "to normal": kl_divergence(each, loose),
            "from normal": kl_divergence(loose, each),
        }
        for each, other in (pair, pair[::-1])
    ]  # fmt: skip
    found, wanted = {}, {}
    for b, end in enumerate(LENGTHS):
        pair = dense_states(kind, seen=mask[b, :end], **row(parts, b))
        own, seen = x[b, :end].flatten(), known[b, :end].flatten()
        loose = gaussian(own, scale[b, :end].flatten().square().diag())
        for k, (each, other) in enumerate((pair, pair[::-1])):
            some = gaussian(each.mean[seen], each.covariance_matrix[seen][:, seen])
            dense = {
                "mean": each.mean, "variance": each.variance, "log_prob": each.log_prob(own),
                "masked": some.log_prob(own[seen]),
                "pinned": models.given(each.mean, each.covariance_matrix, own, seen)[0],
                "entropy": each.entropy(), "pinned entropy": each.entropy() - some.entropy(),
                "kl": kl_divergence(each, other), "to normal": kl_divergence(each, loose),
                "from normal": kl_divergence(loose, each),
            }  # fmt: skip
            for name, value in results[k].items():
                found[name, b, k] = value[b, :end].flatten() if value.ndim > 1 else value[b]
                wanted[name, b, k] = dense[name]
    assert_same(found, wanted, leaves)


@pytest.mark.parametrize("kind", [models.KINDS[0], models.KINDS[4]], ids=str)
def test_samples_have_the_dense_covariance(kind):
    parts = models.parameters(kind, B, T)
    given, mask = parts[0] | parts[1] | parts[2], torch.rand(parts[0]["y"].shape) < 0.7
    y = given.pop("y").requires_grad_()
    dist = models.build(kind, lengths=LENGTHS, **given)
    denses = dense_states(kind, seen=mask[1, :3], **row(parts, 1))
    for each, dense in zip((dist.hidden, dist.posterior(y, mask)), denses, strict=True):
        with torch.no_grad():
            samples = each.rsample((4000,))[:, 1]
        white = (samples[:, :3].flatten(1) - dense.mean) @ dense.scale_tril.inverse().T
        assert white.mean(0).abs().max() < 0.07 and not samples[:, 3:].any()
        assert_close(white.T.cov(), torch.eye(9).double(), atol=0.09, rtol=0)
    assert_close(
        *(torch.autograd.grad(value.sum(), y, retain_graph=True) for value in (each.rsample(), each.mean))
    )


def test_a_state_with_no_density_still_has_a_divergence():
    kick, y = torch.tensor([[0.1], [0.7]]), normal(3, 4, 1)

    def tracker(extra):
        noise = kick @ kick.T if not extra else kick.double() @ kick.double().T + extra * torch.eye(2)
        return LinearDynamical.from_matrices([[1, 1], [0, 1]], [[1, 0]], noise, 0.5, num_frames=4)

    singular, nearly = tracker(0), tracker(1e-9)
    found, wanted = (kl_divergence(each.posterior(y), each.hidden) for each in (singular, nearly))
    assert_close(found, wanted, rtol=1e-5, atol=0)
    assert singular.hidden.sample().isfinite().all()
    with pytest.raises(ValueError, match="no density: state_covariance is singular"):
        singular.posterior(y).entropy()


def test_the_states_of_different_models_have_a_divergence():
    kinds = models.KINDS[2], models.KINDS[3]
    both = [models.parameters(kind, B, T) for kind in kinds]
    built = [
        models.build(kind, lengths=LENGTHS, **{k: v for part in parts for k, v in part.items() if k != "y"})
        for kind, parts in zip(kinds, both, strict=True)
    ]
    rows = [row(parts, 1) for parts in both]
    dense = [dense_states(kind, seen=r["y"] < 9, **r)[0] for kind, r in zip(kinds, rows, strict=True)]
    assert_close(kl_divergence(built[0].hidden, built[1].hidden)[1], kl_divergence(*dense))
    posterior, loose = built[0].posterior(both[0][0]["y"]), Normal(both[0][0]["y"], 1.0)
    refused = {
        "LinearDynamical.posterior to LinearDynamical.hidden": (posterior, built[1].hidden),
        "LinearDynamical to LinearDynamical": (built[0], built[0]),
        r"Independent\(Normal, 2\) to LinearDynamical": (Independent(loose, 2), built[0]),
        "Conditioned to Normal": (built[0].condition(loose.mean, loose.mean > 0), loose),
    }
    for names, pair in refused.items():
        with pytest.raises(NotImplementedError, match=f"no kl_divergence from {names}"):
            kl_divergence(*pair)


@pytest.mark.parametrize("kind", ["diagonal", "full", "trajectory", "mixed", "centred", "full and mixed"])
def test_divergences_with_an_independent_normal(kind):
    model, mean, scale = Model(kind.split()[0]), normal(2, B, T, 3), positive(T, 3)
    parameters = model.parameters(B, T)
    leaves = [value.requires_grad_() for value in (mean, scale, *parameters.values())]
    dist = model.build(LENGTHS, **{name: padded(value) for name, value in parameters.items()})
    centre, covariance = model.dense(**{name: value[1, :3] for name, value in parameters.items()})
    if kind == "full and mixed":
        dist, inverse = Transformed(dist, MIXING), torch.block_diag(*[MIXING.inverse()] * 3)
        centre, covariance = inverse @ centre, inverse @ covariance @ inverse.T
    dense = (
        gaussian(centre, covariance),
        gaussian(mean[1, 1, :3].flatten(), scale[:3].flatten().square().diag()),
    )
    pair = dist, Independent(Normal(mean, scale), 2)
    found = {"to": kl_divergence(*pair)[1, 1], "from": kl_divergence(*pair[::-1])[1, 1]}
    assert_same(found, {"to": kl_divergence(*dense), "from": kl_divergence(*dense[::-1])}, leaves)
    assert_close(kl_divergence(pair[1], dist.expand((2, B))), kl_divergence(pair[1], dist))
