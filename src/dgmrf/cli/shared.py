"""What every command that fits does with its flags."""

import json
import math
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import dgmrf
from dgmrf.errors import DgmrfWarning, InputError
from dgmrf.filling.options import Options, check_level, check_options, check_threshold
from dgmrf.io.field import Target

_PICTURES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
# Flags that leave the numbers as they are.
_UNRECORDED = {
    "command",
    "input",
    "output",
    "overwrite",
    "plot",
    "report",
    "save_model",
    "scheduler",
    "threads",
}


def options_of(arguments: Namespace) -> Options:
    """Without any noise that is the name of a file or a column."""
    given = {
        name: value
        for name, value in vars(arguments).items()
        if not (name == "noise" and isinstance(value, str))
    }
    if arguments.plot and arguments.plot.suffix.lower() not in _PICTURES:
        raise InputError(f"--plot {arguments.plot} must end in one of {', '.join(_PICTURES)}.")
    return check_options(**{f.name: given[f.name] for f in fields(Options) if f.name in given})


def refuse_flags(arguments: Namespace, names: str, what: str) -> None:
    if given := [name for name in names.split() if getattr(arguments, name, None)]:
        raise InputError(f"--{given[0].replace('_', '-')} is not for {what}. Leave it out.")


def _recorded(arguments: Namespace) -> dict[str, Any]:
    return _json_ready({key: value for key, value in vars(arguments).items() if key not in _UNRECORDED})


def target_of(arguments: Namespace) -> Target:
    provenance = {"dgmrf_version": dgmrf.__version__, "dgmrf_options": json.dumps(_recorded(arguments))}
    levels = tuple(dict.fromkeys(map(check_level, arguments.quantiles or ())))
    thresholds = tuple(dict.fromkeys(map(check_threshold, arguments.exceeds or ())))
    return Target(
        arguments.output,
        arguments.samples,
        getattr(arguments, "keep_dtype", False),
        provenance,
        levels,
        thresholds,
    )


def extras(arguments: Namespace) -> list[Path]:
    """The files that are written besides the values."""
    return [path for name in ("plot", "report", "save_model") if (path := getattr(arguments, name, None))]


def write_report(path: Path, arguments: Namespace, report: dict[str, Any]) -> None:
    whole = {
        "version": dgmrf.__version__,
        "input": arguments.input,
        "options": _recorded(arguments),
        **report,
    }
    path.write_text(json.dumps(_json_ready(whole), indent=2) + "\n")


@contextmanager
def noting(lines: list[str]) -> Iterator[None]:
    """Our own warnings go into `lines`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DgmrfWarning)
        yield
    lines += [str(each.message) for each in caught if each.category is DgmrfWarning]


def _json_ready(value: Any) -> Any:
    """Strict JSON has no infinity or NaN."""
    if isinstance(value, dict):
        return {key: _json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_ready(item) for item in value]
    if isinstance(value, Path) or (isinstance(value, float) and not math.isfinite(value)):
        return str(value)
    return value
