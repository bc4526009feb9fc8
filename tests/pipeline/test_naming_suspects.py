import numpy as np
import pytest

from dgmrf.pipeline.screening.found import Doubts, Tally
from dgmrf.pipeline.screening.naming import Names, suspects_report


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("line 7 of gauges of 2020.csv", "line 7"),
        ("row 7 of gauges.parquet", "row 7"),
        ("Isle of Man at 2020-01-01", "Isle of Man at 2020-01-01"),
        ("node District of Columbia", "node District of Columbia"),
    ],
)
def test_a_suspect_loses_the_name_of_its_file_but_none_of_its_own(name, shown):
    shape = (1, 1, 3)
    tally = Tally.of(shape, Doubts(cells=np.array([1]), chances=np.array([0.9]), values=np.array([5.0])))
    report = suspects_report(tally, shape, Names(of_value=lambda cell: name))
    assert report["values"][0]["at"] == shown
