"""Layers in their various forms, and small batches for them."""

import re

import pytest
import torch

from ldmtorch import ARHMM, LDM, CriticallyDampedLDM, TrajectoryHMM

B, T, D, F, S = 3, 14, 3, 4, 5
LENGTHS = torch.tensor([14, 9, 1])
DURATIONS = torch.tensor([[3, 0, 1, 2, 8], [1, 6, 2, 0, 0], [0, 1, 0, 0, 0]])

OBSERVED = [
    (ARHMM, {}),
    (ARHMM, {"order": 0}),
    (ARHMM, {"windows": "typical", "tied": ["variance"]}),
    (ARHMM, {"windows": "fixed_offset", "order": 2, "tied": ["coefficients"]}),
    (ARHMM, {"transition": "full", "order": 2, "tied": ["variance"]}),
    (TrajectoryHMM, {}),
    (TrajectoryHMM, {"windows": [[1], [-0.2, -0.1, 0, 0.1, 0.2]], "tied": ["variances"]}),
]
LATENT = [
    (CriticallyDampedLDM, {}),
    (CriticallyDampedLDM, {"tied": ["phi", "noise_variance"], "initial_state": True}),
    (CriticallyDampedLDM, {"restart": True}),
    (CriticallyDampedLDM, {"latent_features": 2}),
    (CriticallyDampedLDM, {"latent_features": 2, "restart": True, "tied": ["loading", "target"]}),
    (CriticallyDampedLDM, {"ramp": True, "restart": True}),
    (LDM, {"tied": ["coefficients"]}),
    (LDM, {"order": 1, "restart": True}),
    (LDM, {"order": 1, "transition": "full", "latent_features": 2, "restart": True}),
    (LDM, {"transition": "full", "latent_features": 2, "tied": [], "restart": True}),
    (LDM, {"transition": "full"}),
    (LDM, {"latent_features": 4, "tied": ["bias"], "initial_state": True}),
]
FULL_COVARIANCE = [(ARHMM, {"transition": "full", "order": 1}), (TrajectoryHMM, {"covariance": "full"})]
RESTARTING_AR = [(ARHMM, {"restart": True})]
ALL = OBSERVED + LATENT + FULL_COVARIANCE + RESTARTING_AR


def over(cases):
    names = ["-".join([kind.__name__, *map(str, options.values())]) for kind, options in cases]
    # Test processes must agree on the names, so a function's address stays out.
    names = [re.sub(r" at 0x\w+| ", "", name) for name in names]
    return pytest.mark.parametrize(("kind", "options"), cases, ids=names)


def build(kind, options, *, states, features=D, dtype=torch.float64, jitter=0.1):
    """A seeded layer whose states differ."""
    torch.manual_seed(0)
    layer = (kind.from_states if states else kind)(S if states else F, features, dtype=dtype, **options)
    with torch.no_grad():
        for parameter in layer.parameters():
            parameter += jitter * torch.randn_like(parameter)
    return layer


def context_for(layer, shape=DURATIONS.shape):
    if layer.num_states is not None:
        return torch.randint(layer.num_states, shape)
    return torch.randn(*shape, layer.in_features, dtype=next(layer.parameters()).dtype)


def with_nan_padding(values, lengths=LENGTHS):
    padding = torch.arange(values.shape[1]) >= lengths[:, None]
    return values.masked_fill(padding[..., None], torch.nan)


def speech_like(sequences=6, segments=8, features=D, dtype=torch.float64):
    """States, noisy smoothed steps towards each state's level, and durations."""
    generator = torch.Generator().manual_seed(1)
    states = torch.randint(S, (sequences, segments), generator=generator)
    durations = torch.randint(0, 9, (sequences, segments), generator=generator)
    levels = torch.randn(S, features, generator=generator, dtype=dtype)
    y = torch.zeros(sequences, int(durations.sum(1).max()), features, dtype=dtype)
    for row, ids, counts in zip(y, states, durations, strict=True):
        position = torch.zeros(features, dtype=dtype)
        for t, level in enumerate(levels[ids.repeat_interleave(counts)]):
            position = 0.6 * position + 0.4 * level + 0.2 * torch.randn(features, generator=generator)
            row[t] = position + 0.1 * torch.randn(features, generator=generator)
    return states, with_nan_padding(y, durations.sum(1)), durations
