"""The public `Model`: what was learned of each slice, and its file format."""

import json
from dataclasses import asdict, dataclass, field
from os import PathLike
from pathlib import Path

from dgmrf.core.prediction import Json
from dgmrf.errors import UPGRADE, InputError
from dgmrf.methods.constant import ConstantParameters
from dgmrf.methods.contract import Parameters, are_finite, are_not_negative, are_whole, require
from dgmrf.methods.registry import CONSTANT_METHOD, UnknownMethodError, method_named
from dgmrf.pipeline.old_models import in_format_3
from dgmrf.uncertainty.calibration import Calibration
from dgmrf.uncertainty.tails import HEAVIEST
from dgmrf.uncertainty.warp import Warp

FORMAT = "dgmrf-model"
FORMAT_VERSION = 3
IN_A_RUN = "model.json"
_LARGEST_FILE = 2**28  # bytes that are read; a model of thousands of slices has a tenth of that
# What a damaged file can raise on its way through JSON and the checks.
_DAMAGE = (ValueError, TypeError, LookupError, AttributeError, RecursionError, OverflowError)


@dataclass(frozen=True)
class Fitted:
    """What was learned of one slice, on the warped scale."""

    method: str
    parameters: Parameters
    calibration: Calibration = field(default_factory=Calibration)
    noise: float = 0.0  # the usual sd of a measurement

    @property
    def is_constant(self) -> bool:
        """Whether the slice had nothing to learn from: one value throughout, or none."""
        return self.method == CONSTANT_METHOD.name


NOTHING_LEARNED = Fitted(CONSTANT_METHOD.name, ConstantParameters(0.0))


@dataclass(frozen=True)
class Model:
    """What a fill, a map or a training run learned, to use on other data of the same kind.

    A model of one grid applies to any number of slices. A model of a stack applies slice by slice to a stack
    of the same length.
    """

    slices: tuple[Fitted, ...]
    warp: Warp | None = None

    def __repr__(self) -> str:
        count = len(self.slices)
        return f"<dgmrf.Model of {count} {'slice' if count == 1 else 'slices'}>"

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
        """Return the text of the file. Parameters that several slices share are written once."""
        distinct = {id(fitted.parameters): fitted.parameters for fitted in self.slices}
        positions = {identity: position for position, identity in enumerate(distinct)}
        slices = [
            {
                "method": fitted.method,
                "parameters": positions[id(fitted.parameters)],
                "calibration": asdict(fitted.calibration),
                "noise": fitted.noise,
            }
            for fitted in self.slices
        ]
        content = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "slices": slices,
            "parameters": [asdict(parameters) for parameters in distinct.values()],
            "warp": asdict(self.warp) if self.warp else None,
        }
        return json.dumps(content, allow_nan=False) + "\n"

    @classmethod
    def from_json(cls, text: str | bytes, name: str) -> "Model":
        """Read the text of a file of any released format. `name` is for messages."""
        try:
            content = json.loads(text)
            require(content["format"] == FORMAT)
            if content["version"] <= FORMAT_VERSION:
                return _read(content if content["version"] == FORMAT_VERSION else in_format_3(content))
        except UnknownMethodError as error:
            raise InputError(f"{name} is of the method {error}, which is not here; {UPGRADE}") from None
        except _DAMAGE as error:
            raise InputError(
                f"{name} is damaged or is not a dgmrf model; make one with --save-model."
            ) from error
        raise InputError(f"{name} has format version {content['version']}; {UPGRADE}")


def model_file(path: Path) -> Path:
    """Return the file that holds the model, where `path` may be the folder of a training run."""
    if not path.is_dir():
        return path
    if not (path / IN_A_RUN).is_file():
        raise InputError(
            f"{path} has no {IN_A_RUN}. Name the folder of a finished run of `dgmrf train` that fitted "
            "a DGMRF. A run with a checkpoint alone gets one if you repeat it with resume=FOLDER train=false."
        )
    return path / IN_A_RUN


def _read(content: Json) -> Model:
    require(content["slices"])
    parameters: dict[tuple[str, int], Parameters] = {}
    slices = []
    for entry in content["slices"]:
        method = entry["method"]
        position = entry["parameters"]
        require(are_whole(position), are_not_negative(position, entry["noise"]))
        if (method, position) not in parameters:
            parameters[method, position] = _parameters(method, content["parameters"][position])
        slices.append(
            Fitted(method, parameters[method, position], _calibration(entry["calibration"]), entry["noise"])
        )
    return Model(tuple(slices), _warp(content["warp"]) if content["warp"] else None)


def _parameters(method: str, content: Json) -> Parameters:
    parameters = method_named(method).parameters_type.from_json(content)
    parameters.check()
    return parameters


def _calibration(content: Json) -> Calibration:
    calibration = Calibration(**content)
    require(are_finite(*calibration.coefficients.values()), isinstance(calibration.checks, dict))
    require(are_not_negative(calibration.expected_mae or 0, calibration.mae_per_sd, calibration.tails))
    require(calibration.tails <= 2 * HEAVIEST)
    return calibration


def _warp(content: Json) -> Warp:
    warp = Warp(**content)
    require(are_finite(*(value for value in content.values() if value is not None)), warp.depth >= 0)
    require(warp.low <= warp.centre <= warp.high, not warp.low <= warp.origin <= warp.high)
    require(abs(warp.power) <= 1)
    return warp
