"""The methods to compare with. Each takes one grid with NaN gaps and returns (mean, sd or None)."""

from collections.abc import Callable
from importlib import import_module
from types import ModuleType

import numpy as np

from dgmrf.errors import InputError
from dgmrf.filling.baselines import gdal_fillnodata, linear

Prediction = tuple[np.ndarray, np.ndarray | None]


def _optional(module: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f'{module} is missing: install the peers extra, with pip install ".[peers]".'
        ) from None


def gpboost(data: np.ndarray, smoothness: float) -> Prediction:
    """A Matérn process with a linear trend, in Vecchia's approximation with 20 neighbours."""
    seen = np.isfinite(data)
    centre, scale = data[seen].mean(), data[seen].std()
    places = np.stack(np.indices(data.shape), axis=-1) / max(data.shape)
    trend = np.dstack([np.ones(data.shape), places])
    model = _optional("gpboost").GPModel(
        gp_coords=places[seen],
        cov_function="matern",
        cov_fct_shape=smoothness,
        gp_approx="vecchia",
        num_neighbors=20,
    )
    model.fit(y=(data[seen] - centre) / scale, X=trend[seen])
    predicted = model.predict(gp_coords_pred=places[~seen], X_pred=trend[~seen], predict_var=True)
    mean, sd = data.copy(), np.zeros_like(data)
    mean[~seen], sd[~seen] = centre + scale * predicted["mu"], scale * np.sqrt(predicted["var"])
    return mean, sd


def biharmonic(data: np.ndarray, smoothness: float) -> Prediction:
    inpaint = _optional("skimage.restoration").inpaint_biharmonic
    return inpaint(np.where(np.isnan(data), np.nanmean(data), data), np.isnan(data)), None


PEERS: dict[str, Callable[[np.ndarray, float], Prediction]] = {
    "gpboost": gpboost,
    "biharmonic": biharmonic,
    "gdal": lambda data, smoothness: (gdal_fillnodata(data), None),
    "linear": lambda data, smoothness: (linear(data), None),
}
