"""Streaming against the batch result, and blending at segment boundaries."""

import itertools

import pytest
import torch
from torch.testing import assert_close

from ldmtorch import LDM, CriticallyDampedLDM, TrajectoryHMM
from tests.nn.cases import ALL, B, D, T, build, context_for, over

STREAMING = [case for case in ALL if case[0] is not TrajectoryHMM]


@over([case for case in STREAMING if "ramp" not in case[1]])
def test_chunks_of_frames_equal_the_batch(kind, options):
    layer = build(kind, options, states=True)
    blend = {"rho": 0.6} if options.get("restart") else {}
    states = context_for(layer, (B, T // 2)).repeat_interleave(2, 1)
    chunks = layer.stream(states.split([1, 0, 1, 1, 4, 7], 1), **blend)
    assert_close(torch.cat(list(chunks), 1), layer(states, **blend).mean)


@over(STREAMING)
def test_ragged_chunks_of_segments_equal_the_batch(kind, options):
    layer = build(kind, options, states=False)
    blend = {"rho": 0.6} if options.get("restart") else {}
    durations = torch.tensor([[3, 0, 1, 2, 8], [1, 0, 2, 0, 0], [0, 0, 1, 1, 4]])
    rows = context_for(layer)
    chunks = list(layer.stream(zip(rows.split(1, 1), durations.split(1, 1), strict=True), **blend))
    for b, expected in enumerate(layer(rows, durations=durations, **blend).mean):
        found = torch.cat([chunk[b, :count] for chunk, count in zip(chunks, durations[b], strict=True)])
        assert_close(found, expected[: len(found)])


def test_a_stream_reads_no_further_than_it_has_spoken_and_keeps_no_graph():
    layer, numbers = build(CriticallyDampedLDM, {}, states=False), itertools.count()
    stream = layer.stream(context_for(layer, (1, 4)) for _ in numbers)
    chunks = [next(stream) for _ in range(3)]
    assert next(numbers) == 3 and not chunks[-1].requires_grad and torch.is_grad_enabled()


def test_the_growth_limit_carries_across_chunks():
    layer = CriticallyDampedLDM(1, 1, dtype=torch.float64).assign(target=1.0, phi=0.5)
    layer.phi.weight.data.fill_(20.0)
    context = torch.tensor([-1.0, 1, 1, 1]).repeat(100)[None, :, None].double()
    assert_close(torch.cat(list(layer.stream(context.split(7, 1))), 1), layer(context).mean)


@pytest.mark.parametrize("rho", [0.0, 0.3, 1.0])
def test_rho_blends_the_initial_mean_with_the_last_state(rho):
    layer = build(LDM, {"order": 1, "restart": True}, states=True)
    states, values = [1, 1, 1, 3, 4, 4, 0, 0], layer.values()
    path = [values["initial_mean"][1]]
    for before, state in itertools.pairwise(states):
        if state == before:
            path.append(values["coefficients"][state, :, 0] * path[-1] + values["bias"][state])
        else:
            path.append(rho * values["initial_mean"][state] + (1 - rho) * path[-1])
    assert_close(layer(torch.tensor([states]), rho=rho).mean, torch.stack(path).reshape(1, -1, D))
