"""One calibration for every method: a regression of hold-out errors on the terms that the method supplies.

1. The coefficients are fitted so that the sd follows the size of the errors from cell to cell.
2. The constant is set so that the 95 % intervals hold 95 % of the errors.
3. It is raised for what the hold-outs cannot show.
4. The tails are set so that the 50 % intervals hold too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from dgmrf.core.prediction import CONSTANT, Coefficients, Terms
from dgmrf.scores import Z95, reliability
from dgmrf.uncertainty.tails import fit_tails, latent_quantile

NORMAL_MAE_PER_SD = 0.8  # √(2 / π)

# These were set by judgement, with an eye on the coverage and the CRPS of the benchmark cases.
_PULL = 0.02  # of the coefficients towards the usual ones, with plenty of errors
_PULL_OF_DOUBT = 10  # and how much more with next to none
_ERRORS_OF_DOUBT = 20  # the usual coefficients count as much as this many independent errors
_VALUES_OF_DOUBT = 4  # a model that was learned from n values gets an sd wider by this over n

_SCORING_STEPS = 10  # Fisher scoring has settled well before
_LONGEST_STEP = 0.3  # of any coefficient, so that a poor start cannot overshoot
_LEAST_FACTOR = 1e-3  # keeps the sd above zero where the hold-outs are predicted exactly
_LEAST_LEVEL = 1e-6


@dataclass(frozen=True)
class HeldOutErrors:
    """How a method did on observed cells that it was not shown. Each array has an entry for each."""

    truth: np.ndarray
    errors: np.ndarray  # the estimate less the truth
    terms: Terms
    distance: np.ndarray  # from the data that were shown, in cells or edges
    observed: int  # how many values the model was learned from
    widening: float = 1.0  # for what the method knows that these errors understate

    @classmethod
    def join(cls, parts: Sequence["HeldOutErrors"]) -> "HeldOutErrors":
        """Put the errors of several hold-outs together. Each must have been learned from other values."""
        return cls(
            truth=np.concatenate([part.truth for part in parts]),
            errors=np.concatenate([part.errors for part in parts]),
            terms=Terms.join([part.terms for part in parts]),
            distance=np.concatenate([part.distance for part in parts]),
            observed=sum(part.observed for part in parts),
        )


@dataclass(frozen=True)
class Calibration:
    """What turns a method's terms into error bars that hold. Its fields are saved by name."""

    coefficients: dict[str, float] = field(default_factory=dict)
    tails: float = 0.0
    expected_mae: float | None = None  # on the hold-outs; None if there were none
    mae_per_sd: float = NORMAL_MAE_PER_SD  # that over their mean sd
    checks: dict[str, list[list[float]]] = field(default_factory=dict)  # `scores.reliability`, on them

    @property
    def is_measured(self) -> bool:
        """Whether it was checked on hold-outs, and is more than the method's own theory."""
        return self.expected_mae is not None


def averaged(calibrations: Sequence[Calibration], weights: Sequence[float]) -> Calibration:
    """Return one calibration for several parts of the same method. The checks are those of the weightiest."""
    measured = [
        (each, weight) for each, weight in zip(calibrations, weights, strict=True) if each.is_measured
    ]
    if not any(weight for _, weight in measured):
        return calibrations[0]

    def mean(value_of: Callable[[Calibration], float]) -> float:
        total = sum(weight * value_of(each) for each, weight in measured)
        return float(total / sum(weight for _, weight in measured))

    weightiest, _ = max(measured, key=lambda pair: pair[1])
    return replace(
        weightiest,
        coefficients={name: mean(partial(_coefficient, name)) for name in weightiest.coefficients},
        tails=mean(lambda each: each.tails),
        expected_mae=mean(lambda each: each.expected_mae or 0.0),
        mae_per_sd=mean(lambda each: each.mae_per_sd),
    )


def _coefficient(name: str, calibration: Calibration) -> float:
    return calibration.coefficients.get(name, 0.0)


def calibrate(held_out: HeldOutErrors, usual: Coefficients) -> Calibration:
    """Fit the coefficients of the sd and the tails, starting from the method's `usual` coefficients."""
    terms = held_out.terms
    sizes = np.abs(held_out.errors)
    doubt = _ERRORS_OF_DOUBT / (min(len(sizes), held_out.observed) + _ERRORS_OF_DOUBT)

    # Absolute errors shape the fit, since their squares would let a few outliers decide it.
    coefficients = fit_coefficients(terms, sizes, usual, pull=_PULL + _PULL_OF_DOUBT * doubt, power=1)
    needed = np.quantile(sizes / terms.sd(coefficients), 0.95) / Z95
    constant = coefficients[CONSTANT] + np.log(max(needed, _LEAST_FACTOR))

    # With few errors, narrow less than they ask for.
    constant += doubt * max(usual.get(CONSTANT, 0.0) - constant, 0)
    constant += np.log1p(_VALUES_OF_DOUBT / held_out.observed)
    constant += np.log(held_out.widening)
    coefficients[CONSTANT] = float(constant)

    tails = fit_tails(held_out.errors / terms.sd(coefficients))
    return checked(held_out, coefficients, tails)


def checked(held_out: HeldOutErrors, coefficients: Coefficients, tails: float = 0.0) -> Calibration:
    """Return the calibration with these coefficients and tails, and how it does on the hold-outs."""
    sd = held_out.terms.sd(coefficients)
    mae = float(np.abs(held_out.errors).mean())
    quantile = partial(latent_quantile, np.zeros(len(sd)), sd, tails=tails)
    checks = reliability(held_out.errors, quantile, held_out.distance)
    return Calibration(dict(coefficients), tails, mae, mae / float(sd.mean()), checks)


def fit_coefficients(
    terms: Terms, sizes: np.ndarray, usual: Coefficients, pull: float, power: int
) -> dict[str, float]:
    """Return coefficients with which (size / sd) ** power averages one, whatever the terms are.

    This is a regression with a log link, solved by Fisher scoring. Every coefficient but the constant is
    drawn towards its `usual` value with the strength `pull`.
    """
    start = terms.in_order(usual)
    penalty = np.diag([0.0 if name == CONSTANT else pull for name in terms.names])
    information = terms.table.T @ terms.table / len(sizes) + penalty
    coefficients = start.copy()
    for _ in range(_SCORING_STEPS):
        ratios = (sizes / np.exp(terms.base + terms.table @ coefficients)) ** power
        level = max(ratios.mean(), _LEAST_LEVEL)
        gradient = terms.table.T @ (ratios / level - 1) / (power * len(sizes))
        gradient -= penalty @ (coefficients - start)
        coefficients += np.linalg.solve(information, gradient).clip(-_LONGEST_STEP, _LONGEST_STEP)
        coefficients[terms.names.index(CONSTANT)] += np.log(level) / power
    return dict(zip(terms.names, coefficients.tolist(), strict=True))
