"""What `fit` needs from anything that it trains."""

from abc import ABC, abstractmethod
from typing import Any

from lightning.pytorch import LightningModule

from ldmtorch.models import AcousticModel
from ldmtorch.speech import Corpus, Utterance


class System(LightningModule, ABC):
    """A way to train an acoustic model. Sizes come from the corpus, so the model is built in `setup`.

    Values logged for an epoch go to the run's `history.csv`.
    """

    model: AcousticModel
    corpus: Corpus

    #: A logged value that is better when lower. The voice is made from the epoch where it was least; with
    #: None, from the last epoch.
    monitor: str | None = None

    @abstractmethod
    def build_model(self, corpus: Corpus) -> AcousticModel:
        """The untrained model for `corpus`."""

    def collate(self, utterances: list[Utterance]) -> Any:
        """Make a batch. With several processes, the last batch of an epoch may be empty."""
        return utterances

    def export(self) -> AcousticModel:
        """The model that goes into the voice, once training is over. Runs in the first process alone."""
        return self.model

    def setup(self, stage: str) -> None:
        self.corpus = self.trainer.datamodule.corpus  # type: ignore[attr-defined]
        if not hasattr(self, "model"):
            self.model = self.build_model(self.corpus)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["model_config"] = self.model.config()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Clustering changes a model's sizes as it trains.
        if checkpoint["model_config"] != self.model.config():
            self.model = type(self.model)(**checkpoint["model_config"])
