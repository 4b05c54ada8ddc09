"""Models written as their books write them, against pykalman and statsmodels."""

import warnings

import numpy as np
import pytest
import torch
from pykalman import KalmanFilter
from pykalman.datasets import load_robot
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.structural import UnobservedComponents
from torch.testing import assert_close

from ldmtorch.distributions import LinearDynamical
from tests.ops.oracle import normal

from_matrices = LinearDynamical.from_matrices


def covariances(*shape):
    root = normal(*shape, shape[-1] + 2)
    return root @ root.mT


def test_the_nile_as_durbin_and_koopman_write_it():
    flow = nile.load_pandas().data["volume"].to_numpy()
    peer = UnobservedComponents(flow, "local level", loglikelihood_burn=0)
    peer.ssm.initialize_known(np.zeros(1), np.full((1, 1), 1e7))
    wanted = peer.smooth([15099, 1469.1])
    dist = from_matrices(1, 1, np.array(1469.1), 15099, num_frames=100, initial_covariance=1e7)
    y = torch.tensor(flow)[None, :, None]
    assert_close(dist.log_prob(y).item(), wanted.llf_obs.sum(), rtol=1e-9, atol=0)
    assert_close(dist.posterior(y).mean[0].numpy(), wanted.smoothed_state.T)
    assert_close(dist.posterior(y).variance.flatten().numpy(), wanted.smoothed_state_cov.flatten())


def test_pykalmans_robot_with_its_arrays_and_gaps():
    robot = load_robot()
    matrices = (robot.transition_matrix, robot.observation_matrix)
    noises = (robot.transition_covariance, robot.observation_covariance)
    start = (robot.initial_state_mean, robot.initial_state_covariance)
    peer = KalmanFilter(*matrices, *noises, robot.transition_offsets, robot.observation_offset, *start)
    dist = from_matrices(
        *matrices, *noises, num_frames=len(robot.observations), bias=robot.transition_offsets[None],
        offset=robot.observation_offset, initial_mean=start[0], initial_covariance=start[1],
    )  # fmt: skip
    y = torch.tensor(robot.observations.filled(np.nan))[None]
    found, (mean, covariance) = dist.smooth(y, ~y.isnan()), peer.smooth(robot.observations)
    assert_close((found.mean[0].numpy(), found.covariance[0].numpy()), (mean, covariance))
    assert_close(found.log_likelihood.item(), peer.loglikelihood(robot.observations), rtol=1e-9, atol=0)


def test_varying_matrices_with_lengths_and_a_state():
    lengths = torch.tensor([7, 4])
    given = [normal(2, 7, 3, 3, scale=0.5), normal(1, 7, 2, 3), covariances(2, 7, 3), covariances(2, 1, 2)]
    bias, mean, spread, y = normal(1, 7, 3), normal(2, 3), covariances(2, 3), normal(2, 7, 2)
    given[0][1, 4:], given[2][1, 4:], given[0][:, 0] = torch.nan, torch.nan, torch.nan
    dist = from_matrices(*given, bias=bias, initial_mean=mean, initial_covariance=spread, lengths=lengths)
    for b, end in enumerate(lengths):
        a, c, q, r = (part.expand(2, 7, -1, -1)[b, :end].numpy() for part in given)
        peer = KalmanFilter(
            a[1:], c, q[1:], r[0], bias[0, 1:end].numpy(), None, mean[b].numpy(), spread[b].numpy()
        )
        assert_close(dist.log_prob(y)[b].item(), peer.loglikelihood(y[b, :end].numpy()))
        assert_close(dist.filter(y).mean[b, :end].numpy(), peer.filter(y[b, :end].numpy())[0])
    state, total = None, 0
    for start, stop in ((0, 2), (2, 6), (6, 7)):
        part = from_matrices(
            *(x[:, start:stop] if x.shape[1] > 1 else x for x in given), num_frames=stop - start,
            bias=bias[:, start:stop], initial_mean=mean, initial_covariance=spread, state=state,
            lengths=(lengths - start).clamp(0, stop - start),
        )  # fmt: skip
        total, state = total + part.log_prob(y[:, start:stop]), part.final_state(y[:, start:stop])
    assert_close(total, dist.log_prob(y))


