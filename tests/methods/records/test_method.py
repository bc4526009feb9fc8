import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

import dgmrf
from dgmrf import peers
from dgmrf.methods.records import groups
from dgmrf.scores import score


def weather(steps=500, count=12, seed=0):
    """Places, and a field that is correlated in space and in time."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 100, (count, 2))
    root = np.linalg.cholesky(np.exp(-cdist(places, places) / 200) + 0.02 * np.eye(count))
    return places, lfilter([0.6], [1, -0.8], rng.normal(size=(steps, count)) @ root.T, axis=0)


def stretches(shape, seed=0, length=12):
    rng = np.random.default_rng(seed)
    return np.repeat(rng.random((shape[0] // length + 1, shape[1])) < 0.2, length, axis=0)[: shape[0]]


def table(values, hidden, step="1D"):
    return pd.DataFrame(
        np.where(hidden, np.nan, values), pd.date_range("2020", periods=len(values), freq=step)
    )


def mae(result, truth, hidden):
    return np.abs(np.asarray(result) - truth)[hidden].mean()


def test_it_comes_near_kriging_under_the_true_model_in_any_units():
    places, truth = weather()
    hidden = stretches(truth.shape)
    in_time = np.linalg.inv(0.8 ** np.abs(np.subtract.outer(*[np.arange(500)] * 2)))
    in_space = np.linalg.inv(np.exp(-cdist(places, places) / 200) + 0.02 * np.eye(12))
    step, station = np.nonzero(hidden)
    force = (in_time @ (truth * ~hidden) @ in_space)[hidden]
    best = -np.linalg.solve(in_time[np.ix_(step, step)] * in_space[np.ix_(station, station)], force)

    levels, spreads = np.geomspace(1, 1000, 12), np.geomspace(100, 1, 12)
    result = dgmrf.fill(table(levels + spreads * truth, hidden), transform="none")
    scores = score(
        truth[hidden], ((result.mean - levels) / spreads).values[hidden], (result.sd / spreads).values[hidden]
    )
    assert scores["rmse"] < 1.1 * score(truth[hidden], best)["rmse"]
    assert 0.92 < scores["cvg"] < 0.98


def test_the_order_of_the_stations_hardly_matters():
    _, truth = weather(200)
    hidden = stretches(truth.shape)
    data = table(truth, hidden)
    first, second = (dgmrf.fill(each, effort="fast") for each in (data, data.iloc[:, ::-1]))
    assert (np.abs(first.mean - second.mean[data.columns]) / first.sd).values[hidden].mean() < 0.25


@pytest.mark.parametrize(
    ("step", "cycle", "steps", "gap"),
    [("1h", 24, 500, 48), ("1h", 168, 1200, 100), ("1D", 365.25, 1500, 150), ("MS", 12, 200, 12)],
)
def test_a_cycle_is_carried_through_a_time_when_every_station_failed(step, cycle, steps, gap):
    phase = 2 * np.pi * np.arange(steps)[:, None] / cycle + np.arange(3)
    truth = 3 * np.sin(phase) + np.cos(2 * phase) + 0.3 * weather(steps, 3)[1]
    hidden = np.zeros(truth.shape, bool)
    hidden[steps // 2 : steps // 2 + gap] = True
    assert mae(dgmrf.fill(table(truth, hidden, step), effort="fast").mean, truth, hidden) < 0.45


def test_rain_stays_above_zero_and_its_totals_have_an_honest_sd():
    _, latent = weather(720)
    truth = (5 * latent.clip(min=0) ** 1.5).round(1)
    hidden = stretches(truth.shape)
    data = table(truth, hidden)
    result = dgmrf.fill(data, effort="fast")
    assert result.mean.values.min() >= 0
    assert mae(result.mean, truth, hidden) < 0.5 * mae(peers.linear_records(data.values), truth, hidden)

    month = np.arange(720) // 30 + 1
    totals = result.total(month)
    errors = totals["mean"] - pd.DataFrame(truth).groupby(month).mean().T.stack().values
    assert totals.index.names == ["station", "region"] and (totals.cells == 30).all()
    assert 0.87 < (np.abs(errors) < 1.96 * totals.sd)[totals.sd > 1e-3].mean() < 1


def test_groups_lose_little_against_one_solve(monkeypatch):
    _, truth = weather(300, 30)
    hidden = stretches(truth.shape)
    whole = dgmrf.fill(table(truth, hidden), effort="fast")
    for name, count in {"_MOST_STATIONS": 10, "_MOST_OWN": 8, "_LENDERS": 6}.items():
        monkeypatch.setattr(groups, name, count)
    grouped = dgmrf.fill(table(truth, hidden), effort="fast")
    assert grouped.report["slices"][0]["members"][0]["groups"] == 4
    assert mae(grouped.mean, truth, hidden) < 1.1 * mae(whole.mean, truth, hidden)


@pytest.mark.filterwarnings("ignore:There is no reading of 0")
def test_a_station_with_no_reading_is_kriged_by_its_place_or_its_edges_or_stays_missing():
    places, truth = weather(200, 25)
    hidden = np.broadcast_to(np.arange(25) == 0, truth.shape)
    data = table(truth, hidden)
    placed = dgmrf.fill(
        data, stations=pd.DataFrame(places, columns=["x", "y"]).reset_index(names="id"), samples=8
    )
    by_distance = mae(peers.inverse_distance_records(data.values, places), truth, hidden)
    assert mae(placed.mean, truth, hidden) < 1.05 * by_distance
    assert 0.88 < score(truth[hidden], placed.mean[0], placed.sd[0])["cvg"] < 1
    assert (placed.samples.std(axis=0, ddof=1) / placed.sd)[0].mean() == pytest.approx(1, abs=0.2)

    near = np.argsort(cdist(places, places))[:, 1:4]
    linked = dgmrf.fill(
        data,
        graph=[(station, other) for station in range(25) for other in near[station]]
        + [(other, station) for station in range(25) for other in near[station]],
    )
    assert mae(linked.mean, truth, hidden) < 1.5 * by_distance
    with pytest.warns(dgmrf.DgmrfWarning, match="no reading of 0, so it stays missing"):
        assert dgmrf.fill(data).mean[0].isna().all()


def test_a_covariate_helps_and_a_stated_noise_is_taken_out():
    _, truth = weather(400, 4)
    own = weather(400, 4, seed=1)[1] * [1, -1, 1, -1] + np.random.default_rng(0).normal(size=truth.shape)
    hidden = stretches(truth.shape)
    data = table(truth + own, hidden)
    plain, helped = (
        dgmrf.fill(data, covariates=each, effort="fast").mean for each in (None, table(own, False))
    )
    assert mae(helped, truth + own, hidden) < 0.7 * mae(plain, truth + own, hidden)

    noise = 0.5 * np.random.default_rng(1).normal(size=truth.shape)
    for stated in (0.5, None):
        denoised = dgmrf.fill(table(truth + noise, hidden), noise=stated, denoise=True, effort="fast")
        assert mae(denoised.mean, truth, ~hidden) < 0.8 * np.abs(noise).mean()


def test_a_saved_model_repeats_the_fill_and_serves_later_readings_of_the_same_stations(tmp_path):
    _, truth = weather(600)
    hidden = stretches(truth.shape)
    data = table(truth, hidden)
    first = dgmrf.fill(data[:540], effort="fast")
    first.model.save(tmp_path / "model.json")
    assert_allclose(dgmrf.fill(data[:540], model=tmp_path / "model.json").mean, first.mean)
    later, own = (dgmrf.fill(data[540:], model=model).mean for model in (first.model, None))
    assert mae(later, truth[540:], hidden[540:]) < mae(own, truth[540:], hidden[540:])
    with pytest.raises(dgmrf.InputError, match="other stations"):
        dgmrf.fill(data.iloc[:, ::-1], model=first.model)


@pytest.mark.filterwarnings("ignore:The value 7 lies far")
def test_a_stuck_station_a_twin_and_a_station_with_one_reading_stop_nothing():
    _, truth = weather(200, 6)
    truth[:, 0], truth[:, 1] = 7, truth[:, 2]
    hidden = stretches(truth.shape)
    hidden[1:, 3] = True
    hidden[0] = False
    result = dgmrf.fill(table(truth, hidden), effort="fast")
    assert np.isfinite(result.mean.values).all() and (result.sd.values[hidden] > 0).all()
    assert np.abs(result.mean[0] - 7).max() < 0.2
    errors = np.abs(result.mean.values - truth)
    assert errors[hidden[:, 1] & ~hidden[:, 2], 1].mean() < 0.5 * errors[hidden[:, 4], 4].mean()


def test_a_slip_is_named_by_its_station_and_time_and_spoils_nothing():
    _, truth = weather(300)
    hidden = stretches(truth.shape)
    hidden[40:50, 5] = np.arange(10) > 0
    data = table(truth, hidden)
    clean = dgmrf.fill(data, effort="fast").mean
    data.iloc[40, 5] = 60
    with pytest.warns(dgmrf.DgmrfWarning, match="60 in 5 at 2020-02-10"):
        result = dgmrf.fill(data, effort="fast")
    assert result.mean.iloc[40, 5] == 60 and result.suspect.iloc[40, 5] > 0.5
    assert np.abs(result.mean - clean).iloc[41:50, 5].max() < 0.5


def test_a_station_that_was_open_for_three_weeks_of_winter_gets_its_summer():
    _, passing = weather(365, 8)
    truth = np.arange(8) + np.linspace(8, 10, 8) * -np.cos(np.arange(365) / 58)[:, None] + 2 * passing
    hidden = np.zeros(truth.shape, bool)
    hidden[21:, 3] = True
    result = dgmrf.fill(table(truth, hidden), effort="fast")
    scores = score(truth[hidden], result.mean.values[hidden], result.sd.values[hidden])
    assert scores["mae"] < 2 and scores["cvg"] > 0.85


def test_small_counts_never_go_below_zero():
    rate = np.exp(np.sin(np.arange(400) * np.pi / 12)[:, None] + 0.3 * weather(400, 4)[1])
    counts = np.random.default_rng(0).poisson(rate).astype(float)
    result = dgmrf.fill(table(counts, stretches(counts.shape), "1h"), effort="fast")
    assert result.quantile(0.025).values.min() == 0


def test_covariates_are_matched_by_their_times_and_a_saved_model_by_their_names():
    first, second = (table(weather(100, 3, seed)[1], False) for seed in (1, 2))
    data = (first + 2 * second).mask(stretches((100, 3), length=3))
    plain = dgmrf.fill(data, covariates={"a": first, "b": second}, effort="fast")
    turned = dgmrf.fill(data, covariates={"a": first[::-1], "b": second.iloc[:, ::-1]}, model=plain.model)
    assert_allclose(turned.mean, plain.mean)
    with pytest.raises(dgmrf.InputError, match="another order"):
        dgmrf.fill(data, covariates={"b": second, "a": first}, model=plain.model)
