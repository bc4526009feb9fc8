"""Checkpoints. They are Lightning's own, with a few entries of ours, and hold only tensors and plain values.

So reading one runs no code. The config in one from `dgmrf train` is compared with that of the new run, and is
never instantiated.
"""

import os
from pathlib import Path

import torch
from omegaconf import DictConfig
from pytorch_lightning.plugins.io import TorchCheckpointIO

from dgmrf.core.prediction import Json
from dgmrf.errors import UPGRADE, InputError
from dgmrf.training.config.flat import ConfigValue, FlatConfig, as_dict, flatten
from dgmrf.training.old_checkpoints import IMPLIED_IDENTITY, in_lightnings_layout

FORMAT = 2
CHECKPOINT_FILE = "checkpoint.pt"
# The groups of a config that decide what is learned. The others only say how it is watched and scored.
_DEFINING_GROUPS = (
    "seed",
    "data",
    "gaps",
    "faults",
    "validation",
    "batch_size",
    "model",
    "fit",
    "optimizer",
    "scheduler",
    "module",
)


class RunCheckpointIO(TorchCheckpointIO):
    """How the trainer of `dgmrf train` reads and writes checkpoints."""

    def save_checkpoint(
        self, checkpoint: Json, path: str | os.PathLike[str], storage_options: object = None
    ) -> None:
        """Write aside first, so that a kill in mid-write does not destroy the last good file."""
        if "://" in str(path):
            super().save_checkpoint(checkpoint, str(path))
            return
        unfinished = Path(path).with_suffix(".partial")
        unfinished.parent.mkdir(parents=True, exist_ok=True)
        torch.save(checkpoint, unfinished)
        unfinished.replace(path)

    def load_checkpoint(
        self, path: str | os.PathLike[str], map_location: object = None, weights_only: bool | None = None
    ) -> Json:
        """Read a checkpoint of any released format, and never more than tensors and plain values."""
        content = super().load_checkpoint(str(path), weights_only=True)
        return in_lightnings_layout(content) if content.get("format") == 1 else content


def run_identity(config: DictConfig) -> FlatConfig:
    """Return what a resumed run must share with its checkpoint. It may take more steps, and move files."""
    identity = {
        key: _without_location(key, value)
        for key, value in flatten(as_dict(config)).items()
        if key.split(".")[0] in _DEFINING_GROUPS and key != "fit.steps"
    }
    return {"scheduler._target_": None, "module._target_": None} | identity


def checkpoint_file(path: Path) -> Path:
    """Return the checkpoint that a path stands for, which may be that of a run's folder."""
    return path / CHECKPOINT_FILE if path.is_dir() else path


def read_run_checkpoint(path: Path, identity: FlatConfig | None = None) -> Json:
    """Read a checkpoint of `dgmrf train`. With an `identity`, refuse that of another run."""
    path = checkpoint_file(path)
    content = _read_file(path, advice=f"set resume to a run folder or its {CHECKPOINT_FILE}.")
    if "identity" not in content:
        raise InputError(f"{path} is not a whole checkpoint of `dgmrf train`; open it in Python instead.")
    if identity is not None:
        stored = IMPLIED_IDENTITY | content["identity"]
        differences = [f"{key}={value}" for key, value in stored.items() if identity.get(key) != value]
        if differences:
            raise InputError(
                f"{path} was trained with {', '.join(differences)}; repeat that run's options with resume."
            )
    return content


def module_checkpoint_file(path: Path) -> Path:
    """Return the file that a path stands for, once it is known to hold a whole `DgmrfModule`."""
    path = checkpoint_file(path)
    content = _read_file(path, advice="name one that a Trainer saved, or a folder of `dgmrf train`.")
    if content["format"] == 1:
        raise InputError(
            f"{path} is of format 1, which opens only beside its data. Repeat that run's options with "
            f"resume={path} train=false, which writes a checkpoint of the present format."
        )
    if "hyper_parameters" not in content:
        raise InputError(f"{path} is of a fit that takes no gradients; use dgmrf.Model.load on its folder.")
    return path


def check_format(content: Json, name: str) -> None:
    """Refuse what is no checkpoint of ours, or one of a later release."""
    if not isinstance(content, dict) or type(content.get("format")) is not int:
        raise InputError(f"{name} is not a dgmrf checkpoint; choose another.")
    if content["format"] > FORMAT:
        raise InputError(f"{name} has format {content['format']}; {UPGRADE}")


def close_a_finished_epoch(content: Json) -> None:
    """Let a fit that was saved after its last epoch go on with a new one.

    Under `max_steps`, Lightning would first end that epoch again, with no step and no validation. Then
    `EarlyStopping` finds no score, and raises an error.
    """
    loop = content.get("loops", {}).get("fit_loop", {})
    batches = loop.get("epoch_loop.batch_progress")
    epochs = loop.get("epoch_progress", {}).get("current")
    if batches and epochs and epochs["processed"] == epochs["started"]:
        batches["current"] = dict.fromkeys(batches["current"], 0)
        batches["is_last_batch"] = False


def _read_file(path: Path, advice: str) -> Json:
    if not path.is_file():
        raise InputError(f"There is no checkpoint at {path}; {advice}")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # the unpickler can raise almost anything on a damaged file
        raise InputError(f"{path} is damaged or is not a dgmrf checkpoint; choose another.") from error
    check_format(content, str(path))
    return content


def _without_location(key: str, value: ConfigValue) -> ConfigValue:
    """Drop the module of a target and the folder of a file, so that moving either orphans no checkpoint."""
    if key.endswith("_target_"):
        return value.rpartition(".")[2]
    if key in ("data.path", "data.domain") and value:
        return Path(value).name
    if key == "data.covariates":
        return [Path(path).name for path in value]
    return value
