"""The last step: back to the data's units, as moments, samples, quantiles and chances."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from dgmrf.core.data import ALL, Sites
from dgmrf.core.memory import is_lazy
from dgmrf.core.prediction import Json, Prediction
from dgmrf.kernels.threads import using_threads
from dgmrf.pipeline.accounts import (
    FEW_VALUES,
    Account,
    Outcome,
    constant_warning,
    few_values_warning,
    report_of,
)
from dgmrf.pipeline.lazy import cellwise, computed_together, loaded
from dgmrf.pipeline.model import Model
from dgmrf.pipeline.plan import Plan
from dgmrf.uncertainty.tails import chance_above, latent_quantile
from dgmrf.uncertainty.warp import Bounds, Warp, unwarped


@dataclass(frozen=True)
class Findings:
    """What is known once all the work is done."""

    warp: Warp | None
    accounts: list[Account]  # with their errors in the data's units
    notices: Sequence[str]


@dataclass(frozen=True)
class Forecast:
    """All that a job knows. Every layer is (slices, rows, columns), and is on Dask if the outcome is."""

    outcome: Outcome
    given: np.ndarray  # the data's values
    warp: Warp | None
    plan: Plan
    noun: str  # what there is a value for
    period: float = 0.0
    shown: slice | np.ndarray = field(default_factory=lambda: ALL)  # the slices that the layers hold
    notices: Sequence[str] = ()  # warnings about the input, to go first in the report

    @cached_property
    def mean(self) -> np.ndarray:
        """The data, with their gaps filled."""
        mean = self._latent.mean if self._is_plain else self._of_moments(self._cells.mean)
        return mean[self.shown]

    @property
    def sd(self) -> np.ndarray:
        """The predictive standard deviation, which is NaN where nothing was predicted."""
        return self._sd_of_all_slices[self.shown]

    @cached_property
    def samples(self) -> np.ndarray:
        """Conditional simulations, along a new first axis."""
        latent = self._latent
        samples = latent.mean + latent.deviations
        if not self._is_plain and len(samples):
            convert = partial(cellwise, self._cells.sample, self.warp)
            samples = np.stack([convert(sample, latent.sd, self.given) for sample in samples])
        return samples[:, self.shown]

    def quantile(self, level: float) -> np.ndarray:
        """Return the value that each cell stays under with the chance `level`."""
        return self._of_distribution(partial(self._cells.quantile, level))

    def exceedance(self, threshold: float) -> np.ndarray:
        """Return the chance that each cell lies above the threshold."""
        return self._of_distribution(partial(self._cells.exceedance, threshold))

    @property
    def model(self) -> Model:
        """What was learned, or the saved model that was used."""
        learned = tuple(account.fitted for account in self.findings.accounts)
        return self.plan.options.model or Model(learned, self.findings.warp)

    @cached_property
    def report(self) -> Json:
        """The plan, the counts, the expected error and the warnings."""
        return self.report_from(first_slice=0)

    def report_from(self, first_slice: int) -> Json:
        """Return the report of data whose slices are numbered from `first_slice`."""
        findings = self.findings
        report = report_of(findings.accounts, self.noun, findings.warp, first_slice)
        warnings = [*findings.notices, *self.plan.warnings, *report["warnings"]]
        if self.outcome.at_sites is not None:
            warnings += self._warnings_of_a_map()
        extras = {"warnings": list(dict.fromkeys(warnings)), "tiles": self.outcome.tiles}
        return {"plan": self.plan.as_report(), **report, **extras}

    def _warnings_of_a_map(self) -> list[str]:
        """Points and areas have no gaps, so their accounts warn of nothing."""
        (account,) = self.findings.accounts
        if account.fitted.is_constant:
            return [] if self.period else [constant_warning(account.fitted, self.findings.warp)]
        if account.observed < FEW_VALUES and self.plan.options.model is None:
            return [few_values_warning(account.observed, self.noun)]
        return []

    @cached_property
    def findings(self) -> Findings:
        """Finish the work, if it is still on Dask, without keeping the layers."""
        sd_ratios = np.ones(len(self.given)) if self.warp is None else self._sd_ratios()
        pending = (self.warp, self.outcome.accounts, self.notices)
        if is_lazy(self.outcome.accounts):
            sd_ratios, pending = computed_together(sd_ratios, pending)
        warp, accounts, notices = pending
        in_own_units = [
            replace(account, mean_sd=account.mean_sd * float(ratio))
            for account, ratio in zip(accounts, loaded(sd_ratios), strict=True)
        ]
        return Findings(warp, in_own_units, notices)

    def at(self, sites: Sites, samples: int, shape: tuple[int, int]) -> "Forecast":
        """Return the forecast of points or areas at further places, laid out as a slice of that shape."""
        assert self.outcome.at_sites is not None
        with using_threads(self.plan.options.threads):
            row = self.outcome.at_sites(sites, samples)
        prediction = row.map(lambda array: array.reshape(*array.shape[:-2], *shape))
        outcome = replace(self.outcome, prediction=prediction)
        return replace(self, outcome=outcome, given=np.broadcast_to(np.nan, (1, *shape)))

    def in_memory(self) -> "Forecast":
        """Return the forecast with everything computed, in one pass."""
        if not is_lazy(self._latent.mean):
            return self
        arrays = (self._latent, self.given)
        others = (self.outcome.accounts, self.warp, self.notices)
        (prediction, given), (accounts, warp, notices) = computed_together(arrays, others)
        outcome = replace(self.outcome, prediction=prediction, accounts=accounts)
        return replace(self, outcome=outcome, given=given, warp=warp, notices=notices)

    @property
    def _latent(self) -> Prediction:
        return self.outcome.prediction

    @property
    def _cells(self) -> "_CellByCell":
        return _CellByCell(self.plan.options.bounds, self.plan.options.denoise)

    @property
    def _is_plain(self) -> bool:
        return self.warp is None and self.plan.options.bounds == Bounds()

    @cached_property
    def _sd_of_all_slices(self) -> np.ndarray:
        return self._latent.sd if self._is_plain else self._of_moments(self._cells.sd)

    def _of_moments(self, function: Callable[..., np.ndarray]) -> np.ndarray:
        return cellwise(function, self.warp, self._latent.mean, self._latent.sd, self.given)

    def _of_distribution(self, function: Callable[..., np.ndarray]) -> np.ndarray:
        tails_of_slices = np.reshape([account.tails for account in self.findings.accounts], (-1, 1, 1))
        tails = np.broadcast_to(tails_of_slices, self.given.shape)
        latent = self._latent
        return cellwise(function, self.findings.warp, latent.mean, latent.sd, self.given, tails)[self.shown]

    def _sd_ratios(self) -> np.ndarray:
        """For each slice, the mean sd of its gaps in the data's units, over that on the warped scale."""
        gaps = np.isnan(self.given)
        in_own_units = np.nansum(np.where(gaps, self._sd_of_all_slices, 0), axis=(1, 2), dtype=float)
        latent = np.nansum(np.where(gaps, self._latent.sd, 0), axis=(1, 2), dtype=float)
        return in_own_units / np.where(latent > 0, latent, 1)


