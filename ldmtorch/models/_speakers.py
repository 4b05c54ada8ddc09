"""What a model keeps for each of its speakers."""

import numpy as np
import torch
from torch import Tensor, nn

from ldmtorch.speech import Corpus

CODE_SIZE = 16


class SpeakerTable(nn.Module):
    """A row for each of `S` speakers.

    Attributes:
        codes: `[S, 16]`, learned. Every network reads the speaker's, after its other inputs.
        mean, std: `[S, num_features]`, by which the speaker's features are z-scored.
        global_variance: `[S, 2, M]`, the mean and variance of the mel-cepstra's variance in an utterance.
        f0_range: `[S, 2]`, where the speaker's F0 was sought, in Hz.
    """

    mean: Tensor
    std: Tensor
    global_variance: Tensor
    f0_range: Tensor

    def __init__(self, num_speakers: int, num_features: int, num_mcep: int) -> None:
        super().__init__()
        self.codes = nn.Parameter(torch.randn(num_speakers, CODE_SIZE))
        self.register_buffer("mean", torch.zeros(num_speakers, num_features))
        self.register_buffer("std", torch.ones(num_speakers, num_features))
        self.register_buffer("global_variance", torch.ones(num_speakers, 2, num_mcep))
        self.register_buffer("f0_range", torch.zeros(num_speakers, 2))

    def take_statistics(self, row: int, corpus: Corpus) -> None:
        """Fill in a speaker from a corpus of that speaker alone."""
        statistics, settings = corpus.statistics, corpus.settings
        self.mean[row] = torch.tensor(statistics.feature_mean)
        self.std[row] = torch.tensor(statistics.feature_std)
        self.global_variance[row] = torch.tensor(np.stack([statistics.gv_mean, statistics.gv_variance]))
        self.f0_range[row] = torch.tensor([settings.f0_floor, settings.f0_ceil])
