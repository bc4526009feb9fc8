"""The checkpoint from which a run of `dgmrf train` is resumed, and what a signal does to that run."""

import logging
import shutil
import signal
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Checkpoint, ModelCheckpoint
from pytorch_lightning.utilities.types import STEP_OUTPUT

from dgmrf.core.prediction import Json
from dgmrf.signals import Handler, exit_by, handling, someone_elses_handler
from dgmrf.training.batches import has_just_stepped
from dgmrf.training.checkpoint import CHECKPOINT_FILE

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_SAVES = 60  # the most work that a crash loses; set by judgement


class RunCheckpoint(Checkpoint):
    """Saves every minute and at the end. On Ctrl-C or SIGTERM it lets the step end, saves, and exits.

    If a launcher has its own handler for SIGTERM, the run saves and goes on. submitit has, since Slurm sends
    SIGTERM before the signal on which submitit requeues the job.

    It is no `ModelCheckpoint`, whose clock does not run under manual optimisation, and which a user's own
    would have to share its place as "best" with. `entries` are added to every checkpoint, also to those of
    others.
    """

    def __init__(self, folder: Path, entries: Json) -> None:
        self.path = folder / CHECKPOINT_FILE
        self.entries = entries
        self._saved_at = time.monotonic()
        self._is_training = False
        self._pending_signal: int | None = None  # it is acted on after the next save
        self._catches_signals = False
        self._launchers_handler: Handler | None = None

    def __getstate__(self) -> Json:
        """The processes of DDP leave signals to the one that started them."""
        return vars(self) | {"_catches_signals": False, "_launchers_handler": None}

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Within the block, Ctrl-C and SIGTERM wait for a save if there is anything to save."""
        self._launchers_handler = someone_elses_handler(signal.SIGTERM)
        with handling(self._on_signal, signal.SIGINT, signal.SIGTERM) as self._catches_signals:
            yield

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Take SIGTERM back from Lightning, which would exit with the status of a success."""
        self._is_training = True
        if self._catches_signals:
            signal.signal(signal.SIGTERM, self._on_signal)

    def on_train_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: STEP_OUTPUT,
        batch: object,
        batch_idx: int,
    ) -> None:
        """Save within an epoch, unless gradients are piling up. Its last step waits for its validation."""
        if not trainer.is_last_batch and has_just_stepped(trainer, batch_idx):
            self._save_if_due(trainer)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Save, now that the other callbacks have seen the validation."""
        self._save_if_due(trainer)

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Save the final state."""
        self._save(trainer)
        self._is_training = False

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: Json) -> None:
        """Add the entries."""
        checkpoint.update(self.entries)

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: Json) -> None:
        """Bring the best checkpoints along into a new folder, where a `ModelCheckpoint` would forget them."""
        for callback in trainer.checkpoint_callbacks:
            state = checkpoint.get("callbacks", {}).get(callback.state_key)
            if state and isinstance(callback, ModelCheckpoint) and state["dirpath"] != callback.dirpath:
                _move_state(state, Path(str(callback.dirpath)), copies=trainer.is_global_zero)

    def _save_if_due(self, trainer: Trainer) -> None:
        is_due = time.monotonic() - self._saved_at > _SECONDS_BETWEEN_SAVES
        if trainer.strategy.broadcast(is_due) or self._pending_signal is not None:
            self._save(trainer)

    def _save(self, trainer: Trainer) -> None:
        trainer.save_checkpoint(self.path, weights_only=False)  # here that means with the optimiser's state
        self._saved_at = time.monotonic()
        number, self._pending_signal = self._pending_signal, None
        if number is not None and not self._is_the_launchers(number):
            self._exit(number)

    def _on_signal(self, number: int, frame: object) -> None:
        # A second Ctrl-C does not wait. A second SIGTERM does: schedulers often send it to a whole group too.
        is_second_interrupt = number == signal.SIGINT and self._pending_signal == signal.SIGINT
        if self._launchers_handler is not None and number == signal.SIGTERM:
            self._launchers_handler(number, frame)
        elif is_second_interrupt or not self._is_training:
            self._exit(number)
        if self._is_training:
            self._pending_signal = number

    def _is_the_launchers(self, number: int) -> bool:
        return number == signal.SIGTERM and self._launchers_handler is not None

    def _exit(self, number: int) -> None:
        if self.path.is_file():
            log.warning("Stopped. To go on, repeat this run's options with resume=%s", self.path.parent)
        exit_by(number)


def _move_state(state: Json, folder: Path, copies: bool) -> None:
    """Copy the files that a `ModelCheckpoint` has kept, and point its state to the copies."""
    kept = [Path(path) for path in state["best_k_models"]]
    if not all(path.is_file() for path in kept):
        log.warning(
            "The best checkpoints are no longer in %s, so only later steps can be best.", state["dirpath"]
        )
        return

    def moved(path: str) -> str:
        return path and str(folder / Path(path).name)

    if copies:
        folder.mkdir(parents=True, exist_ok=True)
        for path in kept:
            shutil.copy(path, folder)
    state["dirpath"] = str(folder)
    state["best_k_models"] = {moved(path): score for path, score in state["best_k_models"].items()}
    for key in ("best_model_path", "kth_best_model_path", "last_model_path"):
        state[key] = moved(state[key])
