import json
import os
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose
from rasterio.transform import Affine

NAMES = [f"{number:03}" for number in range(1, 17)]
needs_data = pytest.mark.skipif(not os.environ.get("DGMRF_DATA"), reason="needs the data sets in DGMRF_DATA")


@pytest.fixture
def wide(dgmrf):
    """Writes wide.csv, long.csv with absent rows, and places.csv."""
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(0, 1, (2, 16))
    level, slope = rng.normal(size=(2, 40, 1)).cumsum(axis=1)
    values = (10 + level + slope * lon + lat + 0.1 * rng.normal(size=(40, 16))).round(2)
    values[rng.random(values.shape) < 0.15] = np.nan
    frame = pd.DataFrame(
        values, pd.date_range("2020-01-01", periods=40, name="date"), pd.Index(NAMES, name="station")
    )
    frame.to_csv("wide.csv")
    frame.stack().dropna().rename("v").to_csv("long.csv")
    pd.DataFrame({"id": range(1, 17), "lon": lon, "lat": lat}).to_csv("places.csv", index=False)
    return frame


def filled_wide(dgmrf, *flags):
    assert dgmrf("fill", "wide.csv", "plain.csv", *flags).status == 0
    return pd.read_csv("plain.csv", index_col=0).values


def test_a_wide_table_comes_back_with_its_text_and_a_table_of_sds(dgmrf, wide):
    done = dgmrf(
        "fill", "wide.csv", "out.csv", "--stations", "places.csv", "--quantiles", 0.9, "--plot", "out.png"
    )
    assert "Method: records" in done.out and done.err == ""
    given, out, sd, upper = (
        pd.read_csv(name, dtype=str) for name in ("wide.csv", "out.csv", "out_sd.csv", "out_q90.csv")
    )
    assert out.where(given.notna()).equals(given) and out.notna().all(axis=None)
    assert ((sd[NAMES].astype(float) > 0) == given[NAMES].isna()).all(axis=None) and sd.date.equals(
        given.date
    )
    assert (upper[NAMES].astype(float) >= out[NAMES].astype(float)).all(axis=None)


def test_a_long_table_gets_its_absent_rows(dgmrf, wide):
    done = dgmrf("fill", "long.csv", "out.csv")
    out = pd.read_csv("out.csv", dtype={"station": str})
    assert list(out) == ["date", "station", "v", "v_sd"] and out.station.tolist() == NAMES * 40
    assert f"Added {wide.isna().values.sum()} rows" in done.out
    assert_allclose(out.v, filled_wide(dgmrf).ravel())


@pytest.mark.parametrize("form", ["german", "parts", "date and clock", "no label", "across", "digits"])
def test_times_as_people_write_them_give_the_same_fill(dgmrf, wide, form):
    times = wide.index
    plain = wide.reset_index(drop=True)
    if form == "german":
        wide.to_csv("in.csv", sep=";", decimal=",", date_format="%d.%m.%Y", index_label="Datum")
    elif form == "no label":
        wide.to_csv("in.csv", index_label="")
    elif form == "across":
        wide.T.to_csv("in.csv")
    else:
        columns = {
            "parts": {"Year": times.year, "Month": times.month, "Day": times.day},
            "date and clock": {"Date": times.strftime("%m/%d/%Y"), "Time": "06:00"},
            "digits": {"date": times.strftime("%Y%m%d")},
        }
        pd.concat([pd.DataFrame(columns[form]), plain.add_prefix("s")], axis=1).to_csv("in.csv", index=False)
    assert dgmrf("fill", "in.csv", "out.csv").status == 0
    out = pd.read_csv(
        "out.csv", sep=";" if form == "german" else ",", decimal="," if form == "german" else "."
    )
    assert_allclose(out.iloc[:, 1:].T if form == "across" else out.iloc[:, -16:], filled_wide(dgmrf))


def test_regular_dates_are_written_like_the_others(dgmrf, wide):
    wide.drop(wide.index[20:23]).to_csv("in.csv", date_format="%d/%m/%Y")
    dgmrf("fill", "in.csv", "out.csv", "--every", "1D")
    assert pd.read_csv("out.csv").date.tolist() == wide.index.strftime("%d/%m/%Y").tolist()


def time_series(wide):
    places = pd.read_csv("places.csv")
    coords = {"time": wide.index.values, "lon": ("site", places.lon), "lat": ("site", places.lat)}
    return xr.Dataset(
        {"v": (("site", "time"), wide.values.T, {"units": "K"})}, coords, {"featureType": "timeSeries"}
    )


