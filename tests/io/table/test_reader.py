import csv

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dgmrf import InputError
from dgmrf.io import read_field
from dgmrf.io.formats import open_field

GRID = np.array([[1.5, 2, 3, 4.25], [5, np.nan, 7, 8], [9, 10, -11.5, 1200.5]])
MATRIX = "1.5,2,3,4.25\n5,,7,8\n9,10,-11.5,1200.5\n"
LINES = [f"{10 + j / 4},{52 - i},{'' if np.isnan(v) else v}\n" for (i, j), v in np.ndenumerate(GRID)]
ROWS = "x,y,température\n" + "".join(LINES)
DIALECTS = {
    "clean": lambda text: text.encode(),
    "byte-order mark": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 with tabs": lambda text: text.replace(",", "\t").encode("utf-16"),
    "UTF-16 unmarked": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ",").replace("1200", "1.200").encode(),
    "sep line": lambda text: ("sep=|\n" + text.replace(",", "|")).encode(),
    "title": lambda text: ("Survey of 2024, north field\n\n" + text + "\nSource: us\n").encode(),
    "NA": lambda text: text.replace(",,", ",NA,").replace(",\n", ",#N/A\n").encode(),
    "spaces": lambda text: text.replace(",,", ",nan,").replace(",\n", ",nan\n").replace(",", "  ").encode(),
    "padding": lambda text: text.replace(",", " , ").replace("-", "−").replace("\n", "\r").encode(),
    "thousands": lambda text: text.replace("1200.5", '"1,200.5"').encode(),
}


def saved(tmp_path, content):
    (tmp_path / "in.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return tmp_path / "in.csv"


@pytest.mark.parametrize("dialect", DIALECTS)
@pytest.mark.parametrize("text", [MATRIX, ROWS], ids=["matrix", "rows"])
def test_every_dialect_gives_the_same_grid_and_is_written_back(tmp_path, rewrite, text, dialect):
    source = saved(tmp_path, DIALECTS[dialect](text))
    np.testing.assert_array_equal(read_field(source), GRID)
    np.testing.assert_array_equal(
        read_field(rewrite(source, tmp_path / "out.csv")), np.nan_to_num(GRID, nan=7.25)
    )


def test_a_matrix_changes_in_its_gaps_alone(tmp_path, rewrite):
    out = rewrite(saved(tmp_path, "Höhe\r\n1,50;NA\r\n3;4,0\r\n".encode("cp1252")), tmp_path / "out.csv")
    assert out.read_bytes() == "Höhe\r\n1,50;7,25\r\n3;4,0\r\n".encode("cp1252")
    assert (tmp_path / "out_sd.csv").read_bytes() == "Höhe\r\n0,5;2,0\r\n0,5;0,5\r\n".encode("cp1252")


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("columns", [None, list("abcd")])
def test_a_matrix_from_pandas(tmp_path, index, columns):
    pd.DataFrame(GRID, columns=columns).to_csv(tmp_path / "in.csv", index=index)
    np.testing.assert_array_equal(read_field(tmp_path / "in.csv"), GRID)


@pytest.mark.parametrize("shape", [(1, 5), (5, 1), (3, 3), (5, 2)])
def test_narrow_matrices(tmp_path, shape):
    values = np.random.default_rng(0).normal(size=shape)
    values.flat[2] = np.nan
    np.savetxt(tmp_path / "in.csv", values, delimiter=",")
    np.testing.assert_array_equal(read_field(tmp_path / "in.csv"), values)


@pytest.mark.parametrize(
    "heading", ["", "a,b,c\n", "Longitude (°E),Latitude (°N),T\n", "# x,y,z\n", "x,y,z\n,,K\n"]
)
def test_rows_in_any_order_under_any_heading(tmp_path, heading):
    shuffled = np.random.default_rng(0).permutation(LINES)
    np.testing.assert_array_equal(read_field(saved(tmp_path, heading + "".join(shuffled))), GRID)


def test_absent_rows_are_gaps_and_other_columns_survive(tmp_path, rewrite):
    table = pd.read_csv(saved(tmp_path, ROWS)).dropna().assign(site="=1+1, or so")
    table[["site", "y", "x", "température"]].to_csv(tmp_path / "in.csv", index=False)
    with rewrite(tmp_path / "in.csv", tmp_path / "out.csv", samples=1).open(encoding="utf-8") as file:
        rows = list(csv.reader(file))
    assert rows[0] == ["site", "y", "x", "température", "température_sd", "température_sample_1"]
    assert rows[1] == ["'=1+1, or so", "52", "10.0", "1.5", "0.5", "1.5"]
    assert rows[-1] == ["", "51", "10.25", "7.25", "2.0", "8.25"]


@pytest.mark.parametrize("count", [5, 30, 2000])
@pytest.mark.parametrize("decimals", [3, 10])
@pytest.mark.parametrize("dates", [1, 4])
def test_scattered_points_are_refused(tmp_path, count, decimals, dates):
    points = np.random.default_rng(0).uniform(0, 10, (count, 3)).round(decimals)
    table = pd.DataFrame(points, columns=list("xyz"))
    pd.concat(table.assign(day=day) for day in range(dates)).to_csv(tmp_path / "in.csv", index=False)
    with pytest.raises(InputError, match="no regular lattice"):
        read_field(tmp_path / "in.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,234\t2,345\n987\t1,111\n", r"'1,234' \(.*line 1.*decimals or thousands"),
        ("1,5;2.5\n3;4\n", "differ in their decimal mark"),
        (MATRIX.replace("10", "ten"), r"'ten' \(.*line 3, column 2\) is not a number"),
        (MATRIX[:-12], "Line 3 .* truncated"),
        (ROWS + LINES[0], "Lines 2 and 14 .* one cell"),
        (ROWS + ",52,1\n", "Line 14 .* lacks a coordinate"),
        ("x,y,a,b\n0,0,1,2\n", "--var NAME. It has: a, b"),
        ("x,y,z\n", "no rows"),
        ("x,y\n0,0\n0,1\n", "It has: none"),
        (ROWS.replace("10.0,52", "about 10,52"), r"'about 10' \(.*line 2"),
        ("Dear all,\nno numbers here\n", "no rows of numbers"),
        ("PK\x03\x04\x14\x00", "save it as CSV"),
    ],
)
def test_what_is_unclear_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_field(saved(tmp_path, text))


