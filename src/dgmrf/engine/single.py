"""One slice, from its own units and back: the only place where scaling comes off and goes on."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dgmrf.engine.conditioning import Conditioning
from dgmrf.engine.grid import Framing, Grid
from dgmrf.engine.learning import EFFORTS, Effort, learn
from dgmrf.engine.members import variogram_member
from dgmrf.engine.model import SliceModel, Variogram
from dgmrf.engine.prediction import predict
from dgmrf.engine.regressors import Covariate
from dgmrf.engine.scene import Options, Progress, Scene, thin_data_warnings
from dgmrf.engine.spread import USUAL


@dataclass
class SliceFill:
    """In the data's units. Outside the domain, everything is NaN."""

    mean: np.ndarray
    sd: np.ndarray
    samples: np.ndarray
    model: SliceModel
    members: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


class Slice:
    """A slice of a scene, with NaN in its gaps and outside its domain."""

    def __init__(self, scene: Scene, index: int) -> None:
        self.scene, self.index, self.domain = scene, index, scene.domain[index]
        self.observed = np.isfinite(scene.values[index]) & self.domain
        self.count, self.gaps = int(self.observed.sum()), int((self.domain & ~self.observed).sum())
        self.centre, self.spread = centre_and_spread(scene.values[index][self.observed])

    @property
    def values(self) -> np.ndarray:
        return np.where(self.observed, self.scene.values[self.index], np.nan)

    def grid(self, scale: float, covariates: list[Covariate]) -> Grid:
        framing = Framing.around(self.observed, self.domain, self.scene.wrap, self.scene.origin)
        return Grid.of((self.values - self.centre) / scale, self.domain, covariates, framing)


def centre_and_spread(values: np.ndarray) -> tuple[float, float]:
    """Mean and sd, without overflow, and with an sd of exactly zero for equal values."""
    if values.size == 0 or values.min() == values.max():
        return float(values.flat[0]) if values.size else 0.0, 0.0
    largest = float(np.abs(values).max())
    shrunk = values / largest
    return largest * float(shrunk.mean()), largest * float(shrunk.std())


def neutral_model(noise: float | None) -> SliceModel:
    """For a slice with nothing to learn from: a field as rough as Brownian motion."""
    variogram = Variogram(sill=0.1, exponent=1, rounding=0, nugget=0, stretch=1, shear=0)
    member = variogram_member(variogram, EFFORTS["fast"].pilot_size, False)
    return SliceModel(1.0, noise or 0.0, False, variogram, [member], [1.0], USUAL.tolist())


def fill_slice(
    part: Slice,
    covariates: list[Covariate],
    options: Options,
    effort: Effort,
    model: SliceModel | None,
    progress: Progress,
) -> SliceFill:
    """Fill a slice that has an observed cell, under `model` or else one learned from the slice."""
    noise = options.noise if options.noise is not None or model is None else model.noise
    if part.spread == 0 and (model is None or model.expected_mae is None):
        progress(1)
        return _constant(part, options.samples, model or neutral_model(noise), noise)
    if model is None:
        scale = part.spread
        grids = [part.grid(scale, covariates)]
        model, (pilot,) = learn(
            grids, scale, noise, effort, options.seed, lambda share: progress(0.8 * share)
        )
    else:
        scale, model = _adapted(model, part.spread, options.noise)
        pilot = Conditioning(part.grid(scale, covariates), model.members[0], model.noise_is_known)
        progress(0.8)
    key = options.seed, part.scene.numbers[part.index]
    drawn = options.samples if part.gaps or options.denoise else 0
    prediction = predict(pilot, model, model.noise / scale, drawn, key)
    progress(0.2)

    def restored(framed: np.ndarray) -> np.ndarray:
        whole = np.full(part.domain.shape, np.nan)
        whole[pilot.grid.framing.window] = scale * pilot.grid.framing.unframe(framed)
        return np.where(part.domain, whole, np.nan)

    mean, sd = part.centre + restored(prediction.mean), restored(prediction.sd)
    kept = part.observed & (not options.denoise)
    mean = np.where(kept, part.values, mean)
    samples = np.repeat(mean[None], options.samples, axis=0)
    for sample, deviation in zip(samples, prediction.deviations, strict=False):
        sample += np.where(kept, 0, restored(deviation))
    warnings = thin_data_warnings(part.count) if part.gaps and options.model is None else []
    return SliceFill(mean, sd, samples, model, prediction.members, warnings)


def _adapted(model: SliceModel, spread: float, noise: float | None) -> tuple[float, SliceModel]:
    """The local roughness absorbs a moderate change of scale. Beyond that, the data are in other units."""
    scale = model.scale
    if spread and not spread / 10 < scale < spread * 100:
        scale, model = spread, replace(model, noise=model.noise * spread / scale)
    if noise is not None and not (model.noise_is_known and noise == model.noise):
        # Only the pilot's prior is left with the noise in its own term alone, so only it can be told another.
        pilot, *others = model.members
        pilot = replace(pilot, noise_variance=max((noise / scale) ** 2, 1e-4 / pilot.taps[0][0][0] ** 2))
        model = replace(model, noise=noise, noise_is_known=True, members=[pilot, *others])
    return scale, model


def _constant(part: Slice, samples: int, model: SliceModel, noise: float | None) -> SliceFill:
    mean = np.where(part.domain, part.centre, np.nan)
    sd = np.where(part.domain, noise or np.finfo(np.float32).eps * (abs(part.centre) or 1), np.nan)
    warnings = thin_data_warnings(part.count, part.centre) if part.gaps else []
    return SliceFill(mean, sd, np.repeat(mean[None], samples, axis=0), model, [], warnings)
