"""The methods for points and for area means, as the pipeline calls them."""

import dataclasses
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from dgmrf.core.data import Areas, Covariate, Points, Sites, stand_for_each_other
from dgmrf.core.prediction import Estimate, Json, Terms
from dgmrf.core.settings import Progress, Settings
from dgmrf.methods.contract import (
    Learned,
    Method,
    Objection,
    Parameters,
    are_not_negative,
    are_positive,
    are_whole,
    require,
)
from dgmrf.methods.matern.choice import axes_of, best_field, neighbours_in_likelihood
from dgmrf.methods.matern.direct import DirectKriging, Snapshot
from dgmrf.methods.matern.estimates import Request, among_the_points, estimate_of, left_out_errors
from dgmrf.methods.matern.field import Matern
from dgmrf.methods.matern.fine_field import FineField
from dgmrf.methods.matern.lattice import usual_step
from dgmrf.methods.matern.likelihood import VecchiaLikelihood
from dgmrf.methods.matern.local_kriging import LocalKriging
from dgmrf.methods.matern.measurements import FieldModel, Measurements, extent_of
from dgmrf.methods.matern.search import Search, Shape
from dgmrf.methods.matern.surface import Surface
from dgmrf.methods.matern.waves import Memory
from dgmrf.uncertainty.calibration import HeldOutErrors

# Where no source is given, a tuned number here was set by judgement.

LEAST_POINTS = 5
_MOST_LEFT_OUT = 4096
_LEAST_NEIGHBOURS = 8
_MOST_NEIGHBOURS = 100
# A saved model's variance counts as so many points, beside those that it is used on.
_POINTS_OF_DOUBT = 5
_MOST_EXTENT_RATIO = 100  # beyond it, the coordinates of new points are in another unit
# How a report describes a solve that takes no iterations.
DIRECT_SOLVE: Json = {"name": "Matérn", "weight": 1.0, "converged": True, "iterations": 0}


@dataclass(frozen=True)
class MaternParameters(Parameters):
    """The covariance. The trend is not saved, but estimated from whatever values it is used on."""

    field: Matern
    neighbours: int
    energy: float  # the mean squared innovation of the values that it was learned from
    extent: float  # the diagonal of their box
    covariates: list[str] = dataclasses.field(default_factory=list, kw_only=True)  # their names

    @classmethod
    def from_json(cls, content: Json) -> Self:
        """Rebuild the field too."""
        return replace(cls(**content), field=Matern.from_json(content["field"]))

    def check(self) -> None:
        """Raise ValueError if a value is out of range."""
        self.field.check()
        require(all(dimension.feature < len(self.covariates) for dimension in self.field.dimensions))
        require(all(isinstance(name, str) for name in self.covariates))
        require(are_not_negative(self.energy), are_positive(self.extent))
        require(are_whole(self.neighbours), _LEAST_NEIGHBOURS <= self.neighbours <= _MOST_NEIGHBOURS)


