"""Gradient training of a network under an output layer, with its duration network."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from ldmtorch._backend.checks import frame_mask
from ldmtorch.errors import InputError
from ldmtorch.models import Inputs, NeuralModel, import_classes
from ldmtorch.nn import Regression
from ldmtorch.speech import Corpus, Utterance
from ldmtorch.speech._metrics.distances import _MERLIN_DB
from ldmtorch.training._system import System

_STATISTICS_UTTERANCES = 200
_CALIBRATION_UTTERANCES = 25
_WARM_UP = 0.05
_DURATION_WEIGHT = 0.1
# Mel-cepstra hardly vary in some directions. This much noise, in z-scored units, keeps a learned correlation
# from trusting those directions so far that one unusual frame ruins the likelihood.
_DITHER = 0.05


class _Batch(NamedTuple):
    inputs: Inputs
    features: Tensor  # [B, T, D + 1] in their own units, voicing last
    speech: Tensor  # [B, T], false in edge silence and padding


class NeuralSystem(System):
    """Trains a `NeuralModel` with AdamW, a short warm-up and a linear decay to zero.

    A network or layer is given as `{class_path: ..., init_args: {...}}`, without its sizes. The loss is the
    sum of the terms below, each a mean over frames and multiplied by its weight.

    Args:
        layer: the output layer.
        source_layer: the output layer for log F0 and aperiodicity; by default like `layer`.
        phone_network: runs once for each phone.
        segment_network: runs once for each sub-phone.
        frame_network: runs once for each frame.
        answer_dropout: probability of hiding each linguistic feature in training.
        correlated: learn the correlation between mel-cepstra, as `NeuralModel` describes.
        likelihood_weight: negative log likelihood for each value.
        distortion_weight: Euclidean error of the generated mel-cepstra from c1 up, over their overall spread.
        source_weight: squared error of the generated c0, log F0 and aperiodicity, z-scored.
        target_weight: squared error of z-scored statics and deltas, Merlin's loss; needs `Regression`.
        voicing_weight: cross-entropy of the voicing flag.
        learning_rate: at the end of the warm-up.
        weight_decay: of the weight matrices.
    """

    model: NeuralModel
    monitor = "validation_mcd"

    def __init__(
        self,
        *,
        layer: dict[str, Any],
        source_layer: dict[str, Any] | None = None,
        phone_network: dict[str, Any] | None = None,
        segment_network: dict[str, Any] | None = None,
        frame_network: dict[str, Any] | None = None,
        answer_dropout: float = 0.0,
        correlated: bool = False,
        likelihood_weight: float = 0.1,
        distortion_weight: float = 1.0,
        source_weight: float = 0.2,
        target_weight: float = 0.0,
        voicing_weight: float = 0.1,
        learning_rate: float = 2e-3,
        weight_decay: float = 0.1,
    ) -> None:
        super().__init__()
        weights = (likelihood_weight, distortion_weight, source_weight, target_weight, voicing_weight)
        if min(weights) < 0 or weight_decay < 0:
            raise ValueError(
                f"loss weights and weight_decay cannot be negative, got {(*weights, weight_decay)}"
            )
        if not learning_rate > 0:
            raise ValueError(f"learning_rate must be positive, got {learning_rate}")
        if not 0 <= answer_dropout < 1:
            raise ValueError(f"answer_dropout must be from 0 to below 1, got {answer_dropout}")
        self._options: dict[str, Any] = {
            "layer": layer,
            "source_layer": source_layer,
            "phone_network": phone_network,
            "segment_network": segment_network,
            "frame_network": frame_network,
            "answer_dropout": answer_dropout,
            "correlated": correlated,
        }
        self.likelihood_weight, self.distortion_weight = likelihood_weight, distortion_weight
        self.source_weight, self.target_weight = source_weight, target_weight
        self.voicing_weight = voicing_weight
        self.learning_rate, self.weight_decay = learning_rate, weight_decay

    def build_model(self, corpus: Corpus) -> NeuralModel:
        statistics = corpus.statistics
        sizes = (len(corpus.questions), corpus.settings.num_mcep, len(statistics.feature_mean))
        classes = import_classes(self._options.values())
        model = NeuralModel(*sizes, corpus.num_states, **self._options, classes=classes)
        model.feature_mean.copy_(torch.tensor(statistics.feature_mean))
        model.feature_std.copy_(torch.tensor(statistics.feature_std))
        spread = torch.tensor(statistics.answer_max - statistics.answer_min)
        model.answer_min.copy_(torch.tensor(statistics.answer_min))
        model.answer_range.copy_(torch.where(spread > 0, spread, 1))
        for stream, layer in enumerate(model.layers):
            if isinstance(layer, Regression):
                layer.fit_targets(
                    _targets(model, _matrix(u))[stream]
                    for u in _some_utterances(corpus, _STATISTICS_UTTERANCES)
                )
            elif self.target_weight:
                raise InputError(f"target_weight needs a Regression layer, got {type(layer).__name__}")
        return model

    @torch.no_grad()
    def _fit_variances(self) -> None:
        """Give `Regression` layers the variances of their errors on some training utterances."""
        model = self.model
        if not any(isinstance(layer, Regression) for layer in model.layers):
            return
        errors, training = [], model.training
        model.eval()
        for utterance in _some_utterances(self.corpus, _CALIBRATION_UTTERANCES):
            batch = move_data_to_device(self.collate([utterance]), model.feature_std.device)
            streams = zip(model(batch.inputs)[0], _targets(model, batch.features), strict=True)
            pairs = (distribution.independent(target) for distribution, target in streams)
            errors.append([(y - stream.mean)[0] for stream, y in pairs])
        model.train(training)
        for layer, residuals in zip(model.layers, zip(*errors, strict=True), strict=True):
            if isinstance(layer, Regression):
                layer.fit_variance(residuals)

    def export(self) -> NeuralModel:
        if not self.corpus.splits["validation"]:
            self._fit_variances()
        return self.model

    def collate(self, utterances: list[Utterance]) -> Any:
        if not utterances:
            return []
        answers = [torch.as_tensor(u.answers) for u in utterances]
        inputs = Inputs.collate(answers, [torch.as_tensor(u.labels.durations) for u in utterances])
        features = pad_sequence([_matrix(u) for u in utterances], batch_first=True)
        speech = torch.zeros(features.shape[:2], dtype=torch.bool)
        for row, utterance in zip(speech, utterances, strict=True):
            row[utterance.labels.speech_frames] = True
        return _Batch(inputs, features, speech)

    def _distance(self, error: Tensor) -> Tensor:
        """Euclidean size `[B, T]`, from c1 up, of an error in z-scored mel-cepstra."""
        weight = self.model.feature_std[: error.shape[-1]].square()
        return (error.square() @ torch.cat([weight.new_zeros(1), weight[1:]]) + 1e-8).sqrt()

    def _loss(self, batch: _Batch) -> Tensor:
        model, inputs = self.model, batch.inputs
        streams, logits = model(inputs)
        with torch.autocast(self.device.type, enabled=False):
            targets, lengths = _targets(model, batch.features), inputs.lengths("frame")
            size = len(model.feature_std)
            by_frame = self.voicing_weight * nn.functional.binary_cross_entropy_with_logits(
                logits, batch.features[..., -1], reduction="none"
            )
            if self.distortion_weight or self.source_weight:
                mcep, source = (stream.mean - y for stream, y in zip(streams, targets, strict=True))
                spread = model.feature_std[1 : mcep.shape[-1]].norm()
                by_frame = by_frame + self.distortion_weight / spread * self._distance(mcep)
                # Aperiodicity counts as one feature, however many bands the sample rate gives it.
                squares = mcep[..., 0].square() + source[..., 0].square() + source[..., 1:].square().mean(-1)
                by_frame = by_frame + self.source_weight / 3 * squares
            total = (by_frame * frame_mask(lengths, by_frame.shape[1])).sum()
            for layer, stream, y in zip(model.layers, streams, targets, strict=True):
                if self.likelihood_weight:
                    mixed = layer is model.layers[0] and model.unmixing is not None
                    seen = y + _DITHER * torch.randn_like(y) if mixed else y
                    total = total - self.likelihood_weight / size * stream.log_prob(seen).sum()
                if self.target_weight and isinstance(layer, Regression):
                    error = layer.target_error(getattr(stream, "base", stream), y).sum()
                    total = total + self.target_weight / (size * len(layer.target_std)) * error
            return total / lengths.sum()

    def _duration_loss(self, inputs: Inputs) -> Tensor:
        expected = self.model.durations(self.model.scale_answers(inputs.answers))
        deviance = self.model.durations.deviance(expected, inputs.durations.float()).mean(2)
        return (deviance * frame_mask(inputs.num_phones, deviance.shape[1])).sum() / inputs.num_phones.sum()

    def training_step(self, batch: _Batch, batch_index: int) -> Tensor:
        if not batch:  # This process has no utterances left, but must join the others' gradient exchange.
            return 0 * torch.stack([parameter.sum() for parameter in self.parameters()]).sum()
        loss = self._loss(batch)
        if not torch.isfinite(loss):
            raise InputError(f"the loss is {loss.item()} at step {self.global_step}; lower the learning_rate")
        self._train_sums += torch.stack([loss.detach(), loss.new_ones(())])
        return loss + _DURATION_WEIGHT * self._duration_loss(batch.inputs)

    def on_train_epoch_start(self) -> None:
        self._train_sums = torch.zeros(2, device=self.device)

    def on_train_epoch_end(self) -> None:
        loss, steps = self.trainer.strategy.reduce(self._train_sums, reduce_op="sum")
        self.log("train_loss", loss / steps)

    def on_validation_epoch_start(self) -> None:
        self._fit_variances()
        self._validation_sums = torch.zeros(8, device=self.device)

    def validation_step(self, batch: _Batch, batch_index: int) -> None:
        if not batch:
            return
        (mcep, source), logits = self.model(batch.inputs)
        with torch.autocast(self.device.type, enabled=False):
            target, source_target = _targets(self.model, batch.features)
            voiced, size = batch.features[..., -1] > 0.5, target.shape[-1]
            both = batch.speech & voiced & (logits > 0)
            natural, generated = (
                (z[..., 0] * self.model.feature_std[size] + self.model.feature_mean[size]).exp()
                for z in (source_target, source.mean)
            )
            sums = [
                batch.speech.sum(),
                self._distance(mcep.mean - target)[batch.speech].sum(),
                (batch.speech & (voiced != (logits > 0))).sum(),
                both.sum(),
                (natural - generated)[both].square().sum(),
                batch.inputs.durations.sum(),
                mcep.log_prob(target).sum(),
                self._duration_loss(batch.inputs) * batch.inputs.durations.sum(),
            ]
        self._validation_sums += torch.stack([value.float() for value in sums])

    def on_validation_epoch_end(self) -> None:
        sums = self.trainer.strategy.reduce(self._validation_sums, reduce_op="sum")
        speech, distance, voicing, both, f0, frames, likelihood, durations = sums
        units = self.model.feature_std[: self.model.stream_sizes[0]].log().sum()
        self.log("validation_mcd", _MERLIN_DB * distance / speech.clamp(min=1), prog_bar=True)
        self.log("validation_f0_rmse", (f0 / both.clamp(min=1)).sqrt())
        self.log("validation_vuv_error", 100 * voicing / speech.clamp(min=1))
        self.log("validation_log_likelihood", likelihood / frames - units)
        self.log("validation_duration_loss", durations / frames)

    def configure_optimizers(self) -> Any:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        groups = [
            {"params": [p for p in parameters if p.ndim > 1], "weight_decay": self.weight_decay},
            {"params": [p for p in parameters if p.ndim <= 1], "weight_decay": 0.0},
        ]
        # Lightning cannot clip gradients for a fused optimiser under mixed precision.
        fused = self.trainer.precision == "32-true"
        optimizer = torch.optim.AdamW(groups, lr=self.learning_rate, betas=(0.9, 0.98), fused=fused)
        steps = self.trainer.estimated_stepping_batches
        if not math.isfinite(steps):
            raise InputError("trainer.max_epochs must be set: the learning rate decays over the whole run")
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: max(0, min((step + 1) / (_WARM_UP * steps), 1 - step / steps, 1))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def _matrix(utterance: Utterance) -> Tensor:
    return torch.from_numpy(utterance.features.to_matrix())


def _targets(model: NeuralModel, features: Tensor) -> list[Tensor]:
    """The z-scored features of each stream."""
    scored = (features[..., :-1] - model.feature_mean) / model.feature_std
    return [part.contiguous() for part in scored.split(model.stream_sizes, dim=-1)]


def _some_utterances(corpus: Corpus, count: int) -> Iterator[Utterance]:
    names = corpus.splits["train"]
    return (corpus[name] for name in names[:: max(1, len(names) // count)])
