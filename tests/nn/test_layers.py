"""The layers as modules in somebody's network."""

import copy
import json
import pickle

import pytest
import torch
from torch.testing import assert_close

from ldmtorch import ARHMM, LDM, CriticallyDampedLDM, TrajectoryHMM
from tests.nn.cases import ALL, DURATIONS, LENGTHS, B, D, F, S, T, build, context_for, over, with_nan_padding

FOUR = [(ARHMM, {}), (CriticallyDampedLDM, {}), (LDM, {}), (TrajectoryHMM, {})]
RUN_ON = [case for case in ALL if not case[1].get("restart")]


def loss_of(dist, y):
    return -dist.log_prob(y).sum() + dist.mean.square().sum()


@over(RUN_ON)
@pytest.mark.parametrize("states", [False, True])
def test_segments_equal_their_repeated_rows(kind, options, states):
    layer = build(kind, options, states=states)
    rows, y = context_for(layer), torch.randn(B, T, D).double()
    repeated = [row.repeat_interleave(counts, 0) for row, counts in zip(rows, DURATIONS, strict=True)]
    by_frame = layer(torch.nn.utils.rnn.pad_sequence(repeated, batch_first=True), LENGTHS)
    by_segment = layer(rows, durations=DURATIONS)
    assert_close(by_segment.log_prob(y), by_frame.log_prob(y))
    assert_close(by_segment.mean, by_frame.mean)
    assert by_segment.variance.shape == by_segment.rsample().shape == (B, T, D)


@over(ALL)
def test_padding_reaches_no_value_or_gradient(kind, options):
    layer = build(kind, options, states=False)
    rows = context_for(layer).masked_fill(DURATIONS[..., None] == 0, torch.nan)
    y = with_nan_padding(torch.randn(B, T, D).double())
    padded = loss_of(layer(rows, durations=DURATIONS), y)
    alone = sum(
        loss_of(layer(rows[b, None, kept], durations=DURATIONS[b, None, kept]), y[b, None, : LENGTHS[b]])
        for b, kept in enumerate(DURATIONS > 0)
    )
    parameters = [parameter for parameter in layer.parameters() if parameter.numel()]
    assert_close(padded, alone)
    assert_close(torch.autograd.grad(padded, parameters), torch.autograd.grad(alone, parameters))


@over(ALL)
@pytest.mark.parametrize("scale", [30.0, 1e4])
def test_huge_activations_under_autocast_stay_finite(kind, options, scale):
    layer = build(kind, options, states=False, dtype=torch.float32, jitter=0)
    context = (scale * torch.randn(2, 1000, F)).requires_grad_()
    with torch.autocast("cpu", torch.bfloat16):
        dist = layer(context, durations=torch.randint(1, 3, (2, 1000)))
        loss = loss_of(dist, torch.randn(dist.mean.shape))
    loss.backward()
    assert loss.dtype == torch.float32 and loss.isfinite()
    assert all(tensor.grad.isfinite().all() for tensor in [context, *layer.parameters()] if tensor.numel())


@pytest.mark.parametrize("limit_growth", [False, True])
def test_stable_frames_that_take_turns_diverge_only_without_the_limit(limit_growth):
    layer = CriticallyDampedLDM(1, 1, limit_growth=limit_growth).assign(target=1.0, phi=0.5)
    with torch.no_grad():
        layer.phi.weight.fill_(20.0)
    mean = layer(torch.tensor([-1.0, 1, 1, 1]).repeat(500)[None, :, None]).mean
    assert bool(mean.abs().max() < 1e7) == limit_growth


@over([*FOUR, (CriticallyDampedLDM, {"latent_features": 2}), (LDM, {"order": 1, "transition": "full"})])
def test_a_training_step_reads_no_value_on_the_host(kind, options):
    layer = kind(5, 3, **options).to("meta")
    dist = layer(torch.empty(2, 9, 5, device="meta"), torch.tensor([9, 4], device="meta"))
    (dist.mean.sum() + dist.log_prob(torch.empty(2, 9, 3, device="meta")).sum()).backward()
    assert all(parameter.grad.is_meta for parameter in layer.parameters())


@over([case for case in ALL if case[0] is not TrajectoryHMM])
def test_the_growth_limit_leaves_ordinary_filters_alone(kind, options):
    limited, free = (build(kind, {**options, "limit_growth": on}, states=False) for on in (True, False))
    rows = context_for(limited)
    assert torch.equal(limited(rows, durations=DURATIONS).mean, free(rows, durations=DURATIONS).mean)


@over([*FOUR, (CriticallyDampedLDM, {"latent_features": 2}), (LDM, {"order": 1, "transition": "full"})])
def test_learns_from_the_default_initialisation(kind, options):
    torch.manual_seed(0)
    context = torch.randn(8, 10, F).repeat_interleave(8, 1)
    teacher = CriticallyDampedLDM(F, D, latent_features=2).assign(state_variance=0.003, noise_variance=0.01)
    y = teacher(context).sample()
    layer = kind(F, D, **options)
    optimizer = torch.optim.Adam(layer.parameters(), 0.05)
    before = layer(context).log_prob(y).sum()
    for _ in range(80):
        optimizer.zero_grad()
        (-layer(context).log_prob(y).mean()).backward()
        optimizer.step()
    dist = layer(context)
    assert dist.log_prob(y).sum() > before + 0.3 * y.numel()
    assert (dist.mean - y).square().mean() < 0.3 * y.var()


