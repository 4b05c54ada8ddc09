"""Output layers that give a distribution over whole sequences, their EM statistics, and context networks."""

from ldmtorch._moved import keep_former_names
from ldmtorch.nn._arhmm.layer import ARHMM
from ldmtorch.nn._layer.statistics import Statistics
from ldmtorch.nn._ldm.layers import LDM, CriticallyDampedLDM
from ldmtorch.nn._networks.context import LSTM, FeedForward, FeedForwardLSTM
from ldmtorch.nn._networks.durations import DurationNetwork
from ldmtorch.nn._regression import Regression
from ldmtorch.nn._trajectory.layer import TrajectoryHMM

__all__ = [
    "ARHMM",
    "LDM",
    "LSTM",
    "CriticallyDampedLDM",
    "DurationNetwork",
    "FeedForward",
    "FeedForwardLSTM",
    "Regression",
    "Statistics",
    "TrajectoryHMM",
]

keep_former_names(__name__)
