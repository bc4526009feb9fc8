"""From a user's values on a graph to `Nodes`."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from dgmrf.core.data import Covariate, Nodes, Noise
from dgmrf.errors import InputError, warn_caller
from dgmrf.inputs.numbers import noise_of_each, one_noise_level, period_of
from dgmrf.labels.aliases import AnyArray


def read_nodes(
    values: np.ndarray,
    weights: sparse.csr_array,
    names: pd.Index | None = None,
    *,
    covariates: AnyArray = None,
    domain: AnyArray = None,
    noise: AnyArray = None,
    period: object = None,
    beyond_limit: np.ndarray | None = None,
) -> Nodes:
    """Gather what is known of each node. Any pandas object is matched to the nodes by their `names`.

    The covariates are a value for each node, a list or dict of those, or a table with a column for each.
    """
    count = values.size
    columns = _table(covariates, "covariates", count, names)
    named = [Covariate(f"Covariate {number}", column) for number, column in enumerate(columns, start=1)]
    blanks = int(np.isnan(columns).sum())
    if blanks:
        warn_caller(f"{blanks:,} values of the covariates are missing, and were estimated.")
    nodes = replace(
        Nodes.of(values, weights, named), noise=_noise(noise, count, names), period=period_of(period)
    )
    if beyond_limit is not None:
        nodes = replace(nodes, beyond_limit=beyond_limit.reshape(nodes.shape))
    if domain is None:
        return nodes
    inside = np.nan_to_num(_one_column(domain, "domain", count, names)) != 0
    return replace(nodes, domain=inside.reshape(nodes.shape))


def _noise(given: AnyArray, count: int, names: pd.Index | None) -> Noise | None:
    if given is None:
        return None
    if np.ndim(given) == 0:
        return one_noise_level(given)
    sds = _one_column(given, "noise", count, names).reshape(1, 1, -1)
    return noise_of_each(sds, sample=sds)


def _one_column(given: AnyArray, what: str, count: int, names: pd.Index | None) -> np.ndarray:
    columns = _table(given, what, count, names)
    if len(columns) != 1:
        raise InputError(f"The {what} must be one number for each of the {count:,} nodes.")
    return columns[0]


def _table(given: AnyArray, what: str, count: int, names: pd.Index | None) -> np.ndarray:
    """(columns, nodes), with NaN for whatever is not finite."""
    if given is None:
        return np.empty((0, count))
    if isinstance(given, Mapping):
        given = list(given.values())
    if isinstance(given, list | tuple) and all(isinstance(column, pd.Series) for column in given):
        given = [_in_order(column, names) for column in given]
    try:
        table: np.ndarray = np.atleast_2d(np.ma.filled(np.ma.asarray(_in_order(given, names), float), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"The {what} must be numbers, one for each node ({error}).") from error
    if table.size == 0:
        return np.empty((0, count))
    if table.ndim > 2 or count not in table.shape:
        raise InputError(
            f"The {what} must have one value for each of the {count:,} nodes, not the shape {table.shape}."
        )
    columns = table if table.shape[1] == count else table.T
    return np.where(np.isfinite(columns), columns, np.nan)


def _in_order(given: AnyArray, names: pd.Index | None) -> AnyArray:
    if isinstance(given, pd.Series | pd.DataFrame) and names is not None and not names.has_duplicates:
        return given.reindex(names)
    return given
