"""EM when the states are unknown, and follow a Markov chain that is learnt with them."""

import copy
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ldmtorch import ops
from ldmtorch.nn._fit.batches import Batch
from ldmtorch.nn._layer.headed import HeadedLayer
from ldmtorch.nn._layer.observed import ObservedLayer
from ldmtorch.nn._layer.statistics import Statistics
from ldmtorch.nn._layer.timing import checked_lengths, valid_frames

_TRIAL_ITERATIONS = 12  # for each start, before the best is chosen
_SMOOTHING = 9  # frames
_RUNS = (3, 10, 30)  # frames for which a random start stays in one state
_DOUBT = 0.02  # the share of each frame that a start spreads over all the states


class Chain(NamedTuple):
    """`transitions` `[S, S]`, from row to column, and the first frame's `initial` `[S]` probabilities."""

    transitions: Tensor
    initial: Tensor

    @classmethod
    def sticky(cls, count: int, transitions: Tensor | None, initial: Tensor | None) -> "Chain":
        """What is given, or else a chain that starts anywhere and mostly stays."""
        defaults = {
            "transitions": 0.9 * torch.eye(count, dtype=torch.float64) + 0.1 / count,
            "initial": torch.full((count,), 1 / count, dtype=torch.float64),
        }
        for name, given in (("transitions", transitions), ("initial", initial)):
            if given is not None:
                value, shape = torch.as_tensor(given).detach().cpu().double(), list(defaults[name].shape)
                if list(value.shape) != shape or not (
                    (value >= 0).all() and ((value.sum(-1) - 1).abs() < 1e-4).all()
                ):
                    raise ValueError(
                        f"{name} must be {shape} probabilities whose rows add up to 1, got {given}"
                    )
                defaults[name] = value / value.sum(-1, keepdim=True)
        return cls(**defaults)


class Expectation(NamedTuple):
    """One pass over the batches: the log likelihood, and what the layer and the chain become."""

    log_likelihood: float
    stats: Statistics
    chain: Chain | None = None


def _emissions(layer: ObservedLayer, batch: Batch) -> Tensor:
    states = torch.arange(layer.num_states or 0, device=batch.y.device).expand(*batch.y.shape[:2], -1)
    return layer.state_log_prob(states, batch.y, batch.lengths, mask=batch.mask)


def decoded(layer: ObservedLayer, chain: Chain, batch: Batch) -> Batch:
    """The batch with its likeliest states as the context."""
    emissions = _emissions(layer, batch)
    transitions, initial = (part.to(emissions.device) for part in chain)
    path = ops.markov_viterbi(emissions, transitions, batch.lengths, initial=initial)
    return batch._replace(context=path.states.to(batch.y.device))


def iterate(layer: HeadedLayer, chain: Chain | None, batches: Iterable[Batch]) -> Expectation:
    """An E-step, which it returns, and an M-step."""
    found = expectation(layer, chain, batches)
    layer.m_step(found.stats, keep_rare=chain is not None)
    return found


def expectation(layer: HeadedLayer, chain: Chain | None, batches: Iterable[Batch]) -> Expectation:
    """With no `chain`, the batches have a context."""
    log_likelihood, stats = 0.0, layer.empty_statistics()
    if chain is None or not isinstance(layer, ObservedLayer):
        for context, y, lengths, durations, mask in batches:
            assert context is not None
            stats += layer.e_step(context, y, lengths, durations=durations, mask=mask)
        return Expectation(float(stats.log_likelihood), stats)
    moves, starts = map(torch.zeros_like, chain)
    for batch in batches:
        emissions = _emissions(layer, batch)
        transitions, initial = (part.to(emissions.device) for part in chain)
        posterior = ops.markov_forward_backward(emissions, transitions, batch.lengths, initial=initial)
        log_likelihood += float(posterior.log_likelihood.sum())
        stats += layer.e_step(posterior.occupancy, batch.y, batch.lengths, mask=batch.mask)
        moves += posterior.transition_counts.sum(0).cpu()
        starts += posterior.occupancy[:, :1].sum((0, 1)).cpu()
    rows = (
        torch.where(counts.sum(-1, keepdim=True) > 0, counts / counts.sum(-1, keepdim=True), old)
        for counts, old in zip((moves, starts), chain, strict=True)
    )
    return Expectation(log_likelihood, stats, Chain(*rows))


