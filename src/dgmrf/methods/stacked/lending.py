"""The covariates of a slice: the user's, and the other slices that are most like it.

A regression needs them complete, so each first gets a quick fill of its own.
"""

from dataclasses import dataclass, replace

import numpy as np

from dgmrf.core.data import Covariate, Raster
from dgmrf.core.thinning import evenly
from dgmrf.core.units import Units, neighbour_step
from dgmrf.errors import FitError
from dgmrf.kernels.threads import Job
from dgmrf.methods.likeness import SIGNATURE_CELLS, PairSums
from dgmrf.methods.regressors import CovariatePlane
from dgmrf.methods.stacked.fit import quick_pilot
from dgmrf.methods.stacked.grid import Grid
from dgmrf.uncertainty.shared_gaps import blind_covariate_warning, blind_slices, covariate_is_blind

# Where no source is given, a tuned number here was set by judgement.

_CELLS_A_LENDER = 10  # observed cells that each borrowed slice needs, to pay its way
_MOST_COVARIATE_CELLS = 4_000_000  # over all the lenders of one slice, for memory's sake,
_LEAST_LENDERS = 3  # unless that leaves fewer than these
_DETAIL_STEP = 2  # cells; a difference over one would be mostly noise
_LEAST_LIKENESS = 1e-3  # squared; among slices that are all unlike, those that see the gaps come first


@dataclass(frozen=True, kw_only=True)
class CompleteCovariate(Covariate):
    """A covariate of one slice that is ready for the regression."""

    plane: CovariatePlane

    @classmethod
    def of(cls, name: str, plane: CovariatePlane) -> "CompleteCovariate":
        """Wrap a plane, so that it can travel with the slice that it serves."""
        return cls(name, plane.values[None], plane=plane)


def completed(values: np.ndarray, wrap: tuple[bool, bool]) -> CovariatePlane | None:
    """Return one grid standardised and with its gaps filled, or None if it has no pattern to offer."""
    units = Units.of(values)
    if units.spread == 0:
        return None
    standardised = units.standardise(values)
    observed = np.isfinite(values)
    if observed.all():
        return CovariatePlane(standardised.astype(np.float32))
    # Beyond the domain too: a covariate that jumped at the coast would leave that jump in the residual.
    grid = Grid.of(replace(Raster.of(values[None]), wrap=wrap))
    filled = np.where(observed, standardised, grid.framing.unframe(quick_pilot(grid).mean))
    detail_variance = (neighbour_step(values) / units.spread) ** 2 / 2
    return CovariatePlane(filled.astype(np.float32), np.float32(detail_variance or 1) * ~observed)


class CovariatePlanes:
    """The covariates of a raster, slice by slice. A static one is completed only once."""

    def __init__(self, raster: Raster) -> None:
        self.raster = raster
        self._planes = [self._jobs(covariate) for covariate in raster.covariates]

    def _jobs(self, covariate: Covariate) -> list[Job[CovariatePlane | None]]:
        slice_count = len(self.raster.values)
        if isinstance(covariate, CompleteCovariate):
            return [Job[CovariatePlane | None](lambda: covariate.plane)] * slice_count
        if covariate.is_static:
            return [Job(completed, covariate.values[0], self.raster.wrap)] * slice_count
        return [Job(completed, plane, self.raster.wrap) for plane in covariate.on_slices_of(self.raster)]

    def all_of_slice(self, index: int) -> list[CovariatePlane]:
        """Return every covariate that has a pattern to offer."""
        planes = [jobs[index]() for jobs in self._planes]
        return [plane for plane in planes if plane is not None]

    def sighted_of_slice(self, index: int, warnings: list[str]) -> list[CompleteCovariate]:
        """Likewise, but leave out those that have the slice's own gaps, and add a warning for each."""
        one_slice = self.raster.pick([index])
        sighted = []
        for covariate, jobs in zip(one_slice.covariates, self._planes, strict=True):
            if not isinstance(covariate, CompleteCovariate) and covariate_is_blind(covariate, one_slice):
                warnings.append(blind_covariate_warning(covariate))
                continue
            plane = jobs[index]()
            if plane is not None:
                sighted.append(CompleteCovariate.of(covariate.name, plane))
        return sighted


def as_lender(raster: Raster, index: int) -> CovariatePlane | None:
    """Return a slice as a covariate for the others, or None if it has nothing to lend."""
    try:
        return completed(raster.pick([index]).known_values[0], raster.wrap)
    except FitError:
        return None


def best_lenders(raster: Raster, lenders: list[CovariatePlane | None], most: int) -> list[list[int]]:
    """Return, for each slice, the others whose detail follows its own best and that see most of its gaps."""
    observed = raster.observed
    merit = _merit(observed, raster.domain, lenders)
    is_blind = blind_slices(observed, raster.gaps)
    most = min(most, max(_LEAST_LENDERS, _MOST_COVARIATE_CELLS // observed[0].size))
    chosen = []
    for index, count in enumerate(observed.sum(axis=(1, 2))):
        ranked = [
            int(other)
            for other in np.argsort(-merit[index], kind="stable")
            if other != index and lenders[other] is not None and not is_blind[index, other]
        ]
        affordable = max(1, count // _CELLS_A_LENDER)
        chosen.append(ranked[: min(most, affordable)])
    return chosen


def _merit(observed: np.ndarray, domain: np.ndarray, lenders: list[CovariatePlane | None]) -> np.ndarray:
    """(slices, lenders): the squared likeness, times the share of the slice's gaps that the lender sees."""
    height, width = observed.shape[1:]
    cells = evenly(np.flatnonzero(observed.any(axis=0)), SIGNATURE_CELLS)
    rows, columns = np.unravel_index(cells, (height, width))
    details = np.zeros((len(lenders), 2 * len(cells)), np.float32)
    for detail, lender in zip(details, lenders, strict=True):
        if lender is not None:
            here = lender.values[rows, columns]
            right = lender.values[rows, np.minimum(columns + _DETAIL_STEP, width - 1)]
            below = lender.values[np.minimum(rows + _DETAIL_STEP, height - 1), columns]
            detail[:] = np.concatenate([right - here, below - here])
    seen = np.tile(observed[:, rows, columns], 2).astype(np.float32)
    unseen = np.tile(domain[:, rows, columns], 2) - seen
    share_of_gaps_seen = (unseen @ seen.T + 1) / (unseen.sum(axis=1, keepdims=True) + 1)
    likeness = PairSums.of(np.where(seen, details, np.nan)).likeness()
    return (likeness**2 + _LEAST_LIKENESS) * share_of_gaps_seen
