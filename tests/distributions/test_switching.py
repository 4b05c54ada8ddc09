"""The whole AR-HMM, against a sum over every path of its regimes."""

from itertools import product

import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from ldmtorch import nn
from ldmtorch.distributions import Switching
from tests.ops.oracle import normal, positive

B, T, S, D, LENGTHS = 3, 4, 2, 2, torch.tensor([4, 3, 0])


def parameters(full, order, rows):
    root = normal(B, rows, S, D, D + 2)
    return {
        "coefficients": normal(B, rows, S, D, *[D] * full, order, scale=0.5),
        "bias": normal(B, rows, S, D),
        "variance": root @ root.mT if full else positive(B, rows, S, D),
        "transitions": normal(B, *[T] * (rows > 1), S, S).softmax(-1),
        "initial": normal(B, S).softmax(-1),
    }


def enumerated(y, seen, b, coefficients, bias, variance, transitions, initial):
    """Each path of one sequence, its joint log density with `y`, and its mean for the last frame."""
    paths, terms, lasts = list(product(range(S), repeat=len(y))), [], []
    for path in paths:
        total = initial[b, path[0]].log()
        for t, s in enumerate(path):
            a, mean, q = (part[b, min(t, part.shape[1] - 1), s] for part in (coefficients, bias, variance))
            for k in range(min(a.shape[-1], t)):
                mean = mean + (a[..., k] @ y[t - 1 - k] if a.ndim == 3 else a[..., k] * y[t - 1 - k])
            if (shown := seen[t]).any():
                covariance = (0.5 * (q + q.T) if q.ndim == 2 else q.diag())[shown][:, shown]
                total = total + MultivariateNormal(mean[shown], covariance).log_prob(y[t, shown])
            if t:
                total = (
                    total
                    + (transitions[b, t - 1] if transitions.ndim == 4 else transitions[b])[
                        path[t - 1], s
                    ].log()
                )
        terms.append(total)
        lasts.append(mean)
    return torch.tensor(paths), torch.stack(terms), torch.stack(lasts)


@pytest.mark.parametrize(
    ("full", "order", "rows"), [(False, 2, T), (True, 2, 1), (True, 1, T), (False, 0, 1)]
)
def test_likelihood_and_regimes_match_enumeration(full, order, rows):
    given, y = parameters(full, order, rows), normal(B, T, D)
    leaves = [value.requires_grad_() for value in (y, *given.values()) if value.numel()]
    mask = torch.arange(T)[:, None] < torch.tensor([3, 3 if full else 2])
    mask = mask.expand(B, T, D) if order else torch.rand(B, T, D) < 0.6
    junk = {name: value.clone() for name, value in given.items()}
    for name in list(junk)[: 4 * (rows > 1)]:
        junk[name][1, 3:] = torch.nan
    dist = Switching(**junk, lengths=LENGTHS, num_frames=T)
    for seen in (None, mask):
        shown = y if seen is None else y.where(seen, torch.nan)
        found = [dist.log_prob(shown, seen), dist.regimes(shown, seen).occupancy]
        wanted = [torch.zeros_like(part) for part in found]
        for b, end in enumerate(LENGTHS[:2]):
            paths, terms, _ = enumerated(y[b, :end], (mask | (seen is None))[b], b, **given)
            wanted[0][b] = terms.logsumexp(0)
            wanted[1][b, :end] = torch.einsum("p,pts->ts", terms.softmax(0), torch.eye(S).double()[paths])
        assert_close(found, wanted)
        mixes = (each[0].sum() + each[1].square().sum() for each in (found, wanted))
        assert_close(*(torch.autograd.grad(mix, leaves, retain_graph=True) for mix in mixes))


@pytest.mark.parametrize("full", [False, True])
def test_samples_and_forecasts_follow_the_enumerated_paths(full):
    given, y, mask = parameters(full, 2, T), normal(B, T, D), torch.arange(T).expand(B, T) < 3
    dist = Switching(**given, lengths=LENGTHS)
    for model, seen in ((dist, mask & False), (dist.condition(y, mask), mask)):
        samples, regimes = model.sample_with_regimes((6000,))
        paths, terms, lasts = enumerated(y[0], seen[0, :, None].expand(T, D), 0, **given)
        assert_close(
            (regimes[:, 0, None] == paths).all(2).double().mean(0), terms.softmax(0), atol=0.02, rtol=0
        )
        assert not samples[:, 1, 3:].any() and not regimes[:, 2].any()
    assert_close(samples[:, 0, :3], y[0, :3].expand(6000, 3, D))
    for s in range(S):
        last = samples[regimes[:, 0, 3] == s, 0, 3]
        assert ((last.mean(0) - lasts[s]).abs() < 4 * last.std(0) / len(last) ** 0.5).all()
    assert_close(model.log_prob(y), dist.log_prob(y) - dist.log_prob(y, mask))


