"""What torch.distributions expects: expand, entropy, mixtures and divergences."""

from itertools import product

import pytest
import torch
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal, kl_divergence
from torch.testing import assert_close

from ldmtorch._backend import checks
from ldmtorch.distributions import DeltaChain, LinearDynamical, Summarized, Switching, Transformed
from tests.distributions.chains import MIXING, Model, conditional, entropy
from tests.ops.oracle import LENGTHS, B, T, assert_agrees, both_paths, normal

KINDS = [
    "diagonal",
    "full",
    "trajectory",
    "mixed",
    "centred",
    "conditioned",
    "carried on",
    "summarized",
    "chain",
]


def build(kind, lengths=LENGTHS, batch=B, **place):
    model = Model({"chain": "trajectory"}.get(kind, kind if kind in KINDS[:5] else "diagonal"))
    parameters = {name: value.to(**place) for name, value in model.parameters(batch).items()}
    y, mask = normal(batch, T, 3).to(**place), model.mask(batch).to(place.get("device"))
    if kind == "summarized":
        return Summarized(lambda y: y.roll(1, 1)[..., None] * 0, *parameters.values(), lengths, order=1)
    if kind == "chain":
        means, variances = (value[..., None] for value in parameters.values())
        return DeltaChain(torch.ones_like(means), means, variances, lengths=lengths)
    dist = model.build(lengths, **parameters)
    if kind == "carried on":
        return model.build(lengths, dist.final_state(y, mask), **parameters)
    return dist.condition(y, mask) if kind == "conditioned" else dist


@pytest.mark.parametrize("kind", KINDS)
def test_expand(kind):
    dist = build(kind)
    wide, y = dist.expand((3, B)), dist.sample()
    samples = wide.sample((2,))
    assert wide.batch_shape == (3, B) and samples.shape == (2, 3, B, T, 3)
    assert not torch.equal(samples[0, 0], samples[0, 1])
    assert_close(wide.log_prob(samples), dist.log_prob(samples))
    assert_close(wide.log_prob(y[0]), dist.log_prob(y[:1]).expand(3, B))
    assert_close(wide.expand((2, 3, B)).entropy(), dist.entropy().expand(2, 3, B))
    single = build(kind, LENGTHS[2:3], 1)
    assert type(single.expand((5,))) is type(single)
    assert_close(single.expand((5,)).log_prob(y[:1]), single.log_prob(y[:1]).expand(5))
    if kind != "summarized":
        mask = torch.rand(3, B, T) < 0.5
        given, wanted = wide.condition(samples[0], mask), dist.condition(samples[0, 1], mask[1])
        assert_close((given.mean[1], given.stddev[1]), (wanted.mean, wanted.stddev))
        assert_close(wide.log_prob(y, mask)[1], dist.log_prob(y, mask[1]))
    with pytest.raises(ValueError, match="batch_shape must end in"):
        dist.expand((B, 3))


@pytest.mark.parametrize("kind", KINDS)
def test_mixtures(kind):
    dist, weights = build(kind, None), torch.tensor([0.1, 0.2, 0.3, 0.4], dtype=torch.float64)
    mixture = MixtureSameFamily(Categorical(weights), dist)
    y = mixture.sample((2,))
    wanted = (dist.log_prob(y[:, None].repeat(1, B, 1, 1)) + weights.log()).logsumexp(1)
    assert_close((mixture.log_prob(y), mixture.log_prob(y[0])), (wanted, wanted[0]))
    assert_close(mixture.expand((2,)).log_prob(y), wanted)
    if kind != "summarized":
        assert_close(mixture.mean, torch.einsum("b,btd->td", weights, dist.mean))


@pytest.mark.parametrize("kind", [*KINDS, "hidden", "posterior", "linear", "switching"])
def test_batched_mixtures(kind):
    dist = build(kind, None)
    if kind == "switching":
        parts = (normal(B, 1, 2, 3, 1, scale=0.3), normal(B, 1, 2, 3), normal(B, 1, 2, 3).exp())
        dist = Switching(*parts, normal(B, 2, 2).softmax(-1), num_frames=T)
    elif kind not in KINDS:
        unit = torch.eye(3).double()
        dist = LinearDynamical.from_matrices(normal(B, 1, 3, 3, scale=0.3), unit, unit, unit, num_frames=T)
        dist = {"hidden": dist.hidden, "posterior": dist.posterior(normal(B, T, 3)), "linear": dist}[kind]
    weights = torch.tensor([[0.1, 0.9], [0.7, 0.3]], dtype=torch.float64)
    mixture = MixtureSameFamily(Categorical(weights), dist.unflatten((2, 2)))
    y = mixture.sample((3,))
    each = dist.log_prob(y.repeat_interleave(2, 1)).unflatten(1, (2, 2))
    assert y.shape == (3, 2, T, 3)
    assert_close(mixture.log_prob(y), (each + weights.log()).logsumexp(2))
    assert_close(mixture.expand((3, 2)).log_prob(y), mixture.log_prob(y))
    if kind not in ("summarized", "switching"):
        assert_close(mixture.mean, torch.einsum("bc,bctd->btd", weights, dist.mean.unflatten(0, (2, 2))))
    # The same components under each row of weights.
    weights = normal(2, B).softmax(1)
    mixture = MixtureSameFamily(Categorical(weights), dist.expand((2, B)))
    each = dist.log_prob(y[0, :, None].expand(2, B, T, 3))
    assert_close(mixture.log_prob(y[0]), (each + weights.log()).logsumexp(1))
    assert mixture.sample().shape == (2, T, 3)


