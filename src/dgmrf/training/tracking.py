"""Where a run's curves, scores and figures are logged. A resumed run goes on in the same logs."""

import csv
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from omegaconf import DictConfig
from pytorch_lightning.loggers import Logger, WandbLogger
from pytorch_lightning.utilities import rank_zero_only

from dgmrf.core.prediction import Json
from dgmrf.errors import InputError
from dgmrf.training.build import bind, built
from dgmrf.training.config.flat import as_dict

CURVES_FILE = "metrics.csv"


@dataclass(frozen=True)
class RunLabels:
    """How a run appears among others, unless its config says otherwise."""

    name: str | None = None
    group: str | None = None
    choices: Mapping[str, str | None] = field(default_factory=dict)  # of the config groups


class CurvesFile(Logger):
    """Appends to metrics.csv in a folder.

    Lightning's `CSVLogger` would delete what a resumed run has there.
    """

    def __init__(self, save_dir: str | os.PathLike[str]) -> None:
        super().__init__()
        self._path = Path(save_dir, CURVES_FILE)

    @property
    def name(self) -> str:
        """None, so that Lightning makes no subfolder."""
        return ""

    @property
    def version(self) -> str:
        """Likewise."""
        return ""

    @property
    def save_dir(self) -> str:
        """The folder."""
        return str(self._path.parent)

    def log_hyperparams(self, params: object, *args: object, **kwargs: object) -> None:
        """Do nothing: Hydra has written the config."""

    @rank_zero_only
    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        """Add a row. A new column makes it write the file again."""
        row = {"step": step, **metrics}
        columns = _columns_of(self._path)
        if not row.keys() <= set(columns):
            columns = list(dict.fromkeys([*columns, *row]))
            _write(self._path, columns, _rows_of(self._path))
        with self._path.open("a", newline="", encoding="utf-8") as file:
            csv.DictWriter(file, columns).writerow(row)

    def go_on_from(self, earlier: Path, step: int) -> None:
        """Start with another file's rows up to a step. Those after it are of work that will be done again."""
        rows = [
            row for row in _rows_of(earlier) if row.get("step", "").isdecimal() and int(row["step"]) <= step
        ]
        if rows:
            _write(self._path, _columns_of(earlier), rows)


@contextmanager
def open_loggers(
    config: DictConfig, folder: Path, labels: RunLabels, wandb_id: str | None
) -> Iterator[list[Logger]]:
    """Open metrics.csv and the config's logger, in `folder`. `wandb_id` is that of a run to go on with."""
    if not config.get("logger"):
        yield []
        return
    make_logger = bind(config.logger, "logger")
    described = as_dict(config) | {"choices": dict(labels.choices)}
    if not (isinstance(make_logger.func, type) and issubclass(make_logger.func, WandbLogger)):
        logger = built(make_logger, "logger")
        logger.log_hyperparams(described)
        yield [logger] if isinstance(logger, CurvesFile) else [CurvesFile(folder), logger]
    elif make_logger.keywords.get("mode") == "disabled":
        yield [CurvesFile(folder)]
    else:
        unless_given = {
            "save_dir": os.environ.get("WANDB_DIR", folder),
            "name": labels.name,
            "group": labels.group,
            "id": wandb_id,
        }
        with _wandb_run(make_logger, unless_given | {"config": described}) as logger:
            yield [CurvesFile(folder), logger]


def wandb_id_of(loggers: list[Logger]) -> str | None:
    """Return the id of the wandb run, if there is one."""
    return next((logger.version for logger in loggers if isinstance(logger, WandbLogger)), None)


def log_model(loggers: list[Logger], path: Path) -> None:
    """Give wandb the model's file as an artifact."""
    for logger in loggers:
        if isinstance(logger, WandbLogger):
            logger.experiment.log_artifact(str(path), name=f"model-json-{logger.version}", type="model")


@contextmanager
def _wandb_run(make_logger: partial, unless_given: Json) -> Iterator[WandbLogger]:
    arguments = unless_given | {
        key: value for key, value in make_logger.keywords.items() if value is not None
    }
    is_offline = arguments.get("mode") in ("offline", "dryrun") or arguments.get("offline")
    if is_offline:
        os.environ.setdefault("WANDB_ERROR_REPORTING", "false")  # offline must mean no traffic at all
    if not os.access(Path.home(), os.W_OK):  # with nowhere to write, wandb would print its whole debug log
        for variable in ("WANDB_CACHE_DIR", "WANDB_DATA_DIR"):
            os.environ.setdefault(variable, str(Path(arguments["save_dir"]).absolute()))
    import wandb  # only after those variables are set

    if is_offline:  # there is no server to resume from; the parts share their id, and `wandb sync` joins them
        arguments |= {"mode": "offline", "offline": False, "resume": None}
    arguments["settings"] = {"silent": bool(is_offline), "console": "off"} | arguments.get("settings", {})
    try:
        logger = make_logger.func(**arguments)
        if not arguments.get("anonymous"):  # Lightning passes it on even then, and wandb warns of it
            getattr(logger, "_wandb_init", {}).pop("anonymous", None)
        wandb_run = logger.experiment
    except (wandb.Error, ValueError, TypeError) as error:
        cause = " ".join(str(error).split())
        raise InputError(
            f"wandb did not start ({cause}); run `wandb login`, or change logger.mode."
        ) from error
    exit_code = 1
    try:
        yield logger
        exit_code = 0
    finally:  # or the next run of a sweep would be logged into this one
        wandb_run.finish(exit_code)


def _columns_of(path: Path) -> list[str]:
    if not path.is_file():
        return []
    with path.open(newline="", encoding="utf-8") as file:
        return next(csv.reader(file), [])


def _rows_of(path: Path) -> list[dict[str, str]]:
    if not path.is_file():
        return []
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file, restval=""))


def _write(path: Path, columns: list[str], rows: list[dict[str, str]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, columns, extrasaction="ignore")
        writer.writeheader()
        writer.writerows(rows)
