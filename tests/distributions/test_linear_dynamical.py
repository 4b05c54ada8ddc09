import math
from itertools import cycle

import numpy as np
import pytest
import torch
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from ldmtorch import ops
from ldmtorch.distributions import LinearDynamical
from tests.ops import oracle
from tests.ops.oracle import LENGTHS, B, T, assert_agrees, both_paths, normal, positive

# transition, order, latent channels, features (None: no loading), whether the observation model is per frame
MODELS = [
    ("damped", 2, 11, None, True),
    ("diagonal", 1, 1, None, False),
    ("diagonal", 2, 8, None, True),
    ("damped", 2, 3, 5, False),
    ("diagonal", 1, 5, 6, True),
    ("diagonal", 2, 7, 2, False),
    ("diagonal", 2, 1, 1, True),
    ("full", 1, 3, None, False),
    ("full", 2, 2, 4, True),
    ("full", 2, 5, 9, False),
]


def parameters(transition, order, size, features, per_frame):
    shape = {"damped": (size,), "diagonal": (size, order), "full": (size, size, order)}[transition]
    coefficients = positive(B, T, size) - 0.2 if transition == "damped" else normal(B, T, *shape, scale=0.4)
    coefficients[0, 3] = 0  # A restart.
    framed = {"a": coefficients, "c": normal(B, T, size), "state_variance": positive(B, T, size)}
    lead, width = (B, T) if per_frame else (), features or size
    observation = {"noise_variance": positive(*lead, width), "offset": normal(*lead, width)}
    if features:
        observation["loading"] = normal(*lead, width, size)
    framed["y"] = normal(B, T, width)
    initial = {"initial_mean": normal(B, order, size), "initial_variance": positive(B, order, size)}
    return (framed | observation, initial, {}) if per_frame else (framed, initial, observation)


def build(transition, a, c, lengths=LENGTHS, **rest):
    if transition == "damped":
        return LinearDynamical.critically_damped(a, c, lengths=lengths, **rest)
    return LinearDynamical(a, c, lengths=lengths, transition=transition, **rest)


def dense_prior(transition, a, c, **rest):
    if transition == "damped":
        a, c = torch.stack([2 * a, -(a**2)], -1), (1 - a) ** 2 * c
    return oracle.state_space(a, c, **rest)


@both_paths
@pytest.mark.parametrize(
    ("model", "masking"), list(zip(MODELS, cycle(["features", "frames", "none", "features"]))), ids=str
)
def test_likelihood_and_smoother_match_a_dense_gaussian(path, model, masking):
    transition, order, size, _, _ = model
    framed, initial, shared = parameters(*model)
    shape = framed["y"].shape
    mask = {"none": None, "frames": torch.rand(B, T) < 0.6, "features": torch.rand(shape) < 0.6}[masking]
    seen = torch.ones(shape, dtype=torch.bool) if mask is None else mask.reshape(B, T, -1).expand(shape)
    framed["y"][~seen] = math.nan

    def batched(y, **rest):
        dist = build(transition, **rest)
        with path():
            smoothed = {
                name: value for name, value in dist.smooth(y, mask)._asdict().items() if value is not None
            }
            return smoothed | {"log_prob": dist.log_prob(y, mask)}

    def dense(b, y, **rest):
        log_prob, mean, covariance = oracle.posterior(dense_prior(transition, **rest), y, seen[b, : len(y)])
        frames = order + torch.arange(len(y))[:, None, None] - torch.arange(order + 1)
        index = frames * size + torch.arange(size)[:, None]
        lagged = covariance[index[:, :, :, None, None], index[:, None, None]]
        return {
            "log_prob": log_prob,
            "log_likelihood": log_prob,
            "mean": mean[index[..., 0]],
            "variance": covariance.diagonal()[index[..., 0]],
            "covariance": lagged[:, :, 0, :, 0],
            "lagged_mean": mean[index],
            "lagged_covariance": lagged if transition == "full" else torch.einsum("tikil->tikl", lagged),
        }

    assert_agrees(batched, dense, framed, initial, shared)


