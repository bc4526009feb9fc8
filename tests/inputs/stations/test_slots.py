import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgmrf.inputs.stations.slots import Slots
from dgmrf.labels.dates.columns import Times


@given(st.sampled_from(["5min", "1h", "1D", "7D", "MS", "YS"]), st.integers(0, 2**32 - 1), st.booleans())
def test_absent_rows_and_jitter_leave_each_time_on_its_own_step(step, seed, jitters):
    rng = np.random.default_rng(seed)
    days = Times.of_dates(pd.date_range("1990", periods=100, freq=step)).days
    if jitters and step in ("5min", "1h", "1D"):
        days = days + 0.01 * (days[1] - days[0]) * rng.uniform(-1, 1, 100)
    kept = np.flatnonzero(rng.random(100) < 0.7)
    assert (Slots.of(Times(days[kept], True)).rows(days[kept]) == kept - kept[0]).all()


def test_stations_whose_clocks_differ_by_minutes_share_their_steps():
    hours = np.arange(50)[:, None] + np.array([0, 2, 5, -3]) / 60
    stations = np.tile(np.arange(4), 50)
    slots = Slots.of(Times(hours.ravel() / 24, True), stations)
    assert slots.step == pytest.approx(1 / 24)
    assert (slots.rows(hours / 24) == np.arange(50)[:, None]).all()


def test_a_pause_of_years_is_shortened_by_whole_weeks():
    hours = np.concatenate([np.arange(100), 50_000 + np.arange(100)])
    rows = Slots.of(Times(hours / 24, True)).rows(hours / 24)
    assert rows.max() < 700 and ((rows - hours) % 168 == 0).all()