@pytest.mark.parametrize("model", [Model("mixed"), Model("centred")], ids=str)
def test_transformed_matches_a_dense_gaussian(model):
    def batched(**parameters):
        dist = model.build(LENGTHS, **parameters)
        return {"mean": dist.mean, "variance": dist.variance, "entropy": dist.entropy()}

    def dense(b, **parameters):
        mean, covariance = model.dense(**parameters)
        moments = {"mean": mean.reshape(-1, 3), "variance": covariance.diagonal().reshape(-1, 3)}
        return moments | {"entropy": entropy(covariance)}

    assert_agrees(batched, dense, model.parameters())


def test_the_variance_of_transformed_features_that_were_coupled_already():
    model = Model("full")
    parameters, y, mask = model.parameters(1), normal(1, T, 3), torch.arange(T)[None] % 3 == 1
    dist, inverse = Transformed(model.build(**parameters), MIXING), torch.block_diag(*[MIXING.inverse()] * T)
    mean, covariance = model.dense(**{name: value[0] for name, value in parameters.items()})
    covariance = inverse @ covariance @ inverse.T
    assert_close(dist.variance.flatten(), covariance.diagonal())
    covariance = conditional(inverse @ mean, covariance, y, mask[..., None].expand(y.shape))[2]
    assert_close(dist.condition(y, mask).variance.flatten(), covariance.diagonal())


PAIRS = [Model("diagonal", 2, 3), Model("full", 2, 1), Model("trajectory", 2)]


@both_paths
@pytest.mark.parametrize(("p", "q"), [*product(PAIRS, PAIRS), (Model("diagonal", 2, 0), PAIRS[2])], ids=str)
def test_kl_divergence_matches_a_dense_gaussian(path, p, q):
    def split(parameters):
        return [{name[1:]: value for name, value in parameters.items() if name[0] == side} for side in "pq"]

    def batched(**parameters):
        own, other = split(parameters)
        with path():
            return {"kl": kl_divergence(p.build(LENGTHS, **own), q.build(LENGTHS, **other))}

    def dense(b, **parameters):
        moments = [model.dense(**own) for model, own in zip((p, q), split(parameters), strict=True)]
        return {"kl": kl_divergence(*(MultivariateNormal(m, 0.5 * (c + c.T)) for m, c in moments))}

    sides = {"p": p.parameters(), "q": q.parameters()}
    assert_agrees(
        batched, dense, {side + name: value for side in sides for name, value in sides[side].items()}
    )


def test_kl_divergence_after_a_state_and_between_batch_shapes():
    p, q, one = build("carried on"), build("full"), build("trajectory", None, 1)
    samples = p.sample((4000,))
    ratios = p.log_prob(samples) - q.log_prob(samples)
    assert ((kl_divergence(p, q) - ratios.mean(0)).abs() < 4 * ratios.std(0) / 4000**0.5).all()
    assert kl_divergence(p, p).eq(0).all()
    assert_close(kl_divergence(p.expand((2, B)), q), kl_divergence(p, q).expand(2, B))
    assert kl_divergence(one, build("diagonal", None)).shape == (B,)
    with pytest.raises(ValueError, match="the same lengths"):
        kl_divergence(p, one)
    with pytest.raises(ValueError, match="the same shape"):
        kl_divergence(p, build("diagonal", None, 3))


class NoFloat64(torch.overrides.TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        assert not (isinstance(result, torch.Tensor) and result.is_meta and result.dtype == torch.float64)
        return result


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["diagonal", "full", "trajectory", "carried on"])
def test_a_device_without_float64_gets_none_and_is_never_read(kind, monkeypatch):
    monkeypatch.setattr(checks, "WITHOUT_FLOAT64", {"meta"})
    with NoFloat64():
        dist = build(kind, LENGTHS.to("meta"), device="meta", dtype=torch.float32)
        for each in (dist, Transformed(dist, torch.eye(3, device="meta"), keep_mean=True)):
            y = each.rsample()
            given = each.condition(y, y > 0)
            found = [each.log_prob(y, y > 0), each.entropy(), given.mean, given.variance, given.log_prob(y)]
            assert {value.dtype for value in (*found, given.rsample(), given.entropy())} == {torch.float32}
        assert kl_divergence(dist, dist).dtype == torch.float32
