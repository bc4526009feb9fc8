"""What a fill learns, and its file format."""

import json
from dataclasses import asdict, dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from dgmrf.errors import InputError

FORMAT, FORMAT_VERSION = "dgmrf-model", 1
FILTER_SIZES = (3, 5, 7, 9)
# One scan by rows and one by columns. The other six only mirror the spectra that these two can have.
ORIENTATIONS = (0, 7)
CALIBRATION_TERMS = 9
_LARGEST_FILE = 2**28


@dataclass(frozen=True)
class Member:
    """A prior: seq filters of one size, for each regime and orientation, on standardised data."""

    name: str
    size: int
    taps: list[list[list[float]]]  # regime, orientation, tap
    noise_variance: float
    intrinsic: bool = True
    covariate_blurs: list[float] = field(default_factory=list)  # in cells; blurred, they are covariates too


@dataclass(frozen=True)
class Variogram:
    """γ(h) = nugget + sill · ((rounding² + |h|²)^(exponent / 2) − rounding^exponent), with h skewed."""

    sill: float
    exponent: float
    rounding: float
    nugget: float
    stretch: float
    shear: float

    def squared_length(self, dy: Any, dx: Any) -> np.ndarray:
        return (self.stretch * dy + self.shear * dx) ** 2 + (dx / self.stretch) ** 2

    def signal(self, squared_length: np.ndarray) -> np.ndarray:
        """γ without the nugget."""
        power = (self.rounding**2 + squared_length) ** (self.exponent / 2)
        return self.sill * (power - self.rounding**self.exponent)


@dataclass(frozen=True)
class SliceModel:
    """All that is learned from one grid. The first member comes from the variogram."""

    scale: float  # the data's units in one standardised unit
    noise: float  # sd of an observation, in the data's units
    noise_is_known: bool  # if so it is the same everywhere; otherwise it follows the local roughness
    variogram: Variogram
    members: list[Member]
    weights: list[float]
    calibration: list[float]
    expected_mae: float | None = None  # on the hold-outs, in the data's units
    mae_per_sd: float = 0.8  # likewise, over their mean predictive sd


@dataclass(frozen=True)
class Model:
    """The filters, noise level and calibration that a fill learned, to fill other scenes with.

    A model of one grid applies to any number of slices. A model of a stack applies slice by slice to a stack
    of the same length.
    """

    slices: tuple[SliceModel, ...]

    def __repr__(self) -> str:
        return f"<dgmrf.Model of {len(self.slices)} slice{'s' * (len(self.slices) != 1)}>"

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model as JSON."""
        content = {"format": FORMAT, "version": FORMAT_VERSION, "slices": [asdict(s) for s in self.slices]}
        try:
            Path(path).write_text(json.dumps(content, allow_nan=False) + "\n", encoding="utf-8")
        except OSError as error:
            raise InputError(f"Cannot write the model to {path}: {error.strerror}.") from error

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Model":
        """Read a model that `save` or `dgmrf fill --save-model` wrote. Nothing in the file is executed."""
        try:
            with Path(path).open("rb") as file:
                content = json.loads(file.read(_LARGEST_FILE))
            if content["format"] != FORMAT:
                raise ValueError(content["format"])
            newer = content["version"] > FORMAT_VERSION
            slices = () if newer else tuple(_checked(entry) for entry in content["slices"])
            if not (newer or slices):
                raise ValueError("no slices")
        except OSError as error:
            raise InputError(f"Cannot read the model {path}: {error.strerror}.") from error
        except (ValueError, TypeError, KeyError, RecursionError, OverflowError) as error:
            raise InputError(
                f"{path} is damaged or is not a dgmrf model; make one with --save-model."
            ) from error
        if newer:
            raise InputError(f"{path} has format version {content['version']}; upgrade dgmrf to read it.")
        return cls(slices)


def model_of_each(model: Model | None, count: int) -> list[SliceModel | None]:
    """What a model holds for each of `count` slices."""
    if model is None:
        return [None] * count
    if len(model.slices) not in (1, count):
        raise InputError(
            f"The model is of {len(model.slices)} slices, but the data have {count}. "
            "Use a model of one grid, or of a stack as long as this one."
        )
    return list(model.slices * (count // len(model.slices)))


def _checked(entry: dict[str, Any]) -> SliceModel:
    """The kernels trust their arguments, so every shape and range is checked here."""
    variogram, members = Variogram(**entry["variogram"]), [Member(**member) for member in entry["members"]]
    model = SliceModel(**{**entry, "variogram": variogram, "members": members})
    positive = [model.scale, variogram.sill, variogram.exponent, variogram.stretch]
    positive += [member.noise_variance for member in members]
    non_negative = [model.noise, variogram.rounding, variogram.nugget, model.expected_mae or 0]
    non_negative += [model.mae_per_sd, *model.weights]
    numbers = np.array([*positive, *non_negative, variogram.shear, *model.calibration])
    sound = (
        np.isfinite(numbers).all()
        and min(positive) > 0
        and min(non_negative) >= 0
        and len(model.weights) == len(members)
        and abs(sum(model.weights) - 1) < 1e-6
        and len(model.calibration) == CALIBRATION_TERMS
        and all(_sound_taps(member) for member in members)
        and all(0 < blur < 100 for member in members for blur in member.covariate_blurs)
        and len(members[0].taps) == 1
    )
    if not sound:
        raise ValueError("a value is out of range")
    return model


def _sound_taps(member: Member) -> bool:
    taps = np.array(member.taps)
    shape = (len(ORIENTATIONS), (member.size**2 + 1) // 2)
    known_size = isinstance(member.size, int) and member.size in FILTER_SIZES
    return (
        known_size and taps.shape[1:] == shape and bool(np.isfinite(taps).all() and (taps[..., 0] > 0).all())
    )