@pytest.mark.parametrize("form", ["orthogonal", "incomplete", "contiguous", "indexed"])
def test_every_form_of_a_cf_time_series_is_filled_in_place_and_mapped(dgmrf, wide, form):
    dataset = time_series(wide)
    times = np.tile(wide.index.values, (16, 1))
    if form == "incomplete":
        dataset = (
            dataset.drop_vars("time").rename_dims(time="obs").assign_coords(time=(("site", "obs"), times))
        )
    elif form != "orthogonal":
        dataset = (
            dataset.drop_dims("time")
            .assign(v=("obs", wide.values.T.ravel()))
            .assign_coords(time=("obs", times.ravel()))
        )
        if form == "contiguous":
            dataset["row_size"] = ("site", [40] * 16, {"sample_dimension": "obs"})
        else:
            dataset["index"] = ("obs", np.repeat(np.arange(16), 40), {"instance_dimension": "site"})
    dataset.to_netcdf("in.nc")
    assert dgmrf("fill", "in.nc", "out.nc").status == 0
    out = xr.load_dataset("out.nc")
    assert out.v.dims == out.v_sd.dims == dataset.v.dims and out.attrs["featureType"] == "timeSeries"
    assert_allclose(out.v.values.reshape(16, 40).T, filled_wide(dgmrf, "--stations", "places.csv"), atol=0.05)
    assert dgmrf("grid", "in.nc", "cube.nc", "--resolution", 0.25, "--effort", "fast").status == 0
    assert xr.load_dataset("cube.nc").v.shape == (40, 4, 4)


def test_a_table_can_be_written_as_netcdf_and_its_edges_are_read(dgmrf, wide):
    Path("edges.csv").write_text("from,to\n" + "".join(f"{a},{b}\n" for a, b in pairwise(NAMES)))
    assert dgmrf("fill", "long.csv", "out.nc", "--edges", "edges.csv", "--stations", "places.csv").status == 0
    out = xr.load_dataset("out.nc")
    assert out.station.values.tolist() == NAMES and "lon" in out.coords and np.isfinite(out.v_sd).all()
    assert_allclose(out.v.where(wide.notna().values), wide)


def test_limits_and_a_wide_covariate(dgmrf, wide):
    wide.iloc[::-1, ::-1].add(1).to_csv("helper.csv")
    plain = filled_wide(dgmrf)
    assert dgmrf("fill", "wide.csv", "helped.csv", "--covariate", "helper.csv").status == 0
    assert 0 < np.abs(pd.read_csv("helped.csv", index_col=0).values - plain).max() < 1
    limit = round(np.nanquantile(wide, 0.1), 1)
    wide.astype(object).mask(wide < limit, f"<{limit}").to_csv("limits.csv")
    done = dgmrf("fill", "limits.csv", "out.csv")
    assert "beyond a detection limit" in done.out and f"<{limit}" in Path("out.csv").read_text()


def test_each_date_is_mapped_and_sites_without_a_time_get_all_dates(dgmrf, wide):
    flags = ["--stations", "places.csv", "--effort", "fast"]
    assert (
        dgmrf("grid", "long.csv", "cube.nc", *flags, "--resolution", 0.25, "--plot", "cube.png").status == 0
    )
    cube = xr.load_dataset("cube.nc").v
    Path("sites.csv").write_text("lon,lat\n0.375,0.625\n")
    assert dgmrf("grid", "long.csv", "rows.csv", *flags, "--at", "sites.csv").status == 0
    rows = pd.read_csv("rows.csv", parse_dates=["time"])
    assert (rows.time == wide.index).all()
    assert_allclose(rows.v, cube[:, 1, 1], rtol=1e-6)


def test_validate_hides_stretches_and_whole_stations_beside_the_peers(dgmrf, wide):
    assert (
        dgmrf(
            "validate", "wide.csv", "--stations", "places.csv", "--report", "r.json", "--plot", "r.png"
        ).status
        == 0
    )
    report = json.loads(Path("r.json").read_text())
    assert list(report["stretch_scores"]) == ["dgmrf", "linear in time", "inverse distance"]
    for way in ("scores", "stretch_scores", "station_scores"):
        ours, *others = report[way].values()
        assert ours["mae"] < min(other["mae"] for other in others)


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (
            "date,station,a,b\n"
            + "".join(f"2020-01-{d:02},s{s},{d + s},{d * s}\n" for d in range(1, 20) for s in range(3)),
            [],
            "--var NAME",
        ),
        ("date,a,b\n2020-01-01,1,2\n2020-01-02,,\n", [], "2 times or more"),
        ("date,a,b\n01/01/2020,1,2\n01/02/2020,,3\n", [], "with the day or with the month"),
        (
            "date,a,b\n2020-01-01,1,2\n2020-01-02,,3\n",
            ["--stations", "places.csv"],
            "names none of the stations",
        ),
        ("1,2\n3,\n", ["--stations", "places.csv"], "holds none"),
    ],
)
def test_what_cannot_be_filled_is_named(dgmrf, wide, text, flags, message):
    Path("in.csv").write_text(text)
    done = dgmrf("fill", "in.csv", "out.csv", *flags)
    assert done.status and message in done.err and not Path("out.csv").exists()


