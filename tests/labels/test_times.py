import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgmrf.errors import InputError
from dgmrf.labels.dates.columns import looks_like_a_date, times_of

FORMS = [
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%MZ",
    "%Y/%m/%d %H:%M",
    "%d.%m.%Y %H:%M",
    "%m/%d/%Y %I:%M %p",
    "%m/%d/%y %H:%M",
    "%d-%b-%Y %H:%M:%S.000",
    "%a, %d %B %Y %H:%M UTC",
    "%b %d, %Y %H:%M",
    "%Y%m%d%H%M",
    "%Y%m%dT%H%M%S",
]


def read(cells):
    times = times_of(cells)
    return list(pd.DatetimeIndex(times.labels(times.days)))


@pytest.mark.parametrize("form", FORMS)
@given(st.datetimes(datetime.datetime(1975, 1, 1), datetime.datetime(2060, 1, 1)))
def test_any_usual_form_is_read(form, time):
    times = [pd.Timestamp(time).floor("min"), pd.Timestamp("2020-02-17 10:30")]
    assert read([each.strftime(form) for each in times]) == times


@pytest.mark.parametrize(
    "cells",
    [
        ["2020-10-25 02:00+02:00", "2020-10-25 02:00+01:00"],
        ["2020-10-24T19:00:00-0500", "2020-10-25T06:30:00+05:30"],
        ["2020-10-25 01:00 EDT", "2020-10-25 01:00 EST"],
        ["2020-10-24 24:00", "2020-10-25 01:00"],
        [1603584000, 1603587600],
        pd.date_range("2020-10-25", periods=2, freq="h", tz="UTC").tz_convert("Europe/Oslo"),
    ],
)
def test_zones_and_clock_changes_keep_an_hour_an_hour(cells):
    assert read(cells) == list(pd.date_range("2020-10-25", periods=2, freq="h"))


def test_blanks_plain_numbers_and_months():
    assert np.isnan(times_of(["2020-01-01", "", None, "NA"]).days[1:]).all()
    years = times_of(["1990", "1991.5"])
    assert not years.are_dates and years.days.tolist() == [1990, 1991.5]
    assert read(["2020-02", "2020-03"]) == read(["Feb 2020", "March 2020"]) == read([202002, 202003])
    assert not any(map(looks_like_a_date, ["20200217", "site 12", "1.5", "DESH001"]))


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2020", "01/03/2020"], "row 0 may start with the day or with the month"),
        (["2020-01-01", "soon"], "'soon' in row 1 is no time"),
        (["2020-01-01", "2020-02-30"], "row 1 is no date"),
    ],
)
def test_what_is_in_doubt_is_refused(cells, message):
    with pytest.raises(InputError, match=message):
        times_of(cells)
