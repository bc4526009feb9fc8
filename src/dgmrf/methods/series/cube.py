"""A block of a series as its prior sees it: one cube of standardised layers.

A layer is a slice of the data that has any observation, or a slice of a covariate. To the prior a covariate
is just one more band, with dates of its own, or with none if it is static.
"""

from dataclasses import dataclass

import numpy as np

from dgmrf.core.data import Covariate, Raster, in_any_slice
from dgmrf.core.units import Units
from dgmrf.methods.framing import Framing

NO_SLICE = -1
_COVARIATE_LAYERS = 2**20  # their random numbers are keyed from here on, past any slice's


@dataclass(frozen=True)
class Layers:
    """What each of some layers is. Every array has an entry for each."""

    bands: np.ndarray  # numbered from 0; the covariates come after the data's own
    times: np.ndarray  # NaN for a static covariate
    slices: np.ndarray  # the index of its slice in the raster, or NO_SLICE for a covariate's

    def __len__(self) -> int:
        return len(self.bands)

    @classmethod
    def join(cls, *parts: "Layers") -> "Layers":
        """Put several sets of layers one after another."""
        bands = np.concatenate([part.bands for part in parts])
        times = np.concatenate([part.times for part in parts])
        return cls(bands, times, np.concatenate([part.slices for part in parts]))

    @property
    def is_data(self) -> np.ndarray:
        """Which layers are slices of the data."""
        return self.slices != NO_SLICE


class Cube:
    """The layers, in order of band and then of time.

    `y`, `observed` and `gaps` are (layers, rows, columns), and `y` is 0 where it is unknown.

    A stated noise is split in two. `shared_noise` is the sd that every cell of a layer has at least, and is
    part of the prior, as white noise. `extra_noise` is the sd that a cell has besides.
    """

    def __init__(self, raster: Raster, seed: int) -> None:
        assert raster.times is not None
        self.raster = raster
        self.seed = seed
        self.framing = Framing.around(raster, frame=0)

        values = raster.known_values
        _, bands = np.unique(raster.band_of_slices, return_inverse=True)
        band_units = [Units.of(values[bands == band]) for band in range(bands.max() + 1)]
        self.units = [band_units[band] for band in bands]  # of each slice

        in_order = np.lexsort((raster.times, bands))
        has_data = raster.has_data[in_order]
        seen = in_order[has_data]
        empty = in_order[~has_data]
        self.layers = Layers(bands[seen], raster.times[seen], seen)
        self.empty_layers = Layers(bands[empty], raster.times[empty], empty)
        planes = [self.units[index].standardise(values[index]) for index in seen]
        domains = [raster.domain[index] for index in seen]
        for covariate in _covariate_bands(raster, bands):
            count = len(covariate.times)
            band = np.full(count, self.layers.bands.max() + 1)
            self.layers = Layers.join(self.layers, Layers(band, covariate.times, np.full(count, NO_SLICE)))
            planes += list(covariate.planes)
            domains += [in_any_slice(raster.domain)] * count

        framed = np.array([self.framing.frame(plane) for plane in planes])
        self.y = np.nan_to_num(framed)
        self.observed = np.isfinite(framed)
        self.gaps = np.array([self.framing.frame(domain) for domain in domains]) & ~self.observed
        self.shared_noise = np.zeros(len(self.y))
        self.extra_noise: np.ndarray | float = 0.0
        if raster.noise is not None:
            self._split_noise(raster.noise.sd(raster.shape))

    def _split_noise(self, stated: np.ndarray) -> None:
        sd = np.zeros(self.y.shape, np.float32)
        for layer, index in self.data_layers():
            sd[layer] = self.framing.frame(stated[index]) / self.units[index].spread
            self.shared_noise[layer] = sd[layer][self.observed[layer]].min()
        self.extra_noise = np.sqrt((sd**2 - self.shared_noise[:, None, None] ** 2).clip(0), dtype=np.float32)

    def data_layers(self) -> list[tuple[int, int]]:
        """Return the number of each layer of the data and the index of its slice, in the slices' order."""
        pairs = [(layer, int(index)) for layer, index in enumerate(self.layers.slices) if index != NO_SLICE]
        return sorted(pairs, key=lambda pair: pair[1])

    def over_all_layers(self, tolerance: float) -> float:
        """Tighten a tolerance, which is a mean over all cells, so that it holds for the data's alone."""
        return tolerance * float(np.sqrt(self.layers.is_data.mean()))

    def white_noise(self, shape: tuple[int, ...], key: tuple[int, ...]) -> np.ndarray:
        """Return noise for every layer, in the form that a `Posterior` asks for it."""
        return self.white_noise_for(self.layers, key)

    def white_noise_for(self, layers: Layers, key: tuple[int, ...]) -> np.ndarray:
        """Return noise that goes by date and place, so that blocks draw the same where they overlap."""
        planes = []
        for layer, index in enumerate(layers.slices):
            number = _COVARIATE_LAYERS + layer if index == NO_SLICE else self.raster.numbers[index]
            planes.append(self.framing.noise((1, *self.y.shape[1:]), (self.seed, number, *key)))
        return np.concatenate(planes)

    def restore_errors(self, fields: np.ndarray, layers: Layers) -> np.ndarray:
        """Put differences back on the raster, in its units. The slices that `layers` lacks get zeros."""
        restored = np.zeros(self.raster.shape, fields.dtype)
        for field, index in zip(fields, layers.slices, strict=True):
            if index != NO_SLICE:
                restored[index] = self.units[index].spread * self.framing.unframe(field)
        return restored

    def restore(self, fields: np.ndarray, layers: Layers) -> np.ndarray:
        """Likewise for values, which get their level back too."""
        centres = np.array([units.centre for units in self.units])
        return centres[:, None, None] + self.restore_errors(fields, layers)

    def errors_in_gaps(self, errors: np.ndarray) -> np.ndarray:
        """Undo `restore_errors` in the gaps of the data, and return zeros everywhere else."""
        fields = np.zeros(self.y.shape, np.float32)
        for layer, index in self.data_layers():
            framed = self.framing.frame(errors[index]) / self.units[index].spread
            fields[layer] = np.where(self.gaps[layer], framed, 0)
        return fields


