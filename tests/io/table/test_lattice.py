import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dgmrf.io.table.lattice import fit_lattice


@given(
    step=st.sampled_from([1 / 3, 1 / 24, 1 / 120, 0.25, 30, 926.625433]),
    start=st.floats(-1000, 1000),
    count=st.integers(3, 300),
    absent=st.floats(0, 0.5),
)
def test_rounded_coordinates_find_their_cells(step, start, count, absent):
    i, j = (index.ravel() for index in np.indices((6, count)))
    kept = (np.random.default_rng(0).uniform(size=i.size) >= absent) | (i == 0) | (j == 0)
    decimals = int(np.ceil(-np.log10(step))) + 1
    rows, columns = fit_lattice(*(np.round(start + step * index[kept], decimals) for index in (j, -i)))
    assert (rows.index == i[kept]).all() and (columns.index == j[kept]).all()


def test_one_line_of_the_lattice_rounded_two_ways():
    i, j = (index.ravel() for index in np.indices((4, 9)))
    _, columns = fit_lattice(np.where(i % 2, np.round(j / 3, 3), np.round(j / 3, 5)), i.astype(float))
    assert (columns.index == j).all()