@pytest.mark.parametrize("rows", [1, T])
def test_a_state_carries_the_regime_and_the_last_frames(rows):
    given, y, state, total = parameters(False, 2, rows), normal(B, T, D), None, 0
    for start, stop in ((0, 1), (1, 3), (3, 4)):
        own = {k: v[:, start:stop] if rows > 1 and k != "initial" else v for k, v in given.items()}
        lengths = (LENGTHS - start).clamp(0, stop - start)
        part = Switching(**own, lengths=lengths, num_frames=stop - start, state=state)
        total, state = total + part.log_prob(y[:, start:stop]), part.final_state(y[:, start:stop])
    assert_close(total, Switching(**given, lengths=LENGTHS, num_frames=T).log_prob(y))
    _, terms, lasts = enumerated(y[0], (torch.arange(T) < 3)[:, None].expand(T, D), 0, **given)
    assert_close(part.sample((8000,))[:, 0, 0].mean(0), terms.softmax(0) @ lasts, atol=0.08, rtol=0)


def test_what_has_no_exact_answer_is_refused():
    given, y = parameters(False, 1, 1), normal(B, T, D)
    dist = Switching(**given, num_frames=T)
    with pytest.raises(ValueError, match="mask must hide only the last frames"):
        dist.log_prob(y, torch.arange(T).expand(B, T) != 1)
    with pytest.raises(ValueError, match="mask must hide nothing before a final state"):
        dist.final_state(y, torch.arange(T).expand(B, T) < 3)
    with pytest.raises(ValueError, match="each row of transitions must hold probabilities"):
        Switching(**given | {"transitions": 0.5 * given["transitions"]})
    coupled = parameters(True, 1, 1) | {"variance": 2 - torch.eye(D).expand(B, 1, S, D, D)}
    with pytest.raises(ValueError, match="variance must be positive definite"):
        Switching(**coupled, num_frames=T).log_prob(y)
    with pytest.raises(NotImplementedError, match="Switching has no mean"):
        _ = dist.mean


@pytest.mark.parametrize(
    "options",
    [{"windows": "typical"}, {"transition": "full"}, {"summarizers": [lambda past: past[..., 1].tanh()]}],
)
def test_a_layer_gives_the_sum_over_the_paths_of_its_rows(options):
    layer = nn.ARHMM(3, D, order=2, limit_growth=False, dtype=torch.float64, **options)
    rows, moves, y = normal(2, T, S, 3).requires_grad_(), normal(2, T, S, S).softmax(-1), normal(2, T, D)
    paths, frames = torch.tensor(list(product(range(S), repeat=3))), torch.arange(3)
    chain = moves[1, frames[:2], paths[:, :2], paths[:, 1:]].log().sum(1) - torch.tensor(S).double().log()
    wanted = (layer(rows[1, frames, paths]).log_prob(y[1:, :3]) + chain).logsumexp(0)
    junk = rows.where((torch.arange(T) < LENGTHS[:2, None])[..., None, None], torch.nan)
    dist = layer.switching(junk, moves, LENGTHS[:2])
    found = dist.log_prob(y)[1]
    assert_close(found, wanted)
    assert_close(*(torch.autograd.grad(value, [rows, *layer.parameters()]) for value in (found, wanted)))
    assert_close(dist.condition(y, torch.arange(T).expand(2, T) < 2).sample()[:, :2], y[:, :2])


@pytest.mark.parametrize("level", [0, 1000])
def test_the_result_of_em_gives_the_model_that_it_scored(level):
    y = (
        level
        + torch.tensor([0.0, 4.0]).repeat_interleave(15).repeat(2)[None, :, None]
        + torch.randn(3, 60, 1)
    )
    layer = nn.ARHMM.from_states(2, 1, order=1)
    result = nn.fit_em(layer, [y], progress=False)
    dist = result.switching(layer, num_frames=60)
    assert_close(dist.log_prob(y).sum(), result.log_likelihoods[-1].float(), rtol=1e-4, atol=0)
    assert result.switching(layer, num_frames=5, state=dist.final_state(y)).sample().shape == (3, 5, 1)
