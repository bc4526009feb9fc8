"""What is saved of a network."""

import base64
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dgmrf.core.prediction import Json
from dgmrf.methods.contract import Parameters, are_not_negative, are_positive, are_whole, require
from dgmrf.methods.records.groups import Group
from dgmrf.methods.records.prior import Spectrum

_STORED_TYPE = "<c8"
# Rounding to that type may take this share of its diagonal from a covariance, for each channel.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class GroupParameters:
    """A group of stations and its spectrum. The covariances are many, so they are held as base64 text."""

    stations: list[int]
    own: int
    band_starts: list[float]
    covariances: str
    line_frequencies: list[float]
    line_strengths: list[float]

    @classmethod
    def of(cls, group: Group, spectrum: Spectrum) -> Self:
        """Pack a spectrum."""
        channels = spectrum.covariances.shape[1]
        safe = spectrum.covariances * (1 + _ROUNDING * channels * np.eye(channels))
        return cls(
            *group,
            spectrum.band_starts.tolist(),
            base64.b64encode(safe.astype(_STORED_TYPE).tobytes()).decode(),
            spectrum.line_frequencies.tolist(),
            spectrum.line_strengths.tolist(),
        )

    @property
    def spectrum(self) -> Spectrum:
        """The same, unpacked."""
        numbers = np.frombuffer(base64.b64decode(self.covariances), _STORED_TYPE)
        channels = round((len(numbers) / len(self.band_starts)) ** 0.5)
        covariances = numbers.reshape(len(self.band_starts), channels, channels)
        lines = np.array([self.line_frequencies, self.line_strengths], float)
        return Spectrum(np.array(self.band_starts, float), covariances, *lines)

    def check(self, station_count: int, covariates: int) -> None:
        """Raise ValueError if it does not fit a network of that size, or is no valid spectrum."""
        require(are_whole(self.own, *self.stations), 0 < self.own <= len(self.stations))
        require(min(self.stations) >= 0, max(self.stations) < station_count)
        require(are_not_negative(*self.band_starts, *self.line_frequencies, *self.line_strengths))
        spectrum = self.spectrum
        require(self.band_starts[0] == 0, (np.diff([*self.band_starts, 0.5]) > 0).all())
        require(spectrum.covariances.shape[1] == len(self.stations) * (1 + covariates))
        require(np.isfinite(spectrum.covariances).all())
        require((np.linalg.eigvalsh(spectrum.covariances.astype(complex)) > 0).all())


@dataclass(frozen=True)
class RecordParameters(Parameters):
    """The spectra of standardised records.

    Levels, spreads and cycles are taken from whatever they are used on.
    """

    groups: tuple[GroupParameters, ...]
    names: list[str]  # of all the stations
    step: float | None
    covariates: list[str]  # the names of those that change with time

    @classmethod
    def from_json(cls, content: Json) -> Self:
        """Rebuild the groups too."""
        return replace(cls(**content), groups=tuple(GroupParameters(**group) for group in content["groups"]))

    def check(self) -> None:
        """Raise ValueError if a value is out of range."""
        require(self.groups, are_positive(self.step or 1))
        require(all(isinstance(name, str) for name in [*self.names, *self.covariates]))
        for group in self.groups:
            group.check(len(self.names), len(self.covariates))
