"""One call of `fit`. A run takes several if it is interrupted."""

import warnings
from contextlib import ExitStack
from enum import Enum
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ldmtorch._config_files import read_config
from ldmtorch._files import write_text
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.training._adaptation import adapt_corpus
from ldmtorch.training._fit import processes
from ldmtorch.training._fit.checks import check_trainer
from ldmtorch.training._fit.claim import check_unchanged, claim, has_started
from ldmtorch.training._fit.divergence import check_learned
from ldmtorch.training._fit.settings import FitCLI, one_line
from ldmtorch.training._fit.start import open_initial_voice, read_checkpoint
from ldmtorch.training._fit.stopping import Cause, Stopped, Stopper
from ldmtorch.training._run import CONFIG, INITIAL, LAST, Run
from ldmtorch.voice import VOICE_FILE, Voice


class _Folder(Enum):
    """What the first process found, for all to act on."""

    NEW = "new"
    RESUMABLE = "resumable"
    FINISHED = "finished"


class Sitting:
    """Builds and checks everything first, so that a mistake in the settings costs nothing."""

    trainer: Any

    def __init__(self, cli: FitCLI, root: Path, *, resume: bool, overwrite: bool) -> None:
        self.cli, self.root, self.resume, self.overwrite = cli, root, resume, overwrite
        self.trainer, self.system, self.recorder = cli.trainer, cli.model, cli.recorder
        self.recorder.seed = cli.datamodule.seed = int(cli.config.seed_everything)
        self.initial: Voice | None = None
        with warnings.catch_warnings():
            if not self.trainer.is_global_zero:
                warnings.simplefilter("ignore", InputWarning)
            self._build_model()
            cli.choose_optimizer()
            check_trainer(self.trainer, self.system)
        self.trainer.strategy.checkpoint_io = self.recorder.io
        if self.trainer.fast_dev_run:
            self.trainer.callbacks.remove(self.recorder)

    @property
    def must_launch(self) -> bool:
        """Whether training needs further processes that nobody has started."""
        return self.trainer.num_devices > 1 and not processes.already_launched(self.trainer)

    def _build_model(self) -> None:
        system, data, settings = self.system, self.cli.datamodule, self.cli.settings
        if not data.corpus.splits["train"]:
            raise InputError(f"{data.corpus.root}: the corpus has no training utterances")
        if source := settings.get("init_from"):
            if self.resume and has_started(self.root) and (self.root / INITIAL).is_file():
                source = self.root / INITIAL
            elif Path(source).resolve().is_relative_to(self.root.resolve()):
                raise InputError(f"{source}: a run cannot start from itself; choose another --out")
            self.initial = open_initial_voice(source, settings)
            try:
                system.corpus = data.corpus = adapt_corpus(data.corpus, self.initial)
                system.model = system.adapt_model(self.initial, data.corpus)
            except InputError as error:
                raise InputError(*(f"{source}: {problem}" for problem in error.problems)) from None
            system._freeze(settings.get("freeze") or ())
        else:
            system.corpus = data.corpus
            system.model = system.build_model(data.corpus)
        Voice.check_storable(system.model)

    def prepare_folder(self) -> bool:
        """Make the folder ready for another process to resume. Return whether the run is finished."""
        with ExitStack() as held:
            return self._take_folder(held) is _Folder.FINISHED

    def _take_folder(self, held: ExitStack) -> _Folder:
        root, settings, system = self.root, self.cli.settings, self.system
        checkpoint = None
        if settings.get("ckpt_path") and not (self.resume and has_started(root)):
            checkpoint = read_checkpoint(settings["ckpt_path"], system)
        if held.enter_context(claim(root, self.resume, self.overwrite)):
            Run(root).corpus(system.corpus.root)
            check_unchanged(root, self.cli.complete(read_config(root / CONFIG)), settings)
            finished = Run._start(root, system.corpus).finished
            damage = self._damage_to_voice() if finished else None
            if finished and not damage:
                return _Folder.FINISHED
            try:
                read_checkpoint(root / LAST, system)
            except InputError as error:
                raise InputError(*filter(None, [damage]), *error.problems) from None
            if damage:
                warnings.warn(f"{damage}; rebuilding it from the checkpoint", InputWarning, stacklevel=1)
                (root / VOICE_FILE).unlink()
        Run._start(root, system.corpus, job=processes.job_name())
        if self.initial is not None and not (root / INITIAL).is_file():
            self.initial.save(root / INITIAL)
        write_text(root / CONFIG, yaml.safe_dump(settings, sort_keys=False, allow_unicode=True))
        if checkpoint is not None:
            # Whatever ended the run that it comes from does not end this one.
            checkpoint.get("callbacks", {}).get(self.recorder.state_key, {}).pop("ended", None)
            self.recorder.io.save_checkpoint(checkpoint, root / LAST)
        return _Folder.RESUMABLE if (root / LAST).is_file() else _Folder.NEW

    def _damage_to_voice(self) -> str | None:
        """Why the run's voice does not load. One from a later release is not damaged."""
        try:
            Voice.load(
                self.root / VOICE_FILE, classes=list(dict.fromkeys(map(type, self.system.model.modules())))
            )
        except InputError as error:
            return None if "upgrade ldmtorch" in str(error) else str(error)
        return None

    def train(self, *, last_use: bool) -> bool:
        """Train, in every process. Return whether this is the first one, and the run has its voice."""
        trainer, cause = self.trainer, Cause.NONE
        stopper, threads = Stopper(trainer), processes.threads_for(trainer)
        with ExitStack() as held:
            held.callback(torch.set_num_threads, torch.get_num_threads())
            folder: Any = _Folder.NEW
            if trainer.is_global_zero and not trainer.fast_dev_run:
                try:
                    folder = self._take_folder(held)
                except (InputError, OSError) as error:
                    folder = error
            if folder in (_Folder.NEW, _Folder.RESUMABLE) or processes.already_launched(trainer):
                try:
                    with stopper.listening(trainer), processes.joined(trainer, last_use=last_use):
                        torch.set_num_threads(threads)
                        folder = trainer.strategy.broadcast(folder)
                        if folder in (_Folder.NEW, _Folder.RESUMABLE):
                            cause = self._fit(stopper, resumed=folder is _Folder.RESUMABLE)
                except Stopped as stopped:
                    cause = stopped.cause
                except SystemExit:  # Lightning's answer to Ctrl-C
                    cause = Cause.SIGNAL
                except Exception:
                    # A signal to the whole job also ends the data workers, and perhaps the other processes.
                    if not stopper.signalled:
                        raise
                    cause = Cause.SIGNAL
        if isinstance(folder, Exception):
            raise folder
        if cause is Cause.SIGNAL and not processes.is_child(trainer):
            raise KeyboardInterrupt(f"{self.root}: interrupted; add --resume to carry on")
        if cause is Cause.TIME and trainer.is_global_zero:
            message = f"{self.root}: stopped unfinished at trainer.max_time; add --resume to carry on"
            warnings.warn(message, InputWarning, stacklevel=1)
        return trainer.is_global_zero and not (cause or trainer.fast_dev_run)

    def _fit(self, stopper: Stopper, resumed: bool) -> Cause:
        trainer, last = self.trainer, self.root / LAST
        if resumed and not trainer.strategy.reduce_boolean_decision(last.is_file()):
            raise InputError(f"{last}: some nodes cannot see it; resuming needs a folder that all share")
        # Lightning converts after it has loaded a checkpoint, which would round float64 weights.
        trainer.precision_plugin.convert_module(self.system)
        try:
            trainer.fit(self.system, datamodule=self.cli.datamodule, ckpt_path=last if resumed else None)
        except Stopped as stopped:
            return stopped.cause
        except InputError:
            raise
        except (MisconfigurationException, ValueError, RuntimeError) as error:
            # Lightning checks some settings only once it has the data, or the logged values.
            early = isinstance(error, ValueError) and not stopper.started
            if early or isinstance(error, MisconfigurationException) or "Early stopping" in str(error):
                raise InputError(f"trainer: {one_line(error)}") from None
            raise
        if trainer.is_global_zero and not trainer.fast_dev_run:
            self._export(trained=stopper.progressed)
        return Cause.NONE

    def _export(self, trained: bool) -> None:
        system, recorder = self.system, self.recorder
        checkpoint = recorder.best
        if checkpoint is None and not trained:
            # Its `state_dict` is the average of the weights, if there is one.
            checkpoint = recorder.io.load_checkpoint(self.root / LAST)
        if checkpoint is not None:
            system.on_load_checkpoint(checkpoint)
            system.load_state_dict(checkpoint["state_dict"])
        recorder.write(self.trainer)
        if self.trainer.precision == "64-true":
            system.float()
        voice = Voice.from_corpus(system.export(), system.corpus)
        check_learned(voice, system, recorder.rows, self.root)
        voice.save(self.root / VOICE_FILE)
