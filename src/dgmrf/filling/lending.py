"""Covariates for a slice: the user's, and the other slices that are most like it."""

from dataclasses import replace

import numpy as np

from dgmrf.core.thinning import evenly
from dgmrf.filling.likeness import SIGNATURE_CELLS, likeness, moments
from dgmrf.fits.stacked.learn import pilot_of
from dgmrf.model.grid import Slice, neighbour_step
from dgmrf.model.regressors import Covariate
from dgmrf.observations.gaps import blind
from dgmrf.observations.scene import Scene

_CELLS_A_NEIGHBOUR = 10  # observed cells that each borrowed slice needs to pay its way
_COVARIATE_CELLS = 8_000_000  # the most, over all the covariates of one slice, held at once


def completed(part: Slice) -> Covariate | None:
    """A slice filled on its own and standardised, or None if it has no pattern to offer."""
    if part.spread == 0:
        return None
    values = (part.values - part.centre) / part.spread
    if not part.observed.all():
        # Beyond the domain too: a covariate that jumped at the coast would leave that jump in the residual.
        whole = Slice(replace(Scene.of(part.values[None]), wrap=part.scene.wrap), 0)
        grid = whole.grid(part.spread, [])
        values = np.where(part.observed, values, grid.framing.unframe(pilot_of(grid).start[0]))
    values = values.astype(np.float32)
    if part.observed.all():
        return Covariate(values)
    return Covariate(
        values, np.float32((neighbour_step(part.values) / part.spread) ** 2 / 2 or 1) * ~part.observed
    )


class UserCovariates:
    """The user's covariates, completed once where they are the same for every slice."""

    def __init__(self, scene: Scene) -> None:
        self.scene = scene
        self.static = {
            number: self._completed(stack[:1])
            for number, stack in enumerate(scene.covariates)
            if len(stack) == 1 or stack.strides[0] == 0
        }

    def _completed(self, layer: np.ndarray) -> Covariate | None:
        return completed(Slice(replace(Scene.of(layer), wrap=self.scene.wrap), 0))

    def of(self, index: int, keep_blind: bool = False) -> list[Covariate]:
        found = (
            self.static[number] if number in self.static else self._completed(stack[index : index + 1])
            for number, stack in enumerate(self.scene.covariates)
            if keep_blind or not self.is_blind(number, index)
        )
        return [covariate for covariate in found if covariate is not None]

    def is_blind(self, number: int, index: int) -> bool:
        """Whether that covariate has the gaps of that slice."""
        stack, inside = self.scene.covariates[number], self.scene.domain[index].reshape(1, -1)
        gaps, known = np.isnan(self.scene.values[index]).ravel(), ~np.isnan(stack[index % len(stack)]).ravel()
        return bool(blind(inside & gaps, inside & known, inside).item())


def most_alike(parts: list[Slice], lenders: list[Covariate | None], most: int) -> list[list[int]]:
    """For each slice, the others whose detail follows its own best and that see the most of its gaps."""
    shape = parts[0].domain.shape
    cells = np.unravel_index(evenly(np.flatnonzero(sum(p.observed for p in parts)), SIGNATURE_CELLS), shape)
    partners = [
        tuple(np.minimum(at + step, size - 1) for at, step, size in zip(cells, steps, shape, strict=True))
        for steps in ((0, 2), (2, 0))
    ]
    detail = np.zeros((len(parts), 2 * len(cells[0])), np.float32)
    for row, lender in zip(detail, lenders, strict=True):
        if lender is not None:
            row[:] = np.concatenate([lender.values[partner] - lender.values[cells] for partner in partners])
    seen = np.array([np.tile(part.observed[cells], 2) for part in parts], np.float32)
    unseen = np.array([np.tile(part.domain[cells], 2) for part in parts]) - seen
    helpful = (unseen @ seen.T + 1) / (unseen.sum(1, keepdims=True) + 1)
    merit = (likeness(moments(np.where(seen, detail, np.nan))) ** 2 + 1e-3) * helpful
    most = min(most, max(3, _COVARIATE_CELLS // (2 * parts[0].domain.size)))
    anywhere = evenly(np.flatnonzero(sum(part.domain for part in parts)), 4 * SIGNATURE_CELLS)
    known, inside = np.array(
        [[p.observed.ravel()[anywhere], p.domain.ravel()[anywhere]] for p in parts]
    ).swapaxes(0, 1)
    chosen = []
    for part, row, useless in zip(parts, merit, blind(inside & ~known, known, inside), strict=True):
        order = np.argsort(-row, kind="stable")
        ranked = [int(j) for j in order if j != part.index and lenders[j] is not None and not useless[j]]
        chosen.append(ranked[: min(most, max(1, part.count // _CELLS_A_NEIGHBOUR))])
    return chosen
