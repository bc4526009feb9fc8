"""Grids and tables of named columns find the same heading."""

import numpy as np
import pytest

from dgmrf import InputError
from dgmrf.io import read_field
from dgmrf.io.table import columns
from dgmrf.io.table.columns import read_table

VALUES = np.random.default_rng(0).normal(50, 20, (4, 5)).round(2)
ROWS = "".join(f"{10 + j},{50 - i},{value}\n" for (i, j), value in np.ndenumerate(VALUES))
TITLES = ["", "Survey of the north field in May\n", "Survey of 2024\n\n", "# By us, for you\n", "2024,,\n"]


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        (tmp_path / "in.csv").write_text(text)
        return tmp_path / "in.csv"

    return saved


@pytest.mark.parametrize("title", TITLES)
@pytest.mark.parametrize("heading", ["x,y,rain", "a,b,rain", "x,y,2020"])
@pytest.mark.parametrize("delimiter", [",", " "])
def test_both_readers_find_the_heading_below_a_title(saved, title, heading, delimiter):
    path = saved(f"{title}{heading}\n{ROWS}".replace(",", delimiter))
    names = heading.split(",")
    grid, table = read_field(path), read_table(path)
    assert (grid.name, table.names) == (names[2], names)
    np.testing.assert_array_equal(grid, VALUES)
    np.testing.assert_array_equal(table.numbers(names[2]), VALUES.ravel())


def test_a_grid_may_have_a_column_for_each_year(saved):
    path = saved("x,y,2019,2020,2021\n" + ROWS.replace("\n", ",1,2\n"))
    np.testing.assert_array_equal(read_field(path, "2019"), VALUES)


def test_a_remark_above_a_matrix_stays_a_remark(tmp_path, rewrite):
    np.savetxt(tmp_path / "in.txt", VALUES, header="Rain in north field")  # a word short of the width
    np.testing.assert_array_equal(np.loadtxt(rewrite(tmp_path / "in.txt", tmp_path / "out.txt")), VALUES)


def test_a_remark_among_the_numbers_is_no_heading(saved):
    assert read_field(saved("1.5\n2\n# part two\n7\n4\n9\n")).values.ravel().tolist() == [1.5, 2, 7, 4, 9]


def test_a_slip_in_the_first_row_is_no_heading(saved):
    with pytest.raises(InputError, match=r"'abc' \(.*line 1"):
        read_field(saved("abc,2,7,3\n4,1,6,9\n8,8,2,5\n"))


@pytest.mark.parametrize("large", [False, True])
def test_first_rows_without_a_number_are_data(saved, monkeypatch, large):
    if large:
        monkeypatch.setattr(columns, "_LARGE_TEXT_BYTES", 1)
    table = read_table(saved("id,value\na,\nb,\nc,3\nd,4\ne,5\n"))
    assert table.labels("id").tolist() == list("abcde")


def test_data_that_read_like_the_names_of_axes_are_no_heading(saved):
    table = read_table(saved("id,side,end,value\na,East,North,\nb,West,North,2\nc,East,South,3\n"))
    assert (table.names[0], len(table.frame)) == ("id", 3)


@pytest.mark.parametrize(("heading", "names"), [("", "123"), ("# x,y,v\n", "xyv"), ("x,y,v\n", "xyv")])
def test_a_year_as_a_title_is_no_row_of_a_table(tmp_path, heading, names):
    (tmp_path / "in.csv").write_text(f"2020,,\n{heading}1,2,3.5\n2,2,4.5\n1,3,5.5\n")
    table = read_table(tmp_path / "in.csv")
    assert table.names == list(names)
    assert table.numbers(names[2]).tolist() == [3.5, 4.5, 5.5]
