"""The fits that take no gradients: the model of `fill`, and the peers."""

import inspect
import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dgmrf.core.data import Data, Nodes, Points, Raster
from dgmrf.core.prediction import Json
from dgmrf.core.settings import EFFORTS
from dgmrf.errors import InputError
from dgmrf.inputs.numbers import one_noise_level
from dgmrf.methods.deep.parameters import PosteriorSettings
from dgmrf.pipeline.model import Model
from dgmrf.pipeline.options import check_options
from dgmrf.pipeline.plan import make_plan
from dgmrf.pipeline.run import run
from dgmrf.training.fits.contract import Fit, Result

log = logging.getLogger(__name__)

_NEEDS = {
    "times": "a series, such as data=era5",
    "places": "points, such as data=meuse",
    "graph": "a graph, such as data=chameleon",
}


class StackedFit(Fit):
    """One step, which is `fill` itself. A part that is None is as `effort` has it."""

    steps = 1

    def __init__(
        self,
        data: Data,
        seed: int,
        effort: str,
        noise: float | None,
        bounds: list[float] | None,
        transform: str,
        samples: int,
        method: str | None = None,
        **parts: Any,
    ) -> None:
        super().__init__()
        options = check_options(
            effort=effort, seed=seed, bounds=bounds, transform=transform, samples=samples, method=method
        )
        chosen = {name: value for name, value in parts.items() if value is not None}
        self.data = data if noise is None else replace(data, noise=one_noise_level(noise))
        self.options = replace(options, effort=replace(options.effort, **chosen))
        planned = make_plan(self.data, self.options).method  # so that a sweep is refused before its first run
        read = ("hold_outs", "calibration", *planned.effort_fields)
        for name, value in chosen.items():
            if name not in read and value != getattr(EFFORTS[effort], name):
                log.warning("The %s method has no use for fit.%s.", planned.name, name)
        self.result: Result | None = None

    def step(self, index: int) -> dict[str, float]:
        self.result, report = self._fill()
        self._use(self.result.model)
        members = report["slices"][0]["members"]
        weights = {f"weight/{member['name']}": member["weight"] for member in members}
        return {"loss": report["expected_mae"] or np.nan, **weights}

    def predict(self, settings: PosteriorSettings) -> Result:
        return self.result or self._fill()[0]

    def _fill(self) -> tuple[Result, Json]:
        forecast = run(self.data, make_plan(self.data, self.options))
        for line in forecast.report["warnings"]:
            log.warning(line)
        result = Result(forecast.mean, forecast.sd, forecast.model, 0, forecast.quantile, forecast.samples)
        return result, forecast.report

    def get_extra_state(self) -> str | None:
        return self.options.model.as_json() if self.options.model else None

    def set_extra_state(self, state: str | None) -> None:
        model = None if state is None else Model.from_json(state, "The checkpoint's model")
        self._use(model)

    def _use(self, model: Model | None) -> None:
        """From now on, predict with this model, which has its own method and transform."""
        if model is not None:
            self.options = replace(self.options, model=model, method=None, transform="auto")


class PeerFit(Fit):
    """A function of `peers`. One for grids sees each of the `wanted` slices on its own."""

    def __init__(self, method: Callable[..., Any], data: Data, wanted: np.ndarray) -> None:
        super().__init__()
        self.method, self.values, self.wanted = method, data.known_values, wanted
        takes = inspect.signature(method).parameters
        offered = {
            "times": data.times,
            "places": data.places if isinstance(data, Points) else None,
            "graph": data.weights if isinstance(data, Nodes) else None,
        }
        self.labels = {name: label for name, label in offered.items() if name in takes and label is not None}
        for name, what in _NEEDS.items():
            if name in takes and takes[name].default is takes[name].empty and name not in self.labels:
                raise InputError(f"This peer needs {what}; choose another.")
        if not self.labels and not isinstance(data, Raster):
            raise InputError("This peer needs a grid; choose another.")
        if not self.labels and np.isnan(data.values[wanted]).all(axis=(1, 2)).any():
            raise InputError(
                "This peer fills each slice on its own, and one has no observed cell; choose another."
            )

    def predict(self, settings: PosteriorSettings) -> Result:
        if self.labels:
            filled = self.method(self.values, **self.labels)
            return Result(*filled) if isinstance(filled, tuple) else Result(filled, None)
        mean, sd = self.values.copy(), np.full(self.values.shape, np.nan)
        for k in np.flatnonzero(self.wanted):
            filled = self.method(self.values[k])
            mean[k], sd[k] = filled if isinstance(filled, tuple) else (filled, np.nan)
        return Result(mean, None if np.isnan(sd).all() else sd)
