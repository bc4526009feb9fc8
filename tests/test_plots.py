import io

import numpy as np
import pytest

from dgmrf.plots import fill_figure


def test_the_panels_show_the_arrays_on_shared_scales():
    truth = np.arange(20.0).reshape(4, 5)
    data = np.where(truth < 5, np.nan, truth)
    axes = fill_figure(data, truth + 1, np.full((4, 5), 2.0), truth).axes[:4]
    given, mean, sd, error = (axis.images[0] for axis in axes)
    assert axes[0].get_title() == "Input (25% missing)"
    assert given.get_clim() == mean.get_clim() and sd.get_clim() == error.get_clim() == (0, 2)
    np.testing.assert_array_equal(mean.get_array(), truth + 1)
    np.testing.assert_array_equal(error.get_array(), 1)


@pytest.mark.parametrize("values", [np.ones((1, 9)), np.full((3, 3), np.nan)])
def test_odd_fields_and_titles_are_drawn(values):
    fill_figure(values, values, 0 * values, title=r"cost_$\nope{$.tif").savefig(io.BytesIO())
