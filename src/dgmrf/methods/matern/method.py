"""The methods for points and for area means, as the pipeline calls them."""

from dataclasses import asdict, astuple, dataclass, replace
from typing import Self

import numpy as np

from dgmrf.core.data import Areas, Data, Points, Sites, feature_table
from dgmrf.core.prediction import Draws, Estimate, Json, Terms
from dgmrf.core.settings import Progress, Settings
from dgmrf.methods.contract import (
    Learned,
    Method,
    Objection,
    Parameters,
    are_finite,
    are_not_negative,
    are_positive,
    are_whole,
    require,
)
from dgmrf.methods.matern.field import Matern
from dgmrf.methods.matern.fine_field import FineField
from dgmrf.methods.matern.lattice import usual_step
from dgmrf.methods.matern.likelihood import VecchiaLikelihood, extent_of
from dgmrf.methods.matern.local_kriging import LocalKriging
from dgmrf.methods.matern.measurements import FieldModel, Measurements
from dgmrf.methods.matern.surface import Surface
from dgmrf.uncertainty.calibration import HeldOutErrors

# Where no source is given, a tuned number here was set by judgement.

LEAST_POINTS = 5
_MOST_POINTS = 500_000  # to learn from; the nearest neighbours of more would take longer than the fit
_MOST_LEFT_OUT = 4096
_LEAST_NEIGHBOURS = 8
_MOST_NEIGHBOURS = 100
_LIKELIHOOD_SHARE = 5 / 6  # of the neighbours: the likelihood is evaluated hundreds of times
# A saved model's variance counts as so many points, beside those that it is used on.
_POINTS_OF_DOUBT = 5
_MOST_EXTENT_RATIO = 100  # beyond it, the coordinates of new points are in another unit
# Limits on a saved field, well beyond any that is fitted.
_MOST_SMOOTHNESS = 10
_MOST_ANISOTROPY = 5


@dataclass(frozen=True)
class MaternParameters(Parameters):
    """The covariance. The trend is not saved, but estimated from whatever values it is used on."""

    field: Matern
    neighbours: int
    energy: float  # the mean squared innovation of the values that it was learned from
    extent: float  # the diagonal of their box

    @classmethod
    def from_json(cls, content: Json) -> Self:
        """Rebuild the field too."""
        return replace(cls(**content), field=Matern(**content["field"]))

    def check(self) -> None:
        """Raise ValueError if a value is out of range."""
        field = self.field
        require(are_finite(*astuple(field)), are_not_negative(field.nugget, field.support, self.energy))
        require(are_positive(field.variance, field.range, field.smoothness, self.extent))
        require(field.smoothness < _MOST_SMOOTHNESS, np.hypot(field.stretch, field.shear) < _MOST_ANISOTROPY)
        require(are_whole(self.neighbours), _LEAST_NEIGHBOURS <= self.neighbours <= _MOST_NEIGHBOURS)


class PointMethod(Method[Points, MaternParameters, FieldModel]):
    """Maps scattered points."""

    name = "kriging"
    description = "a Matérn field with a linear trend in any covariates"
    takes = Points
    parameters_type = MaternParameters
    effort_fields = ("neighbours",)
    stated_noise_is_all = False

    def objection(self, data: Points, settings: Settings, saved: MaternParameters | None) -> Objection | None:
        """Ask for a few points in different places, in the unit of any saved model."""
        places = Measurements.of(data).places
        if len(places) < LEAST_POINTS or extent_of(places) == 0:
            return Objection(f"At least {LEAST_POINTS} points with a value, in different places, are needed.")
        if saved and not 1 / _MOST_EXTENT_RATIO < extent_of(places) / saved.extent < _MOST_EXTENT_RATIO:
            return Objection(
                f"Its points spanned {saved.extent:.3g}, but these span {extent_of(places):.3g}. "
                "Give the coordinates in the same unit and CRS."
            )
        return None

    def fit(
        self, data: Points, settings: Settings, progress: Progress
    ) -> Learned[MaternParameters, FieldModel]:
        """Maximise the likelihood, and krige some points from the others to calibrate with."""
        sample = _shuffled(Measurements.of(data), settings.seed)
        learned = _learn(sample, settings)
        assert learned.work is not None
        return replace(learned, held_out=_left_out_errors(learned.work, sample.at(slice(_MOST_LEFT_OUT))))

    def predict(
        self, parameters: MaternParameters, data: Points, settings: Settings, work: FieldModel | None
    ) -> Estimate:
        """Solve for the surface, and read it at the points that have no value."""
        measurements = Measurements.of(data)
        model = work or _adapted(parameters, _shuffled(measurements, settings.seed))
        step = usual_step(measurements.places)
        surface = Surface(model, measurements, float(np.clip(data.resolution, step / 2, step)))

        def at_sites(sites: Sites) -> Estimate:
            return surface.estimate(sites, settings.seed)

        wanted = data.domain if settings.denoise else data.gaps
        estimate = at_sites(Sites(data.places[wanted.ravel()], feature_table(data)[wanted.ravel()]))
        solves = [_described(surface.solve.described("Matérn"), model)]
        return replace(_among(estimate, wanted, data), solves=solves, at_sites=at_sites)