@dataclass(frozen=True)
class _CovariateBand:
    """A covariate, or its part that goes with one band of the data."""

    times: np.ndarray
    planes: np.ndarray


def _covariate_bands(raster: Raster, bands: np.ndarray) -> list[_CovariateBand]:
    """Standardised, and without the planes that show no pattern inside the domain."""
    domain = in_any_slice(raster.domain)
    found = []
    for covariate in raster.covariates:
        for band in _as_bands(covariate, raster, bands):
            planes = np.where(domain, band.planes, np.nan)
            varies = np.array([Units.of(plane).spread > 0 for plane in planes])
            if varies.any():
                found.append(_CovariateBand(band.times[varies], Units.of(planes).standardise(planes[varies])))
    return found


def _as_bands(covariate: Covariate, raster: Raster, bands: np.ndarray) -> list[_CovariateBand]:
    assert raster.times is not None
    if covariate.is_static:
        return [_CovariateBand(np.array([np.nan]), covariate.values)]
    if covariate.times is not None:
        return [_static_if_unchanging(_CovariateBand(covariate.times, covariate.values))]
    distinct: list[_CovariateBand] = []
    for number in range(bands.max() + 1):
        band = _CovariateBand(raster.times[bands == number], covariate.values[bands == number])
        if not any(np.array_equal(band.planes, other.planes, equal_nan=True) for other in distinct):
            distinct.append(band)
    return [_static_if_unchanging(band) for band in distinct]


def _static_if_unchanging(band: _CovariateBand) -> _CovariateBand:
    if all(np.array_equal(plane, band.planes[0], equal_nan=True) for plane in band.planes):
        return _CovariateBand(np.array([np.nan]), band.planes[:1])
    return band
