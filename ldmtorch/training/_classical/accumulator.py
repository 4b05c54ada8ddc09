"""One EM iteration of a clustered model: sums over batches and processes, then the update."""

import warnings
from collections.abc import Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributed

from ldmtorch._backend.checks import frame_mask
from ldmtorch.errors import FloorWarning
from ldmtorch.models import ClusteredModel
from ldmtorch.nn import segment_of_frame
from ldmtorch.training._classical.parts import Chains, Occupancies, states_in_band

# Frames of either kind that each leaf is taken to have seen, so that no frame is ever impossible.
_VOICING_PRIOR = 0.01
# A sub-phone lasts about this many frames, which turns a prior's frames into phones.
_FRAMES_IN_A_SUB_PHONE = 4


def all_reduce(*tensors: Tensor) -> None:
    """Sum in place over the processes, if there are several."""
    if distributed.is_available() and distributed.is_initialized():
        for tensor in tensors:
            distributed.all_reduce(tensor)


def all_gather(part: dict[Any, Any]) -> dict[Any, Any]:
    """The union of every process's `part`."""
    if not (distributed.is_available() and distributed.is_initialized()):
        return part
    parts: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(parts, part)
    return {key: value for other in parts for key, value in other.items()}


class Prior(NamedTuple):
    """A model with the same trees, whose values count as `frames` more frames in every leaf."""

    model: ClusteredModel
    frames: float


class Accumulator:
    """The statistics of every stream of `model`, of its voicing and of its durations."""

    def __init__(self, model: ClusteredModel) -> None:
        self.model = model
        self.streams = {name: stream.layer.empty_statistics() for name, stream in model.streams.items()}
        self.voicing = torch.zeros(len(model.voicing), 2, dtype=torch.float64)
        self.durations = torch.zeros(*model.durations.mean.shape, 3, dtype=torch.float64)

    def add_alignment(self, chains: Chains, durations: Tensor) -> None:
        """Add a batch whose sub-phones last `durations`, `[B, P, S]`."""
        flat, lengths = durations.flatten(1), chains.lengths
        for name, stream in self.model.streams.items():
            mask = chains.voiced if stream.multi_space else None
            self.streams[name] += stream.layer.e_step(
                chains.states[name], chains.features[name], lengths, durations=flat, mask=mask
            )
        num_frames = chains.voiced.shape[1]
        pitch = chains.states["pitch"].gather(1, segment_of_frame(flat, num_frames))
        weights = frame_mask(lengths, num_frames).double()
        moments = durations.double()[..., None] ** torch.arange(3)
        self._add_counts(chains, pitch[..., None], weights[..., None], moments)

    def add_posterior(self, chains: Chains, posterior: Occupancies) -> None:
        """Add a batch with soft occupancies, which another model may have found."""
        weights, lengths = posterior.weights, chains.lengths
        states = {
            name: states_in_band(s, posterior.band, weights.shape[2]) for name, s in chains.states.items()
        }
        for name, stream in self.model.streams.items():
            mask = chains.voiced if stream.multi_space else None
            self.streams[name] += stream.layer.e_step(
                states[name], chains.features[name], lengths, occupancies=weights, mask=mask
            )
        self._add_counts(chains, states["pitch"], weights, posterior.duration_moments)

    def _add_counts(self, chains: Chains, pitch: Tensor, weights: Tensor, moments: Tensor) -> None:
        cells = 2 * pitch + chains.voiced[..., None]
        self.voicing.view(-1).add_(cells.flatten().bincount(weights.flatten(), self.voicing.numel()))
        is_phone = chains.is_phone
        self.durations.index_add_(0, chains.duration_leaves[is_phone], moments[is_phone])

    def update(self, prior: Prior | None = None, frozen: Collection[str] = ()) -> None:
        """Sum over the processes, and give the model the parameters that suit the sums best.

        `frozen` may name "voicing" and "durations". The layers know their own frozen parameters.
        """
        model = self.model
        all_reduce(self.voicing, self.durations)
        for name, stream in model.streams.items():
            self.streams[name] = self.streams[name].all_reduce()
            if prior is not None:
                stream.layer.load_state_dict(prior.model.streams[name].layer.state_dict())
            weight = 0.0 if prior is None else prior.frames
            # A voice's floors are meant to bind, as they do in silence.
            with warnings.catch_warnings(action="ignore", category=FloorWarning):
                stream.layer.m_step(self.streams[name], keep_rare=not weight, prior_frames=weight)
        voiced, frames, durations = self.voicing[:, 1], self.voicing.sum(1), self.durations
        seen = frames > 0
        if prior is not None:
            voiced, frames = voiced + prior.frames * prior.model.voicing, frames + prior.frames
            mean, variance = prior.model.durations.mean.double(), prior.model.durations.variance
            moments = torch.stack([torch.ones_like(mean), mean, variance + mean.square()], dim=-1)
            durations = durations + prior.frames / _FRAMES_IN_A_SUB_PHONE * moments * (durations[..., :1] > 0)
        if "voicing" not in frozen:
            voicing = (voiced + _VOICING_PRIOR) / (frames + 2 * _VOICING_PRIOR)
            model.voicing[seen] = voicing[seen].clamp(1e-6, 1 - 1e-6).to(model.voicing)
        if "durations" not in frozen:
            model.durations.m_step(durations)

    @property
    def log_likelihood(self) -> float:
        """Of all the streams, given the alignments or occupancies, before the update."""
        return sum(float(statistics.log_likelihood) for statistics in self.streams.values())
