"""Wrong values, from the files to the closing lines."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr


def reported(name):
    path = Path(os.environ.get("DGMRF_DATA", "unset"), "reported", name)
    return path if path.exists() else pytest.skip(f"DGMRF_DATA has no reported/{name}")


def red_pixels(path):
    from matplotlib.image import imread

    return int(np.isclose(imread(path)[..., :3], [1, 0.125, 0.125], atol=0.02).all(axis=-1).sum())


def test_a_series_names_its_dates_and_writes_the_chances(dgmrf, truth, save, load):
    Path("in").mkdir()
    for day in range(1, 7):
        values = truth[:24, :30] + 0.1 * truth[20 * day - 20 : 20 * day + 4, 100:130]
        values[day : day + 4, 20:25] = np.nan
        values[15, 5] += 90 * (day == 4)
        save(f"in/2020-03-0{day}.tif", values)
    ran = dgmrf("fill", "in", "out", "--write-suspects", "--report", "r.json", "--plot", "p.png")
    assert "Suspects: 1 (" in ran.out and "row 15, column 5 of 2020-03-04" in ran.out
    assert "--suspects trust" in ran.err and red_pixels("p.png") > 10
    assert json.loads(Path("r.json").read_text())["suspects"]["slices"] == {"2020-03-04": 1}
    assert load("out/2020-03-04_suspect.tif")[15, 5] > 0.9
    assert load("out/2020-03-04.tif")[15, 5] == load("in/2020-03-04.tif")[15, 5]
    assert "6 x 24 x 30" in dgmrf("fill", "out", "again.nc").out  # the chances are not taken for dates


@pytest.fixture
def gauges():
    x, y = np.random.default_rng(0).uniform(0, 10, (2, 80))
    table = pd.DataFrame({"x": x, "y": y, "v": (20 + np.sin(x / 2) + y / 5).round(2)})
    table.loc[[3, 40], "v"] = np.nan, 215
    return table


def test_points_name_their_lines(dgmrf, gauges):
    gauges.to_csv("in.csv", index=False)
    ran = dgmrf("grid", "in.csv", "map.npy", "--write-suspects", "--plot", "p.png", "--resolution", 0.5)
    assert "215 in line 42" in ran.out and np.load("map.npy").max() < 25 and red_pixels("p.png") > 0
    chances = pd.read_csv("map_suspect.csv").v_suspect
    assert chances.idxmax() == 40 and np.isnan(chances[3])
    dgmrf("grid", "in.csv", "trusting.npy", "--suspects", "trust", "--resolution", 0.5)
    assert np.load("trusting.npy").max() > 25


def test_validate_says_what_it_does_not_score(dgmrf, gauges):
    gauges.assign(v=gauges.v.astype(object).mask(gauges.v < 19.7, "<19.7")).to_csv("in.csv", index=False)
    ran = dgmrf("validate", "in.csv", "--report", "r.json", "--plot", "p.png")
    report = json.loads(Path("r.json").read_text())
    limits = int((gauges.v < 19.7).sum())
    assert list(report["unscored"].values()) == [1, limits] and report["hidden"] == 78 - limits
    assert "that look wrong" in ran.out and "line 42" in ran.err and report["scores"]["dgmrf"]["mae"] < 0.2


def test_a_listing_names_its_lines(dgmrf, truth):
    table = xr.DataArray(truth[:15, :15], dims=("y", "x"), name="v").to_dataframe()
    table.iloc[[30, 100], 0] = np.nan, 2800
    table.to_csv("in.csv")
    assert "2800 in line 102" in dgmrf("fill", "in.csv", "out.csv", "--suspects", "replace").out
    assert abs(pd.read_csv("out.csv").v[100] - truth[6, 10]) < 2


def test_a_node_beyond_a_limit_keeps_its_text(dgmrf):
    truth = 2 + np.sin(np.arange(60) / 5)
    values = pd.Series(truth).astype(object).mask(truth < 1.5, "<1.5")
    values[24] = None
    values.rename("v").to_csv("nodes.csv", index_label="id")
    pd.DataFrame({"from": range(59), "to": range(1, 60)}).to_csv("edges.csv", index=False)
    assert "detection limit" in dgmrf("fill", "nodes.csv", "out.csv", "--edges", "edges.csv").out
    out = pd.read_csv("out.csv")
    assert out.v[23] == "<1.5" and float(out.v[24]) < 1.4 and out.v_sd[23] > out.v_sd[5]


@pytest.mark.parametrize("offset", [1000, 0])
def test_the_offset_of_sentinel_2_is_undone_if_it_is_there(dgmrf, truth, save, offset):
    Path("in").mkdir()
    for day, baseline in enumerate(("0301", "0301", "0400", "0510"), start=1):
        values = (10 * truth[:20, :20] + day + offset * (day > 2)).astype("u2")
        save(f"in/S2A_MSIL2A_2022020{day}T100031_N{baseline}_R122_T33TVM_B04.tif", values)
    ran = dgmrf("fill", "in", "out.nc")
    assert ("subtracted" in ran.err) == bool(offset)
    np.testing.assert_allclose(np.diff(xr.load_dataset("out.nc").value.values[:, 3, 3]), 1)


def test_writing_no_suspects_is_refused(dgmrf, scene):
    assert "Leave out" in dgmrf("fill", "in.tif", "out.tif", "--suspects", "trust", "--write-suspects").err


def at_sites(dgmrf, name, column, *words):
    sites = reported(f"points/{name}-sites.csv")
    ran = dgmrf("grid", reported(f"points/{name}.csv"), "out.csv", "--at", sites, *words)
    table = pd.read_csv("out.csv")
    return ran.out, table.assign(
        mean=table[column], sd=table[f"{column}_sd"], error=abs(table[column] - table.truth)
    )


@pytest.mark.parametrize(
    ("name", "column", "most", "named"),
    [("marks", "rain", 0.5, "-99.99 in line 5; -99.99 in line 79"), ("slip", "t", 0.3, "line 42")],
)
def test_reported_tables_with_wrong_values(dgmrf, name, column, most, named):
    said, table = at_sites(dgmrf, name, column)
    assert table.error.mean() < most and named in said


def test_reported_limits(dgmrf):
    _, table = at_sites(dgmrf, "limits", "v")
    assert (table["mean"][table.truth < 0.4] < 0.5).mean() >= 0.8


def test_reported_twin_stations(dgmrf):
    _, table = at_sites(dgmrf, "gps", "velocity_north", "--noise", "std_north")
    assert (table.error < 1.96 * table.sd).mean() >= 0.88


def test_reported_missed_clouds(dgmrf):
    source = reported("scenes/missed-clouds.nc")
    assert "130 in 2020-02-22" in dgmrf("fill", source, "out.nc", "--var", "ndvi").out
    given = xr.load_dataset(source)
    given.truth.where(given.ndvi.notnull()).to_netcdf("clean.nc")
    dgmrf("fill", "clean.nc", "clean-out.nc")
    errors = [
        abs(xr.load_dataset(path)[name] - given.truth).where(given.ndvi.isnull()).mean()
        for path, name in (("out.nc", "ndvi"), ("clean-out.nc", "truth"))
    ]
    assert errors[0] < 1.5 * errors[1]
