"""Every compiled route gives every result and its gradient: against the textbook, and against each other."""

import contextlib
import pickle
from unittest import mock

import pytest
import torch

from ldmtorch import ops
from ldmtorch.distributions import LinearDynamical
from ldmtorch.ops._kalman import reference
from ldmtorch.ops._kalman.joint import tracks
from ldmtorch.ops._kalman.joint.batch import Batch
from ldmtorch.ops._kalman.plain import batch as plain
from tests.kalman.models import KINDS, Kind, build, factored, parameters, random_mask, some_slow
from tests.ops.oracle import as_matrices, normal, positive, with_nan_padding

WIDE = [Kind("damped", 2, 5, 19), Kind("full", 1, 18, 3, "state"), Kind("diagonal", 1, 5, 7, per_frame=True)]
ALL_KINDS = [*KINDS, *WIDE]


@pytest.fixture(autouse=True)
def never_plain(monkeypatch):
    monkeypatch.setattr(plain, "_solve", mock.Mock(side_effect=AssertionError("it fell back on plain torch")))


def textbook(model, y, mask, b):
    """The results for one sequence, by name. The state is stacked, with one more lag than the model has."""
    size, length, order = model.bias.shape[2], int(model.lengths[b]), model.order
    a, c = model.coefficients[b, :length], model.bias[b, :length]
    a, c = ops.damped_transition(a, c) if model.transition == "critically_damped" else (a, c)
    top, stacked = as_matrices(a).mT.flatten(2), order * size

    def at(value, t, axes):
        return value[b, t] if value.ndim > axes else value

    def matrix(noun, t):
        variance, covariance = (getattr(model, f"{noun}_{kind}") for kind in ("variance", "covariance"))
        full = at(variance, t, 1).diag() if covariance is None else at(covariance, t, 2)
        return 0.5 * (full + full.T)

    unit, frames = torch.eye(stacked, dtype=y.dtype), []
    for t in range(length):
        seen, loading = mask[b, t], unit[:size, :size] if model.loading is None else at(model.loading, t, 2)
        frames.append(
            reference.Frame(
                torch.cat([top[t], unit[: stacked - size]]),
                unit[:, :size] @ c[t],
                unit[:, :size] @ matrix("state", t) @ unit[:size],
                loading[seen] @ unit[:size],
                matrix("noise", t)[seen][:, seen],
                (y[b, t] - at(model.offset, t, 1))[seen],
            )
        )
    start = model.initial_covariance
    start = model.initial_variance[b].flatten().diag() if start is None else 0.5 * (start[b] + start[b].T)
    steps = reference.kalman_filter(frames, reference.Belief(model.initial_mean[b].flatten(), start))
    beliefs = {
        "past": [step.predicted for step in steps],
        "present": [step.filtered for step in steps],
        "all": reference.kalman_smoother(frames, steps),
    }
    terms = torch.stack([step.log_likelihood for step in steps])
    found = {"log_prob": [terms.sum()], "frames": [terms], "end": [steps[-1].filtered.mean]}
    for given, each in beliefs.items():
        means, covariances = map(torch.stack, zip(*each, strict=True))
        found[given] = [means[:, :size], covariances[:, :size, :size]]
    return found | {"mean": found["all"][:1]}


def compiled(model, y, mask):
    found = {
        "log_prob": [ops.kalman_log_likelihood(model, y, mask)],
        "frames": [ops.kalman_log_likelihood(model, y, mask, per_frame=True)],
        "end": [ops.kalman_final_state(model, y, mask)[0].flatten(1)],
        "mean": ops.kalman_moments(model, y, mask, spread=None)[:1],
    }
    for given in ("past", "present", "all"):
        found[given] = ops.kalman_moments(model, y, mask, given=given, spread="covariance")[:2]
    return found


def problem(kind, lengths, frames, masking="features"):
    framed, initial, shared = parameters(kind, len(lengths), frames)
    framed["a"] *= 0.8 if kind.transition == "damped" else min(1, 2 / kind.channels)
    lengths, shape = torch.tensor(lengths), framed["y"].shape
    values = {name: with_nan_padding(value, lengths) for name, value in framed.items()} | initial | shared
    mask = random_mask(masking, shape).reshape(*shape[:2], -1).expand(shape)
    return {name: value.requires_grad_() for name, value in values.items()}, mask, lengths


