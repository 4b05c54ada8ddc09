"""The papers' systems: monophones, clustering and re-estimation by EM, one iteration an epoch."""

import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ldmtorch.errors import InputError
from ldmtorch.models import ClusteredModel
from ldmtorch.models._chains import Chains, pad
from ldmtorch.models._tying import Tying
from ldmtorch.nn import ARHMM
from ldmtorch.speech import Corpus, Utterance
from ldmtorch.training._classical.accumulator import Accumulator, all_gather, all_reduce
from ldmtorch.training._classical.clustering import cluster
from ldmtorch.training._classical.scores import ValidationScores
from ldmtorch.training._classical.streams import StreamConfig
from ldmtorch.training._system import System
from ldmtorch.voice import Voice

_ALIGNER_STREAM = StreamConfig("TrajectoryHMM", {"variance_floor": 0.01})
_ALIGNER_PITCH = StreamConfig("TrajectoryHMM", {"variance_floor": 0.01}, multi_space=True)
# An LDM's loading starts from the principal components of this many utterances.
_STARTING_UTTERANCES = 100
# Trajectory training: gradient steps in a batch, and Adam's first rates for each kind of parameter.
_TRAJECTORY_STEPS = 4
_TRAJECTORY_RATES = {"means": 0.004, "variances": 0.04}


class _Epoch(NamedTuple):
    """One pass over the training utterances."""

    # "align" only stores the aligner's alignments; "trajectory" takes gradient steps.
    trains: Literal["aligner", "align", "model", "trajectory"]
    # Where the sub-phones come from: the last alignments, the model in training, its aligner, or its LDM.
    source: Literal["stored", "own", "aligner", "switching"]
    # What happens before the pass.
    begins: Literal["starting", "clustering", "boosting"] | None = None


