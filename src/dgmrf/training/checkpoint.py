"""The checkpoint file, and stopping so that one is always left behind.

A checkpoint holds tensors and primitives only. The config in it is compared, never instantiated.
"""

import logging
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import Callback, Trainer

from dgmrf.errors import InputError
from dgmrf.training.module import DgmrfModule

log = logging.getLogger(__name__)

FORMAT = 1
NAME = "checkpoint.pt"
SECONDS_BETWEEN_SAVES = 60


def save_checkpoint(path: Path, module: DgmrfModule, identity: dict[str, Any]) -> None:
    """`identity` maps each config key that defines the run to its value."""
    optimizer = module.fit.optimizer
    content = {
        "format": FORMAT,
        "identity": identity,
        "step": module.steps_done,
        "state": module.fit.state_dict(),
        "optimizer": None if optimizer is None else optimizer.state_dict(),
    }
    # Written aside first: a kill in mid-write must not destroy the last good file.
    torch.save(content, path.with_suffix(".partial"))
    path.with_suffix(".partial").replace(path)


def load_checkpoint(path: Path, module: DgmrfModule, identity: dict[str, Any]) -> None:
    """Restore a module from a checkpoint, or from the run folder that holds one."""
    path = path / NAME if path.is_dir() else path
    if not path.is_file():
        raise InputError(f"There is no checkpoint at {path}; set resume to a run folder or its {NAME}.")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # the unpickler raises almost anything on a damaged file
        raise InputError(f"{path} is damaged or is not a dgmrf checkpoint; choose another.") from error
    if not isinstance(content, dict) or not {"format", "identity"} <= content.keys():
        raise InputError(f"{path} is not a dgmrf checkpoint; set resume to a run folder or its {NAME}.")
    if content["format"] != FORMAT:
        raise InputError(
            f"{path} has format {content['format']}, and this dgmrf reads {FORMAT}; upgrade dgmrf."
        )
    # A key that the file lacks is newer than the file.
    changed = [f"{key}={value}" for key, value in content["identity"].items() if identity.get(key) != value]
    if changed:
        raise InputError(
            f"{path} was trained with {', '.join(changed)}; repeat that run's options with resume."
        )
    try:
        module.fit.load_state_dict(content["state"])
    except RuntimeError as error:
        raise InputError(f"{path} does not match this model and grid; repeat that run's options.") from error
    if module.fit.optimizer is not None:
        module.fit.optimizer.load_state_dict(content["optimizer"])
    module.steps_done = content["step"]


class Checkpoint(Callback):
    """Saves every minute and at the end. On Ctrl-C or SIGTERM it ends the step, saves and exits non-zero."""

    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        self.path, self.identity = folder / NAME, identity
        self.saved_at = time.monotonic()
        self.signal_number: int | None = None
        self.unsaved = True

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():  # only that thread gets signals
            yield
            return
        previous = {
            number: signal.signal(number, self._on_signal) for number in (signal.SIGINT, signal.SIGTERM)
        }
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    def save(self, module: DgmrfModule) -> None:
        save_checkpoint(self.path, module, self.identity)
        self.saved_at, self.unsaved = time.monotonic(), False
        if self.signal_number is not None:
            self._exit(self.signal_number)

    def on_train_batch_start(self, *_: Any, **__: Any) -> None:
        self.unsaved = True

    def on_train_batch_end(self, trainer: Trainer, pl_module: Any, outputs: Any, *_: Any, **__: Any) -> None:
        if self.signal_number is not None or time.monotonic() - self.saved_at > SECONDS_BETWEEN_SAVES:
            self.save(pl_module)

    def _on_signal(self, number: int, frame: object) -> None:
        # A second Ctrl-C does not wait. A second SIGTERM does: schedulers often send it to a whole group too.
        if not self.unsaved or self.signal_number == number == signal.SIGINT:
            self._exit(number)
        self.signal_number = number

    def _exit(self, number: int) -> None:
        if self.path.is_file():
            log.warning("Stopped. To go on, repeat the command with resume=%s", self.path.parent)
        raise SystemExit(128 + number)
