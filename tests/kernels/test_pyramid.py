import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgmrf.kernels.pyramid import Cycle, coarsen, refine


@given(st.integers(1, 21), st.integers(1, 21))
def test_restriction_is_the_transpose_of_prolongation_which_keeps_constants(rows, columns):
    rng = np.random.default_rng(0)
    fine = rng.normal(size=(rows, columns))
    coarse = rng.normal(size=coarsen(fine).shape)
    assert abs((coarsen(fine) * coarse).sum() - (fine * refine(coarse, fine.shape)).sum()) < 1e-4
    np.testing.assert_allclose(refine(np.ones_like(coarse), fine.shape), 1)


def test_refining_to_a_grid_of_the_wrong_size_is_refused():
    with pytest.raises(ValueError, match="not half"):
        refine(np.ones((3, 3)), (6, 8))


@given(st.integers(1, 21), st.integers(2, 21))
def test_a_cycle_matches_its_recursion(rows, columns):
    rng = np.random.default_rng(0)
    shapes = [(rows, columns)]
    while shapes[-1] != (1, 1):
        shapes.append(coarsen(np.zeros(shapes[-1])).shape)
    gains = [rng.random(shape, "f4") for shape in shapes]
    gates = [rng.random(shape, "f4") for shape in shapes[:-1]]

    def recursion(x, k):
        if k == len(shapes) - 1:
            return gains[k] * x
        return gains[k] * x + gates[k] * refine(recursion(coarsen(gates[k] * x), k + 1), x.shape)

    cycle = Cycle(gains, gates)
    scratch = cycle.scratch()
    for array in scratch:
        array.fill(np.nan)  # nothing may be read before it is written
    x, out = rng.random((2, rows, columns), "f4")
    product = cycle.apply(x, out, scratch)
    np.testing.assert_allclose(out, recursion(x, 0), rtol=1e-5)
    np.testing.assert_allclose(product, (x * out).sum(), rtol=1e-5)
