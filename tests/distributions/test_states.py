"""A sequence that is cut anywhere gives the results of the whole."""

import io
import math
from functools import partial
from itertools import pairwise

import pytest
import torch
from torch.testing import assert_close

from ldmtorch.distributions import Summarized
from tests.distributions.chains import Model, conditional, entropy
from tests.ops import oracle
from tests.ops.oracle import LENGTHS, B, T, both_paths, normal

MODELS = [Model("diagonal", 2, 3), Model("full", 2, 2), Model("diagonal", 2, 0), Model("mixed", order=1)]


def part(parameters, start, stop):
    return {name: value[:, start:stop] for name, value in parameters.items()}


@pytest.mark.parametrize("model", MODELS, ids=str)
@pytest.mark.parametrize("masked", [False, True], ids=["complete", "masked"])
@pytest.mark.parametrize("lengths", [None, LENGTHS], ids=["equal", "unequal"])
@pytest.mark.parametrize("cuts", [range(T + 1), [0, 0, 2, 2, 6, T]], ids=["frames", "chunks"])
def test_chunks_give_the_likelihood_and_gradients_of_the_whole(model, masked, lengths, cuts):
    inputs = model.parameters() | {"y": normal(B, T, model.features)}
    if lengths is not None:
        inputs = {name: oracle.with_nan_padding(value) for name, value in inputs.items()}
    inputs = {name: value.requires_grad_() for name, value in inputs.items()}
    mask = model.mask() if masked else None
    y = inputs["y"].masked_fill(~mask, math.nan) if masked else inputs["y"]
    whole = model.build(lengths, **inputs)
    state, total = None, 0
    for start, stop in pairwise(cuts):
        left = None if lengths is None else (lengths - start).clamp(0, stop - start)
        dist = model.build(left, state, **part(inputs, start, stop))
        seen = y[:, start:stop], mask[:, start:stop] if masked else None
        total, state = total + dist.log_prob(*seen), dist.final_state(*seen)
    wanted = whole.log_prob(y, mask)
    assert_close(total, wanted)
    assert_close(state.mean, whole.final_state(y, mask).mean)
    gradient = partial(torch.autograd.grad, inputs=inputs, retain_graph=True, materialize_grads=True)
    assert_close(gradient(total.sum()), gradient(wanted.sum()))


@both_paths
@pytest.mark.parametrize("model", MODELS[:2], ids=str)
@pytest.mark.parametrize("masked", [False, True], ids=["complete", "masked"])
@pytest.mark.parametrize("cut", [1, 6, pytest.param(4, marks=pytest.mark.slow)])
def test_what_follows_a_state_is_the_dense_conditional(path, model, masked, cut):
    parameters, y = model.parameters(1), normal(1, T, 2)
    mask = model.mask(1) if masked else torch.ones(1, T, 2, dtype=torch.bool)
    mask[0, cut - 1, 0], mask[0, cut:] = not masked, False
    prior = model.dense(**{name: value[0] for name, value in parameters.items()})
    _, mean, covariance = conditional(*prior, y[0], mask)
    mean, covariance, rest = mean[2 * cut :], covariance[2 * cut :, 2 * cut :], y[:, cut:]
    ends, later = range(0, rest.numel() + 1, 2), model.mask(1, T - cut)
    prefixes = torch.stack(
        [oracle.log_density(rest.flatten()[:n], mean[:n], covariance[:n, :n]) for n in ends]
    )
    with path():
        state = model.build(**part(parameters, 0, cut)).final_state(y[:, :cut], mask[:, :cut])
        dist = model.build(state=state, **part(parameters, cut, T))
        assert_close((dist.mean.flatten(), dist.variance.flatten()), (mean, covariance.diagonal()))
        assert_close(dist.frame_log_prob(rest)[0], prefixes.diff())
        assert_close(dist.entropy()[0], entropy(covariance))
        assert_close(
            dist.condition(rest, later).mean.flatten(), conditional(mean, covariance, rest, later)[1]
        )
    white = torch.linalg.solve(torch.linalg.cholesky(covariance), (dist.sample((3000,)).flatten(1) - mean).T)
    assert white.mean(1).abs().max() < 0.1 and (white.cov() - torch.eye(len(mean))).abs().max() < 0.12


