import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dgmrf.kernels.noise import white_noise


def test_noise_is_white_and_normal():
    noise = np.concatenate([white_noise((2, 300, 300), (0,)), white_noise((1, 300, 300), (0, 0))])
    assert stats.kstest(noise.ravel(), "norm").pvalue > 0.01
    for shift in [(1, 0, 0), (2, 0, 0), (0, 1, 0), (0, 0, 1), (0, 0, 4), (0, 1, 1)]:
        assert abs((noise * np.roll(noise, shift, (0, 1, 2))).mean()) < 4 / np.sqrt(noise.size)


@given(st.integers(0, 15), st.integers(0, 15))
def test_a_window_sees_the_noise_of_its_cells(row, column):
    whole = white_noise((2, 30, 30), (3, 1), origin=(-5, -5))
    window = white_noise((2, 9, 11), (3, 1), origin=(row - 5, column - 5))
    np.testing.assert_array_equal(window, whole[:, row : row + 9, column : column + 11])
