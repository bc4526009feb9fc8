import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dgmrf.inputs.unit_steps import unit_warnings


@pytest.fixture
def series(field, cloudy):
    values = [
        cloudy(15 + 3 * field((30, 30)) + field((30, 30), day) + 0.4 * day, day) for day in range(1, 11)
    ]
    return xr.DataArray(values, {"time": pd.date_range("2020-01-01", periods=10)}, ("time", "y", "x"))


@pytest.mark.parametrize(("scale", "offset"), [(1, 273.15), (10_000, 0), (0.1, 0), (1.8, 32), (1, -30)])
@pytest.mark.parametrize(
    ("dates", "named"),
    [
        ([7, 8, 9], "2020-01-08 to 2020-01-10"),
        ([0], "2020-01-01"),
        ([2, 5, 6], "2020-01-03, 2020-01-06 to 2020-01-07"),
    ],
)
def test_dates_in_other_units_are_named(series, scale, offset, dates, named):
    series[dates] = scale * series[dates] + offset
    (line,) = unit_warnings(series[::-1])
    assert line.startswith(f"The values of {named} seem")


def test_two_dates_are_enough(series):
    series[1] += 273.15
    assert "2020-01-02" in unit_warnings(series[:2])[0]


def test_seasons_and_long_waits_are_no_change_of_units(series):
    assert unit_warnings(series) == []
    series[5:] += 20
    later = series.time + np.timedelta64(180, "D") * (series.time.dt.day > 5)
    assert unit_warnings(series.assign_coords(time=later)) == []
