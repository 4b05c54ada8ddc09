"""A batch of utterances as a network sees it, at the rates of phones, sub-phones and frames."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from ldmtorch.nn import segment_of_frame
from ldmtorch.speech import frame_features

RATES = ("phone", "segment", "frame")

# Columns of Merlin's nine frame features that count frames, and that number the sub-phone.
_COUNTS, _NUMBERS = [2, 5], [3, 4]
_FRACTION_GAIN = 4.0


class Inputs(NamedTuple):
    """A padded batch of utterances, as `NeuralModel` takes it. Make one with `collate`.

    Attributes:
        answers: `[B, P, Q]`, to the questions about each phone; zero in padding.
        durations: long `[B, P, S]`, the frames of each sub-phone; zero in padding.
        num_phones: `[B]`.
        positions: `[B, T, 9]`, Merlin's nine features of each frame's place in its phone.
        segments: `[B, T]`, the sub-phone that each frame lies in.
        speakers: long `[B]`, places in the model's `speakers`; None for the one that it speaks as.
    """

    answers: Tensor
    durations: Tensor
    num_phones: Tensor
    positions: Tensor
    segments: Tensor
    speakers: Tensor | None = None

    @classmethod
    def collate(cls, answers: Sequence[Tensor], durations: Sequence[Tensor]) -> "Inputs":
        """Pad utterances into a batch: the `answers` `[P, Q]` and the `durations` `[P, S]` of each."""
        positions = [torch.from_numpy(frame_features(d.cpu().numpy())).to(d.device) for d in durations]
        padded = pad_sequence(list(durations), batch_first=True)
        return cls(
            pad_sequence(list(answers), batch_first=True),
            padded,
            torch.tensor([len(d) for d in durations], device=durations[0].device),
            pad_sequence(positions, batch_first=True),
            segment_of_frame(padded.flatten(1)),
        )

    def lengths(self, rate: str) -> Tensor:
        """Rows of each utterance `[B]` at `rate`: `"phone"`, `"segment"` or `"frame"`."""
        if rate == "frame":
            return self.durations.sum((1, 2))
        return self.num_phones * (self.durations.shape[2] if rate == "segment" else 1)

    def owners(self, source: str, rate: str) -> Tensor:
        """For each row at `rate`, the row at the slower `source` rate that holds it, over the batch."""
        batch, phones, states = self.durations.shape
        device = self.durations.device
        if rate == "frame":
            segments = self.segments
        else:
            segments = torch.arange(0, phones * states, states if rate == "phone" else 1, device=device)
        segments = segments + phones * states * torch.arange(batch, device=device)[:, None]
        return segments // states if source == "phone" else segments

    def timing(self, rate: str) -> Tensor:
        """What durations add at `rate`, `[B, rows, timing_features(rate, S)]`, centred and near unit size.

        Counts of frames enter as logarithms: on a linear scale the long silences flatten all the phones.
        """
        states = self.durations.shape[2]
        if rate == "frame":
            timing = (self.positions - 0.5) * _FRACTION_GAIN
            timing[..., _COUNTS] = _log_frames(self.positions[..., _COUNTS])
            timing[..., _NUMBERS] = self.positions[..., _NUMBERS] - (states + 1) / 2
            return timing
        frames = self.durations.to(self.answers.dtype)
        total = frames.sum(2, keepdim=True)
        if rate == "phone":
            return _log_frames(torch.cat([frames, total], dim=2))
        end = frames.cumsum(2)
        fractions = torch.stack([frames, end - frames, end], dim=3) / total.clamp(min=1)[..., None]
        counts = torch.stack([frames, total.expand_as(frames)], dim=3)
        which = torch.eye(states, device=frames.device).expand(*frames.shape, states)
        timing = torch.cat([2 * which, _log_frames(counts), (fractions - 0.5) * _FRACTION_GAIN], dim=3)
        return timing.flatten(1, 2)


def _log_frames(frames: Tensor) -> Tensor:
    return 2 * (frames.log1p() - 2)


def timing_features(rate: str, num_states: int) -> int:
    """Columns that `Inputs.timing` gives."""
    return {"phone": num_states + 1, "segment": num_states + 5, "frame": 9}[rate]