class PointMethod(Method[Points, MaternParameters, FieldModel]):
    """Maps scattered points. If they have dates, time is one more dimension."""

    name = "kriging"
    description = "a Matérn field with a linear trend in any covariates"
    takes = Points
    parameters_type = MaternParameters
    effort_fields = ("neighbours",)
    stated_noise_is_all = False

    def objection(self, data: Points, settings: Settings, saved: MaternParameters | None) -> Objection | None:
        """Ask for a few points in different places, that suit any saved model."""
        return objection_to_points(_with_time_as_an_axis(data), saved)

    def fit(
        self, data: Points, settings: Settings, progress: Progress
    ) -> Learned[MaternParameters, FieldModel]:
        """Maximise the likelihood, and krige some points from the others to calibrate with."""
        data = _with_time_as_an_axis(data)
        sample = Measurements.of(data).shuffled(settings.seed)
        neighbours = neighbours_of(settings)
        learned = _learned(best_field([sample], neighbours, axes_of(data)), sample, neighbours)
        names = [covariate.name for covariate in data.covariates]
        learned = replace(learned, parameters=replace(learned.parameters, covariates=names))
        model = learned.work
        assert model is not None
        if _needs_no_lattice(model.field, data):
            kriging = _direct(model, sample)
            return replace(learned, held_out=left_out_errors(kriging, kriging.left_out()))
        return replace(learned, held_out=_left_out_errors(model, sample.at(slice(_MOST_LEFT_OUT))))

    def predict(
        self, parameters: MaternParameters, data: Points, settings: Settings, work: FieldModel | None
    ) -> Estimate:
        """Solve for the field, and read it at the points that have no value."""
        measurements = Measurements.of(_with_time_as_an_axis(data))
        model = work or _adapted(parameters, measurements.shuffled(settings.seed))
        at_sites: Callable[[Sites], Estimate]
        if _needs_no_lattice(model.field, data):
            at_sites = partial(_estimate_directly, _direct(model, measurements), settings.seed)
            solve = DIRECT_SOLVE
        else:
            step = usual_step(measurements.places)
            surface = Surface(model, measurements, float(np.clip(data.resolution, step / 2, step)))
            at_sites = partial(surface.estimate, seed=settings.seed)
            solve = surface.solve.described("Matérn")

        wanted = data.domain if settings.denoise else data.gaps
        estimate = among_the_points(at_sites(data.as_sites(wanted.ravel())), wanted, data)
        return replace(estimate, solves=[_described(solve, model)], at_sites=at_sites)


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
        sample = _of_areas(data).shuffled(settings.seed)
        neighbours = neighbours_of(settings)
        field = Search([sample], neighbours_in_likelihood(neighbours), Shape(support=_support(data))).climb()
        return _learned(field, sample, neighbours)

    def hold_out(self, data: Areas, rng: np.random.Generator) -> None:
        """Hide nothing: the detail is never observed, so there is nothing to calibrate its sd on."""

    def predict(
        self, parameters: MaternParameters, data: Areas, settings: Settings, work: FieldModel | None
    ) -> Estimate:
        """Solve for the fine field. The areas themselves have no gaps."""
        measurements = _of_areas(data)
        model = work or _adapted(
            _on_support(parameters, _support(data)), measurements.shuffled(settings.seed)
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


def neighbours_of(settings: Settings) -> int:
    """Return how many near points local kriging takes at this effort."""
    return int(np.clip(settings.effort.neighbours, _LEAST_NEIGHBOURS, _MOST_NEIGHBOURS))


def objection_to_points(points: Points, saved: MaternParameters | None) -> Objection | None:
    """Say why no Matérn field, or not the saved one, can be used on these points."""
    places = Measurements.of(points).places
    if len(places) < LEAST_POINTS or extent_of(places) == 0:
        return Objection(f"At least {LEAST_POINTS} points with a value, in different places, are needed.")
    if saved is None:
        return None
    if not 1 / _MOST_EXTENT_RATIO < extent_of(places) / saved.extent < _MOST_EXTENT_RATIO:
        return Objection(
            f"Its points spanned {saved.extent:.3g}, but these span {extent_of(places):.3g}. "
            "Give the coordinates in the same unit and CRS."
        )
    has_dimensions = bool(saved.field.dimensions or axes_of(points))
    if has_dimensions and not stand_for_each_other(saved.covariates, points.covariates):
        learned_with = "; ".join(name[0].lower() + name[1:] for name in saved.covariates) or "x and y alone"
        return Objection(f"It was learned with {learned_with}. Give the same, in that order.")
    return None


def _with_time_as_an_axis(points: Points) -> Points:
    if points.days is None:
        return points
    time = Covariate("The time", points.days.reshape(points.shape), is_axis=True)
    return replace(points, covariates=(*points.covariates, time))


def _needs_no_lattice(field: Matern, points: Points) -> bool:
    return not field.suits_a_lattice or points.lie_on_the_globe or points.days is not None


def _direct(model: FieldModel, measurements: Measurements) -> DirectKriging:
    return DirectKriging(model.field, [Snapshot(measurements, model.trend)])


def _estimate_directly(kriging: DirectKriging, seed: int, sites: Sites) -> Estimate:
    features = sites.features if sites.days is None else np.column_stack([sites.features, sites.days])
    cells = np.flatnonzero(sites.are_complete)
    request = Request(kriging, cells[None], sites.places[cells], features[None, cells])
    estimate = estimate_of([request], len(sites.places), Memory(), seed)
    return replace(estimate, noise=kriging.noise_variance**0.5)


def _likelihood(field: Matern, sample: Measurements, neighbours: int) -> VecchiaLikelihood:
    near = None if field.suits_a_lattice else field
    return VecchiaLikelihood([sample], neighbours_in_likelihood(neighbours), near)


def _learned(field: Matern, sample: Measurements, neighbours: int) -> Learned[MaternParameters, FieldModel]:
    evidence = _likelihood(field, sample, neighbours).evidence(field)
    parameters = MaternParameters(field, neighbours, evidence.energy, extent_of(sample.places))
    return Learned(parameters, field.nugget**0.5, work=FieldModel(field, evidence.trend, neighbours))


def _adapted(saved: MaternParameters, sample: Measurements) -> FieldModel:
    """The saved covariance, scaled to the size of these values' innovations, with their own trend."""
    field = saved.field
    likelihood = _likelihood(field, sample, saved.neighbours)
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