def assert_as_textbook(kind, values, mask, lengths, tolerance=1e-9):
    leaves, y = [*values.values()], values["y"]
    model = build(kind, **{k: v for k, v in values.items() if k != "y"}, lengths=lengths)._model
    found = compiled(model, y, mask)
    wanted = {b: textbook(model, y, mask, b) for b in range(len(y)) if lengths[b]}
    for name, results in found.items():
        ours = theirs = 0
        for b, right in wanted.items():
            for result, value in zip(results, right[name], strict=True):
                own, weights = result[b][: len(value)] if value.ndim else result[b], torch.randn_like(value)
                torch.testing.assert_close(own, value, rtol=tolerance, atol=tolerance, msg=f"{name} of {b}")
                assert name in ("log_prob", "end") or result[b, len(value) :].eq(0).all()
                ours, theirs = ours + (own * weights).sum(), theirs + (value * weights).sum()
        grads = (
            torch.autograd.grad(loss, leaves, retain_graph=True, materialize_grads=True)
            for loss in (ours, theirs)
        )
        for leaf, own, value in zip(values, *grads, strict=True):
            limit = tolerance * (1 + value.abs().max().item())
            torch.testing.assert_close(own, value, rtol=0, atol=limit, msg=f"d {name} / d {leaf}")


@pytest.mark.parametrize("kind", some_slow(ALL_KINDS, 0, 2, 4, 6), ids=str)
@pytest.mark.parametrize("lengths", [[19, 0, 8, 17, 1], [17]], ids=["lanes", "alone"])
@pytest.mark.parametrize("form", [contextlib.nullcontext, factored], ids=["quick", "factored"])
def test_every_result_and_its_gradient_are_the_textbooks(kind, lengths, form):
    with form():
        assert_as_textbook(kind, *problem(kind, lengths, 19, "frames" if kind.channels > 3 else "features"))


@pytest.mark.parametrize("kind", some_slow([KINDS[2], KINDS[5], WIDE[0]], 0), ids=str)
@pytest.mark.parametrize("lengths", [[44, 3, 0, 33, 16], [44]], ids=["lanes", "alone"])
def test_a_vague_start_runs_a_factored_head_and_a_quick_tail(kind, lengths):
    values, mask, lengths = problem(kind, lengths, 44, "full")
    values["initial_variance"].data *= 1e5
    with mock.patch.object(Batch, "run", autospec=True, side_effect=Batch.run) as run:
        assert_as_textbook(kind, values, mask, lengths, 1e-6)
    assert sum("incoming" in call.kwargs for call in run.call_args_list) >= 3


def arma(parameters, frames, batch):
    """An integrated ARMA(2, 1) with no noise. Its first entry is the sum, which is soon known exactly."""
    first, second, moving = parameters.unbind()
    zero, one = torch.zeros_like(first), torch.ones_like(first)
    transition = torch.stack([one, one, zero, zero, first, one, zero, second, zero]).view(3, 3)
    kick = torch.stack([zero, one, moving])
    return ops.StateSpace(
        transition[..., None].expand(batch, frames, 3, 3, 1), zero.expand(batch, frames, 3), None, zero[None],
        torch.stack([one, one, zero])[None], transition="full", state_covariance=kick.outer(kick),
        initial_variance=one.expand(batch, 1, 3),
    )  # fmt: skip


def decay(parameters, frames, batch):
    """A transient with no noise of its own, ahead of a random walk. Its variance falls below 1e-100."""
    rate, drive, walk = parameters.unbind()
    zero, one = torch.zeros_like(rate), torch.ones_like(rate)
    framed = torch.stack([rate, one])[:, None], torch.stack([drive, zero]), torch.stack([zero, walk])
    return ops.StateSpace(
        *(part.expand(batch, frames, *part.shape) for part in framed), one[None], one.expand(1, 2),
        initial_variance=one.expand(batch, 1, 2),
    )  # fmt: skip


def transient(parameters, frames, batch):
    """The same transient as an independent channel of second order."""
    rate, drive, noise = (value.expand(batch, frames, 1) for value in parameters)
    start = torch.ones_like(rate[:, :2])
    return ops.StateSpace(
        rate, drive, 0 * noise, noise, transition="critically_damped", initial_variance=start
    )


