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
    speech = torch.zeros(len(utterances), max(len(u.features) for u in utterances), dtype=torch.bool)
    for row, utterance in zip(speech, utterances, strict=True):
        row[utterance.labels.speech_frames] = True
    return speech


class ValidationScores:
    """Pools scores over batches and processes. Only the likelihood counts the silence at either end."""

    def __init__(self, device: torch.device) -> None:
        self._metrics: dict[str, Metric] = {
            "mcd": MelCepstralDistortion().to(device),
            "f0_rmse": F0Error().to(device),
            "vuv_error": VoicingError().to(device),
        }
        # A process with no utterances still takes part in the pooling.
        nothing = torch.zeros(0, 1, 2, device=device)
        self._metrics["mcd"].update(nothing, nothing)
        for name in ("f0_rmse", "vuv_error"):
            self._metrics[name].update(nothing[..., 0], nothing[..., 0])
        self._likelihood_and_frames = torch.zeros(2, dtype=widest_dtype(device), device=device)

    def add(
        self, model: AcousticModel, prediction: Prediction, natural: Tensor, voiced: Tensor, speech: Tensor
    ) -> None:
        """Add a batch: z-scored `natural` features `[B, T, C]` up to log F0, and two masks `[B, T]`."""
        spectrum = prediction.streams[0]
        size, frames = spectrum.mean.shape[-1], _frames(spectrum)
        generated = torch.cat([spectrum.mean, prediction.streams[1].mean[..., :1]], dim=-1)
        ours, theirs = (model.unstandardize(z[..., : size + 1]) for z in (generated, natural))
        self._metrics["mcd"].update(ours[..., :size], theirs[..., :size], mask=speech)
        our_f0 = torch.where(prediction.voicing > 0.5, ours[..., size].exp(), 0)
        their_f0 = torch.where(voiced, theirs[..., size].exp(), 0)
        for name in ("f0_rmse", "vuv_error"):
            self._metrics[name].update(our_f0, their_f0, mask=speech)
        scored = spectrum.log_prob(natural[..., :size].contiguous()).sum(dtype=widest_dtype(natural))
        self._likelihood_and_frames[0] += scored - frames * model.feature_std[:size].log().sum()
        self._likelihood_and_frames[1] += frames

    def log(self, system: LightningModule) -> None:
        """Log the scores as `validation_NAME`. Every process must call it."""
        for name, metric in self._metrics.items():
            system.log(f"validation_{name}", metric.compute(), prog_bar=name == "mcd")
        likelihood, frames = system.trainer.strategy.reduce(self._likelihood_and_frames, reduce_op="sum")
        system.log("validation_log_likelihood", likelihood / frames)


def _frames(distribution: SequenceDistribution) -> Tensor | int:
    batch, frames = distribution.mean.shape[:2]
    return batch * frames if distribution.lengths is None else distribution.lengths.sum()
