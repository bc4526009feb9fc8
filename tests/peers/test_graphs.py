import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse

from dgmrf import peers


def test_label_propagation_is_linear_along_a_path():
    path, values = (
        sparse.diags_array([np.ones(4)] * 2, offsets=[-1, 1]),
        np.array([0, np.nan, np.nan, np.nan, 8]),
    )
    assert_allclose(peers.label_propagation(values, path), [0, 2, 4, 6, 8], atol=1e-3)
