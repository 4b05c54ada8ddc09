"""A network that predicts how long each sub-phone lasts."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ldmtorch.nn._networks.context import FeedForward

_MAX_LOG_FRAMES = 8.0


class DurationNetwork(nn.Module):
    """Maps phone features `[B, P, in_features]` to the expected frames in each sub-phone, `[B, P, S]`.

    It looks at one phone at a time, so it can stream.
    """

    def __init__(
        self,
        in_features: int,
        num_states: int,
        *,
        hidden_features: Sequence[int] = (128, 128),
        dropout: float = 0.3,
    ) -> None:
        super().__init__()
        self.network = FeedForward(in_features, hidden_features=hidden_features, dropout=dropout)
        self.output = nn.Linear(self.network.out_features, num_states)
        nn.init.ones_(self.output.bias)

    def forward(self, phones: Tensor) -> Tensor:
        return self.output(self.network(phones)).float().clamp(-_MAX_LOG_FRAMES, _MAX_LOG_FRAMES).exp()

    @staticmethod
    def deviance(expected: Tensor, durations: Tensor) -> Tensor:
        """Poisson deviance of each sub-phone. Its minimum is the mean, and long silences do not swamp it."""
        return expected - durations + torch.xlogy(durations, durations) - durations * expected.log()
