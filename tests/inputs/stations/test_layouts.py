import numpy as np
import pandas as pd
import pytest

from dgmrf.inputs.stations.containers import as_table
from dgmrf.inputs.stations.layouts import ACROSS, BY_YEARS, LONG, WIDE, Layout
from dgmrf.labels.dates.columns import MONTHS

RNG = np.random.default_rng(0)
DATES = pd.date_range("2020", periods=36).astype(str)
REPEATED = np.repeat(DATES[:9], 4)
V = RNG.normal(size=36)
GAPPY = np.where(RNG.random(36) < 0.2, np.nan, V)
COUNTS = RNG.poisson(4, 36)
Y, X = np.divmod(np.arange(36), 6)
NAMES = [f"n{number}" for number in range(36)]

TABLES = {
    "wide": ({"date": DATES, "a": V, "b": V}, WIDE, []),
    "wide counts": ({"date": DATES, "upper_site": COUNTS, "lower_site": COUNTS[::-1]}, WIDE, []),
    "wide, by the compass": ({"date": DATES, "North": GAPPY, "East": GAPPY}, WIDE, []),
    "wide, with an id": ({"id": range(36), "date": DATES, "a": V, "b": V}, WIDE, []),
    "long": ({"date": REPEATED, "where": list("abcd") * 9, "v": V}, LONG, ["where"]),
    "long, by numbers": ({"date": REPEATED, "pegel": [7, 8, 9, 11] * 9, "v": V}, LONG, ["pegel"]),
    "long, by places": (
        {"date": REPEATED, "x": list(V[:4]) * 9, "y": list(V[4:8]) * 9, "v": V},
        LONG,
        ["x", "y"],
    ),
    "long, with own clocks": ({"date": DATES, "station": list("abcd") * 9, "v": V}, LONG, ["station"]),
    "two keys": (
        {"date": REPEATED, "site": [1, 1, 2, 2] * 9, "depth": [5, 9] * 18, "v": COUNTS},
        LONG,
        ["site", "depth"],
    ),
    "dates across": ({"name": NAMES} | dict.fromkeys(DATES[:5], V), ACROSS, ["name"]),
    "years across": ({"name": NAMES} | dict.fromkeys(range(1990, 1995), V), ACROSS, ["name"]),
    "months across": ({"year": range(1950, 1986)} | dict.fromkeys(MONTHS, V), BY_YEARS, []),
}
OTHERS = {
    "cells with a date each": {"x": X, "y": Y, "date": DATES, "v": V},
    "cells over time": {
        "x": np.arange(36) % 3,
        "y": np.arange(36) // 3 % 3,
        "date": np.repeat(DATES[:4], 9),
        "v": V,
    },
    "a travel time": {"segment": range(36), "travel_time": GAPPY},
    "points": {"x": V, "y": V[::-1], "date": DATES, "zinc": V},
    "nodes with a date": {"county": NAMES, "date": DATES, "rate": GAPPY},
    "nodes of one year": {"fips": range(36), "year": 2020, "rate": GAPPY},
}


@pytest.mark.parametrize("name", TABLES)
def test_the_form_and_the_stations_are_found(name):
    columns, form, station = TABLES[name]
    layout = Layout.of(as_table(pd.DataFrame(columns), "it"))
    assert (layout.form, layout.station) == (form, station)


@pytest.mark.parametrize("name", OTHERS)
def test_other_tables_with_times_are_no_records(name):
    assert Layout.of(as_table(pd.DataFrame(OTHERS[name]), "it")) is None
