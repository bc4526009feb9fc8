import numpy as np
import pytest
import xarray as xr
from matplotlib import colormaps
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgb

from dgmrf.plots import GAP_COLOUR, errors_figure, fill_figure, map_figure, series_figure

CHECKS = {"reliability": [[0.5, 0.4], [0.9, 0.8]], "coverage_by_distance": [[1, 0.9, 30], [2, 0.6, 10]]}


def colour_in_the_middle(axis):
    """Render the axis's figure, and return the RGB colour at the centre of the axis."""
    canvas = FigureCanvasAgg(axis.figure)
    canvas.draw()
    x, y = axis.transAxes.transform((0.5, 0.5)).astype(int)
    return np.asarray(canvas.buffer_rgba())[-y, x, :3] / 255


def axes_titled(figure, title):
    return [axis for axis in figure.axes if axis.get_title() == title]


def test_the_panels_show_the_arrays_on_shared_scales():
    truth = np.arange(20.0).reshape(4, 5)
    data = np.where(truth < 5, np.nan, truth)
    axes = fill_figure(data, truth + 1, np.full((4, 5), 2.0), truth).axes[:4]
    given, mean, sd, error = (axis.images[0] for axis in axes)
    assert axes[0].get_title() == "Input (25% missing)"
    assert given.get_clim() == mean.get_clim() and sd.get_clim() == error.get_clim() == (0, 2)
    np.testing.assert_array_equal(mean.get_array(), truth + 1)
    np.testing.assert_array_equal(error.get_array(), 1)


@pytest.mark.parametrize(
    ("data", "mean", "percent_missing", "colour"),
    [
        (np.ones((1, 9)), np.ones((1, 9)), 0, colormaps["viridis"](0.5)),
        (np.full((3, 3), np.nan), np.ones((3, 3)), 100, GAP_COLOUR),
        (np.full((3, 3), np.nan), np.full((3, 3), np.nan), 0, "white"),
    ],
    ids=["one constant row", "all gaps", "all beyond the domain"],
)
def test_odd_fields_and_titles_are_drawn(data, mean, percent_missing, colour):
    title = r"cost_$\nope{$.tif"  # as a formula, it could not be rendered
    figure = fill_figure(data, mean, 0 * mean, title=title)
    given, _, sd = figure.axes[:3]
    assert figure.get_suptitle() == title
    assert given.get_title() == f"Input ({percent_missing}% missing)"
    np.testing.assert_allclose(colour_in_the_middle(given), to_rgb(colour), atol=0.02)
    assert sd.images[0].get_clim() == (0, 1)


def test_without_an_sd_the_error_in_the_gaps_sets_the_scale():
    truth = np.zeros((2, 2))
    data = np.array([[np.nan, 0], [0, 0]])
    figure = fill_figure(data, np.nan_to_num(data, nan=7), truth * np.nan, truth)
    (error,) = axes_titled(figure, "Actual error")
    assert error.images[0].get_clim() == (0, 7)


def test_the_checks_are_drawn_below_a_fill():
    values = np.ones((3, 3))
    figure = fill_figure(values, values, values, checks=CHECKS)
    (reliability,) = axes_titled(figure, "Reliability on held-out values")
    (by_distance,) = axes_titled(figure, "Coverage of 95 % intervals")
    assert reliability.lines[-1].get_xydata().tolist() == CHECKS["reliability"]
    assert list(by_distance.lines[-1].get_xdata()) == ["1+", "2+"]
    assert by_distance.get_ylim()[0] < 0.6


def test_a_series_is_drawn_in_order_of_time_where_most_was_filled():
    days = np.array([8, 2, 5, 1, 7, 3, 6, 4])
    truth = np.broadcast_to(days[:, None, None], (8, 4, 5)).astype(float)
    data = truth.copy()
    data[days == 8, :2] = np.nan
    times = np.datetime64("2020-01-31T00:00") + days.astype("m8[D]")
    figure = series_figure(times, data, truth, np.array([truth - 1, truth + 1]), truth, "", None)

    assert [axis.get_title() for axis in figure.axes[:6]] == [f"2020-02-0{day}" for day in range(3, 9)]
    (cell_a,) = (axis for axis in figure.axes if axis.get_ylabel() == "Cell A")
    lines = {line.get_label(): line.get_ydata() for line in cell_a.lines}
    np.testing.assert_array_equal(lines["Filled"], np.arange(1, 9))
    np.testing.assert_array_equal(lines["Observed"], [*range(1, 8), np.nan])
    np.testing.assert_array_equal(lines["Hidden"], [*[np.nan] * 7, 8])


def test_a_map_shares_its_scale_with_the_points_and_shows_no_negative_sd():
    mean = xr.DataArray(np.arange(6.0).reshape(2, 3), {"y": [0, 1], "x": [0, 1, 2]})
    points = (np.array([0.5]), np.array([0.5]), np.array([99.0]))
    mean_axis, sd_axis = map_figure(mean, 0 * mean, points, "").axes[:2]
    mesh, dots = mean_axis.collections
    assert dots.get_clim() == mesh.get_clim()
    assert sd_axis.collections[0].get_clim() == (0, 1)


def test_errors_are_mapped_on_one_scale_about_zero_and_drawn_against_the_truth():
    truth = np.arange(4.0)
    errors = {"Near": np.full(4, 0.5), "Far": np.full(4, -2.0)}
    figure = errors_figure(truth, errors, np.c_[truth, -truth])
    for title, error in errors.items():
        (against_truth,) = axes_titled(figure, title)
        (at_places,) = axes_titled(figure, f"Error: {title.lower()}")
        np.testing.assert_array_equal(against_truth.collections[0].get_offsets(), np.c_[truth, truth + error])
        assert at_places.collections[0].get_clim() == (-2, 2)
