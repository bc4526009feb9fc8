"""The model of `fill` as a fit, so that its parts can be swept over. It takes no gradients."""

import logging
from dataclasses import asdict, replace

import numpy as np

from dgmrf.core.data import Data
from dgmrf.core.prediction import Json
from dgmrf.core.settings import Effort
from dgmrf.inputs.numbers import one_noise_level
from dgmrf.methods.contract import AnyMethod
from dgmrf.pipeline.forecast import Forecast
from dgmrf.pipeline.model import Model
from dgmrf.pipeline.options import check_options
from dgmrf.pipeline.plan import make_plan
from dgmrf.pipeline.run import run
from dgmrf.training.fits.one_step import FitWithoutGradients
from dgmrf.training.predicting import FitPrediction

log = logging.getLogger(__name__)

# The fields of an `Effort` that the pipeline itself reads, whatever the method.
_FIELDS_FOR_ALL_METHODS = ("hold_outs", "calibration")


class StackedFit(FitWithoutGradients):
    """A fit of one step, which runs the pipeline as `fill` and `grid` do.

    The arguments up to `samples`, and `suspects`, are those of `fill`. `method` names one of
    `methods/registry.py`; if it is None, the plan chooses. The rest replace the fields of the `Effort`,
    unless they are None.
    """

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
        pilot_size: int | None = None,
        members: list[str] | None = None,
        hold_outs: int | None = None,
        neighbours: int | None = None,
        rounds: int | None = None,
        local_scale: bool | None = None,
        stacking: bool | None = None,
        calibration: bool | None = None,
        suspects: str = "auto",
    ) -> None:
        super().__init__()
        options = check_options(
            effort=effort,
            seed=seed,
            bounds=bounds,
            transform=transform,
            samples=samples,
            method=method,
            suspects=suspects,
        )
        fields: Json = {
            "pilot_size": pilot_size,
            "members": None if members is None else tuple(members),
            "hold_outs": hold_outs,
            "neighbours": neighbours,
            "rounds": rounds,
            "local_scale": local_scale,
            "stacking": stacking,
            "calibration": calibration,
        }
        given = {name: value for name, value in fields.items() if value is not None}
        self.options = replace(options, effort=replace(options.effort, **given))
        self.noise = noise
        self.learned_from: Data | None = None
        self.forecast: Forecast | None = None  # of those data

        # It is planned now, so that a sweep is refused before its first run.
        plan = make_plan(self._with_noise(data), self.options)
        _warn_of_unread_fields(plan.method, usual=options.effort, changed=self.options.effort)

    def learn(self, data: Data) -> dict[str, float]:
        """Learn and predict. The loss is the MAE that the hold-outs lead one to expect, if there were any."""
        forecast = self._run_pipeline(data)
        self.learned_from = data
        self.forecast = forecast
        self._keep(forecast.model)

        curves = {"loss": forecast.report["expected_mae"] or np.nan}
        for member in forecast.report["slices"][0]["members"]:
            curves[f"weight/{member['name']}"] = member["weight"]
        return curves

    def predict(self, data: Data, wanted: np.ndarray) -> FitPrediction:
        """Predict with the learned model. Learning has already predicted its own data."""
        if self.forecast is not None and data is self.learned_from:
            return _as_prediction(self.forecast)
        return _as_prediction(self._run_pipeline(data))

    def get_extra_state(self) -> str | None:
        """Return the learned model as JSON, which torch puts in the state dict."""
        model = self.options.model
        return None if model is None else model.as_json()

    def set_extra_state(self, state: str | None) -> None:
        """Take the model back from a state dict."""
        if state is not None:
            self._keep(Model.from_json(state, "The checkpoint's model"))

    def _with_noise(self, data: Data) -> Data:
        return data if self.noise is None else replace(data, noise=one_noise_level(self.noise))

    def _run_pipeline(self, data: Data) -> Forecast:
        data = self._with_noise(data)
        forecast = run(data, make_plan(data, self.options))
        for line in forecast.report["warnings"]:
            log.warning(line)
        return forecast

    def _keep(self, model: Model) -> None:
        """Predict with this model from here on. It has its own method and transform."""
        self.options = replace(self.options, model=model, method=None, transform="auto")


def _warn_of_unread_fields(method: AnyMethod, usual: Effort, changed: Effort) -> None:
    """Without this warning, a sweep over such a key would give equal rows for no visible reason."""
    read = (*_FIELDS_FOR_ALL_METHODS, *method.effort_fields)
    for name, value in asdict(changed).items():
        if name not in read and value != getattr(usual, name):
            log.warning("The %s method has no use for fit.%s.", method.name, name)


def _as_prediction(forecast: Forecast) -> FitPrediction:
    return FitPrediction(
        forecast.mean,
        forecast.sd,
        forecast.model,
        quantile=forecast.quantile,
        samples=forecast.samples,
        solves=forecast.report["slices"][0]["members"],
    )
