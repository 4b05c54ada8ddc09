"""Training under Lightning, by gradient or by EM, and scoring what was trained."""

from ldmtorch._moved import keep_former_names
from ldmtorch.training._classical.streams import StreamConfig
from ldmtorch.training._classical.system import ClassicalSystem
from ldmtorch.training._data import CorpusDataModule
from ldmtorch.training._fit.command import fit
from ldmtorch.training._neural import Batch, NeuralSystem
from ldmtorch.training._run import Run
from ldmtorch.training._system import System
from ldmtorch.training._testing import test

__all__ = [
    "Batch",
    "ClassicalSystem",
    "CorpusDataModule",
    "NeuralSystem",
    "Run",
    "StreamConfig",
    "System",
    "fit",
    "test",
]

keep_former_names(__name__)