@pytest.mark.parametrize("model", [arma, decay, transient])
@pytest.mark.parametrize("batch", [1, 3])
def test_gradients_stay_right_where_the_state_becomes_singular(model, batch):
    y, parameters = normal(batch, 200, 1).cumsum(1), torch.tensor([0.5, -0.2, 0.4]).double().requires_grad_()

    def results(parameters):
        found = ops.kalman_smoother(model(parameters, 200, batch), y)
        return found.log_likelihood.sum(), found.mean.sin().sum(), found.variance.sum()

    with factored():
        assert torch.autograd.gradcheck(results, parameters, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("noise", [0.0, 1e-14])
def test_one_exact_feature_among_many_keeps_the_gradient_of_its_noise(noise):
    kind = Kind("diagonal", 1, 3, 7)
    values, mask, lengths = problem(kind, [9, 6], 9, "frames")
    values["noise_variance"].data[4] = noise
    assert_as_textbook(kind, values, mask, lengths, 1e-7)


def test_a_sequence_of_nan_spoils_no_other():
    values, mask, lengths = problem(WIDE[0], [9] * 6, 9, "frames")
    y = values.pop("y").detach()
    model = build(WIDE[0], **values, lengths=lengths)._model
    wanted = compiled(model, y, mask)
    y[0] = torch.nan
    for name, results in compiled(model, y, mask).items():
        torch.testing.assert_close([part[1:] for part in results], [part[1:] for part in wanted[name]])


@pytest.mark.parametrize("kind", some_slow(KINDS[2:], 0, 2), ids=str)
@pytest.mark.parametrize("is_constant", [True, False])
def test_sequences_that_share_a_model_and_a_mask_share_their_covariances(kind, is_constant):
    batch, frames = 11, 300
    framed, initial, shared = parameters(kind, 1, 1 if is_constant else frames)
    leaf = framed["a"].requires_grad_()
    values = {name: value.expand(batch, frames, *value.shape[2:]) for name, value in framed.items()}
    values |= {name: value.repeat_interleave(batch, 0) for name, value in initial.items()}
    lengths = torch.tensor([300, 0, 1, 128, 129, 300, 17, 256, 299, 300, 64])
    y = with_nan_padding(normal(*values.pop("y").shape), lengths)
    values["c"], values["initial_mean"] = normal(*values["c"].shape), normal(*values["initial_mean"].shape)
    mask = (torch.arange(frames) // 10 != 20).repeat(batch, 1)
    dist = build(kind, **values, **shared, lengths=lengths)

    def results():
        with torch.no_grad():
            value = dist.log_prob(y, mask)
        filtered = dist.filter(y, mask)
        found = dist.log_prob(y, mask), *filtered, filtered.covariance
        return value, found, [torch.autograd.grad(part.sum(), leaf, retain_graph=True) for part in found]

    with mock.patch.object(tracks, "answer", side_effect=tracks.answer) as route:
        found = results()
        with mock.patch.object(tracks, "shares_covariances", return_value=False):
            torch.testing.assert_close(found, results(), rtol=1e-10, atol=1e-10)
        mask[5, 7] = False
        dist.filter(y, mask)
    assert route.call_count == 3


@pytest.mark.parametrize("kind", [KINDS[0], KINDS[2]], ids=str)
def test_costly_fields_are_formed_when_read_from_the_model_as_it_was(kind):
    values, mask, lengths = problem(kind, [7, 4], 7)
    y = values.pop("y")
    dist = build(kind, **values, lengths=lengths)
    whole, covariance = dist.smooth(y, mask, lagged=True), dist.filter(y, mask).covariance
    with mock.patch("ldmtorch.ops._kalman.inference._with_lags", side_effect=AssertionError):
        smoothed, filtered = dist.smooth(y, mask), dist.filter(y, mask)
        torch.testing.assert_close((smoothed[:4], smoothed[1]), (whole[:4], whole.variance))
        given = dist.condition(y, mask)
        assert (given.mean + given.variance + given.rsample()).isfinite().all()
    with torch.no_grad():
        for value in (y, *values.values()):
            value.mul_(0.5)
        _, _, _, _, lagged_mean, _ = smoothed
    torch.testing.assert_close((smoothed, filtered.covariance), (whole, covariance))
    assert (
        lagged_mean.requires_grad and len(filtered) == 3 and (covariance is None) == (kind.features is None)
    )
    assert isinstance(smoothed, ops.Smoothed) and smoothed._asdict().keys() == whole._asdict().keys()


def test_results_are_pickled_whole():
    ones = torch.ones(1, 4, 2)
    dist = LinearDynamical(0.5 * ones[..., None], ones, ones, ones, positive(2, 2).float())
    filtered, smoothed = dist.filter(ones), dist.smooth(ones)
    copies = pickle.loads(pickle.dumps((filtered, smoothed)))
    torch.testing.assert_close((copies, copies[0].covariance), ((filtered, smoothed), filtered.covariance))
