"""Gradient training of a network under an output layer, with its duration network."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, TypeGuard

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.utilities import move_data_to_device
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from ldmtorch._backend.checks import frame_mask
from ldmtorch.distributions import SequenceDistribution
from ldmtorch.errors import InputError
from ldmtorch.models import Inputs, NeuralModel, Prediction, import_classes
from ldmtorch.nn import Regression
from ldmtorch.speech import Corpus, Utterance
from ldmtorch.training._adaptation import some_utterances, take_weights
from ldmtorch.training._scores import ValidationScores, speech_mask
from ldmtorch.training._system import System
from ldmtorch.voice import Voice

_STATISTICS_UTTERANCES = 200
_CALIBRATION_UTTERANCES = 25
_WARM_UP = 0.05
_DURATION_WEIGHT = 0.1
# Mel-cepstra hardly vary in some directions. This much noise, in z-scored units, keeps a learned correlation
# from trusting those directions so far that one unusual frame ruins the likelihood.
_DITHER = 0.05
_NO_END = "trainer.max_epochs must be set: the learning rate decays over the whole run"


class Batch(NamedTuple):
    """`B` utterances of up to `T` frames, padded with zeros, as a `NeuralSystem` trains on them.

    Attributes:
        inputs: what the model reads.
        features: `[B, T, D + 1]` in the vocoder's units: mel-cepstra, log F0, aperiodicity, voicing.
        speech: bool `[B, T]`, false in the padding and in the silence at either end.
    """

    inputs: Inputs
    features: Tensor
    speech: Tensor

    @property
    def lengths(self) -> Tensor:
        """The frames of each utterance, `[B]`."""
        return self.inputs.lengths("frame")


class NeuralSystem(System):
    """Trains a `NeuralModel` with AdamW, a short warm-up and a linear decay to zero.

    A network or layer is given as `{class_path: ..., init_args: {...}}`, without its sizes. The loss is the
    sum of the terms below, each a mean over frames and multiplied by its weight. Override `loss` to
    change it.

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
    _parts: ClassVar = {
        "phone_network": ("networks.phone",),
        "segment_network": ("networks.segment",),
        "frame_network": ("networks.frame",),
        "layer": ("layers.0", "unmixing"),
        "source_layer": ("layers.1",),
        "voicing": ("voicing",),
        "durations": ("durations",),
    }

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
        self._train_sums = torch.zeros(2)  # the loss and the steps of this epoch

    @staticmethod
    def _options_of(model: NeuralModel) -> dict[str, Any]:
        """The arguments that build a model like this one."""
        return {name: value for name, value in model.config().items() if not name.startswith("num_")}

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
            if _has_global_variances(layer):
                utterances = some_utterances(corpus, _STATISTICS_UTTERANCES)
                layer.fit_targets(_targets(model, _matrix(u))[stream] for u in utterances)
            elif self.target_weight:
                raise InputError(f"target_weight needs a Regression layer, got {type(layer).__name__}")
        return model

    def adapt_model(self, voice: Voice, corpus: Corpus) -> NeuralModel:
        if voice.model.num_states != corpus.num_states:
            raise InputError(
                f"it has {voice.model.num_states} sub-phones in a phone, and {corpus.root} has "
                f"{corpus.num_states}; prepare the corpus with as many"
            )
        model, weights = self.build_model(corpus), voice.model.state_dict()
        known, own = len(voice.questions), model.state_dict()
        if added := len(corpus.questions) - known:
            # The questions about new phones start with no weight, so that the voice is unchanged.
            for name in ("answer_min", "answer_range"):
                weights[name] = torch.cat([weights[name], own[name][known:]])
            for name, weight in weights.items():
                if weight.ndim > 1 and name in own and own[name].shape[1] == weight.shape[1] + added:
                    zeros = torch.zeros_like(own[name][:, :added])
                    weights[name] = torch.cat([weight[:, :known], zeros, weight[:, known:]], dim=1)
        take_weights(model, voice.model, weights)
        return model

    @torch.no_grad()
    def _fit_variances(self) -> None:
        """Give layers with global variances those of their errors on some training utterances."""
        model = self.model
        if not any(map(_has_global_variances, model.layers)):
            return
        errors, training = [], model.training
        model.eval()
        for utterance in some_utterances(self.corpus, _CALIBRATION_UTTERANCES):
            batch = move_data_to_device(self.collate([utterance]), model.feature_std.device)
            inputs = batch.inputs._replace(answers=batch.inputs.answers.to(model.feature_std.dtype))
            streams = zip(model(inputs)[0], _targets(model, batch.features), strict=True)
            pairs = (distribution.independent(target) for distribution, target in streams)
            errors.append([(y - stream.mean)[0] for stream, y in pairs])
        model.train(training)
        for layer, residuals in zip(model.layers, zip(*errors, strict=True), strict=True):
            if _has_global_variances(layer):
                layer.fit_variance(residuals)

    def export(self) -> NeuralModel:
        validated = self._trainer is None or self.trainer.enable_validation
        if not (validated and self.corpus.splits["validation"]):
            self._fit_variances()
        return self.model

    def collate(self, utterances: list[Utterance]) -> Any:
        if not utterances:
            return []
        answers = [torch.as_tensor(u.answers) for u in utterances]
        inputs = Inputs.collate(answers, [torch.as_tensor(u.labels.durations) for u in utterances])
        features = pad_sequence([_matrix(u) for u in utterances], batch_first=True)
        return Batch(inputs, features, speech_mask(utterances))

    def targets(self, batch: Batch) -> list[Tensor]:
        """What each stream predicts, z-scored: mel-cepstra `[B, T, M]`, and log F0 with aperiodicity."""
        return _targets(self.model, batch.features)

    def _distance(self, error: Tensor) -> Tensor:
        """Euclidean size `[B, T]`, from c1 up, of an error in z-scored mel-cepstra."""
        weight = self.model.feature_std[: error.shape[-1]].square()
        return (error.square() @ torch.cat([weight.new_zeros(1), weight[1:]]) + 1e-8).sqrt()

    def loss(self, batch: Batch, streams: Sequence[SequenceDistribution], voicing: Tensor) -> Tensor:
        """The scalar that training lowers, apart from the duration network's own. Autocast is off here.

        Args:
            batch: the utterances.
            streams: the model's distributions over the two `targets`.
            voicing: the logits `[B, T]` of a frame's being voiced.
        """
        model, targets, lengths = self.model, self.targets(batch), batch.lengths
        size = len(model.feature_std)
        by_frame = self.voicing_weight * nn.functional.binary_cross_entropy_with_logits(
            voicing, batch.features[..., -1].to(voicing.dtype), reduction="none"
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
            if self.target_weight and _has_global_variances(layer):
                trajectory: Any = getattr(stream, "base", stream)
                error = layer.target_error(trajectory, y).sum()
                total = total + self.target_weight / (size * len(layer.target_std)) * error
        return total / lengths.sum()

    def _loss(self, batch: Batch) -> Tensor:
        streams, voicing = self.model(batch.inputs)
        with torch.autocast(self.device.type, enabled=False):
            return self.loss(batch, streams, voicing)

    def _duration_loss(self, inputs: Inputs) -> Tensor:
        expected = self.model.durations(self.model.scale_answers(inputs.answers))
        deviance = self.model.durations.deviance(expected, inputs.durations.float()).mean(2)
        return (deviance * frame_mask(inputs.num_phones, deviance.shape[1])).sum() / inputs.num_phones.sum()

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        if not batch:  # This process has no utterances left, but must join the others' gradient exchange.
            return 0 * torch.stack([parameter.sum() for parameter in self.parameters()]).sum()
        loss = self._loss(batch)
        if not torch.isfinite(loss):
            raise InputError(f"the loss is {loss.item()} at step {self.global_step}; lower the learning_rate")
        self._train_sums = self._train_sums.to(loss.device) + torch.stack([loss.detach(), loss.new_ones(())])
        return loss + _DURATION_WEIGHT * self._duration_loss(batch.inputs)

    def on_train_epoch_start(self) -> None:
        self._train_sums = torch.zeros(2, device=self.device)

    def on_train_epoch_end(self) -> None:
        loss, steps = self.trainer.strategy.reduce(self._train_sums.to(self.device), reduce_op="sum")
        self.log("train_loss", loss / steps)

    def on_validation_epoch_start(self) -> None:
        self._fit_variances()
        self._scores, self._duration_sums = ValidationScores(self.device), torch.zeros(2, device=self.device)

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        if not batch:
            return
        streams, logits = self.model(batch.inputs)
        with torch.autocast(self.device.type, enabled=False):
            natural, voiced = self.model.standardize(batch.features[..., :-1]), batch.features[..., -1] > 0.5
            self._scores.add(self.model, Prediction(streams, logits.sigmoid()), natural, voiced, batch.speech)
            frames = batch.lengths.sum()
            self._duration_sums += torch.stack([self._duration_loss(batch.inputs) * frames, frames])

    def on_validation_epoch_end(self) -> None:
        self._scores.log(self)
        loss, frames = self.trainer.strategy.reduce(self._duration_sums, reduce_op="sum")
        self.log("validation_duration_loss", loss / frames)

    def _check_trainer(self, trainer: Trainer) -> None:
        own = getattr(self.configure_optimizers, "__func__", None) is NeuralSystem.configure_optimizers
        if own and trainer.max_epochs == -1 and trainer.max_steps == -1:
            raise InputError(_NO_END)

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
            raise InputError(_NO_END)
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: max(0, min((step + 1) / (_WARM_UP * steps), 1 - step / steps, 1))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def _matrix(utterance: Utterance) -> Tensor:
    return torch.from_numpy(utterance.features.to_matrix())


def _targets(model: NeuralModel, features: Tensor) -> list[Tensor]:
    """The z-scored features of each stream."""
    scored = model.standardize(features[..., :-1])
    return [part.contiguous() for part in scored.split(model.stream_sizes, dim=-1)]


def _has_global_variances(layer: Any) -> TypeGuard[Regression]:
    """As `Regression` has. Any module can be a layer, so it may not say."""
    return getattr(layer, "global_variances", False)
