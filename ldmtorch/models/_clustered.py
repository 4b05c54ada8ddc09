"""The classical acoustic model: decision trees choose the states of the layers."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ldmtorch.distributions import SequenceDistribution, Trajectory
from ldmtorch.errors import InputError
from ldmtorch.models._base import AcousticModel, Prediction, Script
from ldmtorch.models._chains import Chains, Occupancies, pad, regroup, states_in_band
from ldmtorch.models._mixtures import blend_autoregressions, blend_trajectories
from ldmtorch.models._tied import TiedDurations, TiedStream
from ldmtorch.models._tying import Tying
from ldmtorch.nn import segment_of_frame
from ldmtorch.ops import apply_windows, semi_markov_forward_backward
from ldmtorch.speech import Utterance, split_evenly

SEGMENTATIONS = ("hidden", "hmm", "labels", "equal")


def _cut_at_unvoiced(trajectory: Trajectory, voiced: Tensor) -> Trajectory:
    """Drop the dynamic windows that touch an unvoiced frame, so that each voiced stretch stands alone."""
    reach = [[abs(float(tap)) for tap in window] for window in trajectory.windows]
    touches = apply_windows((~voiced)[..., None].float(), reach, trajectory.lengths)[0] > 0
    touches |= ~voiced[..., None, None]
    touches[:, :, 0] = False
    variances = torch.where(touches, torch.inf, trajectory.variances)
    return Trajectory(trajectory.means, variances, trajectory.windows, trajectory.lengths)


class ClusteredModel(AcousticModel):
    """Streams of features, each a layer whose states are the leaves of decision trees.

    `ldmtorch.training.ClassicalSystem` builds and trains it; the arguments are what `config()` returns.

    Args:
        streams: "spectrum", "pitch" and, if the vocoder has any, "aperiodicity".
        durations: the tree of the duration Gaussians.
        num_states: sub-phones `S` in a phone.
        segmentation: how a recorded phone is divided. "hidden": by this model's own median alignment; "hmm":
            by the `aligner`'s; "labels": as in the corpus; "equal": evenly.
        aligner: a second model, for "hmm".
        duration_weight: if not None, phones are divided by the spectral LDM itself, with the duration
            Gaussians as a prior of this weight.
        repaired: how many unstable autoregressive filters were changed after training.
    """

    kind = "clustered"
    voicing: Tensor

    def __init__(
        self,
        *,
        streams: Mapping[str, Mapping[str, Any]],
        durations: Mapping[str, Any],
        num_states: int,
        segmentation: str = "hidden",
        aligner: Mapping[str, Any] | None = None,
        duration_weight: float | None = None,
        repaired: int = 0,
    ) -> None:
        super().__init__(sum(stream["features"] for stream in streams.values()), num_states)
        # The order of the columns; a stored mapping need not keep it.
        names = [name for name in ("spectrum", "pitch", "aperiodicity") if name in streams]
        self.streams: Any = nn.ModuleDict({name: TiedStream.from_config(streams[name]) for name in names})
        self.durations = TiedDurations(Tying.from_dict(durations), num_states)
        self.register_buffer("voicing", torch.full((self.num_leaves["pitch"],), 0.5))
        self.aligner = None if aligner is None else ClusteredModel(**aligner)
        self.segmentation, self.duration_weight, self.repaired = segmentation, duration_weight, repaired
        if segmentation not in SEGMENTATIONS:
            raise ValueError(f"segmentation must be one of {', '.join(SEGMENTATIONS)}, got {segmentation!r}")
        if (segmentation == "hmm") != (aligner is not None):
            raise ValueError(f"an aligner goes with segmentation 'hmm' and no other, got {segmentation!r}")
        if segmentation == "hidden" and not self.framewise:
            raise ValueError(
                "segmentation 'hidden' cannot align an LDM or a restart; choose 'hmm', 'labels' or 'equal'"
            )

    def config(self) -> dict[str, Any]:
        return {
            "streams": {name: stream.config() for name, stream in self.streams.items()},
            "durations": self.durations.tying.to_dict(),
            "num_states": self.num_states,
            "segmentation": self.segmentation,
            "aligner": None if self.aligner is None else self.aligner.config(),
            "duration_weight": self.duration_weight,
            "repaired": self.repaired,
        }

    @property
    def framewise(self) -> bool:
        """Whether forward-backward applies: no stream is an LDM, or restarts."""
        return all(stream.framewise for stream in self.streams.values())

    @property
    def num_leaves(self) -> dict[str, int]:
        """The tied states of each stream, and of "durations"."""
        parts = {**self.streams, "durations": self.durations}
        return {name: part.tying.num_leaves for name, part in parts.items()}

    def num_parameters(self) -> int:
        return sum(stream.layer.num_parameters() for stream in self.streams.values()) + len(self.voicing)

    def format_trees(
        self, part: str = "spectrum", names: Sequence[str] | None = None, *, max_depth: int | None = None
    ) -> str:
        """Draw the trees of a stream or of "durations", with the questions' `names`."""
        parts = {**self.streams, "durations": self.durations}
        if part not in parts:
            raise ValueError(f"part must be one of {', '.join(parts)}, got {part!r}")
        return str(parts[part].tying.format(names, max_depth=max_depth))

    def predict_durations(self, script: Script) -> Tensor:
        return self.durations.mean[self.durations.tying(script)[:, 0]]

    def natural_durations(self, utterance: Utterance) -> Tensor:
        return self.align([utterance])[0]

    @torch.no_grad()
    def align(self, utterances: Sequence[Utterance], *, slack: int = 0) -> list[Tensor]:
        """The frames in each sub-phone of each recording, long `[P, S]`.

        With hidden states, a frame may go to the `slack` sub-phones on either side of its labelled phone.
        """
        if self.duration_weight is not None:
            durations = self._resegment(self._chains(utterances))
        elif self.aligner is not None:
            return self.aligner.align(utterances, slack=slack)
        elif self.segmentation == "hidden":
            durations = self._occupancies(self._chains(utterances), slack).median()
        else:
            return [self._given_durations(utterance) for utterance in utterances]
        return [rows[: len(u.labels.phones)] for rows, u in zip(durations, utterances, strict=True)]

    def predict(self, script: Script, durations: Tensor, *, rho: float | None = None) -> Prediction:
        if list(durations.shape) != (shape := [len(script.phones), self.num_states]):
            raise ValueError(f"durations must have shape {shape}, got {list(durations.shape)}")
        if rho is not None and not any(stream.restarts for stream in self.streams.values()):
            raise InputError("rho needs a voice whose LDM restarts at each sub-phone, such as 'ldm'")
        return self._predict(self._states(script), durations.reshape(1, -1), rho)

    @torch.no_grad()
    def refine_durations(self, script: Script, durations: Tensor, iterations: int) -> Prediction:
        if not (
            self.framewise and all(stream.layer.independent_features for stream in self.streams.values())
        ):
            raise InputError(
                "method 'em' needs a diagonal HMM or autoregressive HMM, such as 'hmm' or 'arhmm'"
            )
        prediction = self.predict(script, durations)
        states, leaves = self._states(script), self.durations.tying(script).T
        for _ in range(iterations):
            means = {name: part.mean for name, part in zip(self.streams, prediction.streams, strict=True)}
            num_phones = torch.tensor([len(durations)])
            chains = Chains(
                means, prediction.voicing > 0.5, states, leaves, durations.sum(1)[None], num_phones
            )
            # Phones keep their lengths, or those with the smallest variances would swallow their neighbours.
            prediction = self._blend(states, self._occupancies(chains))
        return prediction

    def stream(self, script: Script, durations: Tensor) -> Iterator[Tensor]:
        for name, stream in self.streams.items():
            if not stream.layer.causal:
                kind = type(stream.layer).__name__
                raise InputError(f"this voice cannot stream: its {name} is a {kind}, which looks ahead")
        return self._stream(self._states(script), durations)

    @torch.no_grad()
    def _stream(self, states: dict[str, Tensor], durations: Tensor) -> Iterator[Tensor]:
        spoken = durations.sum(1) > 0
        durations = durations[spoken]
        by_phone = {name: ids.view(-1, self.num_states)[spoken] for name, ids in states.items()}
        sources = [
            stream.layer.stream(zip(by_phone[name][:, None], durations[:, None], strict=True))
            for name, stream in self.streams.items()
        ]
        for pitch, frames, *means in zip(by_phone["pitch"], durations, *sources, strict=True):
            yield torch.cat([*means, self.voicing[pitch].repeat_interleave(frames).view(1, -1, 1)], dim=-1)[0]

    def _states(self, script: Script) -> dict[str, Tensor]:
        return {name: stream.tying(script).view(1, -1) for name, stream in self.streams.items()}

    def _chains(self, utterances: Sequence[Utterance]) -> Chains:
        counts = [len(utterance.labels.phones) for utterance in utterances]
        script = Script(
            tuple(phone for utterance in utterances for phone in utterance.labels.phones),
            torch.from_numpy(np.concatenate([utterance.answers for utterance in utterances])),
        )
        matrices = [torch.from_numpy(utterance.features.to_matrix()) for utterance in utterances]
        scaled = [self.standardize(matrix[:, :-1]) for matrix in matrices]
        widths = [stream.layer.out_features for stream in self.streams.values()]
        columns = zip(*(matrix.split(widths, dim=1) for matrix in scaled), strict=True)
        return Chains(
            features={name: pad(parts) for name, parts in zip(self.streams, columns, strict=True)},
            voiced=pad([matrix[:, -1] > 0.5 for matrix in matrices]),
            states={name: pad(s.tying(script).split(counts)).flatten(1) for name, s in self.streams.items()},
            duration_leaves=pad(self.durations.tying(script)[:, 0].split(counts)),
            phone_frames=pad([np.asarray(utterance.labels.durations).sum(1) for utterance in utterances]),
            num_phones=torch.tensor(counts),
        )

    def _given_durations(self, utterance: Utterance) -> Tensor:
        """The sub-phones that need no model: even ones, or else the corpus's."""
        given = np.asarray(utterance.labels.durations)
        if self.segmentation == "equal":
            return torch.from_numpy(split_evenly(given.sum(1), self.num_states))
        return torch.from_numpy(regroup(given, self.num_states))

    def _predict(self, states: dict[str, Tensor], durations: Tensor, rho: float | None = None) -> Prediction:
        pitch = states["pitch"].gather(1, segment_of_frame(durations))
        voicing = self.voicing[pitch]
        parts = []
        for name, stream in self.streams.items():
            part = stream.layer(
                states[name], durations=durations, **({"rho": rho} if stream.restarts else {})
            )
            parts.append(_cut_at_unvoiced(part, voicing > 0.5) if stream.multi_space else part)
        return Prediction(tuple(parts), voicing)

    def _blend(self, states: dict[str, Tensor], posterior: Occupancies) -> Prediction:
        weights = posterior.weights[0].T
        candidates = {
            name: states_in_band(ids, posterior.band, len(weights))[0].T for name, ids in states.items()
        }
        voicing = (weights * self.voicing[candidates["pitch"]]).sum(0, keepdim=True).to(self.voicing)
        parts: list[SequenceDistribution] = []
        for name, stream in self.streams.items():
            part = stream.layer(candidates[name])
            if stream.layer.delta_windows is None:
                parts.append(blend_autoregressions(part, weights))
            else:
                part = blend_trajectories(part, weights)
                parts.append(_cut_at_unvoiced(part, voicing > 0.5) if stream.multi_space else part)
        return Prediction(tuple(parts), voicing)

    def _occupancies(self, chains: Chains, slack: int = 0) -> Occupancies:
        """The posterior over state sequences that stay within `slack` sub-phones of the labelled phones."""
        if slack < 0:
            raise ValueError(f"slack must not be negative, got {slack}")
        phone = segment_of_frame(chains.phone_frames, chains.voiced.shape[1])
        band = (self.num_states * phone - slack).clamp(min=0)
        return self._posterior(chains, band, self.num_states + 2 * slack)

    def _posterior(self, chains: Chains, band: Tensor, width: int) -> Occupancies:
        lengths = chains.lengths
        states = {name: states_in_band(ids, band, width) for name, ids in chains.states.items()}
        voicing = torch.stack([1 - self.voicing, self.voicing], dim=1).double().log()
        emissions = voicing[states["pitch"], chains.voiced.long()[..., None]]
        for name, stream in self.streams.items():
            mask = chains.voiced if stream.multi_space else None
            emissions += stream.layer.state_log_prob(states[name], chains.features[name], lengths, mask=mask)
        # A sub-phone that may leave its phone may also outlast it.
        longest = int(chains.phone_frames.max()) + 4 * (width - self.num_states)
        log_durations = self.durations.log_probabilities(chains.duration_leaves, longest)
        # Only a phone too short for all its sub-phones may leave one empty.
        log_durations[..., 0].masked_fill_((chains.phone_frames >= self.num_states)[..., None], -torch.inf)
        posterior = semi_markov_forward_backward(
            emissions, log_durations.flatten(1, 2), lengths, self.num_states * chains.num_phones, band=band
        )
        powers = torch.arange(longest + 1.0, dtype=torch.float64)[:, None] ** torch.arange(3)
        moments = (posterior.duration_probabilities @ powers).unflatten(1, (-1, self.num_states))
        return Occupancies(posterior.log_likelihood, band, posterior.occupancy, moments)

    def _resegment(self, chains: Chains) -> Tensor:
        """The sub-phones, `[B, P, S]`, that the spectral LDM and the duration prior find most likely."""
        _, durations = self.streams["spectrum"].layer.resegment(
            chains.states["spectrum"].unflatten(1, (-1, self.num_states)),
            chains.features["spectrum"],
            chains.phone_frames,
            duration_mean=self.durations.mean[chains.duration_leaves],
            duration_variance=self.durations.variance[chains.duration_leaves],
            duration_weight=self.duration_weight,
        )
        return durations
