"""The stacked method, as the pipeline calls it.

Each member is a pool of the paper's seq filters, weighted by the local roughness. The mean is a convex mix
of the members' posterior means. A stack is filled slice by slice, with the slices most like it as covariates.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from dgmrf.core.data import Noise, Raster
from dgmrf.core.prediction import Estimate
from dgmrf.core.settings import EFFORTS, Progress, Settings
from dgmrf.core.units import Units
from dgmrf.inference.cg import Solve
from dgmrf.kernels.threads import Job, run_all, thread_map
from dgmrf.methods.contract import Fallback, Learned, Method, Part
from dgmrf.methods.regressors import CovariatePlane
from dgmrf.methods.stacked.draws import pilot_draws
from dgmrf.methods.stacked.fit import fit_stacked
from dgmrf.methods.stacked.grid import Grid
from dgmrf.methods.stacked.lending import CompleteCovariate, CovariatePlanes, as_lender, best_lenders
from dgmrf.methods.stacked.parameters import StackedParameters
from dgmrf.methods.stacked.pilot import FINAL_TOLERANCE, Pilot
from dgmrf.methods.stacked.terms import USUAL_COEFFICIENTS, sd_terms

_FOLD_SHARE_IN_A_STACK = 2 / 3  # to keep a stack quick; its scores hardly change
_LEAST_FOLDS = 2
_SAFE_NOISE = 0.02  # of the data's sd; with this much, the solver converges on almost anything


class StackedMethod(Method[Raster, StackedParameters, Pilot]):
    """Fills a raster slice by slice. It takes any raster, so it is the last resort for all of them."""

    name = "stacked"
    description = "a mix of DGMRF priors, for each slice"
    takes = Raster
    parameters_type = StackedParameters
    usual_coefficients = USUAL_COEFFICIENTS
    effort_fields = ("pilot_size", "members", "neighbours", "rounds", "local_scale", "stacking")

    def split(self, data: Raster, settings: Settings, saved: StackedParameters | None) -> list[Part[Raster]]:
        """Make a part of each slice that has data, with its covariates and its lenders made complete."""
        with_data = np.flatnonzero(data.has_data).tolist()
        has_gaps = data.has_gaps
        lenders: list[CovariatePlane | None] = []
        chosen: list[list[int]] = [[] for _ in data.values]
        may_borrow = settings.effort.neighbours > 0 and not settings.independent
        if may_borrow and len(with_data) > 1 and has_gaps[with_data].any():
            lenders = thread_map(partial(as_lender, data), range(len(data.values)))
            chosen = best_lenders(data, lenders, settings.effort.neighbours)
        planes = CovariatePlanes(data)

        def part(index: int) -> Part[Raster]:
            warnings: list[str] = []
            covariates = planes.sighted_of_slice(index, warnings)
            borrowed = chosen[index] if has_gaps[index] else []
            for other in borrowed:
                lender = lenders[other]
                assert lender is not None
                covariates.append(CompleteCovariate.of(f"Slice {data.numbers[other]}", lender))
            return Part(
                replace(data.pick([index]), covariates=tuple(covariates)),
                settings if len(data.values) == 1 else _in_a_stack(settings, has_gaps[index]),
                borrowed_from=[data.numbers[other] for other in borrowed],
                warnings=warnings,
            )

        return thread_map(part, with_data)

    def fit(self, data: Raster, settings: Settings, progress: Progress) -> Learned[StackedParameters, Pilot]:
        """Learn the members from all slices whose values vary, and weigh them on hold-outs."""
        scale = Units.of(data.known_values).spread
        slices = [data.pick([index]) for index in range(len(data.values))]
        varied = [each for each in slices if Units.of(each.known_values).spread > 0]
        grids = [_grid(each, scale) for each in varied]
        return fit_stacked(grids, data.noise.level if data.noise else None, settings, progress)

    def predict(
        self, parameters: StackedParameters, data: Raster, settings: Settings, work: Pilot | None
    ) -> Estimate:
        """Solve for every member's mean, and mix them."""
        pilot = work
        if pilot is None:
            parameters = _adapted(parameters, data)
            grid = _grid(data, parameters.scale)
            pilot = Pilot(grid, parameters.members[0], parameters.noise_is_known, parameters.local_scale)
        grid = pilot.grid

        means = [Job(pilot.solve, member, FINAL_TOLERANCE) for member in parameters.members]
        terms = Job(sd_terms, pilot, parameters.variogram, np.flatnonzero(grid.gaps))
        run_all(*means[1:], means[0], terms)  # the pilot's own starts nearest its answer, so it goes last
        solves = [mean() for mean in means]
        weights = _weights_of_converged(parameters.weights, solves)
        mix = sum(weight * solve.x[0] for weight, solve in zip(weights, solves, strict=True) if weight)
        (pilot_mean,) = solves[0].x  # only its prior has the noise in a term of its own, to denoise by

        members = zip(parameters.members, weights, solves, strict=True)
        return Estimate(
            mean=grid.restore(np.where(grid.observed, pilot_mean, mix)),
            cells=data.gaps,
            terms=grid.framing.unframe_terms(terms(), grid.gaps).scaled(parameters.scale),
            noise=parameters.noise,
            least_sd=parameters.noise,
            draws=pilot_draws(pilot, key=(settings.seed, data.numbers[0])),
            solves=[solve.described(member.name, weight) for member, weight, solve in members],
        )

    @property
    def fallback(self) -> Fallback | None:
        """A slice whose solve failed is tried again in the simplest way."""
        return Fallback(SimplestStackedMethod(), "it was filled on its own, with a simpler model")


class SimplestStackedMethod(StackedMethod):
    """The same with no covariates, the least effort and some noise, which makes the solve easy."""

    def split(self, data: Raster, settings: Settings, saved: StackedParameters | None) -> list[Part[Raster]]:
        """Simplify the one slice whose solve failed."""
        noise = Noise(_SAFE_NOISE * Units.of(data.known_values).spread)
        return [Part(replace(data, covariates=(), noise=noise), replace(settings, effort=EFFORTS["fast"]))]

    @property
    def fallback(self) -> None:
        """Nothing is simpler."""
        return None


def _in_a_stack(settings: Settings, has_gaps: bool) -> Settings:
    """A slice without gaps needs only its noise level, and the others get fewer folds."""
    effort = settings.effort
    if not has_gaps:
        return replace(settings, effort=EFFORTS["fast"])
    if effort.hold_outs == 0:
        return settings
    folds = max(int(_FOLD_SHARE_IN_A_STACK * effort.hold_outs), _LEAST_FOLDS)
    return replace(settings, effort=replace(effort, hold_outs=folds))


def _grid(one_slice: Raster, scale: float) -> Grid:
    covariates = CovariatePlanes(one_slice).sighted_of_slice(0, warnings=[])
    return Grid.of(one_slice, scale, [covariate.plane for covariate in covariates])


def _adapted(saved: StackedParameters, data: Raster) -> StackedParameters:
    """For other data than they were learned from."""
    parameters = saved.in_units_of(Units.of(data.known_values).spread)
    return parameters if data.noise is None else parameters.with_noise(data.noise.level)


def _weights_of_converged(weights: list[float], solves: list[Solve]) -> np.ndarray:
    """A member whose solve failed gives its weight to the others, or to the pilot if there are none."""
    left = np.array(weights) * [solve.converged for solve in solves]
    if not left.any():
        left[0] = 1
    return left / left.sum()
