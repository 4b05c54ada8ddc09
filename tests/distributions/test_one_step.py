"""Each frame given those before it, against a dense Gaussian conditioned frame by frame."""

import pytest
import torch
from torch.testing import assert_close

from ldmtorch import nn
from tests.distributions.chains import Model
from tests.distributions.test_hidden import LENGTHS, B, T, assert_same, gaussian, padded, row
from tests.kalman import models
from tests.ops.oracle import normal


def compare(dist, y, mask, dense, leaves, first=0):
    """`dense` has the moments of each sequence, of which `dist` covers the frames from `first`."""
    seen = torch.ones_like(y, dtype=torch.bool) if mask is None else mask
    given = padded(y).where(seen, torch.nan)[:, first:], None if mask is None else mask[:, first:]
    results = (*dist.one_step(*given), dist.frame_log_prob(*given))
    assert_close(results[2].sum(1), dist.log_prob(*given))
    assert not any(result[1, LENGTHS[1] - first :].any() for result in results)
    found, wanted = {}, {}
    for b, end in enumerate(LENGTHS):
        for t in range(first, end):
            frames = torch.arange(end)[:, None]
            mean, covariance = models.given(*dense[b], y[b, :end], seen[b, :end] & (frames < t))
            own, now = (
                (frames == t).expand(-1, y.shape[2]).flatten(),
                (seen[b, :end] & (frames == t)).flatten(),
            )
            density = (
                gaussian(mean[now], covariance[now][:, now]).log_prob(y[b, t, seen[b, t]])
                if now.any()
                else 0 * y.sum()
            )
            for k, value in enumerate((mean[own], covariance.diagonal()[own], density)):
                found[b, t, k], wanted[b, t, k] = results[k][b, t - first], value
    assert_same(found, wanted, leaves)


@pytest.mark.parametrize("kind", models.some_slow(models.KINDS, 0, 2, 4), ids=str)
def test_linear_dynamical(kind):
    parts = models.parameters(kind, B, T)
    leaves = [value.requires_grad_() for part in parts for value in part.values()]
    y = parts[0].pop("y")
    framed = {name: padded(value) for name, value in parts[0].items()}
    dist = models.build(kind, lengths=LENGTHS, **framed, **parts[1], **parts[2])
    compare(
        dist, y, torch.rand(y.shape) < 0.6, [models.dense(kind, **row(parts, b)) for b in range(B)], leaves
    )


@pytest.mark.parametrize("first", [0, 2])
@pytest.mark.parametrize("is_masked", [False, True])
@pytest.mark.parametrize(
    "model", [Model("diagonal", 2, k) for k in range(4)] + [Model("full", 2, 2)], ids=str
)
def test_autoregressive(model, is_masked, first):
    parameters, y = model.parameters(B, T), normal(B, T, 2)
    leaves = [value.requires_grad_() for value in (y, *parameters.values()) if value.numel()]
    mask, state = model.mask(B, T) if is_masked else None, None
    if first:
        before = model.build(**{name: value[:, :first] for name, value in parameters.items()})
        state = before.final_state(y[:, :first], mask[:, :first] if is_masked else None)
    dist = model.build(LENGTHS - first, state, **{k: padded(v)[:, first:] for k, v in parameters.items()})
    dense = [model.dense(**{k: v[b, : LENGTHS[b]] for k, v in parameters.items()}) for b in range(B)]
    compare(dist, y, mask, dense, leaves, first)


def test_one_structural_model_scores_any_batch():
    dist, y = nn.Structural(0, 2, [nn.Trend(), nn.Damped()])(num_frames=T), torch.randn(4, 3, T, 2)
    step = dist.one_step(y[0])
    wanted = torch.distributions.Normal(step.mean, step.stddev).log_prob(y[0]).sum(2)
    assert_close(dist.frame_log_prob(y)[0], wanted)
    assert_close(wanted.sum(1), dist.log_prob(y[0]))
