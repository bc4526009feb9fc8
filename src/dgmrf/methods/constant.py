"""The method for data that have one value throughout, such as the gauges on a dry day.

There is nothing to learn from them, so the pipeline uses this in place of whatever method was planned.
"""

from dataclasses import dataclass, replace

import numpy as np

from dgmrf.core.data import Areas, Data, Points, Sites
from dgmrf.core.prediction import Draws, Estimate, Terms
from dgmrf.core.settings import Progress, Settings
from dgmrf.methods.contract import Learned, Method, Parameters, are_finite, require


@dataclass(frozen=True)
class ConstantParameters(Parameters):
    """The value is kept for the report. Other data never get it: they are learned from anew."""

    value: float

    def check(self) -> None:
        """Raise ValueError if it is no number."""
        require(are_finite(self.value))


class ConstantMethod(Method[Data, ConstantParameters, None]):
    """Gives every gap the one observed value."""

    name = "constant"
    description = "the one value that was observed"
    takes = Data
    parameters_type = ConstantParameters

    def fit(self, data: Data, settings: Settings, progress: Progress) -> Learned[ConstantParameters, None]:
        """Note the value."""
        value = float(data.values[data.observed][0])
        return Learned(ConstantParameters(value), noise=data.noise.level if data.noise else 0.0)

    def hold_out(self, data: Data, rng: np.random.Generator) -> None:
        """Hide nothing, since errors of zero would say nothing about the gaps."""

    def predict(self, parameters: ConstantParameters, data: Data, settings: Settings, work: None) -> Estimate:
        """Repeat the value. Its sd is the stated noise, or else the rounding of single precision."""
        value = parameters.value
        rounding = float(np.finfo(np.float32).eps) * (abs(value) or 1)
        stated_noise = data.noise.level if data.noise else 0.0
        sd = stated_noise or rounding

        def estimate(gaps: np.ndarray) -> Estimate:
            sds = np.full(gaps.sum(), sd)
            no_errors = Draws(lambda index: np.zeros(gaps.shape), sds)
            draws = None if stated_noise else no_errors
            return Estimate(np.full(gaps.shape, value), gaps, Terms.of(np.log(sds)), noise=sd, draws=draws)

        def at_sites(sites: Sites) -> Estimate:
            return estimate(np.ones((1, 1, len(sites.places)), bool))

        is_to_be_mapped = isinstance(data, Points | Areas)
        return replace(estimate(data.gaps), at_sites=at_sites if is_to_be_mapped else None)