def test_a_guess_is_never_silent(tmp_path):
    field = open_field(saved(tmp_path, MATRIX.replace("\n", ",\n")))
    assert field.data.shape == GRID.shape and "empty cell" in field.warnings[0]
    field = open_field(saved(tmp_path, "1,234;2,345\n3,456;4,567\n"))
    assert field.data[0, 0] == 1.234 and "thousands" in field.warnings[0]


ASCII_HEADER = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("matrix.csv", "5,25;5.841\n5,5;6,118\n"),
        ("matrix.tsv", "5.25\t5,841\n5.5\t6.118\n"),
        ("rows.csv", "x;y;value\n0;1;5,25\n1;1;5.841\n0;0;5,5\n1;0;6,118\n"),
        ("grid.asc", ASCII_HEADER + "5,25 5.841\n5,5 6,118\n"),
    ],
)
def test_thousands_among_small_values_are_pointed_out(tmp_path, name, text):
    path = tmp_path / name
    path.write_text(text)
    assert any("was read as 5841" in warning for warning in open_field(path).warnings)

    path.write_text(text.replace("5,25", "925,25").replace("5.25", "925.25"))
    assert not any("was read as" in warning for warning in open_field(path).warnings)


DAYS = pd.to_datetime(["2020-01-31", "2020-02-01", "2020-02-05"])
STACK = xr.DataArray(
    [GRID, GRID[::-1] + 1, GRID[:, ::-1] + 2],
    {"time": DAYS, "lat": [52.0, 51, 50], "lon": 10 + np.arange(4) / 4},
    name="T",
)


@pytest.mark.parametrize(
    "date_format", [None, "%Y%m%d", "%Y-%m-%dT%H:%MZ", "%Y/%m/%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y"]
)
@pytest.mark.parametrize("suffix", [".csv", ".nc", ".zarr"])
def test_rows_with_dates_are_a_stack(tmp_path, rewrite, date_format, suffix):
    table = STACK.to_dataframe().dropna().sample(frac=1, random_state=0)
    table.reset_index().to_csv(tmp_path / "in.csv", index=False, date_format=date_format)
    xr.testing.assert_equal(read_field(tmp_path / "in.csv"), STACK)
    out = rewrite(tmp_path / "in.csv", tmp_path / f"out{suffix}")
    xr.testing.assert_equal(read_field(out), STACK.fillna(7.25))


@pytest.mark.parametrize("suffix", [".csv", ".nc", ".zarr", ".tif"])
def test_unclear_dates_keep_the_order_of_the_file(tmp_path, rewrite, suffix):
    dates = ["03/01/2020", "01/02/2020", "05/02/2020"]
    STACK.assign_coords(time=dates).to_dataframe().to_csv(tmp_path / "in.csv")
    assert read_field(tmp_path / "in.csv").time.values.tolist() == dates
    out = rewrite(tmp_path / "in.csv", tmp_path / f"out{suffix}")
    np.testing.assert_array_equal(read_field(out), STACK.fillna(7.25))


def test_rows_with_dates_depths_and_scalar_coordinates(tmp_path):
    deep = xr.concat([STACK, STACK + 1], pd.Index([5, 10], name="depth")).rename("salt")
    deep.assign_coords(spatial_ref=0, band=1).to_dataframe().to_csv(tmp_path / "in.csv")
    xr.testing.assert_equal(read_field(tmp_path / "in.csv"), deep)


def test_the_times_of_one_survey_make_no_stack(tmp_path):
    table = pd.read_csv(saved(tmp_path, ROWS)).assign(time=pd.date_range("2020", periods=12, freq="h"))
    table.to_csv(tmp_path / "in.csv", index=False)
    np.testing.assert_array_equal(read_field(tmp_path / "in.csv"), GRID)


@pytest.mark.parametrize(
    "columns", [["x_wind", "x", "y"], ["row", "col", "x_wind"], ["row", "x", "y", "x_wind"]]
)
def test_the_likeliest_columns_are_the_coordinates(tmp_path, columns):
    i, j = (index.ravel() for index in np.indices(GRID.shape))
    table = pd.DataFrame({"row": i, "col": j, "x": j / 2, "y": -i / 2, "x_wind": GRID.ravel()})
    table[columns].to_csv(tmp_path / "in.csv", index=False)
    np.testing.assert_array_equal(read_field(tmp_path / "in.csv", "x_wind"), GRID)


def test_longitudes_above_a_matrix_are_not_data(tmp_path):
    values = np.tile(GRID, 2)
    pd.DataFrame(values, columns=10 + np.arange(8) / 4).to_csv(tmp_path / "in.csv", index=False)
    field = open_field(tmp_path / "in.csv")
    np.testing.assert_array_equal(field.data, values)
    assert "heading" in field.warnings[0]
