"""Read the folders that `dgmrf train` wrote. It imports no torch, so that gathering is quick."""

import json
import math
import sys
from pathlib import Path

import pandas as pd
from omegaconf import OmegaConf

from dgmrf.core.prediction import Json
from dgmrf.errors import InputError
from dgmrf.scores import SCORE_NAMES
from dgmrf.training.config.flat import flatten

UNITLESS_MEASURES = ("cvg", "cvg50", "texture", "blocks", "pixels", "val/cvg")
# These are shown only if some run has them.
OPTIONAL_MEASURES = ("cvg50", "texture", "blocks", "pixels", "val/mae", "val/crps", "val/int", "val/cvg")
MEASURES = (*SCORE_NAMES, *OPTIONAL_MEASURES, "seconds")

METRICS_FILE = "metrics.json"  # only a finished run has one
# Runs that differ only in these keys and groups are one run done twice.
_INCIDENTAL = (
    *("resume", "train", "logger", "search", "hydra", "rows"),
    *("callbacks.plot", "callbacks.evaluate_every", "trainer.accelerator", "trainer.log_every_n_steps"),
)
# Runs that differ only in these keys are repeats, and are averaged.
_REPEAT_KEYS = (
    "seed",
    "data.seed",
    "data.pattern",
    "gaps.seed",
    "gaps.place",
    "faults.seed",
    "validation.seed",
)


def read_runs(folder: Path) -> pd.DataFrame:
    """Return a row for each finished run below the folder.

    The columns are the options that were set for any of the runs, as text, and then the `MEASURES`.
    """
    runs = _without_copies(_finished_runs(folder))
    options = _options_set_in(runs)
    return pd.DataFrame([_option_values(run, options) | _measures(run) for run in runs])


def _finished_runs(folder: Path) -> list[Path]:
    started = sorted((path.parent for path in folder.rglob(".hydra")), key=_order_of_starting)
    finished = [run for run in started if (run / METRICS_FILE).is_file()]
    if not finished:
        raise InputError(f"There is no finished run in {folder}; name a folder that `dgmrf train` wrote.")
    for run in sorted(set(started) - set(finished)):
        print(f"Leaving out {run}, which did not finish.", file=sys.stderr)
    return finished


def _order_of_starting(run: Path) -> tuple[float, int, Path]:
    """Sort sweeps as they were started, with single runs last. The path's length puts run 10 after run 9."""
    sweep_file = run.parent / "multirun.yaml"
    sweep_started = sweep_file.stat().st_mtime if sweep_file.exists() else math.inf
    return sweep_started, len(str(run)), run


def _without_copies(runs: list[Path]) -> list[Path]:
    """Keep the latest of any runs with one config and seed, since a copy would shrink the sd over seeds."""
    latest: dict[str, Path] = {}
    for run in sorted(runs, key=lambda run: (run / METRICS_FILE).stat().st_mtime):
        config = flatten(_read_hydra_file(run, "config.yaml"))
        essentials = {key: value for key, value in config.items() if not _is_incidental(key)}
        identity = json.dumps(essentials, sort_keys=True)
        if identity in latest:
            print(f"Leaving out {latest[identity]}, which {run} repeats with the same seed.", file=sys.stderr)
        latest[identity] = run
    kept = set(latest.values())
    return [run for run in runs if run in kept]


def _options_set_in(runs: list[Path]) -> list[str]:
    """Return the keys on the runs' command lines that could tell two rows of a table apart."""
    options = []
    for run in runs:
        for override in OmegaConf.load(run / ".hydra" / "overrides.yaml"):
            key = str(override).partition("=")[0].lstrip("+~")
            if key not in options and key not in _REPEAT_KEYS and not _is_incidental(key):
                options.append(key)
    return options


def _is_incidental(key: str) -> bool:
    return any(f"{key}.".startswith(f"{incidental}.") for incidental in _INCIDENTAL)


def _option_values(run: Path, options: list[str]) -> dict[str, str]:
    """Look in the run's whole config, so that a default and the same value typed out agree."""
    by_dotted_key = flatten(_read_hydra_file(run, "config.yaml"))
    choices_of_groups = _read_hydra_file(run, "hydra.yaml")["hydra"]["runtime"]["choices"]
    values = by_dotted_key | choices_of_groups
    return {key: str(values.get(key, "-")) for key in options}


def _measures(run: Path) -> dict[str, float]:
    """Return NaN for a measure that the run lacks, as a peer without an sd does. Every run has an MAE."""
    path = run / METRICS_FILE
    try:
        metrics = dict(json.loads(path.read_text()))
        measures = {name: float(metrics.get(name, math.nan)) for name in MEASURES}
        measures["mae"] = float(metrics["mae"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged; delete it or repeat that run.") from error
    if metrics.get("damped"):
        print(f"{run} had an unstable filter, which was damped.", file=sys.stderr)
    return measures


def _read_hydra_file(run: Path, name: str) -> Json:
    content = OmegaConf.to_container(OmegaConf.load(run / ".hydra" / name))
    assert isinstance(content, dict)
    return {str(key): value for key, value in content.items()}
