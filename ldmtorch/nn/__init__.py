"""Output layers that give a distribution over whole sequences, their EM statistics, and context networks."""

from ldmtorch.nn._arhmm import ARHMM
from ldmtorch.nn._durations import DurationNetwork
from ldmtorch.nn._ldm import LDM, CriticallyDampedLDM
from ldmtorch.nn._networks import LSTM, FeedForward, FeedForwardLSTM
from ldmtorch.nn._regression import Regression
from ldmtorch.nn._statistics import Statistics
from ldmtorch.nn._trajectory_hmm import TrajectoryHMM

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
