"""Acoustic models: layers under context networks or under decision trees."""

from ldmtorch.models._base import AcousticModel, Prediction, Script
from ldmtorch.models._clustered import ClusteredModel
from ldmtorch.models._neural import NeuralModel

__all__ = ["AcousticModel", "ClusteredModel", "NeuralModel", "Prediction", "Script"]
