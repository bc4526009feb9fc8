import numpy as np
import pytest

from dgmrf import InputError
from dgmrf.io import read_field


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.array([[{}]]), "only real numbers"),
        (np.ones((2, 2), complex), "only real numbers"),
        (np.ones(3), "needs two axes"),
        (np.ones((0, 3)), "holds no cells"),
    ],
)
def test_arrays_that_are_no_grids(tmp_path, array, message):
    np.save(tmp_path / "in.npy", array)
    with pytest.raises(InputError, match=message):
        read_field(tmp_path / "in.npy")


def test_big_endian_fortran_arrays(tmp_path, rewrite):
    np.save(tmp_path / "in.npy", np.asfortranarray([[1, -1, 3], [4, 5, 6]], ">i2"))
    out = rewrite(tmp_path / "in.npy", tmp_path / "out.npy", nodata=[-1], keep_dtype=True)
    assert np.load(out).tolist() == [[1, 7, 3], [4, 5, 6]]
