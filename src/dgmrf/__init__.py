"""Deep Gaussian Markov Random Fields: fill the gaps in a grid, with error bars."""

from importlib import import_module
from typing import TYPE_CHECKING

from dgmrf.errors import DgmrfError, DgmrfWarning, FitError, InputError

if TYPE_CHECKING:
    from dgmrf.api.fill import fill
    from dgmrf.api.grid import grid
    from dgmrf.api.result import FillResult, GridResult
    from dgmrf.pipeline.model import Model

__version__ = "0.1.0"
__all__ = [
    "DgmrfError",
    "DgmrfWarning",
    "FillResult",
    "FitError",
    "GridResult",
    "InputError",
    "Model",
    "fill",
    "grid",
]

# Where each name is defined. It is imported on first use, so that `dgmrf --help` waits for nothing.
_LAZY = {
    "fill": "dgmrf.api.fill",
    "grid": "dgmrf.api.grid",
    "FillResult": "dgmrf.api.result",
    "GridResult": "dgmrf.api.result",
    "Model": "dgmrf.pipeline.model",
}


def __getattr__(name: str) -> object:
    if name not in _LAZY:
        raise AttributeError(f"module 'dgmrf' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
