"""What becomes of wrong values, limits and twins in a result."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dgmrf
from dgmrf import DgmrfWarning
from dgmrf.pipeline.tiling import partition

SPIKE = (7, 13)  # beside the hole


@pytest.fixture
def spiked(holed):
    values = holed.copy()
    values[SPIKE] += 100
    return values


@pytest.mark.parametrize("transform", ["none", "boxcox"])
@pytest.mark.parametrize("mode", ["auto", "replace"])
def test_a_suspect_is_filled_around_like_a_gap(spiked, mode, transform):
    options = {"effort": "fast", "samples": 2, "transform": transform}
    oracle = dgmrf.fill(np.where(spiked > 80, np.nan, spiked), **options)
    with pytest.warns(DgmrfWarning, match="One value looks wrong.* in row 7, column 13"):
        result = dgmrf.fill(spiked, suspects=mode, **options)

    mean, sd, samples, high = (
        np.copy(each) for each in (oracle.mean, oracle.sd, oracle.samples, oracle.quantile(0.9))
    )
    if mode == "auto":
        sd[SPIKE] = np.hypot(sd[SPIKE], spiked[SPIKE] - mean[SPIKE])
        mean[SPIKE] = high[SPIKE] = samples[:, *SPIKE] = spiked[SPIKE]
    for layer, wanted in [
        (result.mean, mean),
        (result.sd, sd),
        (result.samples, samples),
        (result.quantile(0.9), high),
    ]:
        np.testing.assert_allclose(layer, wanted)
    assert result.exceedance(80)[SPIKE] == pytest.approx(float(mode == "auto"), abs=1e-6)
    assert np.argwhere(result.suspect > 0.5).tolist() == [list(SPIKE)]
    np.testing.assert_array_equal(np.isnan(result.suspect), np.isnan(spiked))
    assert (result.report["observed"], result.report["filled"], result.report["suspects"]["count"]) == (
        685,
        35,
        1,
    )


def test_trust_uses_every_value(spiked, holed):
    trusting = dgmrf.fill(spiked, effort="fast", suspects="trust", transform="none")
    assert trusting.mean[8, 13] > dgmrf.fill(holed, effort="fast").mean[8, 13] + 5
    assert np.nanmax(trusting.suspect) == 0


@pytest.mark.parametrize("is_lazy", [False, True])
@pytest.mark.parametrize("shape", [(1, 90, 150), (9, 30, 40)], ids=["tiles", "batches"])
def test_large_data_are_searched_in_blocks(shape, is_lazy, terrain, cloudy, small_tiles, monkeypatch):
    monkeypatch.setattr(partition, "BATCH", 7000 if shape[0] > 1 else 10**6)
    values = np.array([cloudy(terrain(*shape[1:], seed), seed, 0.1) for seed in range(shape[0])])
    cells = np.random.default_rng(0).choice(np.flatnonzero(~np.isnan(values)), 6, replace=False)
    values.flat[cells] += 300
    given = xr.DataArray(values, dims=("band", "y", "x"))
    with pytest.warns(DgmrfWarning, match="6 values look wrong"):
        result = dgmrf.fill(given.chunk(x=25) if is_lazy else given, effort="fast").compute()
    assert np.flatnonzero(result.suspect > 0.5).tolist() == sorted(cells)
    np.testing.assert_array_equal(result.mean.values.flat[cells], values.flat[cells])
    assert result.mean.values[np.isnan(values)].max() < np.sort(values[~np.isnan(values)])[-7] + 5


def test_a_node_is_named_by_its_label():
    values = pd.Series(np.sin(np.arange(80) / 8), [f"n{number}" for number in range(80)])
    values.iloc[[20, 21]] = 40, np.nan
    with pytest.warns(DgmrfWarning, match="40 in node n20"):
        result = dgmrf.fill(values, graph=nx.path_graph(values.index), effort="fast")
    assert result.mean["n20"] == 40 and abs(result.mean["n21"] - np.sin(21 / 8)) < 0.2
    assert result.suspect.idxmax() == "n20"


def wells(count, seed):
    x, y = np.random.default_rng(seed).uniform(0, 10, (2, count))
    return x, y, np.sin(x / 1.5) * np.cos(y / 2) * 2 + 5


def test_values_beyond_a_limit_are_mapped_beyond_it():
    x, y, truth = wells(150, 0)
    texts = np.where(truth < 4, "<4", np.where(truth > 6, ">6", truth.astype(str)))
    result = dgmrf.grid(x, y, texts, effort="fast", samples=2, resolution=0.5)
    *sites, wanted = wells(300, 1)
    mean, sd = result.at(*sites)
    at_the_limits, _ = dgmrf.grid(x, y, truth.clip(4, 6), effort="fast", transform="none").at(*sites)
    is_beyond = np.abs(wanted - 5) > 1.2
    assert (np.abs(mean - 5)[is_beyond] > 1).mean() > 0.9
    assert np.abs(mean - wanted).mean() < 0.6 * np.abs(at_the_limits - wanted).mean()
    assert (np.abs(mean - wanted) < 2 * sd).mean() > 0.8
    assert np.isfinite(result.samples).all()


def test_twins_count_once_and_replicates_all_count():
    x, y, truth = wells(100, 0)
    rng = np.random.default_rng(1)
    values = truth + 0.2 * rng.normal(size=100)
    once = dgmrf.grid(x, y, values, effort="fast")
    with pytest.warns(DgmrfWarning, match="point 100 and 99 more: it repeats"):
        twice = dgmrf.grid(np.tile(x, 2), np.tile(y, 2), np.tile(values, 2), effort="fast")
    np.testing.assert_array_equal(twice.at(5, 5), once.at(5, 5))
    assert twice.suspect.tolist() == [0] * 200
    with pytest.warns(DgmrfWarning, match="pooled"):
        replicates = dgmrf.grid(
            np.tile(x, 2), np.tile(y, 2), np.tile(truth, 2) + 0.2 * rng.normal(size=200), effort="fast"
        )
    assert replicates.report["observed"] == 200


@pytest.mark.parametrize("is_tiled", [False, True])
def test_a_filled_cell_deep_in_a_pile_has_an_sd(is_tiled, field, cloudy, request):
    if is_tiled:
        request.getfixturevalue("small_tiles")
    ice = np.clip(30 * field((48, 300)) + np.linspace(-1200, 150, 300), 0, 100)
    values = cloudy(ice)
    assert dgmrf.fill(values, effort="fast").sd[np.isnan(values)].min() > 0


@pytest.mark.filterwarnings("ignore:.*Every observed value")
@pytest.mark.parametrize("dry_dates", [[2], [1, 2, 3, 4]])
def test_a_dry_date_of_a_series_has_an_sd(dry_dates, field, cloudy):
    rain = np.array([np.maximum(field((24, 30), seed), 0) for seed in range(7)])
    rain[dry_dates] = 0
    values = np.array([cloudy(plane, seed) for seed, plane in enumerate(rain)])
    given = xr.DataArray(values, {"time": pd.date_range("2020-01-01", periods=7)}, ("time", "y", "x"))
    assert dgmrf.fill(given, effort="fast").sd.values[np.isnan(values)].min() > 0
