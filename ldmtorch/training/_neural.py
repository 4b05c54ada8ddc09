"""Gradient training of a network under an output layer, with its duration network."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeGuard, cast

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
from ldmtorch.training._growing import grown_weights, speakers_after
from ldmtorch.training._system import System
from ldmtorch.training._validation import ValidationScores, speech_mask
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
        features: `[B, T, D + 1]` in their own units: mel-cepstra, log F0, aperiodicity, any streams of the
            user's, which are NaN where a value is lost, and voicing.
        speech: bool `[B, T]`, false in the padding and in the silence at either end.
    """

    inputs: Inputs
    features: Tensor
    speech: Tensor

    @property
    def lengths(self) -> Tensor:
        """The frames of each utterance, `[B]`."""
        return self.inputs.lengths("frame")


class _Output(NamedTuple):
    """One layer's part in a batch. `known` is bool `[B, T, D]` if any of the `target` is lost."""

    widths: dict[str, int]
    layer: nn.Module
    distribution: SequenceDistribution
    target: Tensor
    known: Tensor | None

    @classmethod
    def of(
        cls,
        widths: dict[str, int],
        layer: nn.Module,
        distribution: SequenceDistribution,
        target: Tensor,
        *,
        may_be_lost: bool,
    ) -> "_Output":
        known = ~target.isnan() if may_be_lost and target.isnan().any() else None
        return cls(widths, layer, distribution, target, known)

    def errors(self) -> dict[str, Tensor]:
        """The mean's error in each stream, and 0 where the target is lost."""
        error = self.distribution.mean - self.target
        error = error if self.known is None else error.where(self.known, 0)
        if len(self.widths) == 1:
            return dict.fromkeys(self.widths, error)
        return dict(zip(self.widths, error.split(list(self.widths.values()), dim=-1), strict=True))

    def log_prob(self, y: Tensor) -> Tensor:
        return (
            self.distribution.log_prob(y) if self.known is None else self.distribution.log_prob(y, self.known)
        )


