"""The rows of the speed benchmark that count CG iterations for a posterior draw on the ASTER terrain."""

from bisect import bisect_left
from collections.abc import Iterator

import numpy as np
import torch
from fitting import quiet_trainer
from measuring import Row
from scipy import fft

from dgmrf.core.data import Raster
from dgmrf.core.gap_shapes import disc
from dgmrf.core.prior import Operator
from dgmrf.datasets.cases import aster
from dgmrf.inference.cg import Solve, conjugate_gradients
from dgmrf.inference.posterior import Posterior
from dgmrf.methods.deep.parameters import Preparation
from dgmrf.prior.layers.build import build_prior
from dgmrf.prior.layers.seq import SeqFilter
from dgmrf.training import DgmrfModule, GridDataModule
from dgmrf.training.fits.problem import Dgmrf
from dgmrf.training.fits.setting_up import RasterProblem

TOLERANCE = 3e-3  # the usual one for a draw
_EXACT_TOLERANCE = 1e-6  # for the draw that errors are measured from
_SPECTRUM_FLOOR = 1e-4  # of its mean: an intrinsic prior's spectrum is zero for a constant
_HOLE_RADII = (20, 40, 80, 140)  # in cells; the largest nearly spans the terrain's 300 rows


def _spectral_preconditioner(model: Dgmrf, posterior: Posterior) -> Operator:
    """Build the usual alternative: the prior's inverse spectrum on the gaps, and 1 / diag(A) on the data."""
    channels, rows, columns = posterior.prior.shape
    is_gap = posterior.observations.diagonal == 0

    impulse = torch.zeros(1, channels, rows, columns, dtype=torch.float64)
    impulse[..., rows // 2, columns // 2] = 1
    response = model.prior.linear(impulse)[0].detach().numpy()
    spectrum = np.abs(fft.rfft2(response)) ** 2
    inverse_spectrum = 1 / (spectrum + _SPECTRUM_FLOOR * spectrum.mean())

    def precondition(residual: np.ndarray, out: np.ndarray) -> float:
        in_gaps = fft.irfft2(fft.rfft2(residual * is_gap) * inverse_spectrum, (rows, columns))
        out[...] = np.where(is_gap, in_gaps, residual / posterior.diagonal)
        return float(np.vdot(residual.astype(float), out))

    return precondition


def _compare_preconditioners(model: Dgmrf, observed: np.ndarray) -> str:
    """Count iterations to the usual tolerance, and ours to the error at which the spectral one stops."""
    posterior = RasterProblem(Raster.of(observed), Preparation()).posterior(model)
    exact, rhs = posterior.draw((0,), _EXACT_TOLERANCE)
    exact.require()
    start = rhs / posterior.diagonal

    def relative_error(solve: Solve) -> float:
        return float(np.linalg.norm(solve.x - exact.x) / np.linalg.norm(exact.x))

    ours = posterior.solve(rhs, start, TOLERANCE).require()
    precondition = _spectral_preconditioner(model, posterior)
    spectral = conjugate_gradients(posterior.multiply, precondition, rhs, start, TOLERANCE).require()

    def is_as_close_after(iteration_count: int) -> bool:
        cut_short = posterior.solve(rhs, start, tolerance=0, max_iterations=iteration_count)
        return relative_error(cut_short) <= relative_error(spectral)

    to_equal_error = bisect_left(range(exact.iterations), True, lo=1, key=is_as_close_after)
    return (
        f"{ours.iterations} (error {relative_error(ours):.1%}); "
        f"spectral preconditioner {spectral.iterations} "
        f"(error {relative_error(spectral):.1%}, which we reach in {to_equal_error})"
    )


def iterations() -> Iterator[Row]:
    """Fit a prior to the terrain, and compare the preconditioners under its clouds and with a hole."""
    case = aster()
    module = DgmrfModule(build_prior(SeqFilter, 3, intrinsic=True, orientations=[7, 2, 5]))
    quiet_trainer(steps=12).fit(module, GridDataModule(case))
    model = module.model
    yield "CG iterations for a draw, ASTER under clouds", _compare_preconditioners(model, case.observed)

    rows, columns = case.truth.shape[-2:]
    for radius in _HOLE_RADII:
        hole = disc((rows, columns), (rows / 2, columns / 2), radius)
        observed = np.where(hole, np.nan, case.truth)
        yield f"with one hole of radius {radius}", _compare_preconditioners(model, observed)
