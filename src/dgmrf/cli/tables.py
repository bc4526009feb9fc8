"""What the commands on points and on graphs share: writing a table's rows with their predictions."""

from pathlib import Path
from typing import Any

import numpy as np

from dgmrf.errors import InputError
from dgmrf.filling.forecast import Forecast
from dgmrf.io.field import Target
from dgmrf.io.table.columns import TEXT, Table


def check_columns(table: Table, target: Target, name: str, own: bool) -> list[str]:
    """The columns that will be written. If it is the table's `own`, that of the values is filled in place."""
    if target.path.suffix.lower() not in TEXT:
        raise InputError(f"Rows of a table are written as text. End {target.path} in .csv.")
    names = [name + suffix for suffix in target.suffixes]
    for taken in {*names[own:]} & {*table.names}:
        raise InputError(
            f"{table.path} already has a column {taken}, which would be lost. Rename or remove it."
        )
    return names


def write_columns(
    path: Path, table: Table, target: Target, names: list[str], forecast: Forecast, model: Any
) -> None:
    mean, sd, *samples = forecast.layers()
    others = [forecast.quantile(level, model) for level in target.quantiles]
    others += [forecast.exceedance(threshold, model) for threshold in target.thresholds]
    layers = (
        np.where(mean == forecast.given, np.nan, mean),
        sd,
        *others,
        *samples,
    )  # observed cells keep their text
    table.write(path, {name: np.ravel(layer) for name, layer in zip(names, layers, strict=True)})
