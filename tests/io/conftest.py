import numpy as np
import pytest
import xarray as xr

from dgmrf.io.field import Product, Target
from dgmrf.io.formats import check_target, open_field, write_field


@pytest.fixture
def rewrite():
    """Read a file and write it out with a chosen value in the gaps, so that the right answer is known."""

    def rewrite(source, path, value=7.25, samples=0, keep_dtype=False, **selection):
        field = open_field(source, **selection)
        target = Target(path, samples, keep_dtype, {"dgmrf_version": "1.2.3"})
        check_target(field, target)
        data = field.data.compute()
        draws = [data.fillna(value + number + 1) for number in range(max(samples, 1))]
        sd = data.copy(data=np.where(data.isnull(), 2, 0.5).astype(data.dtype))
        write_field(field, target, Product(data.fillna(value), sd, xr.concat(draws, "draw")[:samples]))
        return path

    return rewrite
