"""How a model does on the validation utterances with their natural durations, for every kind of system."""

from collections.abc import Sequence

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torchmetrics import Metric

from ldmtorch._backend.checks import widest_dtype
from ldmtorch.distributions import SequenceDistribution
from ldmtorch.metrics import F0Error, MelCepstralDistortion, VoicingError
from ldmtorch.models import AcousticModel, Prediction
from ldmtorch.speech import Utterance


def speech_mask(utterances: Sequence[Utterance]) -> Tensor:
    """Bool `[B, T]`, false in the padding and in the silence at either end."""
    speech = torch.zeros(len(utterances), max(u.labels.num_frames for u in utterances), dtype=torch.bool)
    for row, utterance in zip(speech, utterances, strict=True):
        row[utterance.labels.speech_frames] = True
    return speech


class ValidationScores:
    """Pools scores over batches and processes. Only the likelihood counts the silence at either end."""

    def __init__(self, model: AcousticModel, device: torch.device) -> None:
        self._model, self._metrics = model, dict[str, Metric]()
        nothing = torch.zeros(0, 1, 2, device=device)
        # Means that are pooled as a sum and a count: the likelihood's, and each own stream's squared error.
        self._sums = torch.zeros(1 + len(model.own_streams), 2, dtype=widest_dtype(nothing), device=device)
        if model.has_audio:
            metrics = {"mcd": MelCepstralDistortion(), "f0_rmse": F0Error(), "vuv_error": VoicingError()}
            self._metrics = {name: metric.to(device) for name, metric in metrics.items()}
            # A process with no utterances still takes part in the pooling.
            self._metrics["mcd"].update(nothing, nothing)
            for name in ("f0_rmse", "vuv_error"):
                self._metrics[name].update(nothing[..., 0], nothing[..., 0])

    def add(
        self,
        prediction: Prediction,
        natural: Tensor,
        voiced: Tensor,
        speech: Tensor,
        speakers: Tensor | None = None,
    ) -> None:
        """Add a batch: z-scored `natural` features `[B, T, C]`, two masks `[B, T]`, and `Inputs.speakers`.

        Of a model with no streams of the user's, `natural` need only reach log F0.
        """
        model = self._model
        std = model.feature_statistics(speakers)[1]
        for row, (distribution, columns) in enumerate(model.own_predictions(prediction).values(), 1):
            error = ((distribution.mean - natural[..., columns]) * std[..., columns])[speech]
            self._sums[row, 0] += error.square().nansum()
            self._sums[row, 1] += (~natural[..., columns][speech].isnan()).sum()
        if not model.has_audio:
            return
        spectrum = prediction.streams[0]
        size, frames = spectrum.mean.shape[-1], _frames(spectrum)
        generated = torch.cat([spectrum.mean, prediction.streams[1].mean[..., :1]], dim=-1)
        ours, theirs = (model.unstandardize(z[..., : size + 1], speakers) for z in (generated, natural))
        self._metrics["mcd"].update(ours[..., :size], theirs[..., :size], mask=speech)
        our_f0 = torch.where(prediction.voicing > 0.5, ours[..., size].exp(), 0)
        their_f0 = torch.where(voiced, theirs[..., size].exp(), 0)
        for name in ("f0_rmse", "vuv_error"):
            self._metrics[name].update(our_f0, their_f0, mask=speech)
        scored = spectrum.log_prob(natural[..., :size].contiguous()).sum(dtype=self._sums.dtype)
        self._sums[0, 0] += scored - (frames * std[..., :size].log().sum(-1).flatten()).sum()
        self._sums[0, 1] += frames.sum()

    def log(self, system: LightningModule) -> None:
        """Log the scores as `validation_NAME`. Every process must call it."""
        for name, metric in self._metrics.items():
            system.log(f"validation_{name}", metric.compute(), prog_bar=name == "mcd")
        totals, counts = system.trainer.strategy.reduce(self._sums, reduce_op="sum").T
        likelihood, *errors = totals / counts
        if self._model.has_audio:
            system.log("validation_log_likelihood", likelihood)
        for name, error in zip(self._model.own_streams, errors, strict=True):
            system.log(f"validation_rmse_{name}", error.sqrt(), prog_bar=not self._model.has_audio)


def _frames(distribution: SequenceDistribution) -> Tensor:
    """`[B]`."""
    batch, frames = distribution.mean.shape[:2]
    whole = torch.full((batch,), frames, device=distribution.mean.device)
    return whole if distribution.lengths is None else distribution.lengths