def start(layer: ObservedLayer, chain: Chain, batches: list[Batch]) -> Iterator[None]:
    """Give the layer the start that does best in a few iterations. It yields after each, to show progress.

    EM cannot part states that are alike, and which optimum it finds depends on how they first differ.
    """
    count = layer.num_states or 0
    uniform = [batch.y.new_full((*batch.y.shape[:2], count), 1 / count) for batch in batches]
    layer.m_step(pooled := _weighted(layer, batches, uniform))
    if pooled.frames <= 0:
        return
    best, kept = -torch.inf, copy.deepcopy(layer.state_dict())
    for guess in _guesses(layer, batches):
        trial, own = copy.deepcopy(layer), chain
        weights = [(1 - _DOUBT) * functional.one_hot(states, count) + _DOUBT / count for states in guess]
        trial.m_step(_weighted(trial, batches, weights), keep_rare=True)
        first = copy.deepcopy(trial.state_dict())
        for _ in range(_TRIAL_ITERATIONS):
            found = iterate(trial, own, batches)
            own = found.chain or own
            yield
        if found.log_likelihood > best:
            best, kept = found.log_likelihood, first
    layer.load_state_dict(kept)


def _weighted(layer: ObservedLayer, batches: list[Batch], weights: list[Tensor]) -> Statistics:
    pairs = zip(batches, weights, strict=True)
    parts = (
        layer.e_step(w.to(batch.y.device), batch.y, batch.lengths, mask=batch.mask) for batch, w in pairs
    )
    return sum(parts, layer.empty_statistics())


def _guesses(layer: ObservedLayer, batches: list[Batch]) -> Iterator[list[Tensor]]:
    """States `[B, T]` for each batch: by level, by how badly the pooled model fits, and at random."""
    count, generator = layer.num_states or 0, torch.Generator().manual_seed(0)
    valid = [valid_frames(checked_lengths(batch.lengths, batch.y), batch.y).cpu() for batch in batches]

    def by_batch(states: Tensor) -> list[Tensor]:
        parts = states.split([int(frames.sum()) for frames in valid])
        return [frames.long().masked_scatter(frames, part) for frames, part in zip(valid, parts, strict=True)]

    def by_rank(values: Tensor) -> list[Tensor]:
        return by_batch(values.argsort().argsort() * count // len(values))

    observed = [_observed(batch)[frames] for batch, frames in zip(batches, valid, strict=True)]
    y = torch.cat(observed) - torch.cat(observed).nanmean(0)
    y = (y / y.square().nanmean(0).sqrt()).nan_to_num(0.0)
    yield by_rank(y @ torch.linalg.eigh(y.T @ y).eigenvectors[:, -1])
    scores = torch.cat(
        [_emissions(layer, b)[..., 0].cpu()[frames] for b, frames in zip(batches, valid, strict=True)]
    )
    yield by_rank(
        functional.avg_pool1d(scores[None], _SMOOTHING, 1, _SMOOTHING // 2, count_include_pad=False)[0]
    )
    for run in _RUNS:
        yield by_batch(_nearest_of_scattered_frames(y, count, generator))
        yield by_batch(torch.randint(count, (len(y),), generator=generator)[torch.arange(len(y)) // run])


def _observed(batch: Batch) -> Tensor:
    y = batch.y.cpu().double()
    return y if batch.mask is None else y.masked_fill(~batch.mask.cpu().reshape(*y.shape[:2], -1), torch.nan)


def _nearest_of_scattered_frames(y: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Draw `count` of the frames `[N, D]` as k-means++ does, and give each frame the nearest."""
    distances, weights = [], torch.ones_like(y[:, 0])
    for _ in range(count):
        centre = y[torch.multinomial(weights + 1e-12, 1, generator=generator)]
        distances.append((y - centre).square().sum(1))
        weights = torch.stack(distances).amin(0)
    return torch.stack(distances).argmin(0)