class AreaMethod(Method[Areas, MaternParameters, FieldModel]):
    """Downscales area means."""

    name = "downscaling"
    description = "a Matérn field that keeps the area means, with local slopes on any covariates"
    takes = Areas
    parameters_type = MaternParameters
    effort_fields = ("neighbours",)
    stated_noise_is_all = False

    def objection(self, data: Areas, settings: Settings, saved: MaternParameters | None) -> Objection | None:
        """Ask for a few areas."""
        if data.values.size < LEAST_POINTS:
            return Objection(f"At least {LEAST_POINTS} coarse cells with a value must lie on the fine grid.")
        return None

    def fit(
        self, data: Areas, settings: Settings, progress: Progress
    ) -> Learned[MaternParameters, FieldModel]:
        """Maximise the likelihood of the area means."""
        return _learn(_shuffled(_of_areas(data), settings.seed), settings, _support(data))

    def hold_out(self, data: Areas, rng: np.random.Generator) -> None:
        """Hide nothing: the detail is never observed, so there is nothing to calibrate its sd on."""

    def predict(
        self, parameters: MaternParameters, data: Areas, settings: Settings, work: FieldModel | None
    ) -> Estimate:
        """Solve for the fine field. The areas themselves have no gaps."""
        measurements = _of_areas(data)
        model = work or _adapted(
            _on_support(parameters, _support(data)), _shuffled(measurements, settings.seed)
        )
        fine = FineField(model, data, measurements, settings.seed)
        return Estimate(
            mean=(data.averaging @ fine.mean.ravel()).reshape(data.shape),
            cells=np.zeros(data.shape, bool),
            terms=Terms.of(np.empty(0)),
            noise=data.noise.level if data.noise else 0.0,
            solves=[_described(fine.solve.described("Matérn"), model)],
            at_sites=fine.estimate,
        )


def _shuffled(measurements: Measurements, seed: int) -> Measurements:
    count = len(measurements)
    return measurements.at(np.random.default_rng(seed).choice(count, min(count, _MOST_POINTS), replace=False))


def _likelihood(sample: Measurements, neighbours: int) -> VecchiaLikelihood:
    return VecchiaLikelihood(sample, round(_LIKELIHOOD_SHARE * neighbours))


def _learn(
    sample: Measurements, settings: Settings, support: float = 0.0
) -> Learned[MaternParameters, FieldModel]:
    neighbours = int(np.clip(settings.effort.neighbours, _LEAST_NEIGHBOURS, _MOST_NEIGHBOURS))
    likelihood = _likelihood(sample, neighbours)
    field = likelihood.likeliest_field(support)
    evidence = likelihood.evidence(field)
    parameters = MaternParameters(field, neighbours, max(evidence.energy, 0), likelihood.extent)
    return Learned(parameters, field.nugget**0.5, work=FieldModel(field, evidence.trend, neighbours))


def _adapted(saved: MaternParameters, sample: Measurements) -> FieldModel:
    """The saved covariance, scaled to the size of these values' innovations, with their own trend."""
    likelihood = _likelihood(sample, saved.neighbours)
    field = saved.field
    evidence = likelihood.evidence(field)
    if min(evidence.energy, saved.energy) > 0 and evidence.energy != saved.energy:
        trust = len(sample) / (len(sample) + _POINTS_OF_DOUBT)
        factor = (evidence.energy / saved.energy) ** trust
        field = replace(field, variance=factor * field.variance, nugget=factor * field.nugget)
        evidence = likelihood.evidence(field)
    return FieldModel(field, evidence.trend, saved.neighbours)


def _left_out_errors(model: FieldModel, sample: Measurements) -> HeldOutErrors:
    kriging = LocalKriging(model, model.residuals(sample))
    return HeldOutErrors(
        truth=sample.values,
        errors=-kriging.left_out.residual,
        terms=Terms.of(np.log(kriging.left_out_sd())),
        distance=np.ones(len(sample)),
        observed=len(sample),
    )


def _among(estimate: Estimate, wanted: np.ndarray, data: Data) -> Estimate:
    """Spread an estimate of the `wanted` points out among all of them."""
    assert estimate.draws is not None and estimate.draws.sd is not None
    draw = estimate.draws.draw

    def spread(row: np.ndarray) -> np.ndarray:
        whole = np.zeros(data.shape, row.dtype)
        whole[wanted] = row.ravel()
        return whole

    estimated = spread(estimate.cells)
    is_gap = data.gaps[estimated]
    return replace(
        estimate,
        mean=np.where(estimated, spread(estimate.mean), data.values),
        cells=estimated & data.gaps,
        terms=estimate.terms.at(is_gap),
        draws=Draws(lambda index: spread(draw(index)), estimate.draws.sd[is_gap]),
    )


def _described(solve: Json, model: FieldModel) -> Json:
    return {**solve, **asdict(model.field)}


def _of_areas(areas: Areas) -> Measurements:
    """Each area as a point at its centre, with the means of the covariates."""
    row, column = np.indices(areas.fine_shape).reshape(2, -1)
    centres = areas.averaging @ np.column_stack([column, row])
    planes = [covariate.values.ravel() for covariate in areas.covariates]
    features = areas.averaging @ np.reshape(planes, (len(planes), len(row))).T
    sd = np.zeros(areas.shape) if areas.noise is None else areas.noise.sd(areas.shape)
    return Measurements(centres, areas.values.ravel(), features, sd.ravel() ** 2)


def _support(areas: Areas) -> float:
    """The side of a typical area, in fine cells."""
    return float(np.sqrt(np.median(np.diff(areas.averaging.indptr))))


def _on_support(saved: MaternParameters, support: float) -> MaternParameters:
    """For a fine grid with another number of cells to an area. The range stays as many areas long."""
    field = saved.field
    ratio = support / (field.support or support)
    return replace(saved, field=replace(field, range=ratio * field.range, support=support))
