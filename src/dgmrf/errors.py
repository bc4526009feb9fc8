"""The errors and the warning that users meet. Each message names the cause and the cure."""

import sys
import warnings
from types import FrameType

DISTRIBUTION = "deep-gmrf"  # the name to install by; `dgmrf` on PyPI is another project
UPGRADE = f"upgrade {DISTRIBUTION} to read it."  # ends a message about a file from a later version


class DgmrfError(Exception):
    """Base of every error that dgmrf raises on purpose."""


class InputError(DgmrfError, ValueError):
    """The data, a file or an option cannot be used as given."""


class FitError(DgmrfError, RuntimeError):
    """A fit or a solve failed, so there is no result to trust."""


class DgmrfWarning(UserWarning):
    """The result is usable, but something about it deserves a look."""


def missing_extra(what: str, extra: str) -> InputError:
    """Return the error to raise when `what` needs an optional dependency that is not installed."""
    return InputError(f'{what} needs the `{extra}` extra: pip install "{DISTRIBUTION}[{extra}]"')


def warn_caller(message: str) -> None:
    """Give a DgmrfWarning that points at the line which called dgmrf, however deep inside it this is."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and _is_inside_dgmrf(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(message, DgmrfWarning, stacklevel=level)


def _is_inside_dgmrf(frame: FrameType) -> bool:
    module = frame.f_globals.get("__name__", "")
    return module.partition(".")[0] in ("dgmrf", "functools")  # a cached property goes through the latter
