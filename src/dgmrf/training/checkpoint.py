"""The checkpoint file.

It holds tensors and primitives only. The config in it is compared, never instantiated.
"""

from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from dgmrf.errors import UPGRADE, InputError
from dgmrf.training.config import flatten
from dgmrf.training.fits.contract import Fit

FORMAT = 1
NAME = "checkpoint.pt"
DEFINING = ("seed", "data", "gaps", "model", "fit")


def identity(config: DictConfig) -> dict[str, Any]:
    """What a resumed run must share with its checkpoint. It may take more steps, and files may move."""
    values = {key: value for key, value in flatten(config).items() if key.split(".")[0] in DEFINING}
    values.pop("fit.steps", None)
    for key, value in values.items():
        if key.endswith("_target_"):  # without the module, so that moving code does not orphan checkpoints
            values[key] = value.rpartition(".")[2]
        elif key in ("data.path", "data.domain") and value:
            values[key] = Path(value).name
        elif key == "data.covariates":
            values[key] = [Path(path).name for path in value]
    return values


def save_checkpoint(path: Path, fit: Fit, step: int, identity: dict[str, Any]) -> None:
    content = {
        "format": FORMAT,
        "identity": identity,
        "step": step,
        "state": fit.state_dict(),
        "optimizer": None if fit.optimizer is None else fit.optimizer.state_dict(),
    }
    # Written aside first: a kill in mid-write must not destroy the last good file.
    torch.save(content, path.with_suffix(".partial"))
    path.with_suffix(".partial").replace(path)


def read_checkpoint(path: Path, identity: dict[str, Any] | None = None) -> dict[str, Any]:
    """The content of a checkpoint, or of the one in a run folder, if it belongs to a run of this identity."""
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
        raise InputError(f"{path} has format {content['format']}; {UPGRADE}")
    stored = {"gaps.shape": "own"} | content["identity"]  # any other key that it lacks is newer than the file
    changed = [f"{key}={value}" for key, value in stored.items() if identity and identity.get(key) != value]
    if changed:
        raise InputError(
            f"{path} was trained with {', '.join(changed)}; repeat that run's options with resume."
        )
    return content


def load_checkpoint(path: Path, fit: Fit, identity: dict[str, Any]) -> int:
    """Restore the fit, and return how many steps it has taken."""
    content = read_checkpoint(path, identity)
    try:
        fit.load_state_dict(content["state"])
    except RuntimeError as error:
        raise InputError(f"{path} does not match this model and grid; repeat that run's options.") from error
    if fit.optimizer is not None:
        fit.optimizer.load_state_dict(content["optimizer"])
    return content["step"]