class NeuralSystem(System):
    """Trains a `NeuralModel` with AdamW, a short warm-up and a linear decay to zero.

    A network or layer is given as `{class_path: ..., init_args: {...}}`, without its sizes. The loss is the
    sum of the terms below, each a mean over frames and multiplied by its weight. Override `loss` to
    change it.

    Args:
        layer: the output layer.
        source_layer: the output layer for log F0 and aperiodicity; by default like `layer`.
        streams: by name (`mcep`, `log_f0`, `bap` or your own), `{layer: ..., weight: ...}`: a layer for that
            stream alone, and a factor on its terms of the loss. Either may be left out.
        phone_network: runs once for each phone.
        segment_network: runs once for each sub-phone.
        frame_network: runs once for each frame.
        answer_dropout: probability of hiding each linguistic feature in training.
        correlated: learn the correlation between mel-cepstra, as `NeuralModel` describes.
        likelihood_weight: negative log likelihood for each value.
        distortion_weight: Euclidean error of the generated mel-cepstra from c1 up, over their overall spread;
            and the root mean square error of each of your own streams, z-scored.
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
        # The parser builds any class that is named under `Any`, and leaves a plain `dict` as it is.
        layer: dict[str, dict | Any],
        source_layer: dict[str, dict | Any] | None = None,
        streams: dict | None = None,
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
        layers, self.stream_weights = _read_streams(streams or {})
        self._options: dict[str, Any] = {
            "layer": layer,
            "source_layer": source_layer,
            "stream_layers": layers,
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
        from_corpus = ("num_", "speakers", "own_streams")
        options = {name: value for name, value in model.config().items() if not name.startswith(from_corpus)}
        if layers := options.pop("stream_layers", None):
            options["streams"] = {name: {"layer": layer} for name, layer in layers.items()}
        return options

    def _named_parts(self) -> dict[str, tuple[str, ...]]:
        model = self.model
        layers = {
            name: f"layers.{index}" for index, streams in enumerate(model.layer_streams) for name in streams
        }
        source = tuple(layers[name] for name in ("log_f0", "bap") if name in layers)
        return {
            **{name: (path,) for name, path in layers.items()},
            **{f"{rate}_network": (f"networks.{rate}",) for rate in ("phone", "segment", "frame")},
            "layer": (*(path for path in layers.values() if path not in source), "unmixing"),
            "source_layer": source,
            "voicing": ("voicing",),
            "durations": ("durations",),
            **({"speakers": ("speaker_table",)} if model.speakers else {}),
        }

    def build_model(self, corpus: Corpus) -> NeuralModel:
        return self._new_model(corpus, corpus.speakers)

    def _new_model(self, corpus: Corpus, speakers: Sequence[str]) -> NeuralModel:
        statistics, streams, world = corpus.statistics, corpus.streams, corpus.settings.streams
        InputError.raise_any(
            f"model.streams: {corpus.root} has no stream {name}; it has {', '.join(streams)}"
            for name in self.stream_weights
            if name not in streams
        )
        if not any(self._weight(name) for name in streams):
            raise InputError("model.streams: every stream's weight is 0, so nothing would be learned")
        model = NeuralModel(
            len(corpus.questions),
            streams["mcep"].width if "mcep" in streams else 0,
            len(statistics.feature_mean),
            corpus.num_states,
            **self._options,
            own_streams={name: stream.to_dict() for name, stream in streams.items() if name not in world},
            speakers=speakers,
            classes=import_classes(self._options.values()),
        )
        for row, speaker in enumerate(speakers):
            model.speaker_table.take_statistics(
                row, corpus.for_speaker(speaker) if speaker in corpus.speakers else corpus
            )
        model.feature_mean.copy_(torch.tensor(statistics.feature_mean))
        model.feature_std.copy_(torch.tensor(statistics.feature_std))
        spread = torch.tensor(statistics.answer_max - statistics.answer_min)
        model.answer_min.copy_(torch.tensor(statistics.answer_min))
        model.answer_range.copy_(torch.where(spread > 0, spread, 1))
        for stream, layer in enumerate(model.layers):
            if _has_global_variances(layer):
                utterances = some_utterances(corpus, _STATISTICS_UTTERANCES)
                scored = (_targets(model, _matrix(u)[None], _speakers(model, [u])) for u in utterances)
                layer.fit_targets(targets[stream][0] for targets in scored)
            elif self.target_weight:
                raise InputError(f"target_weight needs a Regression layer, got {type(layer).__name__}")
        return model

    def adapt_model(self, voice: Voice, corpus: Corpus) -> NeuralModel:
        if voice.model.num_states != corpus.num_states:
            raise InputError(
                f"it has {voice.model.num_states} sub-phones in a phone, and {corpus.root} has "
                f"{corpus.num_states}; prepare the corpus with as many"
            )
        trained = voice.model
        if not isinstance(trained, NeuralModel):
            return cast(NeuralModel, super().adapt_model(voice, corpus))
        speakers = speakers_after(trained, corpus)
        model = self.build_model(corpus) if speakers == corpus.speakers else self._new_model(corpus, speakers)
        take_weights(model, trained, grown_weights(model, trained, corpus))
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
            streams = zip(model(inputs)[0], _targets(model, batch.features, inputs.speakers), strict=True)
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
        if utterances[0].speaker is not None:
            inputs = inputs._replace(speakers=_speakers(self.model, utterances))
        return Batch(inputs, features, speech_mask(utterances))

    def targets(self, batch: Batch) -> list[Tensor]:
        """Each layer's z-scored target: mel-cepstra `[B, T, M]`, and by default log F0 with aperiodicity.

        Streams of your own follow, with NaN where a value is lost.
        """
        return _targets(self.model, batch.features, batch.inputs.speakers)

    def _weight(self, stream: str) -> float:
        return self.stream_weights.get(stream, 1.0)

    def _error_cost(
        self, stream: str, error: Tensor, known: Tensor | None, speakers: Tensor | None
    ) -> Tensor:
        """What the z-scored `error` `[B, T, width]` of a stream's mean costs in each frame, `[B, T]`."""
        if stream in self.model.own_streams:
            count = error.shape[-1] if known is None else known.sum(-1).clamp(min=1)
            return self.distortion_weight * (error.square().sum(-1) / count + 1e-8).sqrt()
        if stream != "mcep":
            # Aperiodicity counts as one feature, however many bands the sample rate gives it.
            return self.source_weight / 3 * error.square().mean(-1)
        usual = self.model.feature_std[: error.shape[-1]]
        std = self.model.feature_statistics(speakers)[1][..., : error.shape[-1]]
        from_c1 = torch.cat([usual.new_zeros(1), usual[1:].square()])
        distance = ((error if speakers is None else error * (std / usual)).square() @ from_c1 + 1e-8).sqrt()
        distortion = self.distortion_weight / std[..., 1:].norm(dim=-1) * distance
        return distortion + self.source_weight / 3 * error[..., 0].square()

    def loss(self, batch: Batch, streams: Sequence[SequenceDistribution], voicing: Tensor) -> Tensor:
        """The scalar that training lowers, apart from the duration network's own. Autocast is off here.

        Args:
            batch: the utterances.
            streams: the model's distributions over the `targets`.
            voicing: the logits `[B, T]` of a frame's being voiced.
        """
        model, lengths = self.model, batch.lengths
        outputs = [
            _Output.of(*parts, may_be_lost=parts[0].keys() <= model.own_streams.keys())
            for parts in zip(model.layer_streams, model.layers, streams, self.targets(batch), strict=True)
        ]
        by_frame = torch.zeros_like(voicing)
        if model.has_audio:
            by_frame = self.voicing_weight * nn.functional.binary_cross_entropy_with_logits(
                voicing, batch.features[..., -1].to(voicing.dtype), reduction="none"
            )
        for output in outputs if self.distortion_weight or self.source_weight else ():
            for name, error in output.errors().items():
                cost = self._error_cost(name, error, output.known, batch.inputs.speakers)
                by_frame = by_frame + self._weight(name) * cost
        total = (by_frame * frame_mask(lengths, by_frame.shape[1])).sum()
        # WORLD's streams count as one in the terms for each value, and so does each of the user's.
        world = len(model.feature_std) - sum(stream.width for stream in model.own_streams.values())
        for output in outputs:
            (name, *_), layer, y = output.widths, output.layer, output.target
            weight, size = self._weight(name), y.shape[-1] if name in model.own_streams else world
            if self.likelihood_weight:
                seen = (
                    y + _DITHER * torch.randn_like(y) if name == "mcep" and model.unmixing is not None else y
                )
                total = total - weight * self.likelihood_weight / size * output.log_prob(seen).sum()
            if self.target_weight and _has_global_variances(layer):
                trajectory: Any = getattr(output.distribution, "base", output.distribution)
                error = layer.target_error(trajectory, y).sum()
                total = total + weight * self.target_weight / (size * len(layer.target_std)) * error
        return total / lengths.sum()

    def _loss(self, batch: Batch) -> Tensor:
        streams, voicing = self.model(batch.inputs)
        with torch.autocast(self.device.type, enabled=False):
            return self.loss(batch, streams, voicing)

    def _duration_loss(self, inputs: Inputs) -> Tensor:
        expected = self.model.expected_durations(inputs.answers, inputs.speakers)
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
        self._scores = ValidationScores(self.model, self.device)
        self._duration_sums = torch.zeros(2, device=self.device)

    def validation_step(self, batch: Batch, batch_index: int) -> None:
        if not batch:
            return
        streams, logits = self.model(batch.inputs)
        with torch.autocast(self.device.type, enabled=False):
            speakers, voiced = batch.inputs.speakers, batch.features[..., -1] > 0.5
            natural = self.model.standardize(batch.features[..., :-1], speakers)
            self._scores.add(Prediction(streams, logits.sigmoid()), natural, voiced, batch.speech, speakers)
            frames = batch.lengths.sum()
            self._duration_sums += torch.stack([self._duration_loss(batch.inputs) * frames, frames])

    def on_validation_epoch_end(self) -> None:
        self._scores.log(self)
        loss, frames = self.trainer.strategy.reduce(self._duration_sums, reduce_op="sum")
        self.log("validation_duration_loss", loss / frames)

    def setup(self, stage: str) -> None:
        super().setup(stage)
        leading = max(self.corpus.streams, key=self._weight)
        if self.monitor == "validation_mcd" and leading in self.model.own_streams:
            self.monitor = f"validation_rmse_{leading}"

    def _check_trainer(self, trainer: Trainer) -> None:
        own = getattr(self.configure_optimizers, "__func__", None) is NeuralSystem.configure_optimizers
        if own and trainer.max_epochs == -1 and trainer.max_steps == -1:
            raise InputError(_NO_END)

    def configure_optimizers(self) -> Any:
        parameters = [parameter for parameter in self.parameters() if parameter.requires_grad]
        # Decay would change the code of a speaker who is in no batch.
        codes = self.model.speaker_table.codes if self.model.speakers else None
        groups = [
            {
                "params": [p for p in parameters if p.ndim > 1 and p is not codes],
                "weight_decay": self.weight_decay,
            },
            {"params": [p for p in parameters if p.ndim <= 1 or p is codes], "weight_decay": 0.0},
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
    return torch.from_numpy(utterance.to_matrix())


def _speakers(model: NeuralModel, utterances: Sequence[Utterance]) -> Tensor | None:
    """`Inputs.speakers`."""
    if len(model.speakers) < 2:
        return None
    return torch.tensor([model.speakers.index(str(utterance.speaker)) for utterance in utterances])


def _read_streams(streams: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, float]]:
    """The layers that the model must be told of, and the weight of each stream that is named."""
    layers, weights = {}, {}
    for name, settings in streams.items():
        if not isinstance(settings, Mapping):
            raise ValueError(f"streams.{name} must be a mapping with a layer or a weight, got {settings!r}")
        if others := [key for key in settings if key not in ("layer", "weight")]:
            raise ValueError(f"streams.{name} takes a layer and a weight, got {others[0]}")
        layers[name], weights[name] = settings.get("layer"), settings.get("weight", 1.0)
        if not (isinstance(weights[name], int | float) and 0 <= weights[name] < math.inf):
            raise ValueError(f"streams.{name}.weight must be a number from 0 up, got {weights[name]!r}")
    # Log F0 and aperiodicity need a layer each to have weights of their own.
    return {name: layer for name, layer in layers.items() if layer or name in ("log_f0", "bap")}, weights


def _targets(model: NeuralModel, features: Tensor, speakers: Tensor | None) -> list[Tensor]:
    """The z-scored features of each layer."""
    scored = model.standardize(features[..., :-1], speakers)
    return [part.contiguous() for part in scored.split(model.stream_sizes, dim=-1)]


def _has_global_variances(layer: Any) -> TypeGuard[Regression]:
    """As `Regression` has. Any module can be a layer, so it may not say."""
    return getattr(layer, "global_variances", False)
