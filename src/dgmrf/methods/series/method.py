"""The series method, as the pipeline calls it.

Dates are alike to different degrees at different scales. So each band of spatial frequencies gets its own
covariance between the dates, the bands and the covariates, and all gaps are solved for at once.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dgmrf.core.data import Raster, in_any_slice
from dgmrf.core.prediction import Draws, Estimate, Terms
from dgmrf.core.settings import Progress, Settings
from dgmrf.errors import FitError
from dgmrf.methods.contract import Fallback, Learned, Method, Objection, Parameters, Part, are_whole, require
from dgmrf.methods.series.blocks import split_into_blocks
from dgmrf.methods.series.cube import NO_SLICE, Cube
from dgmrf.methods.series.empty_dates import with_empty_dates
from dgmrf.methods.series.fit import SeriesFit
from dgmrf.methods.series.posterior import JointFill
from dgmrf.methods.series.terms import USUAL_COEFFICIENTS, SeriesTerms
from dgmrf.methods.stacked.method import StackedMethod

# Where no source is given, a tuned number here was set by judgement.

LEAST_DATES = 5  # with fewer, the lag model has more shapes than there are pairs of dates
_LEAST_SIDE = 6  # cells; a narrower grid has too few frequencies to tell its scales apart
_MOST_ROUNDS = 1000  # in a saved model
_REPORTED_LENDERS = 3


@dataclass(frozen=True)
class SeriesParameters(Parameters):
    """How the dates relate belongs to those very dates, so it is not saved, but learned anew in `predict`."""

    rounds: int  # of EM

    def check(self) -> None:
        """Raise ValueError if the number of rounds is absurd."""
        require(are_whole(self.rounds), 0 < self.rounds < _MOST_ROUNDS)


class SeriesMethod(Method[Raster, SeriesParameters, SeriesFit]):
    """Fills all the dates of a series at once."""

    name = "series"
    description = "one DGMRF prior over space and time"
    takes = Raster
    parameters_type = SeriesParameters
    usual_coefficients = USUAL_COEFFICIENTS
    effort_fields = ("rounds",)
    learns_from_windows = False

    def objection(self, data: Raster, settings: Settings, saved: SeriesParameters | None) -> Objection | None:
        """Ask for dates that may inform each other, and for enough of them in every block."""
        if saved is None and data.times is None:
            return Objection("The data are no series of dates.")
        if settings.independent:
            return Objection("Each date is to be filled without the others.")
        if saved is None and settings.effort.rounds == 0:
            return Objection("The effort allows no rounds of EM.")
        dates = int(np.unique(data.band_of_slices, return_counts=True)[1].min())
        if dates < LEAST_DATES:
            return _too_few_dates(dates)
        if not data.is_in_memory:
            return None
        if not data.observed.any():
            return _too_few_dates(0)
        objections = (_objection_to_block(block.data) for block in self.split(data, settings, saved))
        return next(filter(None, objections), None)

    def split(self, data: Raster, settings: Settings, saved: SeriesParameters | None) -> list[Part[Raster]]:
        """Cut the series into blocks. Under a saved model, slices without dates count as evenly spaced."""
        if data.times is None:
            data = replace(data, times=np.arange(float(len(data.values))))
        return split_into_blocks(data, settings)

    def fit(
        self, data: Raster, settings: Settings, progress: Progress
    ) -> Learned[SeriesParameters, SeriesFit]:
        """Run EM, and score the hold-outs on the way."""
        with _singular_as_fit_error():
            fit = SeriesFit(Cube(data, settings.seed), settings.effort.rounds, progress)
            fit.blind_rounds()
            held_out = fit.held_out_errors()
            fit.last_rounds()
        return Learned(SeriesParameters(fit.rounds), held_out=held_out, work=fit)

    def hold_out(self, data: Raster, rng: np.random.Generator) -> None:
        """Hide nothing more. If `fit` found no cells to hide, there are none."""

    def predict(
        self, parameters: SeriesParameters, data: Raster, settings: Settings, work: SeriesFit | None
    ) -> Estimate:
        """Solve for the gaps of the dates that have data.

        The empty dates follow once those are calibrated.
        """
        fit = work or _fitted_anew(data, parameters.rounds, settings.seed)
        cube = fit.cube
        fill = JointFill(fit.em.prior, cube, cube.observed, start=fit.em.field)
        mean = fill.denoised_mean() if settings.denoise else fill.mean
        has_data = data.has_data
        fill_empty_dates = partial(with_empty_dates, fill=fill, lag_model=fit.em.lag_model)
        return Estimate(
            mean=cube.restore(mean, cube.layers),
            cells=data.gaps & has_data[:, None, None],
            terms=_terms_of_gaps(fill),
            noise=data.noise.level if data.noise else _noise_of_slices(fill),
            least_sd=data.noise.level if data.noise else 0.0,
            draws=Draws(lambda index: cube.restore_errors(fill.draw(index), cube.layers)),
            solves=[fill.solve.described("space-time")],
            lenders=_lenders(fill),
            fill_empty_slices=None if has_data.all() else fill_empty_dates,
        )

    @property
    def fallback(self) -> Fallback:
        """The dates can always be filled one by one."""
        return Fallback(StackedMethod(), "each date was filled on its own, with the others as covariates")


def _too_few_dates(dates: int) -> Objection:
    reason = f"A joint model of a series needs {LEAST_DATES} dates with data, and finds only {dates} here."
    return Objection(reason, needs_a_warning=True)


def _objection_to_block(block: Raster) -> Objection | None:
    domain = in_any_slice(block.domain)
    if min(domain.any(axis=0).sum(), domain.any(axis=1).sum()) < _LEAST_SIDE:
        return Objection(f"A joint model of a series needs {_LEAST_SIDE} cells a side.", needs_a_warning=True)
    observed = block.observed
    for band in np.unique(block.band_of_slices):
        in_band = block.band_of_slices == band
        dates = int(observed[in_band].any(axis=(1, 2)).sum())
        if dates < LEAST_DATES:
            return _too_few_dates(dates)
        if np.ptp(block.values[in_band][observed[in_band]]) == 0:
            return Objection("A joint model of a series needs values that vary.", needs_a_warning=True)
    return None


@contextmanager
def _singular_as_fit_error() -> Iterator[None]:
    try:
        yield
    except np.linalg.LinAlgError as error:
        raise FitError("The dates' covariance is singular.") from error


def _fitted_anew(data: Raster, rounds: int, seed: int) -> SeriesFit:
    with _singular_as_fit_error():
        fit = SeriesFit(Cube(data, seed), rounds)
        fit.blind_rounds()
        fit.last_rounds()
    return fit


def _terms_of_gaps(fill: JointFill) -> Terms:
    """On the raster's own grid and in its units, slice by slice."""
    cube = fill.cube
    series_terms = SeriesTerms(fill)
    of_slices = []
    for layer, index in cube.data_layers():
        terms = series_terms.of_layer(layer, cube.gaps[layer])
        of_slices.append(cube.framing.unframe_terms(terms, cube.gaps[layer]).scaled(cube.units[index].spread))
    return Terms.join(of_slices)


def _noise_of_slices(fill: JointFill) -> list[float]:
    cube = fill.cube
    noise = [0.0] * len(cube.units)
    for layer, index in cube.data_layers():
        noise[index] = float(fill.white_noise_sd[layer] * cube.units[index].spread)
    return noise


def _lenders(fill: JointFill) -> dict[int, list[int]]:
    """The slices that each slice leans on most, all by their numbers."""
    numbers = fill.cube.raster.numbers
    lenders = {}
    for layer, index in fill.cube.data_layers():
        ranked = fill.cube.layers.slices[np.argsort(-fill.leaning[layer])]
        others = [numbers[other] for other in ranked if other not in (NO_SLICE, index)]
        lenders[numbers[index]] = others[:_REPORTED_LENDERS]
    return lenders
