"""Covariances that are shared or have settled, and one sequence in pieces, change no result."""

from unittest import mock

import pytest
import torch

from ldmtorch import ops
from ldmtorch.ops._kalman.joint import operators
from ldmtorch.ops._kalman.joint.batch import Batch
from tests.kalman.models import KINDS, build, parameters, random_mask, some_slow
from tests.ops.oracle import normal, with_nan_padding


def filtered(dist, y, mask):
    state = dist.final_state(y, mask)
    return dist.log_prob(y, mask), *dist.filter(y, mask), state.mean, state.covariance


@pytest.mark.parametrize("kind", some_slow(KINDS[2:], 0, 2), ids=str)
@pytest.mark.parametrize("is_constant", [True, False])
def test_sequences_that_share_a_model_and_a_mask_share_their_covariances(kind, is_constant):
    batch, frames = 11, 300
    framed, initial, shared = parameters(kind, 1, 1 if is_constant else frames)
    values = {name: value.expand(batch, frames, *value.shape[2:]) for name, value in framed.items()}
    values |= {name: value.repeat_interleave(batch, 0) for name, value in initial.items()}
    lengths = torch.tensor([300, 0, 1, 128, 129, 300, 17, 256, 299, 300, 64])
    y = with_nan_padding(normal(*values.pop("y").shape), lengths)
    values["c"], values["initial_mean"] = normal(*values["c"].shape), normal(*values["initial_mean"].shape)
    mask = (torch.arange(frames) // 10 != 20).repeat(batch, 1)  # A gap, after the covariance has settled.
    dist = build(kind, **values, **shared, lengths=lengths)
    with mock.patch.object(Batch, "forward", side_effect=AssertionError):
        found = filtered(dist, y, mask)
    with mock.patch.object(operators, "shares_covariances", return_value=False):
        torch.testing.assert_close(found, filtered(dist, y, mask), rtol=1e-10, atol=1e-10)
    mask[5, 7] = False
    with ops.plain_torch():
        wanted = dist.log_prob(y, mask)
    torch.testing.assert_close(dist.log_prob(y, mask), wanted)


@pytest.mark.parametrize("kind", some_slow(KINDS[2:], 0, 2), ids=str)
@pytest.mark.parametrize(("length", "forgets"), [(400, True), (417, True), (416, True), (500, False)])
@pytest.mark.parametrize("threads", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_one_sequence_in_pieces_gives_the_results_of_the_whole(kind, length, forgets, threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    framed, initial, shared = parameters(kind, 1, 500)
    framed["a"] *= 0.6 if kind.transition == "damped" else 0.3
    mask, lengths = random_mask("features", framed["y"].shape), torch.tensor([length])
    if not forgets:
        framed["a"] = 0 * framed["a"] + (
            0.97 if kind.transition == "damped" else 0.95 / framed["a"][0, 0, 0].numel()
        )
        mask[:, 50:400] = False
    values = {name: with_nan_padding(value, lengths) for name, value in framed.items()} | initial | shared
    leaves = [value.requires_grad_() for value in values.values()]
    y = values.pop("y")

    def results():
        dist = build(kind, **values, lengths=lengths)
        with torch.no_grad():
            moments = *filtered(dist, y, mask), *dist.smooth(y, mask)
        return *moments, *torch.autograd.grad(3 * dist.log_prob(y, mask), leaves)

    with mock.patch.object(Batch, "_run", autospec=True, side_effect=Batch._run) as run:
        found = results()
    assert all(len(call.args[0].counts) > 1 for call in run.call_args_list) == forgets
    with mock.patch.object(operators, "in_pieces", lambda batch: batch):
        torch.testing.assert_close(found, results(), rtol=1e-9, atol=1e-9)
