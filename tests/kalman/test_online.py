"""A sequence cut anywhere gives the results of the whole."""

from itertools import pairwise

import pytest
import torch

from tests.kalman.models import KINDS, build, every_filter, parameters, random_mask, some_slow
from tests.ops.oracle import LENGTHS, T, with_nan_padding


def stretch(kind, framed, rest, start, stop, state, lengths=LENGTHS):
    values = {name: value[:, start:stop] for name, value in framed.items() if name != "y"}
    return build(kind, **values, **rest, lengths=(lengths - start).clamp(0, stop - start), state=state)


@every_filter
@pytest.mark.parametrize("kind", some_slow(KINDS, 0, 4), ids=str)
def test_cuts_keep_the_likelihood_its_gradient_the_filter_and_the_forecast(path, kind):
    framed, initial, shared = parameters(kind)
    framed = {name: with_nan_padding(value).requires_grad_() for name, value in framed.items()}
    y, rest = framed["y"], {name: value.requires_grad_() for name, value in (initial | shared).items()}
    mask = random_mask("features", y.shape)
    mask[:, 5:] = False
    with path():
        whole, state, total, filtered = stretch(kind, framed, rest, 0, T, None), None, 0, []
        for start, stop in pairwise([0, 1, 1, 2, 5]):
            dist, data = (
                stretch(kind, framed, rest, start, stop, state),
                (y[:, start:stop], mask[:, start:stop]),
            )
            total, state = total + dist.log_prob(*data), dist.final_state(*data)
            filtered.append(torch.stack(dist.filter(*data)[:2]))
        forecast, posterior = stretch(kind, framed, rest, 5, T, state), whole.condition(y, mask)
        torch.testing.assert_close(total, whole.log_prob(y, mask))
        torch.testing.assert_close(torch.cat(filtered, 2), torch.stack(whole.filter(y, mask)[:2])[:, :, :5])
        torch.testing.assert_close(forecast.mean, posterior.mean[:, 5:])
        torch.testing.assert_close(forecast.variance, posterior.variance[:, 5:])
        ended = whole.final_state(y, mask)[1:]
        torch.testing.assert_close((ended.mean, ended.covariance), (state[1:].mean, state[1:].covariance))
        leaves = [*framed.values(), *rest.values()]
        torch.testing.assert_close(
            torch.autograd.grad(total.sum(), leaves),
            torch.autograd.grad(whole.log_prob(y, mask).sum(), leaves),
        )
    assert not state.detach().mean.requires_grad


@pytest.mark.parametrize("kind", [*KINDS[:2], KINDS[1]._replace(order=2)], ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_single_frames_without_lengths_or_gradients_give_the_whole(kind, dtype):
    framed, _, shared = parameters(kind, 3, 12)
    framed, shared = ({k: v.to(dtype) for k, v in part.items() if k != "offset"} for part in (framed, shared))
    y, state, total, means = framed.pop("y"), None, 0, []
    for t in range(12):
        dist = build(
            kind, **{k: v[:, t, None] for k, v in framed.items()}, **shared, lengths=None, state=state
        )
        total, state = total + dist.log_prob(y[:, t, None]), dist.final_state(y[:, t, None])
        means.append(dist.mean[:, 0])
    whole = build(kind, **framed, **shared, lengths=None)
    torch.testing.assert_close(total, whole.log_prob(y))
    torch.testing.assert_close(
        means[-1], whole.condition(y, (torch.arange(12) < 11).expand(3, 12)).mean[:, 11]
    )


@pytest.mark.parametrize("kind", KINDS[:3], ids=str)
def test_samples_carry_on_from_a_state_in_the_dtype_of_the_parameters(kind):
    framed, initial, shared = ({k: v.float() for k, v in part.items()} for part in parameters(kind, 1))
    lengths, unseen = torch.tensor([T]), torch.tensor([[True, False, False]])
    state = stretch(kind, framed, initial | shared, 0, 3, None, lengths).final_state(
        framed["y"][:, :3], unseen
    )
    dist = stretch(kind, framed, shared, 3, T, state, lengths)
    samples, y = dist.sample((4000,)), framed["y"][:, 3:]
    torch.testing.assert_close(samples.std(0), dist.stddev, rtol=0.06, atol=0)
    results = samples, dist.mean, dist.variance, dist.log_prob(y), dist.smooth(y).mean, dist.entropy()
    assert {result.dtype for result in results} == {torch.float32}


def test_the_state_of_another_model_is_refused():
    framed, initial, shared = parameters(KINDS[2])
    state = stretch(KINDS[2], framed, initial | shared, 0, T, None).final_state(framed["y"])
    other, _, observation = parameters(KINDS[0])
    with pytest.raises(ValueError, match=r"state must come from LinearDynamical\(features=3, order=2\), got"):
        stretch(KINDS[0], other, observation, 0, T, state)
