"""The likeliest Matérn field of a given shape."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize

from dgmrf.core.thinning import evenly
from dgmrf.methods.matern.field import LEAST_NOISE, LEAST_NOISE_IF_EXACT, Dimension, Matern, bent
from dgmrf.methods.matern.likelihood import VecchiaLikelihood
from dgmrf.methods.matern.measurements import Measurements, extent_of

# Where no source is given, a tuned number here was set by judgement.

_NUGGET_OF_AREAS = 1e-4  # of the variance: an area's mean has none, but the solves need a little
_LOSS_SCALE = 10  # over the number of points; L-BFGS-B's first step is then about right
_OPTIMISER = {"ftol": 3e-6, "maxiter": 40, "eps": 1e-5}  # for speed
_STEP_IF_EXACT = 1e-3  # of the finite differences, since the loss then has fewer digits
_ROUGH_TOLERANCE = 3e-4  # of a first search, which only serves to find the right neighbours
_SPREADS_AN_EXTENT = 4  # at first, so many sds of a covariate count as far as the points span
_MEASURED_VALUES = 2000


@dataclass(frozen=True)
class Shape:
    """What a field may have besides the six parameters of the plain one."""

    axes: tuple[int, ...] = ()  # the features that are coordinates, such as a depth
    covariates: tuple[int, ...] = ()  # further features that are dimensions, and may be bent
    has_two_units: bool = False  # whether x and y are in different units
    is_exact: bool = False  # whether it may be very smooth, with next to no nugget
    support: float = 0.0  # the side of the squares that the values are means of, if they are


class _Unknown(NamedTuple):
    """A hundred points cannot tell all the unknowns, so each has a normal prior, and hard limits."""

    usual: float
    doubt: float
    low: float
    high: float


# Variances are relative to the data's, and the range to their extent. The priors are weak: a range of a third
# of the extent, a field a little smoother than exponential, a small nugget.
_OF_ANY_FIELD = {
    "log_variance": _Unknown(usual=0, doubt=3, low=-9, high=6),
    "log_range": _Unknown(usual=-1.2, doubt=2, low=-9, high=1.2),
    "log_smoothness": _Unknown(usual=-0.4, doubt=0.5, low=-1.9, high=0.9),
    "log_nugget": _Unknown(usual=-3, doubt=3, low=-11, high=1),
    "stretch": _Unknown(usual=0, doubt=0.25, low=-1, high=1),
    "shear": _Unknown(usual=0, doubt=0.25, low=-1, high=1),
}
_OF_AN_EXACT_FIELD = {
    "log_smoothness": _Unknown(usual=0.6, doubt=0.7, low=-1.9, high=1.6),
    "log_nugget": _Unknown(usual=-17, doubt=6, low=-23, high=1),
}
_LOG_FACTOR = _Unknown(usual=0, doubt=1.5, low=-7, high=7)  # on a first guess at a length
_LOG_BEND = _Unknown(usual=0, doubt=2, low=-5, high=3)  # where a covariate turns logarithmic, in its sds


class Search:
    """Maximises the likelihood of the measurements of some dates, each in a random order.

    It starts where an `earlier` search ended, as far as that had the same unknowns.
    """

    def __init__(
        self, dates: Sequence[Measurements], neighbours: int, shape: Shape, earlier: "Search | None" = None
    ) -> None:
        self.shape = shape
        self._dates = dates
        self._neighbours = neighbours
        self._coding = _Coding(dates, shape)
        self._values = {name: unknown.usual for name, unknown in self._coding.unknowns.items()}
        if earlier is not None:
            shared = [
                name
                for name in self._values
                if earlier._coding.unknowns.get(name) == self._coding.unknowns[name]
            ]
            self._values |= {name: earlier._values[name] for name in shared}

    @property
    def field(self) -> Matern:
        """The best so far."""
        return self._coding.field(self._values)

    @property
    def moves_the_neighbours(self) -> bool:
        """Whether the field decides which points are nearest, so that it takes a second climb."""
        return bool(self.shape.axes or self.shape.covariates or self.shape.has_two_units)

    def climb(self, roughly: bool = False) -> Matern:
        """Find the neighbours under the present field, and return the likeliest field given those."""
        near = self.field if self.moves_the_neighbours else None
        likelihood = VecchiaLikelihood(self._dates, self._neighbours, near)
        names = list(self._values)
        usual, doubt, *limits = np.array(list(self._coding.unknowns.values()), float).T

        def loss(unknowns: np.ndarray) -> float:
            field = self._coding.field(dict(zip(names, unknowns.tolist(), strict=True)))
            prior = np.square((unknowns - usual) / doubt).sum() / 2
            return float((likelihood.loss(field) + prior) / len(likelihood.scored) * _LOSS_SCALE)

        options = dict(_OPTIMISER)
        if self.shape.is_exact:
            options["eps"] = _STEP_IF_EXACT
        if roughly:
            options["ftol"] = _ROUGH_TOLERANCE
        start = np.array(list(self._values.values()), float)
        best = optimize.minimize(
            loss, start, method="L-BFGS-B", bounds=np.column_stack(limits), options=options
        )
        self._values = dict(zip(names, best.x.tolist(), strict=True))
        return self.field


class _Coding:
    """The fields of one shape, by the values of their unknowns."""

    def __init__(self, dates: Sequence[Measurements], shape: Shape) -> None:
        self.shape = shape
        self.variance = float(np.mean([date.values.var() for date in dates]))
        measurements = Measurements.join(dates)
        sides = np.ptp(measurements.places, axis=0)
        self.aspect = float(sides[0] / sides[1]) if shape.has_two_units else 1.0
        self.extent = float(2**0.5 * sides[0]) if shape.has_two_units else extent_of(measurements.places)
        self.features = evenly(measurements.features, _MEASURED_VALUES)
        self.least_features = measurements.features.min(axis=0)
        self.feature_spreads = measurements.features.std(axis=0)

        self.unknowns = dict(_OF_ANY_FIELD)
        if shape.is_exact:
            self.unknowns |= _OF_AN_EXACT_FIELD
        if shape.has_two_units:
            self.unknowns["log_aspect"] = _LOG_FACTOR
        self.unknowns |= {
            f"log_length_{feature}": _LOG_FACTOR for feature in (*shape.axes, *shape.covariates)
        }
        self.unknowns |= {f"log_bend_{feature}": _LOG_BEND for feature in shape.covariates}

    def field(self, value: dict[str, float]) -> Matern:
        variance = self.variance * float(np.exp(value["log_variance"]))
        length = self.extent * float(np.exp(value["log_range"]))
        smoothness = float(np.exp(value["log_smoothness"]))
        shape = self.shape
        if shape.support:  # the covariance of area means is worked out for an isotropic field only
            return Matern(variance, length, smoothness, _NUGGET_OF_AREAS * variance, support=shape.support)
        return Matern(
            variance,
            length,
            smoothness,
            nugget=self.variance * float(np.exp(value["log_nugget"])),
            stretch=value["stretch"],
            shear=value["shear"],
            aspect=self.aspect * float(np.exp(value.get("log_aspect", 0))),
            dimensions=tuple(self._dimension(each, value) for each in (*shape.axes, *shape.covariates)),
            least_noise=LEAST_NOISE_IF_EXACT if shape.is_exact else LEAST_NOISE,
        )

    def _dimension(self, feature: int, value: dict[str, float]) -> Dimension:
        """Its length is relative to the range and to the spread, so that neither of those moves it."""
        origin = float(self.least_features[feature])
        spread = self.feature_spreads[feature]
        bend = 0.0
        if feature in self.shape.covariates:
            bend = float(spread * np.exp(value[f"log_bend_{feature}"]))
            spread = bent(self.features[:, feature] - origin, bend).std() or spread
        factor = np.exp(value["log_range"] + value[f"log_length_{feature}"])
        return Dimension(feature, float(_SPREADS_AN_EXTENT * spread * factor), origin, bend)