@dataclass(frozen=True)
class _CellByCell:
    """Functions of a cell's latent mean and sd.

    Cells that were not predicted keep the value that was given.
    """

    bounds: Bounds
    denoise: bool

    def mean(self, warp: Warp | None, mean: np.ndarray, sd: np.ndarray, given: np.ndarray) -> np.ndarray:
        changed = self._changed(sd, given)
        means = mean[changed].astype(float)
        if warp is not None:
            means = warp.moments(means, sd[changed].astype(float)).mean
        result = np.array(given)
        result[changed] = means.clip(*self.bounds)
        return result

    def sd(self, warp: Warp | None, mean: np.ndarray, sd: np.ndarray, given: np.ndarray) -> np.ndarray:
        result = sd
        if warp is not None:
            changed = self._changed(sd, given)
            result = sd / warp.slope(given)
            result[changed] = warp.moments(mean[changed].astype(float), sd[changed].astype(float)).sd
        widest = (self.bounds.high - self.bounds.low) / 2
        return np.minimum(result, widest)

    def sample(self, warp: Warp | None, latent: np.ndarray, sd: np.ndarray, given: np.ndarray) -> np.ndarray:
        values = unwarped(latent.astype(float), warp).clip(*self.bounds)
        return np.where(self._changed(sd, given), values, given)

    def quantile(
        self,
        level: float,
        warp: Warp | None,
        mean: np.ndarray,
        sd: np.ndarray,
        given: np.ndarray,
        tails: np.ndarray,
    ) -> np.ndarray:
        return self.sample(warp, latent_quantile(mean, sd, level, tails), sd, given)

    def exceedance(
        self,
        threshold: float,
        warp: Warp | None,
        mean: np.ndarray,
        sd: np.ndarray,
        given: np.ndarray,
        tails: np.ndarray,
    ) -> np.ndarray:
        limits = warp.bounds if warp else Bounds()
        latent_threshold = warp.bend(threshold) if warp else threshold
        if threshold < max(limits.low, self.bounds.low):
            chance = np.ones(mean.shape)
        elif threshold >= min(limits.high, self.bounds.high):
            chance = np.zeros(mean.shape)
        else:
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                chance = chance_above((latent_threshold - mean) / sd, tails)
            chance = np.where(sd > 0, chance, mean > latent_threshold)
        chance = np.where(self._changed(sd, given), chance, given > threshold)
        return np.where(np.isnan(sd), np.nan, chance)

    def _changed(self, sd: np.ndarray, given: np.ndarray) -> np.ndarray:
        return ~np.isnan(sd) & (np.isnan(given) | self.denoise)
