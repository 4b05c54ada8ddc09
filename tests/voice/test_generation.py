import numpy as np
import pytest
import torch
from scipy.optimize import brentq

from ldmtorch.distributions import Trajectory
from ldmtorch.speech import whole_frames
from ldmtorch.voice._generation import sample, with_global_variance


def test_rounding_keeps_the_total_and_follows_the_rate():
    expected = np.full((20, 5), 1.4)
    assert whole_frames(expected, 1.0, keep_phones=True).sum() == 140
    assert whole_frames(expected, 2.0, keep_phones=True).sum() == 70
    assert whole_frames(expected, 10.0, keep_phones=True).sum(1).min() == 1


def test_noise_scale_scales_the_spread():
    distribution = Trajectory(torch.randn(1, 4000, 3, 1), torch.ones(1, 4000, 3, 1))
    assert sample(distribution, 0.0).equal(distribution.mean)
    spread = ((sample(distribution, 0.5) - distribution.mean) / distribution.stddev).std()
    assert spread == pytest.approx(0.5, abs=0.03)


def test_global_variance_generation_finds_the_optimum():
    """With independent frames of one variance, the optimum stretches the mean by the root of a cubic."""
    mean = torch.randn(1, 80, 1, 1, dtype=torch.float64)
    distribution = Trajectory(mean, torch.full_like(mean, 0.05), windows=[[1.0]])
    target, spread, own = 2.0, 0.1, float(mean.var(correction=0))
    stretch = brentq(lambda a: (a - 1) / 0.05 + 6 * a * (a * a * own - target) / spread, 1, 3)
    y = with_global_variance(distribution, slice(0, 80), torch.tensor([target]), torch.tensor([spread]))
    np.testing.assert_allclose(y[0], (mean.mean() + stretch * (mean - mean.mean()))[0, :, 0], atol=1e-4)