def test_directions_classes_and_dates_are_told_by_their_columns_and_files(dgmrf):
    x, y = np.random.default_rng(0).uniform(0, 30, (2, 120))
    codes = np.repeat([[7, 90, 20]], 30, axis=0).repeat(10, axis=1).astype("u1")
    profile = {
        "count": 1,
        "height": 30,
        "width": 30,
        "dtype": "uint8",
        "transform": Affine(1, 0, 0, 0, -1, 30),
    }
    with rasterio.open("cover.tif", "w", **profile) as file:
        file.write(codes, 1)
        file.write_colormap(1, dict.fromkeys((7, 20, 90), (0, 0, 0)))
    truth = pd.DataFrame(
        {
            "x": x,
            "y": y,
            "wind_direction": (2 * x - 30) % 360,
            "t": np.array([5, 0, 9])[x.astype(int) // 10] + y / 30,
        }
    )
    truth[:80].assign(date=["2020-01-01", "2021-01-01"] * 40).to_csv("in.csv", index=False)
    truth[80:].to_csv("sites.csv", index=False)

    done = dgmrf("grid", "in.csv", "winds.csv", "--value", "wind_direction", "--at", "sites.csv")
    out = pd.read_csv("winds.csv")
    assert (
        "--time date" in done.err
        and np.abs((out.wind_direction_predicted - out.wind_direction + 180) % 360 - 180).max() < 3
    )
    dgmrf("grid", "in.csv", "out.csv", "--value", "t", "--at", "sites.csv", "--covariate", "cover.tif")
    out = pd.read_csv("out.csv")
    assert np.abs(out.t_predicted - out.t).max() < 0.1


@needs_data
@pytest.mark.parametrize(
    ("name", "flags", "most"),
    [
        ("surveys", ["--time", "date"], 0.5),
        ("section", ["--x", "distance", "--y", "depth"], 0.5),
        ("cave", ["--value", "t"], 0.2),
        ("globe", [], 0.086),
        ("winds", [], 8),
        ("cover", ["--covariate", "cover.tif"], 0.7),
    ],
)
def test_the_reported_points(dgmrf, name, flags, most):
    folder = Path(os.environ["DGMRF_DATA"], "reported/points")
    flags = [folder / flag if flag.endswith(".tif") else flag for flag in flags]
    assert (
        dgmrf("grid", folder / f"{name}.csv", "out.csv", "--at", folder / f"{name}-sites.csv", *flags).status
        == 0
    )
    out = pd.read_csv("out.csv")
    errors = np.abs((out.iloc[:, -2] - out.truth + 180) % 360 - 180)
    assert errors.mean() < most and (errors < 1.96 * out.iloc[:, -1]).mean() > 0.85


def test_a_logger_s_units_flags_totals_and_line_ends_are_passed_over(dgmrf, wide):
    heading, *rows = wide.add_prefix("s").assign(s001_qc=1).to_csv().splitlines()
    lines = [heading, "TS" + ",K" * 17, ",Avg" * 17, *rows, "total" + ",400" * 17]
    Path("in.csv").write_bytes("\r".join(lines).encode())
    done = dgmrf("fill", "in.csv", "out.csv")
    assert "text for its time" in done.err
    assert_allclose(pd.read_csv("out.csv", index_col=0).iloc[:, :16], filled_wide(dgmrf))


def test_months_in_columns_names_in_characters_and_parquet(dgmrf, wide):
    monthly = wide.iloc[:36].set_axis(pd.date_range("2001", periods=36, freq="MS", name="date"))
    monthly.to_csv("wide.csv", date_format="%m/%d/%Y")
    plain = filled_wide(dgmrf)
    by_years = monthly.stack().rename("v").reset_index()
    by_years = by_years.assign(
        year=by_years.date.dt.year, month=by_years.date.dt.strftime("%b"), station="s" + by_years.station
    )
    by_years.pivot(index=["station", "year"], columns="month", values="v").to_csv("months.csv")
    assert dgmrf("fill", "months.csv", "out.csv").status == 0
    assert_allclose(pd.read_csv("out.csv").Mar.values.reshape(16, 3).T, plain[2::12])

    by_years[["year", "month", "station", "v"]].to_parquet("in.parquet")
    assert dgmrf("fill", "in.parquet", "out.parquet").status == 0
    assert_allclose(pd.read_parquet("out.parquet").v, plain.ravel())

    names = ("site", np.array(NAMES, "S3"), {"cf_role": "timeseries_id"})
    time_series(wide).assign(name=names).to_netcdf("in.nc", format="NETCDF3_CLASSIC")
    done = dgmrf("fill", "in.nc", "out.nc", "--stations", "places.csv")
    assert (done.status, done.err) == (0, "")
