"""The optional libraries that some peers need."""

from importlib import import_module
from types import ModuleType

from dgmrf.errors import missing_extra

# The module that each of those peers imports.
EXTRAS = {"gpboost": "gpboost", "biharmonic": "skimage.restoration", "spline": "verde"}


def library(peer: str) -> ModuleType:
    """Import the library of a peer in `EXTRAS`, or raise an InputError that says how to install it."""
    try:
        return import_module(EXTRAS[peer])
    except ImportError:
        raise missing_extra(f"fit={peer}", "peers") from None
