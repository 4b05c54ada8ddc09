"""Output layers that give a distribution over whole sequences, their EM training, and context networks."""

from collections.abc import Mapping
from types import MappingProxyType

from ldmtorch._backend.checks import fill_padding, frame_mask
from ldmtorch._moved import keep_former_names
from ldmtorch.nn._arhmm.layer import ARHMM
from ldmtorch.nn._fit.loop import EMResult, fit_em
from ldmtorch.nn._layer.base import Frames, SequenceLayer
from ldmtorch.nn._layer.statistics import Statistics
from ldmtorch.nn._layer.timing import repeat_rows, segment_of_frame
from ldmtorch.nn._ldm.layers import LDM, CriticallyDampedLDM
from ldmtorch.nn._networks.context import LSTM, FeedForward, FeedForwardLSTM
from ldmtorch.nn._networks.dropout import Dropout
from ldmtorch.nn._networks.durations import DurationNetwork
from ldmtorch.nn._regression import Regression
from ldmtorch.nn._structural.components import Component, Cycle, Damped, Dynamics, Season, Trend
from ldmtorch.nn._structural.layer import Structural
from ldmtorch.nn._trajectory.layer import TrajectoryHMM

__all__ = [
    "ARHMM",
    "LAYERS",
    "LDM",
    "LSTM",
    "Component",
    "CriticallyDampedLDM",
    "Cycle",
    "Damped",
    "Dropout",
    "DurationNetwork",
    "Dynamics",
    "EMResult",
    "FeedForward",
    "FeedForwardLSTM",
    "Frames",
    "Regression",
    "Season",
    "SequenceLayer",
    "Statistics",
    "Structural",
    "TrajectoryHMM",
    "Trend",
    "fill_padding",
    "fit_em",
    "frame_mask",
    "repeat_rows",
    "segment_of_frame",
]

LAYERS: Mapping[str, type[SequenceLayer]] = MappingProxyType(
    {layer.__name__: layer for layer in (TrajectoryHMM, ARHMM, CriticallyDampedLDM, LDM, Regression)}
)
"""The output layers that need only their sizes, by name. Those that EM can train have `from_states`."""

keep_former_names(__name__)