def test_one_tracker_serves_a_batch_and_has_gradients():
    y, mask, kick = normal(3, 5, 1), torch.rand(3, 5) < 0.7, torch.tensor([[0.5], [1.0]]).double()

    def tracker(scale, start):
        transition = torch.tensor([[1, 1], [0, 1]])
        return from_matrices(transition, [1, 0], scale * kick @ kick.T, 0.5, num_frames=5, initial_mean=start)

    def results(dist, y, mask):
        moments = (
            dist.filter(y, mask),
            dist.smooth(y, mask),
            dist.condition(y, mask),
            dist.final_state(y, mask),
        )
        return dist.log_prob(y, mask), *(each.mean for each in moments)

    arguments = torch.tensor(0.3).double().requires_grad_(), normal(2).requires_grad_()
    rows = [results(tracker(*arguments), y[b, None], mask[b, None]) for b in range(3)]
    assert_close(results(tracker(*arguments), y, mask), tuple(map(torch.cat, zip(*rows, strict=True))))
    assert torch.autograd.gradcheck(lambda *given: tracker(*given).log_prob(y, mask), arguments)
    assert tracker(*arguments).log_prob(y.expand(2, 3, 5, 1)).shape == (2, 3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"num_frames": None}, "num_frames must be given"),
        ({"transition": torch.ones(4, 2, 2)}, r"transition must have shape \[n, n\] or \[B or 1, T or 1, n"),
        ({"loading": torch.ones(1, 3)}, r"loading must have shape \[1, 2\]"),
        ({"offset": torch.ones(1, 3, 1)}, r"offset must have shape \[1\] or \[1 or 1, 4 or 1, 1\]"),
        ({"initial_covariance": [[1, 2], [2, 1]]}, "initial_covariance must be positive semi-definite"),
        ({"noise_covariance": -1}, "noise_covariance must be positive semi-definite"),
        ({"transition": [[1, torch.nan], [0, 1]]}, "transition must be finite"),
        ({"transition": [[1, torch.ones(())], [0, 1]]}, "transition must be one tensor"),
        ({"loading": None}, "loading must be a tensor, an array or numbers"),
    ],
)
def test_bad_matrices_are_named(change, message):
    good = {
        "transition": torch.eye(2),
        "loading": [[1, 0]],
        "state_covariance": torch.eye(2),
        "num_frames": 4,
    }
    with pytest.raises(ValueError, match=message):
        from_matrices(**good | {"noise_covariance": 1} | change)


@pytest.mark.parametrize(
    ("rows", "loading", "is_matrix"),
    [
        ([[1, 0.1], [0, 1]], None, True),
        ([[0.3, -0.9], [0.9, 0.3]], None, True),
        ([[1.8, -0.9], [1, 0]], torch.tensor([[1.0, 0]]), True),
        ([[2, -1], [1.8, -0.9]], torch.ones(1, 2), False),
        ([[0.5, 0.2], [0.9, 0]], None, False),
        ([[0, 1], [-0.5, 0.9]], None, True),
    ],
)
def test_a_matrix_in_place_of_lags_draws_a_warning(rows, loading, is_matrix):
    ones = torch.ones(1, 4, 2)
    given = torch.tensor(rows).float().expand(1, 4, 2, 2), ones, ones, torch.ones(2 if loading is None else 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        LinearDynamical(*given, loading, transition="diagonal")
        assert not caught
        LinearDynamical(*given, loading)
    assert [("from_matrices" in str(w.message), w.filename) for w in caught] == [(True, __file__)] * is_matrix
