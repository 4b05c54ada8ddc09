"""A neural model as one function of tensors, which `torch.onnx.export` can trace for any utterance."""

from copy import deepcopy

import torch
from torch import Tensor, nn

from ldmtorch._backend.torch_private import assume
from ldmtorch.models import Inputs, NeuralModel
from ldmtorch.voice._onnx.lstm import replace_lstms


class Graph(nn.Module):
    """From `answers` `[P, Q]` and `durations` `[P, S]` to the mean `[T, D + 1]` and expected durations."""

    def __init__(self, model: NeuralModel) -> None:
        super().__init__()
        self.model = deepcopy(model)
        replace_lstms(self.model)

    def forward(
        self, answers: Tensor, durations: Tensor, speaker: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        streams, logits = self.model(_inputs(answers, durations)._replace(speakers=speaker))
        mean = self.model.unstandardize(torch.cat([stream.mean for stream in streams], dim=2), speaker)
        features = torch.cat([mean[0], logits[0, :, None].sigmoid()], dim=1)
        return features, self.model.expected_durations(answers[None], speaker)[0]


def _inputs(answers: Tensor, durations: Tensor) -> Inputs:
    """`Inputs.collate` of one utterance, without NumPy."""
    ends = durations.flatten().cumsum(0)
    frames = ends.max().item()
    assume(frames > 0)
    # Counting the sub-phones that have ended by each frame; `repeat_interleave` exports as a dense matrix.
    ended = ends.new_zeros(frames + 1).scatter_add(0, ends, torch.ones_like(ends))  # type: ignore[arg-type]
    segments = ended.cumsum(0)[:-1]
    num_phones = torch.ones_like(durations[:, 0]).sum()[None]
    return Inputs(
        answers[None], durations[None], num_phones, _positions(durations, segments)[None], segments[None]
    )


def _positions(durations: Tensor, segments: Tensor) -> Tensor:
    """`speech.frame_features`, in its symbols: frame i of n in its sub-phone, and j of p in its phone."""
    num_states = durations.shape[1]
    by_segment, by_phone = durations.flatten(), durations.sum(1)
    phones = segments // num_states
    frame = torch.arange(segments.shape[0])
    i = (frame - (by_segment.cumsum(0) - by_segment)[segments]).float()
    j = (frame - (by_phone.cumsum(0) - by_phone)[phones]).float()
    n, p, state = by_segment[segments].float(), by_phone[phones].float(), (segments % num_states).float()
    columns = [(i + 1) / n, (n - i) / n, n, state + 1, num_states - state, p, n / p, (p - j) / p, (j + 1) / p]
    return torch.stack(columns, dim=1)
