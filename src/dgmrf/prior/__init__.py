"""The paper's priors as torch modules, to learn by gradients or to draw fields from. Start at `build_prior`.

The names are imported from `dgmrf.prior.layers` on first use, so that importing this package needs no torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from dgmrf.prior.layers import (
        Filter,
        MaternFilter,
        PlusFilter,
        Prior,
        Role,
        SeqFilter,
        build_prior,
        posterior_mean,
    )

__all__ = [
    "Filter",
    "MaternFilter",
    "PlusFilter",
    "Prior",
    "Role",
    "SeqFilter",
    "build_prior",
    "posterior_mean",
]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'dgmrf.prior' has no attribute {name!r}")
    return getattr(import_module("dgmrf.prior.layers"), name)
