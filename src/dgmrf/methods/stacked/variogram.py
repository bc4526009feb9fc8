"""A six-parameter variogram, fitted to all pairs of observed cells. It needs no complete window of cells.

The variogram γ(h) is half the mean squared difference between two cells that lie the lag h = (dy, dx) apart.
The tuned constants of this module were set by judgement; each comment says what its constant is for.
"""

from dataclasses import astuple, dataclass
from typing import NamedTuple

import numpy as np

from dgmrf.core.thinning import evenly
from dgmrf.kernels.compiled import kernel

# Pairs are first sought this many cells apart along each axis, which covers the lags that a filter spans.
_FIRST_REACH = 8
# In sparse data the reach doubles until there are this many pairs for each cell.
_PAIRS_PER_CELL = 4
# Pairs start from at most this many cells, so that the cost does not grow with the data.
_MOST_CELLS = 40_000
# The least γ, as a share of the standardised data's variance, so that an exact plane gets a proper prior.
_LEAST_GAMMA = 1e-10
# The fit is to log γ, so a lag whose pairs all agree is raised to this share of the typical γ.
_LEAST_SHARE_OF_TYPICAL = 1e-4
# A lag's weight falls as this power of its length, since the short lags decide the filter.
_LAG_WEIGHT_POWER = -3
# Pairs that share a cell are not independent, so at most this many for each cell count as evidence.
_MOST_EVIDENCE_PER_CELL = 20
# The step of the forward differences, a little over the square root of float64's precision.
_DIFFERENCE_STEP = 1e-7
# The search stops at this relative fall in its cost, or after this many evaluations. A rough fit will do.
_COST_TOLERANCE = 1e-3
_MOST_EVALUATIONS = 30


class _Unknown(NamedTuple):
    """How the fit treats one parameter."""

    guess: float  # where the search starts, and what it is drawn towards
    lowest: float
    highest: float
    pull: float  # how strongly it is drawn there; that matters only with a handful of cells


# In the order of `Variogram`'s fields. The sill and the nugget are relative to the typical γ at short lags.
_UNKNOWNS = (
    _Unknown(guess=0, lowest=-9, highest=6, pull=0.1),  # log sill
    _Unknown(guess=1, lowest=0.1, highest=1.95, pull=2),  # exponent, which is valid between 0 and 2
    _Unknown(guess=-1, lowest=-4, highest=2, pull=0.5),  # log rounding
    _Unknown(guess=-2, lowest=-14, highest=2, pull=0.2),  # log nugget
    _Unknown(guess=0, lowest=-1.2, highest=1.2, pull=3),  # log stretch
    _Unknown(guess=0, lowest=-2, highest=2, pull=3),  # shear
)
_GUESS, _LOWEST, _HIGHEST, _PULL = np.array(_UNKNOWNS).T


@dataclass(frozen=True)
class Variogram:
    """The power law γ(h) = nugget + sill · ((rounding² + |h|²)^(exponent / 2) − rounding^exponent).

    The field is smooth at lags under `rounding` cells. `nugget` is the variance of its white noise, and
    `stretch` and `shear` make the length |h| depend on the direction. Saved models hold the fields by name.
    """

    sill: float
    exponent: float
    rounding: float
    nugget: float
    stretch: float
    shear: float

    def squared_length(self, dy: np.ndarray, dx: np.ndarray) -> np.ndarray:
        """Return |h|² for lags of dy rows and dx columns, after a stretch and a shear that keep areas."""
        return (self.stretch * dy + self.shear * dx) ** 2 + (dx / self.stretch) ** 2

    def signal(self, squared_length: np.ndarray) -> np.ndarray:
        """Return γ without the nugget, at lags of that |h|²."""
        power = (self.rounding**2 + squared_length) ** (self.exponent / 2)
        return self.sill * (power - self.rounding**self.exponent)


class EmpiricalVariogram(NamedTuple):
    """The variogram of the data. Each field has an entry for each lag at which there is a pair of cells."""

    dy: np.ndarray
    dx: np.ndarray
    gamma: np.ndarray
    pairs: np.ndarray  # how many pairs of cells γ is the mean of


class _PairSource(NamedTuple):
    """One field, as the kernel that sums over its pairs takes it."""

    values: np.ndarray  # zero in the gaps
    observed: np.ndarray  # one or zero, as floats
    cells: np.ndarray  # the flat indices of the cells that pairs start from


def fit_variogram(fields: list[np.ndarray], nugget: float | None = None) -> Variogram:
    """Fit one variogram to fields (rows, columns) with NaN in their gaps. A given `nugget` is kept."""
    from scipy import optimize  # slow to import, and a saved model needs only the class

    observed_cells = sum(int(np.isfinite(field).sum()) for field in fields)
    misfit = _VariogramMisfit(empirical_variogram(fields), observed_cells, nugget)
    best = optimize.least_squares(
        misfit.residuals,
        _GUESS,
        jac=misfit.jacobian,
        bounds=(_LOWEST, _HIGHEST),
        ftol=_COST_TOLERANCE,
        max_nfev=_MOST_EVALUATIONS,
    )
    fitted = misfit.variogram(best.x)
    return Variogram(*(float(value) for value in astuple(fitted)))


