"""The public `Model`, and its file format."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from itertools import pairwise
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dgmrf.core.geometry import FARTHEST_TAP, SCANS
from dgmrf.errors import UPGRADE, InputError
from dgmrf.methods.deep.activation import Activation
from dgmrf.model import parameters as p
from dgmrf.model.warp import Warp

FORMAT = "dgmrf-model"
FORMAT_VERSION = 2  # the keys that version 1 lacks have defaults that hold for it
IN_A_RUN = "model.json"
CALIBRATION_TERMS = 9
_LARGEST_FILE = 2**28


@dataclass(frozen=True)
class Model:
    """What a fill or a training run learned, to fill other scenes with.

    A model of one grid applies to any number of slices. A model of a stack applies slice by slice to a stack
    of the same length.
    """

    slices: tuple[p.SliceModel, ...]
    deep: p.DeepPrior | None = None  # if there is one, the slices are its bands
    warp: Warp | None = None  # if there is one, all else is of the warped values

    def __repr__(self) -> str:
        return f"<dgmrf.Model of {len(self.slices)} slice{'s' * (len(self.slices) != 1)}>"

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model as JSON."""
        try:
            Path(path).write_text(self.as_json(), encoding="utf-8")
        except OSError as error:
            raise InputError(f"Cannot write the model to {path}: {error.strerror}.") from error

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Model":
        """Read a saved model, or the one in a folder of `dgmrf train`. Nothing in the file is executed."""
        try:
            with model_file(Path(path)).open("rb") as file:
                return cls.from_json(file.read(_LARGEST_FILE), file.name)
        except OSError as error:
            raise InputError(f"Cannot read the model {path}: {error.strerror}.") from error

    def as_json(self) -> str:
        return (
            json.dumps({"format": FORMAT, "version": FORMAT_VERSION, **asdict(self)}, allow_nan=False) + "\n"
        )

    @classmethod
    def from_json(cls, text: str | bytes, name: str) -> "Model":
        try:
            content = json.loads(text)
            _require(content["format"] == FORMAT)
            if content["version"] <= FORMAT_VERSION:
                deep = _deep_prior(content["deep"]) if content.get("deep") else None
                _require(content["slices"])
                slices = tuple(_slice(each, deep) for each in content["slices"])
                return cls(slices, deep, _warp(content["warp"]) if content.get("warp") else None)
        except (ValueError, TypeError, LookupError, RecursionError, OverflowError) as error:
            raise InputError(
                f"{name} is damaged or is not a dgmrf model; make one with --save-model."
            ) from error
        raise InputError(f"{name} has format version {content['version']}; {UPGRADE}")


def model_file(path: Path) -> Path:
    if not path.is_dir():
        return path
    if not (path / IN_A_RUN).is_file():
        raise InputError(
            f"{path} has no {IN_A_RUN}. Name the folder of a finished run of `dgmrf train` that fitted "
            "a DGMRF. A run with a checkpoint alone gets one if you repeat it with resume=FOLDER train=false."
        )
    return path / IN_A_RUN


def model_for(model: Model | None, slices: Sequence[int]) -> Model | None:
    """For some of the slices of a stack."""
    if model is None or len(model.slices) == 1:
        return model
    return replace(model, slices=tuple(model.slices[k] for k in slices))


