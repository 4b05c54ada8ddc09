"""Dropout that is cheap on a CPU, where drawing a mask can cost as much as a 256-unit layer."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn

_OFFSETS = 2**20
_LONGEST = 2**22


@lru_cache(maxsize=8)
def _masks(probability: float) -> Tensor:
    kept = np.random.default_rng(0).random(_OFFSETS + _LONGEST, dtype=np.float32) >= probability
    with torch.inference_mode(False):
        return torch.from_numpy(kept * np.float32(1 / (1 - probability)))


class Dropout(nn.Dropout):
    """`torch.nn.Dropout` whose CPU masks are cut, at a random offset, from one long mask drawn once."""

    def forward(self, input: Tensor) -> Tensor:
        suitable = (
            not torch.compiler.is_compiling() and input.device.type == "cpu" and input.numel() <= _LONGEST
        )
        if not (self.training and 0 < self.p < 1 and suitable):
            return super().forward(input)
        start = int(torch.randint(_OFFSETS, ()))
        return input * _masks(self.p)[start : start + input.numel()].view(input.shape).to(input.dtype)
