"""Choosing among a node's shortlisted questions by fitting an LDM to both sides of each."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ldmtorch.errors import FloorWarning

# EM iterations: a child starts from its parent and needs few; the root starts from a monophone.
_ITERATIONS = 2
_ROOT_ITERATIONS = 4
_BATCH_SEGMENTS = 8192


def frames_of(starts: np.ndarray, durations: np.ndarray) -> np.ndarray:
    """The frames of segments, one segment after another."""
    return np.repeat(starts - (durations.cumsum() - durations), durations) + np.arange(durations.sum())


class LikelihoodChooser:
    """The `choose` of `grow_tree_from_shortlists`, under the MDL criterion with an LDM's likelihood.

    Args:
        layer: one state to start from. It restarts at each segment, so segments can be fitted in any company.
            Its tied parameters stay as they are.
        features: `[T, D]`.
        starts, durations: the frames of each context.
    """

    def __init__(
        self, layer: Any, features: np.ndarray, starts: np.ndarray, durations: np.ndarray, mdl_factor: float
    ) -> None:
        self.layer, self.features, self.starts, self.durations = layer, features, starts, durations
        parameters = layer.select_states(torch.tensor([0, 0])).num_parameters() - layer.num_parameters()
        self.threshold = 0.5 * mdl_factor * parameters * math.log(max(durations.sum(), 1))
        # Each context's state in `self.layer`.
        self.state = np.zeros(len(starts), np.int64)
        if durations.any():
            self._fit([0], [np.flatnonzero(durations)], _ROOT_ITERATIONS)

    def __call__(self, leaves: list[np.ndarray], candidates: list[np.ndarray]) -> list[int | None]:
        # The undivided leaf is fitted again too, or further EM iterations would pass for a gain.
        groups = [
            [rows, *(rows[side] for yes in options for side in (~yes, yes))]
            for rows, options in zip(leaves, candidates, strict=True)
        ]
        members = [rows for group in groups for rows in group]
        likelihoods = self._fit([self.state[rows[0]] for rows in members], members, _ITERATIONS)
        choices: list[int | None] = []
        first = 0
        for group in groups:
            gains = likelihoods[first + 1 : first + len(group)].reshape(-1, 2).sum(1) - likelihoods[first]
            best = int(gains.argmax())
            choices.append(best if gains[best] > self.threshold else None)
            for side in (2 * best + 1, 2 * best + 2):
                self.state[group[side]] = first + side
            first += len(group)
        return choices

    @torch.no_grad()
    def _fit(self, parents: list[int], members: list[np.ndarray], iterations: int) -> np.ndarray:
        """Fit a state to each set of contexts, starting from its parent, and return its log likelihood."""
        self.layer = self.layer.select_states(torch.tensor(parents))
        for name in self.layer.options["tied"]:
            getattr(self.layer, name).requires_grad_(False)
        rows = np.concatenate(members)
        states = np.repeat(np.arange(len(members)), [len(own) for own in members])
        parts = [slice(start, start + _BATCH_SEGMENTS) for start in range(0, len(rows), _BATCH_SEGMENTS)]
        batches = [(torch.from_numpy(states[part])[None], *self._segments(rows[part])) for part in parts]
        for _ in range(iterations):
            stats = sum(self.layer.e_step(ids, y, durations=frames) for ids, y, frames in batches)
            with warnings.catch_warnings(action="ignore", category=FloorWarning):
                self.layer.m_step(stats)
        each = torch.cat([self.layer.segment_log_prob(*batch)[0] for batch in batches])
        return np.bincount(states, each.double().numpy())

    def _segments(self, rows: np.ndarray) -> tuple[Tensor, Tensor]:
        frames = self.features[frames_of(self.starts[rows], self.durations[rows])]
        return torch.from_numpy(frames)[None], torch.from_numpy(self.durations[rows])[None]