def test_a_state_is_small_and_can_be_detached_picked_from_and_saved():
    model = MODELS[0]
    parameters = {name: value.requires_grad_() for name, value in model.parameters(B, 500).items()}
    dist = model.build(**parameters).hand_on("layer", lambda: {"count": torch.arange(B)})
    y = dist.rsample()
    for state in (dist.final_state(y), dist.final_state(y, torch.arange(500).expand(B, -1) < 499)):
        assert state.mean.requires_grad and state.mean.untyped_storage().nbytes() <= 2 * state.mean.nbytes
        file = io.BytesIO()
        torch.save(state.detach()[[3, 1]], file)
        file.seek(0)
        loaded = torch.load(file, weights_only=True).to("cpu")
        assert torch.equal(loaded.mean, state.mean[[3, 1]]) and not loaded.mean.requires_grad
        assert (loaded.owner, loaded.carried["count"].tolist()) == ("layer", [3, 1])
        assert state[2].mean.shape == (1, 3, 2)


def test_a_state_from_another_model_is_refused():
    model = Model("diagonal", 2, 2)
    for other, batch in (
        (model._replace(order=3), B),
        (model._replace(features=3), B),
        (MODELS[1], B),
        (model, 1),
    ):
        dist = other.build(**other.parameters(batch))
        with pytest.raises(ValueError, match="state must"):
            model.build(state=dist.final_state(dist.sample()), **model.parameters())
    with pytest.raises(ValueError, match="state must be the result of final_state"):
        model.build(state=torch.zeros(B, 2, 2), **model.parameters())


@pytest.mark.parametrize("model", [Model("trajectory"), Model("centred")], ids=str)
def test_a_distribution_that_cannot_carry_on_says_so(model):
    dist = model.build(**model.parameters())
    with pytest.raises(NotImplementedError, match="no final_state"):
        dist.final_state(dist.mean)


def past(y):
    return torch.nn.functional.pad(y, (0, 0, 2, 0)).unfold(1, 3, 1)[..., :2].flip(-1)


@pytest.mark.parametrize("model", [Model("diagonal", 2, 2), Model("full", 2, 2)], ids=str)
def test_linear_summaries_give_the_autoregression(model):
    parameters = {name: oracle.with_nan_padding(value) for name, value in model.parameters().items()}
    dist, twin = Summarized(past, *parameters.values(), LENGTHS, order=2), model.build(LENGTHS, **parameters)
    y, first = twin.sample((2,)), torch.arange(T) < torch.tensor([[3], [0], [7], [1]])
    assert_close((dist.log_prob(y), dist.entropy()), (twin.log_prob(y), twin.entropy()))
    assert_close(dist.log_prob(y, first), twin.log_prob(y, first))
    given, wanted = dist.condition(y[0], first), twin.condition(y[0], first)
    assert_close((given.log_prob(y[1]), given.entropy()), (wanted.log_prob(y[1]), wanted.entropy()))
    for ours, theirs in ((dist, twin), (given, wanted)):
        samples = ours.sample((3000,))
        assert ((samples.mean(0) - theirs.mean).abs() <= 0.1 * theirs.stddev + 1e-9).all()
        assert_close(samples.var(0), theirs.variance, rtol=0.15, atol=1e-9)
    with pytest.raises(ValueError, match="mask must hide only the last frames"):
        dist.log_prob(y, ~first)


def test_non_linear_summaries_carry_on():
    parameters, y = Model("diagonal").parameters(), normal(B, T, 3)

    def build(start, stop, state=None):
        return Summarized(
            lambda y: past(y).tanh(), *part(parameters, start, stop).values(), order=2, state=state
        )

    state, frames = None, []
    for t in range(T):
        dist = build(t, t + 1, state)
        frames.append(dist.log_prob(y[:, t : t + 1]))
        state = dist.final_state(y[:, t : t + 1])
    assert_close(torch.stack(frames, 1), build(0, T).frame_log_prob(y))
    rest = build(3, T, build(0, 3).final_state(y[:, :3]))
    assert_close(-rest.log_prob(rest.sample((4000,))).mean(0), rest.entropy(), rtol=0, atol=0.2)