def model_of_each(model: Model | None, count: int) -> list[Any]:
    """What a model holds for each of `count` slices."""
    if model is None:
        return [None] * count
    if len(model.slices) not in (1, count):
        raise InputError(
            f"The model is of {len(model.slices)} slices, but the data have {count}. "
            "Use a model of one grid, or of a stack as long as this one."
        )
    return list(model.slices * (count // len(model.slices)))


def _require(*conditions: object) -> None:
    """The kernels trust their arguments, so every shape and range in a file is checked."""
    if not all(conditions):
        raise ValueError("a value is out of range")


def _numbers(positive: list[float], non_negative: list[float], others: Sequence[float] = ()) -> bool:
    return bool(
        np.isfinite([*positive, *non_negative, *others]).all() and min(positive) > 0 <= min(non_negative)
    )


def _slice(entry: dict[str, Any], deep: p.DeepPrior | None) -> p.SliceModel:
    if deep:
        return _band(entry, deep)
    if "layers" in entry:
        model = p.GraphModel(**entry)
        alpha, beta, gamma, bias = np.array(model.layers, float).T.tolist()
        _require(
            _numbers(
                [model.sigma, *alpha, 1 - max(map(abs, beta))],
                [model.tails, 3 - model.tails],
                [*gamma, *bias],
            )
        )
        _require(np.isfinite(model.widening).sum() == 2)
        return model
    if "rounds" not in entry:
        return _stacked(entry)
    date = p.DateModel(**entry)
    _require(type(date.rounds) is int, date.rounds < 1000, len(date.calibration) == CALIBRATION_TERMS)
    sizes = [date.noise, date.expected_mae or 0, date.mae_per_sd, date.tails, 3 - date.tails]
    _require(_numbers([date.rounds], sizes, date.calibration))
    return date


def _stacked(entry: dict[str, Any]) -> p.StackedModel:
    variogram, members = (
        p.Variogram(**entry["variogram"]),
        [p.Member(**member) for member in entry["members"]],
    )
    model = p.StackedModel(**{**entry, "variogram": variogram, "members": members})
    positive = [model.scale, variogram.sill, variogram.exponent, variogram.stretch]
    non_negative = [
        model.noise,
        variogram.rounding,
        variogram.nugget,
        model.expected_mae or 0,
        model.mae_per_sd,
        model.tails,
        3 - model.tails,
    ]
    _require(_numbers(positive, non_negative + model.weights, [variogram.shear, *model.calibration]))
    _require(len(model.weights) == len(members), abs(sum(model.weights) - 1) < 1e-6)
    _require(len(model.calibration) == CALIBRATION_TERMS, len(members[0].taps) == 1)
    for member in members:
        taps, blurs = np.array(member.taps), member.covariate_blurs
        _require(all(type(n) is int and n > 0 for n in (member.size, *member.spacings)), member.size % 2)
        _require(0 < member.size // 2 * max(member.spacings, default=1) <= FARTHEST_TAP)
        _require(len(member.spacings) in (0, len(taps)), all(0 < blur < 100 for blur in blurs))
        _require(taps.shape[1:] == (len(SCANS), (member.size**2 + 1) // 2))
        _require(_numbers([member.noise_variance, *taps[..., 0].flat], [0], taps.ravel().tolist()))
    return model


def _warp(entry: dict[str, Any]) -> Warp:
    warp = Warp(**entry)
    _require(_numbers([1], [warp.depth], [each for each in entry.values() if each is not None]))
    _require(
        warp.low <= warp.centre <= warp.high, not warp.low <= warp.origin <= warp.high, abs(warp.power) <= 1
    )
    return warp


def _deep_prior(entry: dict[str, Any]) -> p.DeepPrior:
    steps, solving = p.Preparation(**entry["preparation"]), p.PosteriorSettings(**entry["posterior"])
    prior = p.DeepPrior(**{**entry, "preparation": steps, "posterior": solving})
    counts = [prior.bands, solving.draws, solving.max_iterations]
    _require(
        all(type(n) is int for n in (*counts, steps.frame)),
        _numbers([*counts, solving.tolerance], [steps.frame]),
    )
    _require(
        steps.scale in p.SCALES, steps.trend in p.TRENDS, solving.variance in p.VARIANCES, prior.layers[-1]
    )
    channels = prior.bands
    for before, layer in pairwise([None, *prior.layers]):
        if layer is None:
            channels *= 4
            continue
        if "knee" in layer:
            curve = Activation(**layer)
            _require(before and "weights" in before, _numbers([curve.left, curve.right], [curve.knee]))
            continue
        weights, offsets = np.array(layer["weights"]), np.array(layer["offsets"])
        bias = np.zeros(channels) if layer["bias"] is None else np.array(layer["bias"])
        _require(weights.shape == (channels, channels, len(offsets)), bias.shape == (channels,))
        _require(offsets.shape[1:] == (2,), offsets.dtype.kind == "i", np.abs(offsets).max() <= FARTHEST_TAP)
        _require(np.isfinite(weights).all(), np.isfinite(bias).all())
    return prior


def _band(entry: dict[str, Any], prior: p.DeepPrior) -> p.Band:
    band = p.Band(**entry)
    _require(type(band.channel) is int, 0 <= band.channel < prior.bands)
    _require(_numbers([band.scale, band.noise], [band.step]))
    return band
