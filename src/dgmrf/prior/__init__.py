"""What Q is. Start at `contract`. Imports `kernels`; `layers`, which is public here, needs torch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dgmrf.prior.layers import Filter, MaternFilter, PlusFilter, Prior, Role, SeqFilter, build_prior

__all__ = ["Filter", "MaternFilter", "PlusFilter", "Prior", "Role", "SeqFilter", "build_prior"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'dgmrf.prior' has no attribute {name!r}")
    return getattr(import_module("dgmrf.prior.layers"), name)
