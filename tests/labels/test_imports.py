"""Small arrays in memory must not wait for the libraries that only files and large arrays need."""

import subprocess
import sys

import pytest

SLOW_LIBRARIES = {"dask", "pyproj", "rasterio", "torch"}

IMPORT_EVERY_MODULE = """
import importlib, pkgutil
import dgmrf.labels
for module in pkgutil.walk_packages(dgmrf.labels.__path__, "dgmrf.labels."):
    importlib.import_module(module.name)
"""

ROUND_TRIP = """
import numpy as np, xarray as xr
from dgmrf.labels.arrays import UserArray
grid = UserArray.of({given})
stack = grid.stacked(grid.data)
grid.notes()
grid.layer(stack, "mean"), grid.layer(stack, "sd"), grid.layer(stack[None], "samples")
"""

# Any other way of making a DataArray has xarray itself import Dask.
DATA_ARRAY = "xr.DataArray(xr.Variable(('x', 'time', 'y'), np.ones((4, 2, 3)), fastpath=True), name='v')"


def slow_imports_of(code):
    script = f"{code}\nimport sys; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    return SLOW_LIBRARIES.intersection(modules)


def test_no_module_imports_a_slow_library():
    assert not slow_imports_of(IMPORT_EVERY_MODULE)


@pytest.mark.parametrize("given", ["np.ones((3, 4))", DATA_ARRAY], ids=["NumPy", "DataArray"])
def test_labels_come_off_and_go_on_without_a_slow_library(given):
    assert not slow_imports_of(ROUND_TRIP.format(given=given))


def test_coordinates_with_no_crs_need_no_library_of_maps():
    given = "xr.DataArray(np.ones((2, 3)), {'lat': [1.0, 2.0], 'lon': [1.0, 2.0, 3.0]})"
    assert slow_imports_of(ROUND_TRIP.format(given=given)) <= {"dask"}
