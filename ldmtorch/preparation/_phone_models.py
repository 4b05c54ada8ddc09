"""Five-state HMMs of phones over mel-cepstra and their slopes, and their Baum-Welch training."""

import warnings
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ldmtorch import ops
from ldmtorch.errors import FloorWarning
from ldmtorch.nn import Statistics, TrajectoryHMM

STATES = 5

# The slope is taken over 25 ms: WORLD's frames are too noisy for differences between neighbours.
_WINDOWS = [[1.0], [-0.2, -0.1, 0.0, 0.1, 0.2]]

_VARIANCE_FLOOR = 0.02
_BATCH_CELLS = 2_000_000


@dataclass
class Chain:
    """An utterance of T frames and the S model states that it passes through.

    Args:
        frames: [T, D].
        states: long [S], the model's state at each place.
        skip: [S], the probability of skipping the stretch that starts there.
        optional: long [S], the length of that stretch, or 0.
        durations: long [S], the alignment so far.
        band: long [T], the first place allowed at each frame. By default the band follows `durations`.
    """

    frames: Tensor
    states: Tensor
    skip: Tensor
    optional: Tensor
    durations: Tensor
    band: Tensor | None = None


class _Batch:
    """Chains padded to one size, with the `width` states that are considered at each frame."""

    def __init__(self, chains: Sequence[Chain], width: int) -> None:
        def padded(field: str) -> Tensor:
            return pad_sequence([getattr(chain, field) for chain in chains], batch_first=True)

        self.chains = chains
        self.frames, self.states = padded("frames"), padded("states")
        self.lengths = torch.tensor([len(chain.frames) for chain in chains])
        self.num_states = torch.tensor([len(chain.states) for chain in chains])
        width = min(width, self.states.shape[1])
        if chains[0].band is None:
            band = ops.alignment_band(padded("durations"), width, num_states=self.num_states)
        else:
            band = padded("band")
        self.paths: dict[str, Any] = {"band": band, "optional": padded("optional"), "skip": padded("skip")}
        # Every run of `width` states, so that a frame's row is one copy.
        runs = torch.nn.functional.pad(self.states, (0, width)).unfold(1, width, 1)
        self.candidates = runs[torch.arange(len(chains))[:, None], band]


def _batches(chains: Sequence[Chain], width: int) -> Iterator[_Batch]:
    group: list[Chain] = []
    for chain in sorted(chains, key=lambda chain: len(chain.frames)):
        if group and (len(group) + 1) * len(chain.frames) * max(width, 40) > _BATCH_CELLS:
            yield _Batch(group, width)
            group = []
        group.append(chain)
    if group:
        yield _Batch(group, width)


class PhoneModels:
    """Gaussian states with self-loops. They start from the alignments that the `chains` come with."""

    def __init__(self, num_states: int, chains: Sequence[Chain]) -> None:
        features = chains[0].frames.shape[1]
        self.layer = TrajectoryHMM.from_states(1, features, windows=_WINDOWS, variance_floor=_VARIANCE_FLOOR)
        # A state with no frames keeps what the first fit gives it: the Gaussian of all the frames.
        self._fit_alignments(chains, pooled=True)
        self.layer = self.layer.select_states(torch.zeros(num_states, dtype=torch.long))
        self._fit_alignments(chains, pooled=False)
        self.stay = torch.full((num_states,), 0.7, dtype=torch.float64)

    def _fit_alignments(self, chains: Sequence[Chain], *, pooled: bool) -> None:
        """Fit to the chains' durations, which a band of one state follows exactly."""
        statistics = self.layer.empty_statistics()
        for batch in _batches([replace(chain, band=None) for chain in chains], 1):
            states = batch.candidates[..., 0] * (not pooled)
            statistics = statistics + self.layer.e_step(states, batch.frames, batch.lengths)
        self._m_step(statistics)

    def _m_step(self, statistics: Statistics) -> None:
        with warnings.catch_warnings(
            action="ignore", category=FloorWarning
        ):  # It is meant to bind in pauses.
            self.layer.m_step(statistics)

    def _arguments(self, batch: _Batch, scale: float) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        emissions = self.layer.state_log_prob(batch.candidates, batch.frames, batch.lengths)
        return emissions.mul_(scale), self.stay[batch.states], batch.lengths, batch.num_states

    def reestimate(self, chains: Sequence[Chain], width: int, scale: float) -> None:
        """One Baum-Welch step, which also moves each chain to its median alignment.

        `scale` multiplies the log densities. Overlapping frames and their deltas count the same evidence
        several times, so values under 1 give truer posteriors and escape poor alignments.
        """
        statistics = self.layer.empty_statistics()
        frames, visits = torch.zeros_like(self.stay), torch.zeros_like(self.stay)
        for batch in _batches(chains, width):
            posterior = self._move_to_median(batch, scale)
            weights = posterior.occupancy.masked_fill_(posterior.occupancy < 1e-3, 0)
            statistics = statistics + self.layer.e_step(
                batch.candidates, batch.frames, batch.lengths, occupancies=weights
            )
            frames.index_add_(0, batch.states.flatten(), posterior.frames.flatten())
            visits.index_add_(0, batch.states.flatten(), posterior.visits.flatten())
        self._m_step(statistics)
        self.stay = 1 - (visits + 1) / (frames + 3)  # as if each state had one more visit, of three frames

    def _move_to_median(self, batch: _Batch, scale: float) -> ops.StatePosterior:
        posterior = ops.forward_backward(*self._arguments(batch, scale), **batch.paths)
        median = ops.median_alignment(posterior.occupancy, batch.states.shape[1], band=batch.paths["band"])
        _store(batch, median)
        return posterior

    def align(self, chains: Sequence[Chain], width: int, scale: float, *, viterbi: bool = False) -> None:
        """Move each chain to its median or its best alignment, widening the band if it holds no path."""
        lost = []
        for batch in _batches(chains, width):
            if viterbi:
                total, durations = ops.viterbi(*self._arguments(batch, scale), **batch.paths)
                _store(batch, durations)
            else:
                total = self._move_to_median(batch, scale).log_likelihood
            lost += [chain for chain, found in zip(batch.chains, total.isfinite(), strict=True) if not found]
        if lost := [chain for chain in lost if width < len(chain.states)]:
            self.align(lost, 3 * width, scale, viterbi=viterbi)

    def regret(self, chain: Chain) -> Tensor:
        """[T], the nats by which the aligned state falls short of the best of all states at each frame."""
        candidates = torch.arange(len(self.stay)).expand(1, len(chain.frames), -1)
        densities = self.layer.state_log_prob(candidates, chain.frames[None])[0]
        aligned = chain.states.repeat_interleave(chain.durations)
        return densities.amax(1) - densities.gather(1, aligned[:, None])[:, 0]


def _store(batch: _Batch, durations: Tensor) -> None:
    for chain, row in zip(batch.chains, durations, strict=True):
        if row.any():
            chain.durations = row[: len(chain.states)].clone()


def training_subset(phones: Mapping[str, Sequence[str | None]], limit: int) -> list[str]:
    """Utterances from all over a corpus with about `limit` phones, and any that add to a rare phone."""
    names = list(phones)
    seen: Counter[str | None] = Counter()
    chosen = []
    for index in np.random.default_rng(0).permutation(len(names)):
        spoken = phones[names[index]]
        if seen.total() < limit or any(seen[phone] < 20 for phone in spoken):
            chosen.append(names[index])
            seen.update(spoken)
    return chosen