@both_paths
@pytest.mark.parametrize(("model", "with_initial"), list(zip(MODELS, cycle([True, False, True]))), ids=str)
def test_moments_and_filter_match_a_dense_gaussian(path, model, with_initial):
    transition, order, size, _, _ = model
    framed, initial, shared = parameters(*model)

    def batched(y, **rest):
        dist = build(transition, **rest)
        with path():
            prior = {name: getattr(dist, name) for name in ("mean", "variance", "stddev", "state_mean")}
            return prior | {f"filtered {name}": value for name, value in dist.filter(y)._asdict().items()}

    def dense(b, y, **rest):
        prior = dense_prior(transition, **rest)
        steps = [
            oracle.posterior(prior, y, (torch.arange(len(y)) <= t)[:, None].expand(y.shape))
            for t in range(len(y))
        ]
        means = torch.stack([step[1].reshape(-1, size)[order + t] for t, step in enumerate(steps)])
        spreads = torch.stack(
            [step[2].diagonal().reshape(-1, size)[order + t] for t, step in enumerate(steps)]
        )
        return {
            "state_mean": prior[0].reshape(-1, size)[order:],
            "mean": prior[2].reshape(y.shape),
            "variance": prior[3].diagonal().reshape(y.shape),
            "stddev": prior[3].diagonal().reshape(y.shape).sqrt(),
            "filtered mean": means,
            "filtered variance": spreads,
            "filtered log_likelihood": steps[-1][0],
        }

    assert_agrees(batched, dense, framed, initial if with_initial else {}, shared)


@pytest.mark.parametrize("model", [MODELS[1], MODELS[3], MODELS[8]], ids=str)
def test_samples_have_the_dense_covariance(model):
    framed, initial, shared = parameters(*model)
    del framed["y"]
    padded = {name: oracle.with_nan_padding(value).requires_grad_() for name, value in framed.items()}
    samples = build(model[0], **padded, **initial, **shared).rsample((4000,))
    own = {name: value[0] for name, value in (framed | initial).items()}
    mean, covariance = dense_prior(model[0], **own, **shared)[2:4]
    white = torch.linalg.solve(torch.linalg.cholesky(covariance), (samples[:, 0].flatten(1) - mean).T)
    assert white.mean(1).abs().max() < 0.08
    assert (white.cov() - torch.eye(len(mean))).abs().max() < 0.1
    assert samples[:, 1, 1:].eq(0).all()
    assert all(
        grad.isfinite().all() for grad in torch.autograd.grad(samples.square().sum(), [*padded.values()])
    )


@pytest.mark.parametrize("model", [MODELS[0], MODELS[3], MODELS[8]], ids=str)
def test_log_prob_takes_sample_dimensions(model):
    framed, initial, shared = parameters(*model)
    mask = torch.rand(framed.pop("y").shape) < 0.7
    dist = build(model[0], **framed, **initial, **shared)
    samples = dist.sample((2, 3))
    assert dist.log_prob(samples, mask).shape == (2, 3, B)
    torch.testing.assert_close(dist.log_prob(samples, mask)[1, 2], dist.log_prob(samples[1, 2], mask))


@both_paths
def test_likelihood_and_smoother_agree_with_statsmodels(path):
    frames, size, features = 80, 10, 13
    phi, target = 0.9 * torch.rand(frames, size, dtype=torch.float64), normal(frames, size)
    q, r, loading, y = (
        positive(frames, size),
        positive(features),
        normal(features, size),
        normal(frames, features),
    )
    y[20:25], y[40, :7] = math.nan, math.nan
    drive, noise = (torch.nn.functional.pad(part, (0, size)) for part in ((1 - phi) ** 2 * target, q))
    top = torch.cat([torch.diag_embed(2 * phi), torch.diag_embed(-(phi**2))], 2)
    transition = torch.cat([top, torch.eye(size, 2 * size).expand(frames, -1, -1)], 1)
    peer = KalmanSmoother(features, 2 * size, 2 * size)
    peer.bind(y.numpy())
    peer["design"], peer["obs_cov"] = np.pad(loading.numpy(), ((0, 0), (0, size))), r.diag().numpy()
    peer["selection"] = np.eye(2 * size)
    # Its transition at t leads out of frame t; ours leads into it.
    for name, value in {
        "transition": transition,
        "state_intercept": drive,
        "state_cov": noise.diag_embed(),
    }.items():
        peer[name] = value.roll(-1, 0).movedim(0, -1).numpy()
    peer.initialize_known(drive[0].numpy(), noise[0].diag().numpy())
    expected = peer.smooth()

    with path():
        dist = LinearDynamical.critically_damped(phi[None], target[None], q[None], r, loading)
        found = dist.smooth(y[None], ~y[None].isnan())
    np.testing.assert_allclose(found.log_likelihood, expected.llf_obs.sum(), rtol=1e-10)
    np.testing.assert_allclose(found.mean[0], expected.smoothed_state[:size].T, atol=1e-8)
    np.testing.assert_allclose(found.covariance[0], expected.smoothed_state_cov[:size, :size].T, atol=1e-8)


