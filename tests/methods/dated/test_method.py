import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import dgmrf
from dgmrf.methods.dated.memory import memory_of
from dgmrf.scores import score

DATES = pd.date_range("2020", periods=40)


def network(count=90, seed=0):
    """A long table. Half of a place's variance lasts, and each date has its own level and size."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 100, (count, 2))
    covariance = np.exp(-cdist(places, places) / 40) + 0.05 * np.eye(count)
    fields = rng.normal(size=(len(DATES) + 1, count)) @ np.linalg.cholesky(covariance).T
    values = 5 * rng.normal(size=(len(DATES), 1)) + rng.uniform(0.7, 1.4, (len(DATES), 1)) * (
        fields[1:] + fields[0]
    )
    table = pd.DataFrame(places, columns=["x", "y"]).reset_index(names="station")
    return pd.DataFrame({"date": DATES}).merge(table, how="cross").assign(v=values.ravel()), covariance


def test_each_date_comes_near_kriging_under_the_true_covariance():
    table, covariance = network()
    known, wanted = table[table.station < 40], table[table.station >= 40]
    result = dgmrf.grid(known, values="v", time="date", resolution=10, transform="none")
    weights = np.linalg.solve(covariance[:40, :40] + 100, covariance[:40, 40:] + 100)
    best = known.v.values.reshape(-1, 40) @ weights
    scores = score(wanted.v, *result.at(wanted.x, wanted.y, time=wanted.date))
    assert scores["rmse"] < 1.05 * score(wanted.v, best.ravel())["rmse"]
    assert 0.9 < scores["cvg"] < 0.985

    assert result.mean.dims == ("time", "y", "x") and (result.mean.time == DATES).all()
    cell = result.mean[7, 3, 4]
    assert_allclose(result.at(cell.x, cell.y, time="2020-01-08"), (cell, result.sd[7, 3, 4]), rtol=1e-6)
    assert np.isnan(result.at(50, 50, time="2021-01-01")).all()


def test_the_total_of_a_month_knows_that_errors_last():
    table, _ = network(40)
    result = dgmrf.grid(table, values="v", time="date", resolution=25, samples=40, transform="none")
    assert (result.samples.std("sample") / result.sd).mean() == pytest.approx(1, abs=0.1)
    of_the_mean = result.samples.mean("time").std("sample") / result.sd.mean("time")
    assert 0.5 < of_the_mean.mean() < 0.9  # independent days would give 0.16


def test_the_memory_is_that_of_the_errors():
    rng = np.random.default_rng(0)
    days = np.arange(300.0)
    passing = np.linalg.cholesky(np.exp(-np.abs(days[:, None] - days) / 4)) @ rng.normal(size=(300, 200))
    memory = memory_of(0.3**0.5 * rng.normal(size=200) + 0.7**0.5 * passing, days)
    assert (memory.lasting, memory.days) == pytest.approx((0.3, 4), rel=0.25)


def test_a_dry_day_and_a_day_with_one_gauge_stop_nothing():
    table, _ = network(20)
    table["v"] = (table.v.clip(lower=0) * (table.date != DATES[3])).round(2)
    table = table[(table.date != DATES[5]) | (table.station == 0)]
    result = dgmrf.grid(table, values="v", time="date", resolution=20)
    assert result.mean[3].max() < 0.3 and result.mean.min() >= 0
    assert np.isfinite(result.sd).all()


def test_a_raster_over_time_is_read_on_each_date():
    table, _ = network(30)
    axis = np.arange(-5.0, 110, 5)
    pattern = np.random.default_rng(1).normal(size=(len(DATES), len(axis), len(axis)))
    radar = xr.DataArray(pattern, {"time": DATES + pd.Timedelta("12h"), "y": axis, "x": axis})
    at_gauges = radar.assign_coords(time=DATES).interp(
        {name: xr.DataArray(table[name.replace("time", "date")]) for name in radar.dims}
    )
    plain = dgmrf.grid(table, values="v", time="date", like=radar[0, 1:-2, 1:-2], transform="none")
    helped = dgmrf.grid(
        table.assign(v=table.v + 6 * at_gauges.values),
        values="v",
        time="date",
        covariates=radar,
        like=radar[0, 1:-2, 1:-2],
        transform="none",
    )
    assert np.abs(helped.mean - plain.mean - 6 * pattern[:, 1:-2, 1:-2]).mean() < 0.3


def test_with_a_point_or_two_a_day_time_is_a_dimension():
    x, y, day = np.random.default_rng(0).uniform(0, 100, (3, 400))
    truth = np.sin(x / 30 + day / 25) + y / 100
    dates = pd.Timestamp("2020") + pd.to_timedelta(day.round(), "D")
    result = dgmrf.grid(x[:200], y[:200], truth[:200], time=dates[:200])
    assert result.report["plan"]["method"]["name"] == "kriging"
    assert score(truth[200:], result.at(x[200:], y[200:], time=dates[200:])[0])["mae"] < 0.05


def test_dates_that_are_not_named_are_noticed():
    with pytest.warns(dgmrf.DgmrfWarning) as caught:
        dgmrf.grid(network(10)[0][:60], values="v")
    assert any(
        "holds 6 different times" in str(each.message) and 'time="date"' in str(each.message)
        for each in caught
    )


def test_clocks_that_jitter_give_one_map_a_date():
    table, _ = network(12)
    late = table.date + pd.to_timedelta(np.random.default_rng(0).integers(-60, 60, len(table)), "s")
    exact, jittered = (
        dgmrf.grid(table, values="v", time=times, resolution=25) for times in (table.date, late)
    )
    assert_allclose(jittered.mean, exact.mean, atol=1e-6)
    assert_allclose(jittered.at(5, 5, time=DATES[3]), exact.at(5, 5, time=DATES[3]), atol=1e-6)
    assert jittered.total(
        exact.mean.time.dt.strftime("%Y-%m").assign_coords(time=jittered.mean.time)
    ).index.tolist() == ["2020-01", "2020-02"]


def test_rows_that_are_given_twice_count_once():
    table = network(12)[0]
    once = dgmrf.grid(table, values="v", time="date", resolution=25)
    with pytest.warns(dgmrf.DgmrfWarning, match="no new measurement"):
        twice = dgmrf.grid(pd.concat([table, table[::2]]), values="v", time="date", resolution=25)
    assert_allclose(twice.sd, once.sd)
