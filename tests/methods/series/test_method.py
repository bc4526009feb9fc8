import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import dgmrf
from dgmrf import peers
from dgmrf.methods.series import blocks
from dgmrf.pipeline import part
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


def mae_of(result, truth, data):
    return np.abs(np.asarray(result.mean) - truth)[np.isnan(np.asarray(data))].mean()


def method_of(result):
    return result.report["plan"]["method"]["name"]


@pytest.mark.parametrize("shape", [(32, 40), (10, 32, 40)], ids=["static", "dated"])
def test_a_useless_covariate_costs_next_to_nothing(weather, fill, field, shape):
    days = np.arange(10.0)
    data, truth = weather(days)
    useless = np.stack([field((32, 40), 500 + k) for k in range(10)])[: 1 if len(shape) == 2 else 10]
    alone, with_it = (fill(data, times=days, covariates=given) for given in ((), [useless]))
    assert method_of(with_it) == "series"
    assert mae_of(with_it, truth, data) < 1.02 * mae_of(alone, truth, data)


def test_a_covariate_on_dates_of_its_own_helps_in_gaps_and_on_empty_dates(weather):
    all_days = np.arange(0, 60, 0.5)
    cloudy, truth = weather(all_days / 2)
    ours, its = np.s_[::10], np.s_[2::10]
    data = dated(cloudy[ours], all_days[ours])
    data[5] = np.nan
    radar = dated(5 - 3 * truth[its], all_days[its])
    alone, helped = (dgmrf.fill(data, covariates=given, effort="fast") for given in (None, radar))
    assert method_of(helped) == "series"
    for dates in (np.s_[:5], np.s_[5]):
        errors = [np.abs(result.mean.values - truth[ours])[dates].mean() for result in (helped, alone)]
        assert errors[0] < 0.8 * errors[1]
    gaps = np.isnan(data.values)
    assert 0.9 < score(truth[ours][gaps], helped.mean.values[gaps], helped.sd.values[gaps])["cvg"] < 0.995


def test_a_stated_noise_stays_in_the_joint_model_and_can_be_removed(weather):
    days = np.arange(12.0)
    cloudy, truth = weather(days)
    sds = np.where(np.indices(truth.shape).sum(0) % 2, 1.0, 0.1)
    data = dated(cloudy + sds * np.random.default_rng(0).normal(size=truth.shape), days)
    seen = np.isfinite(cloudy)
    each, one, learned = (dgmrf.fill(data, noise=sd, denoise=True, effort="fast") for sd in (sds, 0.7, None))
    assert {method_of(result) for result in (each, one, learned)} == {"series"}
    assert_allclose(each.sd.values[seen], sds[seen], rtol=1e-5)
    errors = [np.abs(np.asarray(mean) - truth)[seen].mean() for mean in (each.mean, one.mean, learned.mean)]
    assert errors[0] < 0.8 * errors[1]
    assert max(errors) < 0.8 * np.abs(data.values - truth)[seen].mean()


def test_too_few_dates_are_filled_one_by_one_and_that_is_said(weather):
    days = np.arange(4.0)
    result = dgmrf.fill(dated(weather(days)[0], days), effort="fast")
    assert method_of(result) == "stacked"
    assert "needs 5 dates" in result.report["plan"]["method"]["reason"]
    assert "filled on its own" in result.report["warnings"][0]


def test_the_calibration_of_a_series_in_blocks_is_their_mean_by_gaps(weather, fill, monkeypatch):
    days = np.arange(8.0)
    data, _ = weather(days, (24, 200))
    data[:, :, 120:] += np.random.default_rng(0).standard_t(2, (8, 24, 80))
    monkeypatch.setattr(blocks, "BLOCK_CELLS", 30_000)
    tails = []
    gaps = []

    def learn(method, block, *rest):
        lesson = real_learn(method, block, *rest)
        tails.append(lesson.fitted.calibration.tails)
        gaps.append(block.gaps[0].sum())
        return lesson

    real_learn = part.learn
    monkeypatch.setattr(part, "learn", learn)
    kept = fill(data, times=days, transform="none", threads=1).model.slices[0].calibration
    assert np.ptp(tails) > 0.2
    assert kept.tails == pytest.approx(np.average(tails, weights=gaps))


def test_no_gap_is_surer_than_the_stated_noise_even_on_an_empty_date(weather, fill):
    days = np.arange(12.0) / 4
    data, _ = weather(days)
    data[5] = np.nan
    assert fill(data, times=days, noise=0.5).sd.min() == pytest.approx(0.5)
