"""Someone else's method as a fit, so that it is scored exactly as ours are."""

import inspect
from collections.abc import Callable

import numpy as np
from scipy import sparse

from dgmrf.core.data import Data, Nodes, Points, Raster, Records
from dgmrf.errors import InputError
from dgmrf.training.fits.one_step import FitWithoutGradients
from dgmrf.training.predicting import FitPrediction

# Takes values with NaN in their gaps, and gives a filled copy, or that and an sd.
PeerFunction = Callable[..., np.ndarray | tuple[np.ndarray, np.ndarray]]
# What tells a peer how the values lie: their times, their places or their graph.
Layout = dict[str, np.ndarray | sparse.csr_array]

# The parameters by which a peer asks for a layout, and the data that have one.
_DATA_THAT_HAVE = {
    "times": "a series, such as data=era5",
    "places": "points, such as data=meuse",
    "graph": "a graph, such as data=chameleon",
}


class PeerFit(FitWithoutGradients):
    """A function of `dgmrf.peers`. It takes no steps, and does all of its work when it predicts.

    A peer that asks for times, places or a graph is given all the values at once. Any other is for grids,
    and fills each slice on its own. `wanted` has a flag for each slice, so that it can skip those that will
    not be scored.
    """

    def __init__(self, peer: PeerFunction, data: Data, wanted: np.ndarray) -> None:
        super().__init__()
        self.peer = peer
        self.layout = _layout_for(peer, data)
        if not self.layout:
            _check_slices(data, wanted)

    def predict(self, data: Data, wanted: np.ndarray) -> FitPrediction:
        """Call the peer."""
        values = data.known_values
        if isinstance(data, Points) and data.days is not None:
            return self._by_date(data)
        if isinstance(data, Records):  # as a series of grids of one row
            return FitPrediction(self._call_peer(values[0][:, None]).mean.reshape(data.shape))
        if self.layout:
            return self._call_peer(values)
        mean = values.copy()
        sd = np.full(values.shape, np.nan)
        for index in np.flatnonzero(wanted):
            filled = self._call_peer(values[index])
            mean[index] = filled.mean
            sd[index] = filled.sd_or_nan
        return FitPrediction(mean, None if np.isnan(sd).all() else sd)

    def _by_date(self, points: Points) -> FitPrediction:
        mean, sd = np.full((2, *points.shape), np.nan)
        for date in points.by_date():
            own = points.of_points(date)
            filled = PeerFit(self.peer, own, np.ones(1, bool))._call_peer(own.known_values)
            mean[..., date] = filled.mean
            sd[..., date] = filled.sd_or_nan
        return FitPrediction(mean, None if np.isnan(sd).all() else sd)

    def _call_peer(self, values: np.ndarray) -> FitPrediction:
        filled = self.peer(values, **self.layout)
        if isinstance(filled, tuple):
            mean, sd = filled
            return FitPrediction(mean, sd)
        return FitPrediction(filled)


def _layout_for(peer: PeerFunction, data: Data) -> Layout:
    """Return what the peer's parameters ask for and the data have. Refuse data that lack what it needs."""
    available: Layout = {}
    if data.times is not None:
        available["times"] = data.times
    if isinstance(data, Records):
        available["times"] = np.arange(data.shape[1], dtype=float)
    if isinstance(data, Points):
        available["places"] = data.places
    if isinstance(data, Nodes):
        available["graph"] = data.weights

    parameters = inspect.signature(peer).parameters
    for name, suitable_data in _DATA_THAT_HAVE.items():
        is_required = name in parameters and parameters[name].default is inspect.Parameter.empty
        if is_required and name not in available:
            raise InputError(f"This peer needs {suitable_data}; choose another.")
    return {name: value for name, value in available.items() if name in parameters}


def _check_slices(data: Data, wanted: np.ndarray) -> None:
    """Refuse data whose slices cannot be filled one by one."""
    if not isinstance(data, Raster):
        raise InputError("This peer needs a grid; choose another.")
    if np.isnan(data.values[wanted]).all(axis=(1, 2)).any():
        raise InputError(
            "This peer fills each slice on its own, and one has no observed cell; choose another."
        )
