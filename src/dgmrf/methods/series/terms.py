"""The terms of the sd in the gaps of a cloudy date.

The base is what the prior leaves unknown of a date if all the other dates are known, at the cell's distance
from that date's own data. The terms allow for what that leaves out: the other dates may be cloudy there too,
and some places and dates are rougher than others.
"""

import numpy as np
from scipy import ndimage

from dgmrf.core.prediction import CONSTANT, Terms
from dgmrf.methods.series.posterior import JointFill
from dgmrf.methods.surroundings import BROAD, FINE, MIDDLE, TERM_RANGE, NearbyMeans, blurred, depth_terms

# Where the coefficients start. They were set by judgement, as were the numbers below.
USUAL_COEFFICIENTS = {
    CONSTANT: 0.0,
    "past_the_rim": 0.0,
    "deep_inside": 0.1,
    "data_nearby": -0.15,
    "share_of_help_missing": 0.2,
    "help_missing": 0.2,
    "roughness_of_place": 0.35,
    "roughness_of_date": 0.45,
    "local_roughness": 0.5,
}

_DISTANCES = 2.0 ** np.arange(10)  # in cells, at which the base is worked out; it is interpolated between
_NEARBY_LEVEL = 3  # of a pyramid, for the share of cells that are observed
# Typical values, which are taken off so that the constant keeps its meaning.
_USUAL_SHARE_OBSERVED = 0.2
_USUAL_SHARE_MISSING = 1 / 3
_LEAST_ROUGHNESS = 0.02  # of the mean, so that a flat patch has a finite logarithm
_LEAST_LEANING = 0.02
_PLACE_BLUR = 1  # cells
_TINY = 1e-30


def distances_from_data(observed: np.ndarray) -> np.ndarray:
    """Return each cell's distance from the nearest observed cell of its own layer."""
    return np.array([ndimage.distance_transform_edt(~plane) for plane in observed], np.float32)


class SeriesTerms:
    """The maps from which the terms of any layer's gaps are read."""

    def __init__(self, fill: JointFill) -> None:
        self.fill = fill
        observed = fill.observed
        self.distance = distances_from_data(observed)

        # The squared innovations of the data average one where the prior is right about their roughness.
        is_data = fill.cube.layers.is_data
        energy = np.square(fill.prior.apply(fill.mean.astype(np.float32))) * observed
        self._energy = energy / (energy[is_data].sum() / observed[is_data].sum() + _TINY)
        # Over all dates, with one more of average roughness for the places that are seldom seen.
        total = ndimage.gaussian_filter(self._energy[is_data].sum(axis=0) + 1, _PLACE_BLUR)
        count = ndimage.gaussian_filter(observed[is_data].sum(axis=0) + 1.0, _PLACE_BLUR)
        self._roughness_of_place = total / count

        how_missing = self.distance / (self.distance + 1)
        self._help_missing = np.tensordot(fill.leaning, how_missing, axes=1)

    def of_layer(self, layer: int, cells: np.ndarray) -> Terms:
        """Return the terms at some gaps of a layer, which are a mask, in standardised units."""
        observed = self.fill.observed[layer]
        distance = self.distance[layer][cells]
        help_missing = self._help_missing[layer][cells]
        share_missing = help_missing / (self.fill.leaning[layer].sum() + _LEAST_LEANING)
        share_observed = blurred(observed, _NEARBY_LEVEL)[cells]
        of_this_date = self._energy[layer] / self._roughness_of_place
        _, wide, local = NearbyMeans(observed).at_scales(of_this_date, (BROAD, MIDDLE, FINE), overall=1)

        def log_roughness(roughness: np.ndarray) -> np.ndarray:
            return np.log(roughness[cells] + _LEAST_ROUGHNESS, dtype=np.float32)

        log_sds = np.log(self._variance_left(layer)) / 2
        return Terms.of(
            np.interp(np.log(distance), np.log(_DISTANCES), log_sds),
            **depth_terms(distance),
            data_nearby=TERM_RANGE * (share_observed - _USUAL_SHARE_OBSERVED),
            share_of_help_missing=TERM_RANGE * (share_missing - _USUAL_SHARE_MISSING),
            help_missing=TERM_RANGE * help_missing,
            roughness_of_place=log_roughness(self._roughness_of_place),
            roughness_of_date=log_roughness(wide),
            local_roughness=log_roughness(local) - log_roughness(wide),
        )

    def _variance_left(self, layer: int) -> np.ndarray:
        """Given all other layers, at each of the `_DISTANCES` from data, which pin all the longer waves."""
        prior = self.fill.prior
        frequencies = prior.frequencies
        starts = [band.start for band in frequencies.bands]
        sizes = np.array([band.stop - band.start for band in frequencies.bands])
        mean_power = np.add.reduceat(prior.power, starts) / sizes
        variance_of_band = mean_power / prior.precisions[:, layer, layer] * sizes / sizes.sum()

        wave_numbers = np.add.reduceat(frequencies.length, starts) / sizes
        wave_numbers += wave_numbers[1] / 4  # so that even the layer's level is free far enough from data
        share_left_free = 1 - np.exp(-np.square(np.outer(_DISTANCES, wave_numbers)))
        return share_left_free @ variance_of_band