class ClassicalSystem(System):
    """Trains a `ClusteredModel` by EM. The schedule sets the number of epochs.

    Args:
        spectrum: the stream of the mel-cepstra.
        pitch: the stream of log F0, whose leaves also hold the probability of voicing.
        aperiodicity: the stream of the band aperiodicities.
        num_states: sub-phones in a phone.
        iterations: EM iterations of the monophones, and then after each clustering.
        segmentation: how phones are divided into sub-phones. "hidden": by forward-backward in the model
            itself, which an LDM cannot do; "hmm": by another model; "labels": as in the corpus; "equal":
            evenly.
        slack: lets phone boundaries move in forward-backward, by up to this many sub-phones.
        aligner: for "hmm", a run or voice file with as many sub-phones. By default monophone HMMs are
            trained.
        aligner_iterations: EM iterations of those monophones.
        resegmentations: further iterations, in which the spectral LDM divides the phones itself.
        duration_weight: of the duration Gaussians, as a prior in those iterations.
        trajectory_epochs: further epochs, which raise a spectral `TrajectoryHMM`'s trajectory likelihood.
        duration_mdl_factor: the `mdl_factor` of the duration tree.
        stabilize: repair unstable autoregressive filters after the last iteration.
    """

    model: ClusteredModel

    def __init__(
        self,
        *,
        spectrum: StreamConfig | None = None,
        pitch: StreamConfig | None = None,
        aperiodicity: StreamConfig | None = None,
        num_states: int = 5,
        iterations: Sequence[int] = (4, 3, 3),
        segmentation: Literal["hidden", "hmm", "labels", "equal"] = "hidden",
        slack: int = 0,
        aligner: str | None = None,
        aligner_iterations: int = 5,
        resegmentations: int = 0,
        duration_weight: float = 1.0,
        trajectory_epochs: int = 0,
        duration_mdl_factor: float = 1.0,
        stabilize: bool = True,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        given = {"spectrum": spectrum, "pitch": pitch, "aperiodicity": aperiodicity}
        self.settings = {name: stream or StreamConfig() for name, stream in given.items()}
        self.num_states, self.segmentation, self.slack, self.aligner = (
            num_states,
            segmentation,
            slack,
            aligner,
        )
        self.duration_weight, self.duration_mdl_factor = duration_weight, duration_mdl_factor
        self.stabilize = stabilize
        for name, value, least in (
            ("num_states", num_states, 1),
            ("each of iterations", min(iterations, default=0), 1),
            ("slack", slack, 0),
            ("aligner_iterations", aligner_iterations, 1),
            ("resegmentations", resegmentations, 0),
            ("duration_weight", duration_weight, 0),
            ("trajectory_epochs", trajectory_epochs, 0),
            ("duration_mdl_factor", duration_mdl_factor, 0),
        ):
            if not value >= least:
                raise ValueError(f"{name} must be at least {least}, got {value}")
        spectrum = self.settings["spectrum"]
        framewise = all(stream.layer in ("TrajectoryHMM", "ARHMM") for stream in self.settings.values())
        if spectrum.multi_space or self.settings["aperiodicity"].multi_space:
            raise ValueError("multi_space is for the pitch stream only")
        if aligner is not None and segmentation != "hmm":
            raise ValueError(f"aligner needs segmentation 'hmm', got {segmentation!r}")
        if resegmentations and not spectrum.options.get("restart"):
            raise ValueError("resegmentations needs a spectral LDM with the option restart")
        if trajectory_epochs and spectrum.layer != "TrajectoryHMM":
            raise ValueError(f"trajectory_epochs needs a spectral TrajectoryHMM, got {spectrum.layer}")

        self.schedule: list[_Epoch] = []
        if segmentation == "hmm" and aligner is None:
            self.schedule += [_Epoch("aligner", "own" if i else "stored") for i in range(aligner_iterations)]
        if segmentation == "hmm" and not framewise:
            self.schedule.append(_Epoch("align", "aligner"))
        later = _Epoch("model", "own" if segmentation == "hidden" else "stored")
        if segmentation == "hmm" and framewise:
            later = _Epoch("model", "aligner")
        for stage, count in enumerate(iterations):
            source: Any = "stored" if later.source == "own" else later.source
            self.schedule += [
                _Epoch("model", source, "clustering" if stage else "starting"),
                *[later] * (count - 1),
            ]
        self.schedule += [_Epoch("model", "switching")] * resegmentations
        self._em_epochs = len(self.schedule)
        self.schedule += [
            _Epoch("trajectory", "stored", None if i else "boosting") for i in range(trajectory_epochs)
        ]
        self._alignments: dict[str, Tensor] = {}
        self._open = False

    def build_model(self, corpus: Corpus) -> ClusteredModel:
        phones = sorted(corpus.phones)
        sizes = {"spectrum": corpus.settings.num_mcep, "pitch": 1, "aperiodicity": corpus.settings.num_bap}
        tying = Tying.monophones(phones, self.num_states)

        def monophones(settings: dict[str, StreamConfig]) -> dict[str, Any]:
            return {
                "streams": {
                    name: settings[name]._config(size, tying) for name, size in sizes.items() if size
                },
                "durations": Tying.monophones(phones, 1).to_dict(),
                "num_states": self.num_states,
            }

        aligner = monophones({**dict.fromkeys(sizes, _ALIGNER_STREAM), "pitch": _ALIGNER_PITCH})
        try:
            model = ClusteredModel(
                **monophones(self.settings),
                segmentation=self.segmentation,
                aligner=aligner if self.segmentation == "hmm" else None,
            )
        except (TypeError, ValueError) as error:
            raise InputError(f"model: {error}") from None
        for part in (model, model.aligner or model):
            part.feature_mean.copy_(torch.tensor(corpus.statistics.feature_mean))
            part.feature_std.copy_(torch.tensor(corpus.statistics.feature_std))
        if self.aligner is not None:
            model.aligner = self._load_aligner(self.aligner, corpus)
        return model

    def _load_aligner(self, path: str, corpus: Corpus) -> ClusteredModel:
        voice = Voice.load(path)
        if not isinstance(voice.model, ClusteredModel) or not voice.model.framewise:
            raise InputError(f"{path}: an aligner must be an HMM or autoregressive HMM, such as 'hmm'")
        if voice.model.num_states != self.num_states:
            raise InputError(
                f"{path}: has {voice.model.num_states} sub-phones, and num_states is {self.num_states}"
            )
        if voice.settings != corpus.settings or voice.questions.to_text() != corpus.questions.to_text():
            raise InputError(f"{path}: its features or questions differ from those of {corpus.root}")
        return voice.model

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type != "cpu":
            raise InputError("EM runs on the CPU; set trainer.accelerator to cpu")
        if not (isinstance(interval := self.trainer.val_check_interval, float) and interval == 1):
            raise InputError("trainer.val_check_interval cannot be set: EM changes the model once an epoch")
        super().setup(stage)
        loop, limit = self.trainer.fit_loop, self.trainer.max_epochs
        loop.max_epochs = len(self.schedule) if limit is None or limit < 0 else min(limit, len(self.schedule))

    def configure_optimizers(self) -> Any:
        return []

    def collate(self, utterances: list[Utterance]) -> SimpleNamespace:
        # Lightning would copy every utterance of a bare list, in search of tensors to move.
        return SimpleNamespace(utterances=utterances)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["alignments"] = {
            "phones": {name: len(durations) for name, durations in self._alignments.items()},
            "durations": torch.cat(list(self._alignments.values())).int(),
        }

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        phones, durations = checkpoint["alignments"]["phones"], checkpoint["alignments"]["durations"]
        self._alignments = dict(zip(phones, durations.long().split(list(phones.values())), strict=True))

    def export(self) -> ClusteredModel:
        # Only a run cut short by `trainer.max_epochs` has anything left to repair.
        self._repair({})
        return self.model

    @property
    def _epoch(self) -> _Epoch:
        return self.schedule[self.current_epoch]

    @property
    def _active(self) -> ClusteredModel:
        """The model that this epoch is about."""
        aligner = self.model.aligner
        return aligner if aligner is not None and self._epoch.trains in ("aligner", "align") else self.model

    def _stored(self, utterances: Sequence[Utterance]) -> Tensor:
        """The last alignments, `[B, P, S]`; at first, those that need no model."""
        known = self._alignments
        return pad([known[u.name] if u.name in known else self.model._given_durations(u) for u in utterances])

    def on_train_epoch_start(self) -> None:
        epoch = self._epoch
        if epoch.begins == "starting":
            self._start_ldms()
        elif epoch.begins == "clustering":
            cluster(
                self.model,
                self.corpus,
                self._alignments,
                self.settings,
                duration_mdl_factor=self.duration_mdl_factor,
                rank=self.global_rank,
                ranks=self.trainer.world_size,
                progress=self.trainer.progress_bar_callback is not None and self.trainer.is_global_zero,
            )
        if epoch.source == "switching":
            self.model.duration_weight = self.duration_weight
        if epoch.trains == "trajectory":
            self._start_trajectory_epoch()
        self._accumulator, self._found = Accumulator(self._active), dict[str, Tensor]()
        # The log likelihood, where it is not the accumulator's, and the frames.
        self._sums, self._open = torch.zeros(2, dtype=torch.float64), True

    @torch.no_grad()
    def _start_ldms(self) -> None:
        if not self.model.framewise:
            data: Any = self.trainer.datamodule  # type: ignore[attr-defined]
            names = self.corpus.splits["train"][: data.max_utterances]
            step = math.ceil(len(names) / _STARTING_UTTERANCES)
            utterances = [self.corpus[name] for name in names[::step]]
            chains, durations = self.model._chains(utterances), self._stored(utterances).flatten(1)
            for name, stream in self.model.streams.items():
                if not stream.framewise:
                    y = chains.features[name]
                    stream.layer.initialize(chains.states[name], y, chains.lengths, durations=durations)

    def _start_trajectory_epoch(self) -> None:
        layer = self.model.streams["spectrum"].layer
        if self._epoch.begins == "boosting":
            # The standard HMM's variances are too small by about the number of windows.
            variances = layer.values()["variances"]
            layer.assign(variances=variances * variances.shape[-2])
            layer.variance_boost = 1.0
        # Adam starts afresh each epoch, so that a checkpoint need not hold it.
        groups = [{"params": getattr(layer, name).parameters()} for name in _TRAJECTORY_RATES]
        self._adam = torch.optim.Adam(groups)

    def training_step(self, collated: SimpleNamespace, batch_index: int) -> None:
        batch = collated.utterances
        with torch.autocast("cpu", enabled=False):
            if self._epoch.trains == "trajectory":
                for step in range(_TRAJECTORY_STEPS):
                    done = (batch_index + step / _TRAJECTORY_STEPS) / self.trainer.num_training_batches
                    self._trajectory_step(batch[step::_TRAJECTORY_STEPS], self.current_epoch + done)
            elif batch:
                chains = self._active._chains(batch)
                durations = self._e_step(batch, chains)
                self._sums[1] += chains.lengths.sum()
                for utterance, rows in zip(batch, durations, strict=True):
                    self._found[utterance.name] = rows[: len(utterance.answers)].clone()

    @torch.no_grad()
    def _e_step(self, batch: list[Utterance], chains: Chains) -> Tensor:
        """Accumulate a batch, and return its alignments."""
        model, epoch = self._active, self._epoch
        if epoch.source in ("stored", "switching"):
            durations = self._stored(batch) if epoch.source == "stored" else model._resegment(chains)
            self._accumulator.add_alignment(chains, durations)
            return durations
        teacher = self.model.aligner if epoch.source == "aligner" and self.model.aligner else model
        posterior = teacher._occupancies(chains if teacher is model else teacher._chains(batch), self.slack)
        self._sums[0] += posterior.log_likelihood.sum()
        if epoch.trains != "align":
            self._accumulator.add_posterior(chains, posterior)
        return posterior.median()

    def _trajectory_step(self, utterances: list[Utterance], epochs_done: float) -> None:
        layer = self.model.streams["spectrum"].layer
        parameters = [parameter for group in self._adam.param_groups for parameter in group["params"]]
        gradients: Sequence[Tensor] = [torch.zeros_like(parameter) for parameter in parameters]
        if utterances:
            chains = self.model._chains(utterances)
            trajectory = layer(chains.states["spectrum"], durations=self._stored(utterances).flatten(1))
            likelihood = trajectory.log_prob(chains.features["spectrum"]).sum()
            gradients = [gradient.contiguous() for gradient in torch.autograd.grad(-likelihood, parameters)]
            self._sums += torch.tensor([likelihood.item(), chains.lengths.sum()])
        all_reduce(*gradients)
        remaining = (len(self.schedule) - epochs_done) / (len(self.schedule) - self._em_epochs)
        for group, rate in zip(self._adam.param_groups, _TRAJECTORY_RATES.values(), strict=True):
            group["lr"] = rate * remaining
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient
        self._adam.step()
        self._adam.zero_grad()

    def _m_step(self) -> None:
        """End the pass. Lightning validates before it ends an epoch, so this is called at both moments."""
        if not self._open:
            return
        self._open, epoch = False, self._epoch
        self._alignments = dict(sorted({**self._alignments, **all_gather(self._found)}.items()))
        all_reduce(self._sums)
        if epoch.trains in ("aligner", "model"):
            self._accumulator.update()
            if epoch.source != "own":
                self._sums[0] = self._accumulator.log_likelihood
        if self.current_epoch + 1 == self._em_epochs:
            self._repair(self._accumulator.streams)

    def _repair(self, statistics: dict[str, Any]) -> None:
        for name, stream in self.model.streams.items():
            if self.stabilize and isinstance(stream.layer, ARHMM):
                self.model.repaired += int(stream.layer.stabilize(statistics.get(name)))

    def on_validation_epoch_start(self) -> None:
        self._m_step()
        self._validation = ValidationScores()

    def validation_step(self, collated: SimpleNamespace, batch_index: int) -> None:
        if collated.utterances:
            with torch.autocast("cpu", enabled=False):
                self._validation.add(self._active, collated.utterances)

    def on_validation_epoch_end(self) -> None:
        for name, value in self._validation.pooled().items():
            self.log(f"validation_{name}", value, prog_bar=name == "mcd")

    def on_train_epoch_end(self) -> None:
        self._m_step()
        self.log("train_objective", float(self._sums[0] / self._sums[1]), prog_bar=True)
        for name, count in self._active.num_leaves.items():
            self.log(f"{name}_leaves", float(count), prog_bar=name == "spectrum")
        self.log("repaired_filters", float(self.model.repaired))
