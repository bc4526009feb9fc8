"""Keeping xarray from importing Dask for arrays that have nothing to do with it.

Whenever xarray wraps or loads an array, it asks whether that is a Dask array, and it imports Dask to find
out. That takes about half a second. Nothing can be a Dask array before Dask has been imported, so until
then the answer is known for free. xarray has no setting for this, so two of its private functions are
wrapped. If a release of xarray lacks them, nothing is wrapped and only the time is lost.

Only the command line does this, since the process is then ours. `dgmrf.fill` leaves a user's xarray alone.
"""

import sys
from functools import cache
from importlib import import_module


@cache
def defer_dask_import() -> None:
    """Let xarray test for Dask arrays without importing Dask. Its answers stay the same."""
    try:
        variable_names = vars(import_module("xarray.core.variable"))
        utils_names = vars(import_module("xarray.namedarray.utils"))
        xarray_array_type = variable_names["array_type"]
        xarray_is_dask_collection = utils_names["is_dask_collection"]
    except (ImportError, KeyError):
        return

    def array_type(library: str) -> tuple[type, ...]:
        if library == "dask" and "dask.array" not in sys.modules:
            return ()
        return xarray_array_type(library)

    def is_dask_collection(candidate: object) -> bool:
        return "dask" in sys.modules and xarray_is_dask_collection(candidate)

    variable_names["array_type"] = array_type
    utils_names["is_dask_collection"] = is_dask_collection