@over(ALL)
@pytest.mark.parametrize("states", [False, True])
def test_copies_pickles_and_rebuilds_from_its_options(kind, options, states):
    layer = build(kind, options, states=states)
    rebuilt = build(kind, json.loads(json.dumps(layer.options)), states=states, dtype=torch.float32).double()
    rebuilt.load_state_dict(layer.state_dict())
    rows = context_for(layer)
    for twin in (copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), rebuilt):
        assert torch.equal(twin(rows, durations=DURATIONS).mean, layer(rows, durations=DURATIONS).mean)


@over(FOUR)
def test_builds_on_the_meta_device(kind, options):
    with torch.device("meta"):
        layer = kind(F, D, **options)
    layer.to_empty(device="cpu").reset_parameters()
    assert layer(torch.randn(B, T, F)).log_prob(torch.randn(B, T, D)).isfinite().all()


@over([*FOUR, (CriticallyDampedLDM, {"latent_features": 2, "restart": True})])
@pytest.mark.slow
def test_compiles_into_one_graph(kind, options):
    layer = build(kind, options, states=False, dtype=torch.float32)
    rows, y = context_for(layer), torch.randn(B, T, D)

    def loss(rows, y, durations):
        return loss_of(layer(rows, durations=durations, num_frames=y.shape[1]), y)

    torch.compiler.reset()
    found, expected = (
        torch.compile(loss, fullgraph=True, backend="aot_eager")(rows, y, DURATIONS),
        loss(rows, y, DURATIONS),
    )
    assert_close(found, expected)
    assert_close(*(torch.autograd.grad(value, list(layer.parameters())) for value in (found, expected)))


def test_assign_and_values_are_inverse():
    layer = LDM.from_states(S, D, latent_features=2, restart=True).double()
    wanted = {"coefficients": torch.tensor([1.6, -0.8]).double(), "noise_variance": torch.rand(D).double()}
    values = layer.assign(**wanted).values()
    assert_close(values["coefficients"], wanted["coefficients"].expand(S, 2, 2))
    assert_close(values["noise_variance"], wanted["noise_variance"])


def test_select_states_copies_rows_and_keeps_what_is_tied_or_frozen():
    layer = build(CriticallyDampedLDM, {"latent_features": 2}, states=True)
    layer.phi.requires_grad_(False)
    index = torch.tensor([4, 4, 0, 1, 2, 3, 0])
    chosen = layer.select_states(index)
    states = torch.randint(7, (B, T))
    assert torch.equal(chosen(states).mean, layer(index[states]).mean)
    assert chosen.phi.frozen and chosen.num_parameters() == 7 * 3 * 2 + D * 2 + 2 * D


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ARHMM(F, 0), "out_features .* got 0"),
        (lambda: ARHMM.from_states(0, D), "num_states .* got 0"),
        (lambda: ARHMM(F, D, windows="odd"), "windows .* got 'odd'"),
        (lambda: ARHMM(F, D, order=2, windows=[[1.0]]), "order .* got 2"),
        (lambda: ARHMM(F, D, tied=["phi"]), "tied .* got 'phi'"),
        (lambda: LDM(F, D, order=3), "order .* got 3"),
        (lambda: LDM(F, D, latent_features=0), "latent_features .* got 0"),
        (lambda: TrajectoryHMM(F, D, variance_boost=0), "variance_boost .* got 0"),
        (lambda: LDM(F, D)(torch.randn(B, T, 9)), r"context .* got float32 \[3, 14, 9\]"),
        (lambda: LDM(F, D)(torch.randn(B, T, F).double()), "context .* got torch.float64"),
        (lambda: LDM(F, D)(torch.randn(B, 5, F), LENGTHS), "lengths"),
        (lambda: LDM(F, D)(torch.randn(B, 5, F), LENGTHS + 1, durations=DURATIONS), "durations add up"),
        (lambda: LDM(F, D)(torch.randn(B, 5, F), durations=-DURATIONS), "durations .* got -8"),
        (lambda: LDM(F, D, restart=True)(torch.randn(B, T, F)), "needs durations"),
        (lambda: LDM(F, D)(torch.randn(B, T, F), rho=0.5), "rho needs"),
        (lambda: LDM.from_states(S, D)(torch.full((B, T), S)), "context .* got 5"),
        (lambda: LDM.from_states(S, D)(torch.zeros(B, T)), "context .* got float32"),
        (lambda: LDM(F, D).assign(state_variance=-1.0), "state_variance"),
        (lambda: CriticallyDampedLDM(F, D).assign(phi=1.0), "phi"),
        (lambda: LDM(F, D).select_states(torch.tensor([0])), "from_states"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
