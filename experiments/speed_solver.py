"""The rows of the speed benchmark that count CG iterations for a posterior draw on the ASTER terrain."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy import fft
from speed_kernels import Row

from dgmrf.core.gap_shapes import disc
from dgmrf.datasets.cases import aster
from dgmrf.inference.cg import Operator, conjugate_gradients
from dgmrf.inference.posterior import Posterior
from dgmrf.model.parameters import Preparation
from dgmrf.observations.scene import Scene
from dgmrf.prior.layers.build import build_prior
from dgmrf.prior.layers.seq import SeqFilter
from dgmrf.training.fits.collapsed import CollapsedFit
from dgmrf.training.fits.problem import Dgmrf, Problem

TOLERANCE = 3e-3


def _spectral(model: Dgmrf, system: Posterior) -> Operator:
    """The usual alternative: the prior's inverse spectrum on the gaps, and 1 / diag(A) on the data."""
    shape, gap = system.prior.shape, system.observations.diagonal == 0
    impulse = torch.zeros(1, *shape, dtype=torch.float64)
    impulse[..., shape[1] // 2, shape[2] // 2] = 1
    spectrum = np.abs(fft.rfft2(model.prior.linear(impulse)[0].detach().numpy())) ** 2
    inverse = 1 / (spectrum + 1e-4 * spectrum.mean())

    def precondition(residual: np.ndarray, out: np.ndarray) -> float:
        spread = fft.irfft2(fft.rfft2(residual * gap) * inverse, shape[1:])
        out[...] = np.where(gap, spread, residual / system.diagonal)
        return float(np.vdot(residual.astype(float), out))

    return precondition


def _at_equal_error(model: Dgmrf, observed: np.ndarray) -> str:
    """Iterations to the usual tolerance, and to the error at which the spectral preconditioner stops."""
    system = model.posterior(Problem(Scene.of(observed), Preparation()))
    exact = system.draw((0,), 1e-6)
    start = exact.rhs / system.diagonal

    def error(x: np.ndarray) -> float:
        return float(np.linalg.norm(x - exact.solve.require().x))

    spectral = conjugate_gradients(
        system.multiply, _spectral(model, system), exact.rhs, start, TOLERANCE
    ).require()
    fewest, most = 0, exact.solve.iterations
    while most - fewest > 1:
        middle = (fewest + most) // 2
        enough = error(system.solve(exact.rhs, start, 0, middle).x) <= error(spectral.x)
        fewest, most = (fewest, middle) if enough else (middle, most)
    own = system.solve(exact.rhs, start, TOLERANCE).require()
    ours, theirs = (error(solve.x) / np.linalg.norm(exact.solve.x) for solve in (own, spectral))
    return (
        f"{own.iterations} (error {ours:.1%}); spectral preconditioner {spectral.iterations} "
        f"(error {theirs:.1%}, which we reach in {most})"
    )


def iterations() -> Iterator[Row]:
    case = aster()
    model = Dgmrf(build_prior(SeqFilter, 3, intrinsic=True, orientations=[7, 2, 5]), sigma=0.005)
    fit = CollapsedFit(model, Problem(case.scene, Preparation()), seed=0)
    for index in range(fit.steps):
        fit.step(index)
    yield "CG iterations for a draw, ASTER under clouds", _at_equal_error(model, case.observed)
    for radius in (20, 40, 80, 140):
        yield (
            f"with one hole of radius {radius}",
            _at_equal_error(model, np.where(disc((300, 500), (150, 250), radius), np.nan, case.truth)),
        )
