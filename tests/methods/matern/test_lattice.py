import numpy as np
from numpy.testing import assert_allclose

from dgmrf.methods.matern.lattice import Lattice


def test_bilinear_weights_keep_a_plane():
    lattice, places = (
        Lattice.around(np.zeros(2), np.array([9, 5]), 0.7, 1),
        np.random.default_rng(0).uniform(0, 5, (9, 2)),
    )
    nodes = lattice.corner + lattice.step * np.indices(lattice.shape).reshape(2, -1).T[:, ::-1]
    assert_allclose(lattice.bilinear(places) @ nodes, places)
