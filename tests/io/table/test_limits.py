import numpy as np
import pytest

from dgmrf.errors import InputError
from dgmrf.io.table.columns import read_table


def results(tmp_path, text, name="v"):
    path = tmp_path / "in.csv"
    path.write_text(text, encoding="utf-8")
    table = read_table(path)
    values, sides = table.results(name)
    return values.tolist(), None if sides is None else sides.tolist(), table


@pytest.mark.parametrize("first", [True, False])
@pytest.mark.parametrize(
    ("cell", "value", "side"),
    [
        *(
            (cell, 0.5, -1)
            for cell in ("<0.5", "< 0.5", "<=0.5", "≤0.5", "<5e-1", "ND (0.5)", "ND<0.5", "0.5 U")
        ),
        *((cell, 0.7, -1) for cell in ("ND", "n.d.", "BDL", "<LOD", "not detected")),
        (">100", 100, 1),
    ],
)
def test_a_limit_in_a_cell(tmp_path, cell, value, side, first):
    rows = [f"1,2,{cell}", "2,3,0.7", "3,4,2.5"][:: 1 if first else -1]
    values, sides, table = results(tmp_path, "\n".join(["x,y,v", *rows]))
    assert (values[0 if first else 2], sides[0 if first else 2], sides[1]) == (value, side, 0)
    assert bool(table.warnings) == (value == 0.7)
    assert table.only_numeric_column(["x", "y"], "--value") == "v"


def test_a_limit_with_a_decimal_comma(tmp_path):
    assert results(tmp_path, "x;y;v\n1;2;<0,5\n2;3;1,25\n3;4;ND\n")[:2] == ([0.5, 1.25, 0.5], [-1, 0, -1])


@pytest.mark.parametrize(
    ("heading", "below", "measured"),
    [
        ("flag", "<", ""),
        ("remark_cd", "<", "E"),
        ("qualifier", "U", "J"),
        ("v_flag", "ND", ""),
        ("censored", "TRUE", "FALSE"),
        ("v_cen", "1", "0"),
        ("detected", "no", "yes"),
        ("anything", "<", "="),
    ],
)
def test_a_column_of_flags(tmp_path, heading, below, measured):
    values, sides, table = results(tmp_path, f"x,y,v,{heading}\n1,2,0.5,{below}\n2,3,0.7,{measured}\n")
    assert (values, sides) == ([0.5, 0.7], [-1, 0])
    assert heading in table.warnings[0]


@pytest.mark.parametrize(
    "text",
    [
        "x,y,v,w,w_flag\n1,2,3,4,<\n2,3,4,5,\n",
        "x,y,v,soil\n1,2,3,U\n2,3,4,K\n",
        "x,y,v,flag\n1,2,3,1\n2,3,4,0\n",
    ],
)
def test_other_columns_flag_nothing(tmp_path, text):
    assert results(tmp_path, text)[1] is None


def test_each_of_several_columns_has_the_sign_before_it(tmp_path):
    text = "x,y,s1,v,s2,w\n1,2,<,3,,4\n2,3,,4,<,5\n"
    assert [results(tmp_path, text, name)[1] for name in "vw"] == [[-1, 0], [0, -1]]


def test_non_detects_alone_are_refused(tmp_path):
    with pytest.raises(InputError, match="Write the limits"):
        results(tmp_path, "x,y,v\n1,2,ND\n2,3,ND\n")
    assert np.isnan(results(tmp_path, "x,y,v\n1,2,NA\n2,3,<1\n")[0][0])
