import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dgmrf
from dgmrf import peers
from dgmrf.methods.series import blocks
from dgmrf.scores import score, score_samples

pytestmark = pytest.mark.filterwarnings("ignore::dgmrf.DgmrfWarning")


@pytest.fixture
def weather(field, cloudy):
    """A fixed pattern and weather that is smooth in time, under clouds; and the truth."""

    def make(days, shape=(32, 40), seed=0):
        lag = np.abs(np.subtract.outer(days, days)) / 3
        root = np.linalg.cholesky((1 + lag) * np.exp(-lag) + 1e-3 * np.eye(len(days)))
        truth = 2 * field(shape, 999) + np.tensordot(
            root, [field(shape, seed + k) for k in range(len(days))], 1
        )
        return np.stack([cloudy(each, seed + k, 0.4) for k, each in enumerate(truth)]), truth

    return make


def dated(values, days, dims=("time", "y", "x")):
    return xr.DataArray(values, {"time": pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")}, dims)


def test_a_series_beats_its_dates_one_by_one_with_honest_joint_samples(weather, fill):
    days = np.arange(24.0)
    data, truth = weather(days)
    gaps, joint = np.isnan(data), fill(data, times=days, samples=16, effort="balanced")
    scores = score(truth[gaps], joint.mean[gaps], joint.sd[gaps])
    assert scores["mae"] < np.abs(fill(data).mean - truth)[gaps].mean()
    assert scores["cvg"] == pytest.approx(0.95, abs=0.03)
    assert_allclose(list(score_samples(truth, gaps, joint.samples).values()), 1, atol=0.3)
    assert_allclose(joint.samples[:, ~gaps], np.broadcast_to(data[~gaps], (16, (~gaps).sum())))


def test_empty_dates_beat_a_straight_line_and_their_sd_grows_into_a_run(weather, fill):
    days = np.arange(30.0)
    data, truth = weather(days)
    data[[5, 14, 15, 16, 17, 18]] = np.nan
    filled, empty = fill(data, times=days), np.isnan(data).all((1, 2))
    scores = score(truth[empty], filled.mean[empty], filled.sd[empty])
    assert scores["mae"] < np.abs(peers.linear_in_time(data, days) - truth)[empty].mean()
    assert 0.88 < scores["cvg"] < 0.995
    assert filled.sd[5].mean() < filled.sd[14].mean() < filled.sd[16].mean()
    assert filled.report["warnings"][0].startswith("Slices 5, 14, 15, 16, 17, 18: Nothing")


def test_dates_may_be_uneven_unsorted_in_any_calendar_and_lazy(weather):
    days = np.array([0, 1, 2, 6, 7, 9, 15, 16, 17, 20])
    data, order = weather(days)[0], np.random.default_rng(0).permutation(10)
    plain = dgmrf.fill(dated(data, days), effort="fast")
    model_days = xr.date_range("2020-02-20", periods=21, calendar="360_day", use_cftime=True)[days]
    other = xr.DataArray(data, {"time": model_days}, ("time", "y", "x"))
    assert_allclose(dgmrf.fill(other.chunk(time=3), effort="fast").mean, plain.mean, atol=1e-4)
    assert (
        np.abs(dgmrf.fill(other[order], effort="fast").mean.values - plain.mean.values[order]).mean() < 0.02
    )
    regular = dgmrf.fill(other, every="5D", effort="fast")
    assert [time.day for time in regular.mean.time.values] == [20, 25, 30, 5, 10]
    assert_allclose(regular.mean[[0, 3, 4]], plain.mean[[0, 6, 9]], atol=1e-4)
    assert regular.quantile(0.9).shape == regular.sd.shape == (5, 32, 40)


def test_the_bands_of_a_series_inform_each_other(weather, cloudy):
    days = np.arange(0, 80, 8)
    (data, truth), noise = weather(days), np.random.default_rng(0).normal(size=(10, 32, 40))
    second = np.stack([cloudy(each, 50 + k) for k, each in enumerate(1000 - 100 * truth + noise)])
    both = dgmrf.fill(dated(np.stack([data, second]), days, ("band", "time", "y", "x")), effort="fast")
    errors = [np.abs(mean - truth).mean() for mean in (both.mean[0], dgmrf.fill(dated(data, days)).mean)]
    assert errors[0] < 0.75 * errors[1]


def test_blocks_cost_little_accuracy(weather, fill, monkeypatch):
    days = np.arange(30.0)
    data, truth = weather(days, (40, 140))
    whole = fill(data, times=days)
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 50_000)
    shares = []
    parts = fill(data, times=days, progress=shares.append)
    assert sum(shares) == pytest.approx(1)
    assert not np.allclose(parts.mean, whole.mean)
    assert np.abs(parts.mean - truth).mean() < 1.1 * np.abs(whole.mean - truth).mean()


def test_a_saved_series_gives_the_same_fill(weather, fill, tmp_path):
    days = np.arange(8.0)
    first = fill(data := weather(days)[0], times=days)
    first.model.save(tmp_path / "model.json")
    assert_allclose(fill(data, times=days, model=tmp_path / "model.json").sd, first.sd)


def test_equal_dates_and_a_constant_series_are_filled(field, cloudy, fill):
    data = np.stack([cloudy(field((20, 24)), k) for k in range(8)])
    assert np.abs(fill(data, times=np.arange(8.0)).mean - field((20, 24))).mean() < 0.02
    assert (fill(data * 0 + 3, times=np.arange(8.0)).mean == 3).all()
