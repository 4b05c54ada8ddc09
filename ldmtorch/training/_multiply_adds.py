"""The multiply-adds that a model spends on the mean of one utterance.

A network's are counted as it runs, so a user's own is measured too. Those of the recursion or of MLPG follow
from the distribution's sizes. Activations, look-ups in trees and tables, and the vocoder are left out.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode

from ldmtorch.distributions import Autoregressive, LinearDynamical, SequenceDistribution, Trajectory
from ldmtorch.models import AcousticModel, ClusteredModel, Script


@torch.no_grad()
def multiply_adds(model: AcousticModel, script: Script, durations: Tensor) -> int:
    """For predicting the durations of `script`, and then its mean over `durations` `[P, S]`."""
    if isinstance(model, ClusteredModel):
        prediction, network = model.predict(script, durations), 0
    else:
        counter = FlopCounterMode(
            display=False, custom_mapping={torch.ops.aten.mkldnn_rnn_layer: _lstm_flops}
        )
        # The counter does not see into the fused kernels of attention.
        fast_path = torch.backends.mha.get_fastpath_enabled()
        torch.backends.mha.set_fastpath_enabled(False)
        try:
            with sdpa_kernel(SDPBackend.MATH), counter:
                model.predict_durations(script)
                prediction = model.predict(script, durations)
        finally:
            torch.backends.mha.set_fastpath_enabled(fast_path)
        network = counter.get_total_flops() // 2
    return network + int(durations.sum()) * sum(map(_in_a_frame, prediction.streams))


def _lstm_flops(
    inputs: torch.Size, input_weight: torch.Size, state_weight: torch.Size, *_: Any, **__: Any
) -> int:
    return 2 * math.prod(inputs[:-1]) * (math.prod(input_weight) + math.prod(state_weight))


def _in_a_frame(distribution: SequenceDistribution) -> int:
    """What one frame of the mean takes, once its parameters are known."""
    features = distribution.event_shape[1]
    if isinstance(base := getattr(distribution, "base", None), SequenceDistribution):
        return _in_a_frame(base) + (0 if torch.equal(distribution.mean, base.mean) else features**2)
    if isinstance(distribution, Trajectory):
        return features * _mlpg(distribution.windows)
    if isinstance(distribution, Autoregressive | LinearDynamical):
        loading = getattr(distribution, "loading", None)
        readout = 0 if loading is None else math.prod(loading.shape[-2:])
        return math.prod(distribution.coefficients.shape[2:]) + readout
    return 0


def _mlpg(windows: Sequence[Sequence[float]]) -> int:
    """For one feature in one frame: forming the banded system, factoring it, and two triangular solves."""
    offsets = [[index for index, tap in enumerate(window) if tap] for window in windows]
    reach = max(taps[-1] - taps[0] for taps in offsets)
    if reach == 0 and len(windows) == 1:
        return 0
    system = sum(len(taps) * (len(taps) + 1) // 2 + len(taps) + 1 for taps in offsets)
    return system + reach * (reach + 3) // 2 + 2 * reach + 1
