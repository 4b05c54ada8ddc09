"""The papers' systems: monophones, clustering and re-estimation by EM, one iteration an epoch."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import asdict, is_dataclass
from types import SimpleNamespace
from typing import Any, ClassVar, Literal

import torch
from lightning.pytorch import Trainer
from torch import Tensor

from ldmtorch.errors import InputError, InputWarning
from ldmtorch.models import ClusteredModel
from ldmtorch.speech import Corpus, Utterance
from ldmtorch.training._adaptation import differences
from ldmtorch.training._classical import schedule, starting, trajectory
from ldmtorch.training._classical.accumulator import Accumulator, Prior, all_gather, all_reduce
from ldmtorch.training._classical.clustering import cluster
from ldmtorch.training._classical.parts import Chains, pad
from ldmtorch.training._classical.streams import StreamConfig
from ldmtorch.training._system import System
from ldmtorch.training._validation import ValidationScores, speech_mask
from ldmtorch.voice import Voice

# An LDM's loading starts from the principal components of this many utterances.
_STARTING_UTTERANCES = 100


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
        duration_weight: of the duration Gaussians, as a prior in those iterations; 0 for none.
        trajectory_epochs: further epochs, which raise a spectral `TrajectoryHMM`'s trajectory likelihood,
            on the last alignment.
        duration_mdl_factor: the `mdl_factor` of the duration tree.
        stabilize: after the last iteration, pull the poles of unstable autoregressive filters inside the
            unit circle, and refit their bias and variance.
        adaptation_iterations: with `--init-from`, EM iterations of the aligner and then of the model, in
            place of all those above.
        prior_frames: with `--init-from`, how many frames the old values of each leaf are worth.
    """

    model: ClusteredModel
    _parts: ClassVar = {
        "spectrum": ("streams.spectrum.layer",),
        "pitch": ("streams.pitch.layer",),
        "aperiodicity": ("streams.aperiodicity.layer",),
        "voicing": (),
        "durations": (),
        "aligner": ("aligner",),
    }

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
        adaptation_iterations: int = 2,
        prior_frames: float = 20.0,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        given = {"spectrum": spectrum, "pitch": pitch, "aperiodicity": aperiodicity}
        self.settings = {
            name: StreamConfig(**stream) if isinstance(stream, Mapping) else stream or StreamConfig()
            for name, stream in given.items()
        }
        # A checkpoint holds plain values only.
        self.hparams.update({name: asdict(v) for name, v in self.hparams.items() if is_dataclass(v)})  # type: ignore[arg-type]
        self.num_states, self.segmentation = num_states, segmentation
        self.slack, self.aligner, self.stabilize = slack, aligner, stabilize
        self.duration_weight, self.duration_mdl_factor = duration_weight, duration_mdl_factor
        self.adaptation_iterations, self.prior_frames = adaptation_iterations, prior_frames
        for name, value, least in (
            ("num_states", num_states, 1),
            ("each of iterations", min(iterations, default=0), 1),
            ("slack", slack, 0),
            ("aligner_iterations", aligner_iterations, 1),
            ("resegmentations", resegmentations, 0),
            ("duration_weight", duration_weight, 0),
            ("trajectory_epochs", trajectory_epochs, 0),
            ("duration_mdl_factor", duration_mdl_factor, 0),
            ("adaptation_iterations", adaptation_iterations, 1),
            ("prior_frames", prior_frames, 0),
        ):
            if not value >= least:
                raise ValueError(f"{name} must be at least {least}, got {value}")
        spectrum = self.settings["spectrum"]
        layers = {name: stream._sample_layer() for name, stream in self.settings.items()}
        if spectrum.multi_space or self.settings["aperiodicity"].multi_space:
            raise ValueError("multi_space is for the pitch stream only")
        if aligner is not None and segmentation != "hmm":
            raise ValueError(f"aligner needs segmentation 'hmm', got {segmentation!r}")
        if resegmentations and not layers["spectrum"].scores_segments:
            raise ValueError("resegmentations needs a spectral LDM with the option restart")
        if trajectory_epochs and layers["spectrum"].delta_windows is None:
            raise ValueError(f"trajectory_epochs needs a spectral TrajectoryHMM, got {spectrum.layer}")

        framewise = all(layer.framewise for layer in layers.values())
        own_aligner = aligner_iterations if segmentation == "hmm" and aligner is None else 0
        self._trajectory_epochs = trajectory_epochs
        self._follow(schedule.from_nothing(segmentation, framewise, own_aligner, iterations, resegmentations))
        self._learned_options += ("variance_boost",) if trajectory_epochs else ()
        self._alignments: dict[str, Tensor] = {}
        self._prior: Prior | None = None
        self._frozen: set[str] = set()
        self._open = False

    def _follow(self, em_epochs: list[schedule.Epoch]) -> None:
        self._em_epochs = len(em_epochs)
        self.schedule = em_epochs + schedule.trajectory_epochs(self._trajectory_epochs)

    @staticmethod
    def _options_of(model: ClusteredModel) -> dict[str, Any]:
        """The arguments that build a model like this one."""
        streams = {
            name: {key: config[key] for key in ("layer", "options", "multi_space")}
            for name, config in model.config()["streams"].items()
        }
        return {**streams, "num_states": model.num_states, "segmentation": model.segmentation}

    def build_model(self, corpus: Corpus) -> ClusteredModel:
        model = starting.monophone_model(corpus, self.settings, self.num_states, self.segmentation)
        if self.aligner is not None:
            model.aligner = starting.load_aligner(self.aligner, corpus, self.num_states)
        return model

    def adapt_model(self, voice: Voice, corpus: Corpus) -> ClusteredModel:
        if self.aligner is not None:
            raise InputError("model.aligner cannot be set with --init-from: the voice has its own")
        changes = differences(voice.model, self.build_model(corpus), (*self._learned_options, "aligner"))
        if changes or not isinstance(voice.model, ClusteredModel):
            raise InputError(f"it is not the configured model: {'; '.join(changes[:3])}")
        model = deepcopy(voice.model).train()
        starting.take_statistics(model, corpus)
        if self._trajectory_epochs:
            trajectory.scale_variances(model.streams["spectrum"].layer, -1)
        self._prior = Prior(deepcopy(model), self.prior_frames)
        count, switching = self.adaptation_iterations, model.duration_weight is not None
        self._follow(schedule.from_voice(model.segmentation, model.framewise, count, switching))
        return model

    def _freeze(self, parts: Iterable[str]) -> None:
        self._frozen = set(parts)
        super()._freeze(self._frozen - {"voicing", "durations"})
        if self._trajectory_epochs and any(part.startswith("spectrum") for part in self._frozen):
            raise InputError("--freeze spectrum needs --model.trajectory_epochs 0")
        if "aligner" in self._frozen:
            self._follow([epoch for epoch in self.schedule[: self._em_epochs] if epoch.trains != "aligner"])

    @property
    def _fewest_epochs(self) -> int:
        """Before so many epochs have passed, only the aligner has been trained."""
        return 1 + [epoch.trains for epoch in self.schedule].index("model")

    def _check_trainer(self, trainer: Trainer) -> None:
        InputError.raise_any(starting.trainer_problems(trainer))
        limit, whole = trainer.max_epochs, len(self.schedule)
        if limit is None or not 0 <= limit < whole:
            trainer.fit_loop.max_epochs = whole
        elif limit < self._fewest_epochs and not trainer.fast_dev_run:  # type: ignore[attr-defined]
            raise InputError(
                f"trainer.max_epochs is {limit}, but the voice's own model is first trained in epoch "
                f"{self._fewest_epochs}, after its aligner; the whole schedule has {whole}"
            )

    def setup(self, stage: str) -> None:
        trainer: Any = self.trainer
        self._check_trainer(trainer)
        if trainer.max_epochs < len(self.schedule) and trainer.is_global_zero and not trainer.fast_dev_run:
            message = (
                f"trainer.max_epochs ends EM after {trainer.max_epochs} of its {len(self.schedule)} epochs"
            )
            warnings.warn(message, InputWarning, stacklevel=1)
        super().setup(stage)

    def configure_optimizers(self) -> Any:
        return []

    def collate(self, utterances: list[Utterance]) -> SimpleNamespace:
        # Lightning looks through a bare list for tensors to move and convert.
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
        if self._trainer is not None and self.current_epoch < self._fewest_epochs:
            raise InputError(
                f"training was stopped after epoch {self.current_epoch}, and the voice's own model is first "
                f"trained in epoch {self._fewest_epochs}; no voice was written"
            )
        # Only a run cut short by `trainer.max_epochs` has anything left to repair.
        self._repair({})
        return self.model

    @property
    def _epoch(self) -> schedule.Epoch:
        return self.schedule[min(self.current_epoch, len(self.schedule) - 1)]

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
        elif epoch.begins == "boosting":
            trajectory.scale_variances(self.model.streams["spectrum"].layer, 1)
        if epoch.source == "switching" and self._prior is None:
            self.model.duration_weight = self.duration_weight
        if epoch.trains == "trajectory":
            self._steps = trajectory.TrajectorySteps(self.model.streams["spectrum"].layer)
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

    def training_step(self, collated: SimpleNamespace, batch_index: int) -> None:
        batch = collated.utterances
        with torch.autocast("cpu", enabled=False):
            if self._epoch.trains == "trajectory":
                steps = trajectory.STEPS_IN_A_BATCH
                for step in range(steps):
                    done = (batch_index + step / steps) / self.trainer.num_training_batches
                    self._trajectory_step(batch[step::steps], self.current_epoch + done)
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
        likelihood = None
        if utterances:
            layer, chains = self.model.streams["spectrum"].layer, self.model._chains(utterances)
            spectrum = layer(chains.states["spectrum"], durations=self._stored(utterances).flatten(1))
            likelihood = spectrum.log_prob(chains.features["spectrum"]).sum()
            self._sums += torch.tensor([likelihood.item(), chains.lengths.sum()])
        self._steps.step(likelihood, (len(self.schedule) - epochs_done) / self._trajectory_epochs)

    def _m_step(self) -> None:
        """End the pass. Lightning validates before it ends an epoch, so this is called at both moments."""
        if not self._open:
            return
        self._open, epoch = False, self._epoch
        self._alignments = dict(sorted({**self._alignments, **all_gather(self._found)}.items()))
        all_reduce(self._sums)
        if epoch.trains in ("aligner", "model"):
            prior = self._prior
            if prior is not None and epoch.trains == "aligner":
                prior = Prior(prior.model.aligner or prior.model, prior.frames)
            self._accumulator.update(prior, self._frozen if epoch.trains == "model" else ())
            if epoch.source != "own":
                self._sums[0] = self._accumulator.log_likelihood
        if self.current_epoch + 1 == self._em_epochs:
            # A refit from a new speaker's few frames alone would forget the prior.
            self._repair(self._accumulator.streams if self._prior is None else {})

    def _repair(self, statistics: dict[str, Any]) -> None:
        for name, stream in self.model.streams.items():
            if self.stabilize and name not in self._frozen:
                self.model.repaired += int(stream.layer.stabilize(statistics.get(name)))

    def on_validation_epoch_start(self) -> None:
        self._m_step()
        self._validation = ValidationScores(self._active, self.device)

    def validation_step(self, collated: SimpleNamespace, batch_index: int) -> None:
        model, utterances = self._active, collated.utterances
        if utterances:
            with torch.autocast("cpu", enabled=False), warnings.catch_warnings():
                # Unstable filters are expected until the last iteration has repaired them.
                warnings.filterwarnings("ignore", "The growth limit")
                chains = model._chains(utterances)
                prediction = model._predict(chains.states, pad(model.align(utterances)).flatten(1))
                natural = torch.cat([chains.features["spectrum"], chains.features["pitch"]], dim=-1)
                self._validation.add(prediction, natural, chains.voiced, speech_mask(utterances))

    def on_validation_epoch_end(self) -> None:
        self._validation.log(self)

    def on_train_epoch_end(self) -> None:
        self._m_step()
        self.log("train_objective", float(self._sums[0] / self._sums[1]), prog_bar=True)
        for name, count in self._active.num_leaves.items():
            self.log(f"{name}_leaves", float(count), prog_bar=name == "spectrum")
        self.log("repaired_filters", float(self.model.repaired))