@pytest.mark.parametrize("features", [None, 3])
def test_float32_keeps_its_accuracy_over_100000_frames_near_the_unit_root(features):
    shape = (1, 100_000, 2)
    single = [
        torch.full(shape, 0.999),
        torch.ones(shape),
        torch.full(shape, 1e-9),
        torch.full((features or 2,), 0.01),
    ]
    single += [torch.randn(features, 2)] if features else []
    double = [tensor.double().requires_grad_() for tensor in single]
    dist = LinearDynamical.critically_damped(*(tensor.requires_grad_() for tensor in single))
    exact = LinearDynamical.critically_damped(*double)
    y = dist.sample()
    found, expected = dist.log_prob(y), exact.log_prob(y.double())
    assert found.dtype == torch.float32
    torch.testing.assert_close(found, expected.float(), rtol=1e-6, atol=0)
    for ours, theirs in zip(
        torch.autograd.grad(found, single), torch.autograd.grad(expected, double), strict=True
    ):
        assert (ours - theirs).norm() < 1e-4 * theirs.norm()
    torch.testing.assert_close(dist.state_mean[0, -1], torch.ones(2))
    assert dist.smooth(y).variance.gt(0).all()
    with torch.no_grad(), ops.plain_torch():
        torch.testing.assert_close(dist.log_prob(y), found, rtol=1e-5, atol=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"bias": torch.ones(2, 5, 4)}, r"bias must have shape \[B=2, T=5, n=3\], got \[2, 5, 4\]"),
        ({"coefficients": torch.ones(2, 5, 3, 3)}, "coefficients must have K=1 or 2"),
        ({"transition": "full"}, r"coefficients must have shape \[B, T, n, n, K\]"),
        ({"transition": "sparse"}, "transition must be .* got 'sparse'"),
        ({"state_variance": -torch.ones(2, 5, 3)}, "state_variance must be non-negative, got -1"),
        (
            {"noise_variance": torch.tensor([1.0, -2.0, 1.0])},
            r"noise_variance must be non-negative, got -2 at index \[1\]",
        ),
        ({"loading": torch.ones(4, 3)}, r"noise_variance must have shape \[D=4\] or"),
        (
            {"loading": torch.ones(3, 3, dtype=torch.long)},
            "loading must have a floating-point dtype, got torch.int64",
        ),
        ({"initial_variance": -torch.ones(2, 2, 3)}, "initial_variance must be non-negative"),
        (
            {"lengths": torch.tensor([5, 6])},
            r"lengths must be between 0 and the 5 frames given, got \[5, 6\]",
        ),
        ({"lengths": torch.tensor([5.0, 4.0])}, "lengths must have an integer dtype"),
        ({"y": torch.ones(2, 4, 3)}, r"y must have shape \[B=2, T=5, D=3\]"),
        ({"y": torch.full((2, 5, 3), math.nan)}, "y must be finite, got nan"),
        ({"mask": torch.ones(2, 5)}, "mask must be a bool tensor .* got float32"),
        ({"mask": torch.ones(2, 3, dtype=torch.bool)}, r"mask must .* shape \[2, 5\] or"),
    ],
)
def test_bad_arguments_are_named(change, message):
    ones = torch.ones(2, 5, 3)
    arguments = {"coefficients": torch.zeros(2, 5, 3, 2), "bias": ones, "state_variance": ones}
    arguments |= {"noise_variance": torch.ones(3), "y": ones, "mask": None} | change
    y, mask = arguments.pop("y"), arguments.pop("mask")
    with pytest.raises(ValueError, match=message):
        LinearDynamical(**arguments, validate_args=True).log_prob(y, mask)