class _VariogramMisfit:
    """The least-squares problem of `fit_variogram`, in the parameters that `_UNKNOWNS` lists.

    It has a residual in log γ for each lag, and then one for each parameter's distance from its guess.
    """

    def __init__(self, empirical: EmpiricalVariogram, observed_cells: int, nugget: float | None) -> None:
        self.empirical = empirical
        self.known_nugget = nugget

        weights = empirical.pairs * np.hypot(empirical.dy, empirical.dx) ** _LAG_WEIGHT_POWER
        weights /= weights.sum()
        self.root_weights = np.sqrt(weights)
        self.typical_gamma = weights @ empirical.gamma

        gamma = np.maximum(empirical.gamma, _LEAST_SHARE_OF_TYPICAL * self.typical_gamma)
        # The log of a mean of few squares is biased low, by about one over their number.
        self.log_gamma = np.log(gamma) + 1 / empirical.pairs

        evidence = min(empirical.pairs.sum(), _MOST_EVIDENCE_PER_CELL * observed_cells)
        self.pull = np.float64(evidence) ** -0.5 * _PULL

    def variogram(self, parameters: np.ndarray) -> Variogram:
        """Return the variogram of six parameters. Each may be a column, to try several sets at once."""
        log_sill, exponent, log_rounding, log_nugget, log_stretch, shear = parameters
        nugget = self.typical_gamma * np.exp(log_nugget) if self.known_nugget is None else self.known_nugget
        return Variogram(
            sill=self.typical_gamma * np.exp(log_sill),
            exponent=exponent,
            rounding=np.exp(log_rounding),
            nugget=nugget,
            stretch=np.exp(log_stretch),
            shear=shear,
        )

    def residuals(self, parameters: np.ndarray) -> np.ndarray:
        """Return the residuals of one set of parameters."""
        return self._residual_rows(parameters[None])[0]

    def jacobian(self, parameters: np.ndarray) -> np.ndarray:
        """Return (residuals, parameters), by forward differences that are all evaluated at once."""
        count = len(parameters)
        steps = _DIFFERENCE_STEP * np.eye(count + 1, count)  # the last row is no step
        rows = self._residual_rows(parameters + steps)
        return (rows[:-1] - rows[-1]).T / _DIFFERENCE_STEP

    def _residual_rows(self, parameter_rows: np.ndarray) -> np.ndarray:
        """Return a row of residuals for each row of parameters."""
        variogram = self.variogram(parameter_rows.T[..., None])
        squared_length = variogram.squared_length(self.empirical.dy, self.empirical.dx)
        gamma = variogram.signal(squared_length) + variogram.nugget
        of_lags = self.root_weights * (np.log(gamma) - self.log_gamma)
        of_guess = self.pull * (parameter_rows - _GUESS)
        return np.hstack([of_lags, of_guess])


def empirical_variogram(fields: list[np.ndarray]) -> EmpiricalVariogram:
    """Pool the pairs of cells within fields that have NaN in their gaps, out to where there are enough."""
    sources = [_pair_source(field, _MOST_CELLS // len(fields)) for field in fields]
    enough_pairs = _PAIRS_PER_CELL * sum(len(source.cells) for source in sources)
    longest_side = max(max(field.shape) for field in fields)

    reach = _FIRST_REACH
    empirical = _variogram_within(sources, reach)
    while empirical.pairs.sum() < enough_pairs and reach < longest_side:
        reach *= 2
        empirical = _variogram_within(sources, reach)
    return empirical


def _pair_source(field: np.ndarray, most_cells: int) -> _PairSource:
    observed = np.isfinite(field)
    cells = evenly(np.flatnonzero(observed), most_cells)
    return _PairSource(np.where(observed, field, 0), observed.astype(float), cells)


def _variogram_within(sources: list[_PairSource], reach: int) -> EmpiricalVariogram:
    """Return the variogram at the lags of up to `reach` cells along each axis."""
    sums = [_pair_sums(source.values, source.observed, source.cells, reach) for source in sources]
    half_squares, pairs = np.sum(sums, axis=0)
    pairs[0, : reach + 1] = 0  # the cell itself, and pairs already counted from their other end
    found = pairs > 0
    dy, shifted_dx = np.nonzero(found)
    gamma = np.maximum(half_squares[found] / pairs[found], _LEAST_GAMMA)
    return EmpiricalVariogram(dy, shifted_dx - reach, gamma, pairs[found])


def _pair_sums(x: np.ndarray, seen: np.ndarray, cells: np.ndarray, reach: int) -> np.ndarray:
    """Sum half squared differences and counts by lag, (2, dy ≥ 0, dx + reach), over pairs from `cells`."""
    sums = np.zeros((2, reach + 1, 2 * reach + 1))
    rows, columns = np.divmod(cells, x.shape[1])
    _add_pairs(x, seen, rows, columns, reach, sums[0], sums[1])
    return sums


@kernel
def _add_pairs(
    x: np.ndarray,
    seen: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    reach: int,
    half_squares: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Add the pairs that start at these cells to `half_squares` and `counts`, both (dy, dx + reach)."""
    height, width = x.shape
    for cell in range(len(rows)):
        row = rows[cell]
        column = columns[cell]
        centre = x[row, column]
        first = max(column - reach, 0)
        end = min(column + reach + 1, width)
        # Unsigned indices spare numba's check for negative ones, so that the inner loop is vectorised.
        first_column = np.uintp(first)
        first_lag = np.uintp(first - column + reach)
        for dy in range(min(reach + 1, height - row)):
            for j in range(np.uintp(end - first)):
                is_seen = seen[row + dy, first_column + j]
                difference = x[row + dy, first_column + j] - centre
                half_squares[dy, first_lag + j] += 0.5 * is_seen * (difference * difference)
                counts[dy, first_lag + j] += is_seen
