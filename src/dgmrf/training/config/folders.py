"""No run writes over another. Hydra would, so the folders are checked before it starts."""

from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, open_dict, read_write

from dgmrf.errors import InputError
from dgmrf.training.checkpoint import CHECKPOINT_FILE, checkpoint_file
from dgmrf.training.gather.runs import METRICS_FILE


def check_run_folder(config: DictConfig) -> None:
    """Refuse a single run whose folder holds another."""
    folder = Path(config.hydra.run.dir)
    if holds_another_run(folder, config.get("resume")):
        raise InputError(f"{folder} already holds a run; delete it, or choose another hydra.run.dir.")


def check_sweep_folders(configs: list[DictConfig]) -> None:
    """Refuse a sweep if one of its runs would write over an earlier run, or over another of its own."""
    folders = [_folder_in_sweep(config, number) for number, config in enumerate(configs)]
    for folder, config in zip(folders, configs, strict=True):
        if holds_another_run(folder, config.get("resume")):
            raise _used_sweep_folder(config)
    if len(set(folders)) < len(folders):
        shared = next(folder for folder in folders if folders.count(folder) > 1)
        raise InputError(f"Several runs would share {shared}; put all that varies into hydra.sweep.subdir.")


def check_search_folder(config: DictConfig) -> None:
    """Refuse a folder that holds any run, since the runs of a search are not known beforehand."""
    if any(Path(config.hydra.sweep.dir).rglob(CHECKPOINT_FILE)):
        raise _used_sweep_folder(config)


def holds_another_run(folder: Path, resume: object) -> bool:
    """Return whether the folder holds a run, other than the one that is being resumed."""
    if not (folder / CHECKPOINT_FILE).exists() and not (folder / METRICS_FILE).exists():
        return False
    return resume is None or folder.resolve() not in checkpoint_file(Path(str(resume))).resolve().parents


def _used_sweep_folder(config: DictConfig) -> InputError:
    folder = config.hydra.sweep.dir
    return InputError(f"{folder} already holds a sweep; delete it, or choose another hydra.sweep.dir.")


def _folder_in_sweep(config: DictConfig, number: int) -> Path:
    """Number the job as a launcher will."""
    with read_write(config.hydra), open_dict(config.hydra):
        config.hydra.job.num = number
        config.hydra.job.id = str(number)
    HydraConfig.instance().set_config(config)
    return Path(config.hydra.sweep.dir, str(config.hydra.sweep.subdir))
