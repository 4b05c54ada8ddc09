"""The Gibbs sampler against dense Gaussians, and against a mixture enumerated term by term."""

import itertools
import math

import pytest
import torch

from ldmtorch.distributions import DeltaChain, Trajectory

SIMPLE = [[1.0], [-1.0, 1.0, 0.0]]
WIDE = [[1.0], [-0.2, -0.1, 0.0, 0.1, 0.2], [1.0, -2.0, 1.0]]
SAMPLES = 3000


def parameters(frames, windows, components, batch=1, features=1):
    torch.manual_seed(0)
    shape = (batch, frames, len(windows), features, components)
    weights, variances = (0.3 + torch.rand(shape, dtype=torch.float64) for _ in range(2))
    return weights / weights.sum(-1, keepdim=True), 1.5 * torch.randn(shape, dtype=torch.float64), variances


def dense_rows(frames, windows, ring):
    """The (frame, window) of each factor, and the matrix that gives their values."""
    places, rows = [], []
    for t, (w, window) in itertools.product(range(frames), enumerate(windows)):
        touched = [(t + k - len(window) // 2, tap) for k, tap in enumerate(window) if tap]
        if ring or all(0 <= j < frames for j, _ in touched):
            places.append((t, w))
            rows.append([sum(tap for j, tap in touched if j % frames == i) for i in range(frames)])
    return torch.tensor(places).T, torch.tensor(rows, dtype=torch.float64)


def enumerate_gaussians(weights, means, variances, windows, ring):
    """The probability, mean and covariance that go with every choice of components; inputs are [T, W, C]."""
    (t, w), rows = dense_rows(len(means), windows, ring)
    live = [weights[i, j].nonzero()[:, 0].tolist() for i, j in zip(t, w, strict=True)]
    choices = torch.tensor(list(itertools.product(*live)))
    weight, mean, variance = (part[t, w, choices] for part in (weights, means, variances))
    covariance = torch.linalg.inv(torch.einsum("fi,nf,fj->nij", rows, 1 / variance, rows))
    centre = torch.einsum("nij,nj->ni", covariance, (mean / variance) @ rows)
    at_centre = weight.log() + torch.distributions.Normal(mean, variance.sqrt()).log_prob(centre @ rows.T)
    return (at_centre.sum(1) + 0.5 * covariance.logdet()).softmax(0), centre, covariance


def check_samples(samples, probability, centre, covariance):
    """Each frame and each difference of frames follows its exact law, by Kolmogorov and Smirnov's test."""
    eye = torch.eye(samples.shape[1], dtype=torch.float64)
    levels = torch.linspace(0.02, 0.98, 25, dtype=torch.float64)
    for direction in [*eye, *(a - b for a, b in itertools.combinations(eye, 2)), eye.sum(0)]:
        law = torch.distributions.Normal(centre @ direction, (direction @ covariance @ direction).sqrt())
        exact = law.cdf((samples @ direction).quantile(levels)[:, None]) @ probability
        assert (exact - levels).abs().max() < 2.2 / math.sqrt(len(samples))


@pytest.mark.parametrize("ring", [False, True])
@pytest.mark.parametrize(("windows", "frames"), [(SIMPLE, 5), (WIDE, 6), (WIDE, 3), (WIDE, 2), (WIDE, 1)])
def test_one_component_is_the_exact_gaussian(windows, frames, ring):
    given = parameters(frames, windows, 1)
    samples = DeltaChain(*given, windows, ring=ring).sample((SAMPLES,), sweeps=40)
    check_samples(samples[:, 0, :, 0], *enumerate_gaussians(*(p[0, :, :, 0] for p in given), windows, ring))


@pytest.mark.parametrize("ring", [False, True])
@pytest.mark.parametrize(
    ("windows", "frames", "components"),
    # In the last two a frame's conditional has more terms than the sampler's table holds.
    [(SIMPLE, 4, 2), (SIMPLE, 3, 3), (SIMPLE, 2, 9), ([[1.0], [-1.0, 1.0, 0.0], [1.0, -2.0, 1.0]], 3, 3)],
)
def test_a_mixture_matches_enumeration(windows, frames, components, ring):
    given = parameters(frames, windows, components)
    samples = DeltaChain(*given, windows, ring=ring).sample((SAMPLES,), sweeps=30)
    check_samples(samples[:, 0, :, 0], *enumerate_gaussians(*(p[0, :, :, 0] for p in given), windows, ring))


def test_stationary_mixtures_may_differ_in_size():
    mixtures = [[(1, 0, 9)], [(0.8, 1, 0.5), (0.2, -4, 1)]]
    chain = DeltaChain.stationary(5, mixtures, SIMPLE, ring=True, dtype=torch.float64)
    assert chain.weights[0, 3, :, 0].tolist() == [[1, 0], [0.8, 0.2]]
    given = (part[0, :, :, 0] for part in (chain.weights, chain.means, chain.variances))
    torch.manual_seed(0)
    check_samples(
        chain.sample((SAMPLES,), sweeps=100)[:, 0, :, 0], *enumerate_gaussians(*given, SIMPLE, True)
    )


@pytest.mark.parametrize("windows", [None, SIMPLE, WIDE])
def test_one_component_agrees_with_trajectory_in_a_padded_batch(windows):
    given, lengths = parameters(6, windows or WIDE, 1, batch=3, features=2), torch.tensor([6, 3, 1])
    for part in given:
        part[1, 3:] = part[2, 1:] = torch.nan
    chain = DeltaChain(*given, windows, lengths)
    exact = Trajectory(given[1][..., 0], given[2][..., 0], windows, lengths)
    samples = chain.sample((2000,), sweeps=40)
    assert ((samples.mean(0) - exact.mean).abs() <= 4.5 * exact.stddev / math.sqrt(2000)).all()
    torch.testing.assert_close(samples.var(0), exact.variance, rtol=0.15, atol=0)
    constants = [chain.unnormalized_log_prob(y) - exact.log_prob(y) for y in samples[:2]]
    torch.testing.assert_close(*constants)


@pytest.mark.parametrize("ring", [False, True])
def test_the_score_is_the_product_of_the_mixtures(ring):
    given, lengths = parameters(6, WIDE, 2, batch=2), [6, 2]
    y = torch.randn(2, 6, 1, dtype=torch.float64)
    for part in (*given, y):
        part[1, 2:] = torch.nan
        part.requires_grad_()
    scores = DeltaChain(*given, WIDE, torch.tensor(lengths), ring=ring).unnormalized_log_prob(y)
    for b, length in enumerate(lengths):
        (t, w), rows = dense_rows(length, WIDE, ring)
        weight, mean, variance = (part[b, t, w, 0] for part in given)
        density = torch.distributions.Normal(mean, variance.sqrt()).log_prob(rows @ y[b, :length]).exp()
        torch.testing.assert_close(scores[b], (weight * density).sum(1).log().sum())
    assert all(gradient.isfinite().all() for gradient in torch.autograd.grad(scores.sum(), [*given, y]))


def test_a_seed_fixes_the_sample_whatever_the_threads():
    chain, samples = DeltaChain(*parameters(20, SIMPLE, 2, batch=2, features=2), SIMPLE), []
    threads = torch.get_num_threads()
    try:
        for count, seed in ((1, 0), (2, 0), (2, 1)):
            torch.set_num_threads(count)
            samples.append(chain.sample((3,), sweeps=50, generator=torch.Generator().manual_seed(seed)))
    finally:
        torch.set_num_threads(threads)
    assert samples[0].shape == (3, 2, 20, 2)
    assert samples[0].equal(samples[1]) and not samples[0].equal(samples[2])


def test_sampling_carries_on_from_a_given_start():
    chain = DeltaChain.stationary(8, [[(0.5, 20, 1), (0.5, -20, 1)], [(1, 0, 1)]], SIMPLE)
    start = torch.full((1, 8, 1), -20.0)
    assert chain.sample(sweeps=0, initial=start).equal(start)
    later = chain.sample((5,), sweeps=20, initial=start)
    assert later.dtype == torch.float32 and (later < -10).all() and (later != -20).all()
    assert (start == -20).all()


def test_bad_arguments_are_named():
    weights, means, variances = parameters(4, SIMPLE, 2)
    chain = DeltaChain(weights, means, variances, SIMPLE)
    calls = {
        "variances must have shape": lambda: DeltaChain(weights, means, variances[:, :2], SIMPLE),
        "variances must be": lambda: DeltaChain(weights, means, -variances, SIMPLE),
        "weights must be": lambda: DeltaChain(0 * weights, means, variances, SIMPLE),
        "means must be": lambda: DeltaChain(weights, means / 0, variances, SIMPLE),
        "W=3": lambda: DeltaChain(weights, means, variances),
        "windows must include": lambda: DeltaChain(weights, means, variances, [SIMPLE[1], SIMPLE[1]]),
        "lengths": lambda: DeltaChain(weights, means, variances, SIMPLE, torch.tensor([5])),
        "mixtures": lambda: DeltaChain.stationary(4, [[(1, 0)], []], SIMPLE),
        "sweeps": lambda: chain.sample(sweeps=-1),
        "initial must have shape": lambda: chain.sample(initial=torch.zeros(4)),
        "initial must be finite": lambda: chain.sample(initial=torch.full((1, 4, 1), torch.nan)),
        "y must have shape": lambda: chain.unnormalized_log_prob(torch.zeros(1, 5, 1)),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()


def test_pinned_frames_stay_and_the_rest_follow_the_conditional():
    means, variances = torch.randn(1, 6, 3, 1, 1).double(), torch.rand(1, 6, 3, 1, 1).double() + 0.5
    y, first, second = 3 * torch.randn(1, 6, 1).double(), *(torch.arange(6)[None] == t for t in (1, 4))
    twice = [part.expand(-1, -1, -1, -1, 2) for part in (torch.ones_like(means), means, variances)]
    chain = DeltaChain(*twice).condition(y.where(first[..., None], torch.nan), first).condition(y, second)
    wanted = Trajectory(means[..., 0], variances[..., 0]).condition(y, first | second)
    samples = chain.sample((3000,), sweeps=60)
    assert samples[:, :, [1, 4]].eq(y[:, [1, 4]]).all()
    torch.testing.assert_close(
        (samples.mean(0), samples.var(0)), (wanted.mean, wanted.variance), rtol=0, atol=0.05
    )
    torch.testing.assert_close(
        chain.unnormalized_log_prob(samples[:2]).diff(dim=0), wanted.log_prob(samples[:2]).diff(dim=0)
    )
    with pytest.raises(NotImplementedError, match="several components has no entropy"):
        chain.entropy()
