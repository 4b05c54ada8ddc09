"""Acoustic models: layers under context networks or under decision trees."""

from ldmtorch.models._base import AcousticModel, Prediction, Script
from ldmtorch.models._clustered import ClusteredModel
from ldmtorch.models._inputs import Inputs
from ldmtorch.models._neural import NeuralModel
from ldmtorch.models._specs import import_classes

__all__ = [
    "AcousticModel",
    "ClusteredModel",
    "Inputs",
    "NeuralModel",
    "Prediction",
    "Script",
    "import_classes",
]
