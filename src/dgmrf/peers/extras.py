"""The libraries that some peers need."""

from importlib import import_module
from types import ModuleType

from dgmrf.errors import missing_extra

EXTRAS = {"gpboost": "gpboost", "biharmonic": "skimage.restoration", "spline": "verde"}


def library(peer: str) -> ModuleType:
    try:
        return import_module(EXTRAS[peer])
    except ImportError:
        raise missing_extra(f"fit={peer}", "peers") from None
