import subprocess
import sys

import numpy as np
import pytest

from dgmrf.peers import ON_GRIDS, linear, nearest


@pytest.mark.parametrize("name", ON_GRIDS)
@pytest.mark.parametrize("shape", [(1, 9), (40, 300)])
def test_every_gap_is_filled_however_far_and_the_rest_is_kept(name, shape):
    values = np.full(shape, np.nan)
    values[0, :3] = 1e9 + np.arange(3)
    filled = ON_GRIDS[name](values)
    assert (filled[0, :3] == values[0, :3]).all() and np.abs(filled - 1e9 - 1).max() <= 1.001
    assert np.isnan(values[0, 3:]).all()


def test_linear_restores_a_plane_and_nearest_copies():
    plane = np.add.outer(2.0 * np.arange(9), np.arange(11))
    holed = plane.copy()
    holed[2:7, 3:8] = np.nan
    np.testing.assert_allclose(linear(holed), plane)
    assert nearest(holed)[2, 5] == plane[1, 5]


def test_nearest_imports_no_library_but_scipy_ndimage():
    code = (
        "import sys, scipy.ndimage; before = set(sys.modules);"
        "from dgmrf.peers import nearest; print(*set(sys.modules) - before)"
    )
    imported = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    packages = {module.partition(".")[0] for module in imported}
    assert packages - sys.stdlib_module_names == {"dgmrf"}
