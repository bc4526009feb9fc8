"""Experiments that are tables: several sweeps under one name, as in conf/experiment/ablation.yaml.

Such a config has `rows`, which gives each row's name a line of overrides, or a list of lines. Each line is
one sweep, in a subfolder of its own. The overrides in `each_row` come in front of every line.
"""

from pathlib import Path

from omegaconf import DictConfig

from dgmrf.errors import InputError
from dgmrf.training.config.composing import key_of, values_by_key


def table_sweeps(table: DictConfig, overrides: list[str]) -> list[list[str]]:
    """Return the overrides of each sweep of a table. `overrides` are the command's; `row=` picks the rows."""
    given = values_by_key(overrides)
    row_names = given["row"].split(",") if "row" in given else list(table.rows)
    folder = table.hydra.sweep.dir
    # With wandb, the sweeps share one group.
    logger = table.get("logger") or {}
    grouping = [f"logger.group='{logger['group'] or Path(folder).name}'"] if "group" in logger else []
    # With these keys deleted, each sweep is an ordinary one.
    deletions = ["~rows", "~each_row"] if "each_row" in table else ["~rows"]

    sweeps = []
    for name in row_names:
        if name not in table.rows:
            raise InputError(f"There is no row={name}; choose from {', '.join(table.rows)}.")
        for number, line in enumerate(_lines_of_row(table, name, given_keys=set(given)), start=1):
            subfolder = name if number == 1 else f"{name}_{number}"
            labels = [
                f"row={name}",
                f"hydra.sweep.dir='{folder}/{subfolder}'",
                *grouping,
            ]
            sweeps.append([*line, *overrides, *deletions, *labels])
    return sweeps


def _lines_of_row(table: DictConfig, name: str, given_keys: set[str]) -> list[list[str]]:
    """Return a row's lines, less whatever the command sets. Lines that then agree are run once."""
    row = table.rows[name]
    texts = [row] if isinstance(row, str) else row
    lines = []
    for text in texts:
        overrides = [*table.get("each_row", "").split(), *text.split()]
        line = [override for override in overrides if not _is_replaced(override, given_keys)]
        if line not in lines:
            lines.append(line)
    return lines


def _is_replaced(override: str, given_keys: set[str]) -> bool:
    """Return whether the command sets this key, or chooses its whole group anew."""
    key = key_of(override)
    group = key.partition(".")[0]
    return key in given_keys or group in given_keys
