"""The checkpoint file, from which a run is resumed.

It holds only tensors and plain values, so reading one runs no code. The config in it is compared with that
of the new run, and is never instantiated.
"""

from pathlib import Path
from typing import TypedDict, cast

import torch
from omegaconf import DictConfig
from torch.optim.optimizer import StateDict

from dgmrf.errors import UPGRADE, InputError
from dgmrf.training.config import FlatConfig, as_dict, flatten
from dgmrf.training.fits.contract import Fit
from dgmrf.training.rules import ConfigValue

FORMAT = 1
CHECKPOINT_FILE = "checkpoint.pt"
# The groups of a config that decide what is learned. The others only say how it is watched and scored.
_DEFINING_GROUPS = ("seed", "data", "gaps", "model", "fit")
# What a checkpoint that lacks these keys was trained with. No other key that it lacks is compared.
_IMPLIED_IDENTITY = {"gaps.shape": "own"}


class CheckpointContent(TypedDict):
    """What the file holds."""

    format: int
    identity: FlatConfig
    step: int  # how many steps have been taken
    state: StateDict  # of the fit
    optimizer: StateDict | None


def run_identity(config: DictConfig) -> FlatConfig:
    """Return what a resumed run must share with its checkpoint. It may take more steps, and move files."""
    return {
        key: _without_location(key, value)
        for key, value in flatten(as_dict(config)).items()
        if key.split(".")[0] in _DEFINING_GROUPS and key != "fit.steps"
    }


def save_checkpoint(path: Path, fit: Fit, step: int, identity: FlatConfig) -> None:
    """Write the state of a fit that has taken so many steps."""
    content = CheckpointContent(
        format=FORMAT,
        identity=identity,
        step=step,
        state=fit.state_dict(),
        optimizer=None if fit.optimizer is None else fit.optimizer.state_dict(),
    )
    # It is written aside first, so that a kill in mid-write does not destroy the last good file.
    unfinished = path.with_suffix(".partial")
    torch.save(content, unfinished)
    unfinished.replace(path)


def read_checkpoint(path: Path, identity: FlatConfig | None = None) -> CheckpointContent:
    """Read a checkpoint, or the one in a run folder. With an `identity`, refuse that of another run."""
    if path.is_dir():
        path = path / CHECKPOINT_FILE
    content = _read_file(path)
    if identity is not None:
        stored = _IMPLIED_IDENTITY | content["identity"]
        differences = [f"{key}={value}" for key, value in stored.items() if identity.get(key) != value]
        if differences:
            raise InputError(
                f"{path} was trained with {', '.join(differences)}; repeat that run's options with resume."
            )
    return content


def load_checkpoint(path: Path, fit: Fit, identity: FlatConfig) -> int:
    """Restore the fit, and return how many steps it has taken."""
    content = read_checkpoint(path, identity)
    try:
        fit.load_state_dict(content["state"])
    except RuntimeError as error:
        raise InputError(f"{path} does not match this model and grid; repeat that run's options.") from error
    if fit.optimizer is not None:
        assert content["optimizer"] is not None  # the identity says that it is the same kind of fit
        fit.optimizer.load_state_dict(content["optimizer"])
    return content["step"]


def _read_file(path: Path) -> CheckpointContent:
    advice = f"set resume to a run folder or its {CHECKPOINT_FILE}."
    if not path.is_file():
        raise InputError(f"There is no checkpoint at {path}; {advice}")
    try:
        content = torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # the unpickler can raise almost anything on a damaged file
        raise InputError(f"{path} is damaged or is not a dgmrf checkpoint; choose another.") from error
    if not isinstance(content, dict) or "format" not in content or "identity" not in content:
        raise InputError(f"{path} is not a dgmrf checkpoint; {advice}")
    if content["format"] != FORMAT:
        raise InputError(f"{path} has format {content['format']}; {UPGRADE}")
    return cast(CheckpointContent, content)


def _without_location(key: str, value: ConfigValue) -> ConfigValue:
    """Drop the module of a target and the folder of a file, so that moving either orphans no checkpoint."""
    if key.endswith("_target_"):
        return value.rpartition(".")[2]
    if key in ("data.path", "data.domain") and value:
        return Path(value).name
    if key == "data.covariates":
        return [Path(path).name for path in value]
    return value
