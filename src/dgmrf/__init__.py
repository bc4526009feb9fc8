"""Deep Gaussian Markov Random Fields: fill the gaps in a grid, with error bars."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dgmrf.errors import DgmrfError, DgmrfWarning, FitError, InputError

if TYPE_CHECKING:
    from dgmrf.filling.api import FillResult, fill
    from dgmrf.filling.gridding.api import GridResult, grid
    from dgmrf.model.file import Model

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

# Imported on first use, so that `dgmrf --help` never waits for torch.
_LAZY = {"fill": "dgmrf.filling.api", "FillResult": "dgmrf.filling.api", "Model": "dgmrf.model.file"}
_LAZY |= dict.fromkeys(("grid", "GridResult"), "dgmrf.filling.gridding.api")


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'dgmrf' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
