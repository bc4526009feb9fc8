"""The fits that take no gradients: the model of `fill`, and the peers."""

import inspect
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dgmrf.errors import InputError
from dgmrf.filling.options import check_options
from dgmrf.filling.reports import Report, report_of
from dgmrf.filling.routes import fill_any
from dgmrf.filling.tiling.runner import Runner
from dgmrf.model.file import Model
from dgmrf.model.parameters import PosteriorSettings
from dgmrf.observations.scene import Scene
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
        scene: Scene,
        seed: int,
        effort: str,
        noise: float | None,
        bounds: list[float] | None,
        transform: str,
        samples: int,
        **parts: Any,
    ) -> None:
        super().__init__()
        options = check_options(
            effort=effort, seed=seed, noise=noise, bounds=bounds, transform=transform, samples=samples
        )
        chosen = {name: value for name, value in parts.items() if value is not None}
        self.scene, self.options = scene, replace(options, effort=replace(options.effort, **chosen))
        self.result: Result | None = None

    def step(self, index: int) -> dict[str, float]:
        self.result, report = self._fill()
        self.options = replace(self.options, model=self.result.model)
        members = report["slices"][0]["members"]
        weights = {f"weight/{member['name']}": member["weight"] for member in members}
        return {"loss": report["expected_mae"] or np.nan, **weights}

    def predict(self, settings: PosteriorSettings) -> Result:
        return self.result or self._fill()[0]

    def _fill(self) -> tuple[Result, Report]:
        forecast = fill_any(self.scene, self.options, Runner(lambda share: None))
        layers, (model, accounts, _) = forecast.layers(), forecast.summary
        report = report_of(accounts)
        for line in report["warnings"]:
            log.warning(line)
        kept = model if isinstance(model, Model) else None  # that of points is of no use without them
        return Result(
            layers[0], layers[1], kept, 0, partial(forecast.quantile, model=model), layers[2:]
        ), report

    def get_extra_state(self) -> str | None:
        return self.options.model.as_json() if self.options.model else None

    def set_extra_state(self, state: str | None) -> None:
        model = None if state is None else Model.from_json(state, "The checkpoint's model")
        self.options = replace(self.options, model=model)


class PeerFit(Fit):
    """A function of `peers`. One for grids sees each of the `wanted` slices on its own."""

    def __init__(self, method: Callable[..., Any], scene: Scene, wanted: np.ndarray) -> None:
        super().__init__()
        self.method, self.values, self.wanted = method, np.where(scene.domain, scene.values, np.nan), wanted
        takes = inspect.signature(method).parameters
        self.labels = {
            name: getattr(scene, name)
            for name in _NEEDS
            if name in takes and getattr(scene, name) is not None
        }
        for name, what in _NEEDS.items():
            if name in takes and takes[name].default is takes[name].empty and name not in self.labels:
                raise InputError(f"This peer needs {what}; choose another.")
        if not self.labels and (scene.places is not None or scene.graph is not None):
            raise InputError("This peer needs a grid; choose another.")
        if not self.labels and np.isnan(scene.values[wanted]).all(axis=(1, 2)).any():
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
