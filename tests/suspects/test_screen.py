"""Each kind of wrong value is found on generated data, and true extremes are not."""

import os
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from dgmrf.core.data import Nodes, Points, Raster
from dgmrf.datasets import Dataset, cases, off_grid
from dgmrf.datasets.faults import with_faults
from dgmrf.pipeline.options import Options
from dgmrf.pipeline.plan import make_plan
from dgmrf.pipeline.screening.search import find_suspects
from dgmrf.pipeline.tiling.runner import Runner
from dgmrf.suspects.neighbours import NEIGHBOURS, Neighbours

needs_data = pytest.mark.skipif("DGMRF_DATA" not in os.environ, reason="needs DGMRF_DATA")


def suspects(data):
    found = find_suspects(data, make_plan(data, Options()), Runner(), may_wait=False)
    return np.zeros(data.shape, bool) if found is None else found.chance > 0.5


def series(values):
    return replace(Raster.of(values), times=np.arange(len(values), dtype=float))


@pytest.fixture
def dates(field):
    ground = ndimage.gaussian_filter(field((40, 48)), 0.7)
    return np.array([ground + 0.2 * field((40, 48), seed) + 0.1 * seed for seed in range(1, 10)])


@pytest.mark.parametrize(("kind", "least"), [("spikes", 0.9), ("rims", 0.8), ("missed", 0.95)])
def test_each_kind_of_fault_is_found(kind, least, field, dates, cloudy):
    truth = dates if kind == "missed" else field((128, 128))[None]
    clean = Dataset(np.array([cloudy(plane, seed) for seed, plane in enumerate(truth)]), truth)
    clean = clean.within(np.arange(9.0)) if kind == "missed" else clean
    spoilt = with_faults(clean, kind).data
    is_wrong = spoilt.observed & (spoilt.values != truth)
    found = suspects(spoilt)
    assert found[is_wrong].mean() > least and found[~is_wrong].mean() < 0.01
    assert not suspects(clean.data).any()


def test_a_wholly_cloudy_date_is_found_but_not_a_bright_one(dates, field):
    dates[3] = -4 + 0.1 * field((40, 48), 50)
    dates[6] += 3
    assert suspects(series(dates)).mean(axis=(1, 2)).tolist() == [0, 0, 0, 1, 0, 0, 0, 0, 0]


def test_a_change_that_lasts_is_kept(dates):
    for date, corner in enumerate(range(2, 38, 9), start=2):
        dates[date:, 10:19, corner : corner + 9] -= 3
    assert not suspects(series(dates)).any()


def test_an_amount_that_fades_into_its_gaps_has_no_rim(field):
    ice = np.clip(2 * ndimage.gaussian_filter(field((128, 128)), 1), 0, 1)
    ice += 0.02 * np.abs(field((128, 128), 1))
    assert not suspects(Raster.of(np.where(ice < 0.08, np.nan, ice)[None])).any()


def test_a_summit_is_kept_and_a_needle_is_not(field):
    values = field()
    rows, columns = np.indices(values.shape)
    values += 12 * np.exp(-((rows - 20) ** 2 + (columns - 20) ** 2) / 4)
    values[40, 60] += 12
    assert np.argwhere(suspects(Raster.of(values[None]))[0]).tolist() == [[40, 60]]


def test_classes_have_no_spikes():
    classes = np.repeat(np.arange(8.0), 200).reshape(1, 40, 40)
    classes[0, 2::5, 3] = 20
    assert not suspects(Raster.of(classes)).any()


@pytest.mark.parametrize("mark", [-99.99, -9999, 999.9, 1e20, -3.4e38, 0])
def test_marks_are_found_even_side_by_side(mark, field):
    values = 280 + field()
    values[10:20, 10:20] = mark
    np.testing.assert_array_equal(suspects(Raster.of(values[None]))[0], values == mark)


def test_an_angle_may_cross_north_but_not_turn_around(field):
    angles = 15 * field() % 360
    angles[30, 30] = 180
    assert np.argwhere(suspects(replace(Raster.of(angles[None]), period=360))[0]).tolist() == [[30, 30]]


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 100), st.sampled_from([1e-30, -0.3, 1e30]), st.floats(-1000, 1000))
def test_a_slip_among_points_is_found_in_any_units(seed, scale, offset):
    places = np.random.default_rng(seed).uniform(0, 10, (150, 2))
    values = np.sin(places[:, 0] / 2) + np.cos(places[:, 1] / 3)
    values[seed] += 15
    assert np.flatnonzero(suspects(Points.of(scale * (values + offset), places))).tolist() == [seed]


@pytest.mark.parametrize("seed", range(20))
def test_a_gross_slip_is_found_among_few_points(seed):
    places = np.random.default_rng(seed).uniform(0, 10, (50, 2))
    values = 20 + np.sin(places[:, 0] / 2) + places[:, 1] / 5
    values[0] *= 10
    assert np.flatnonzero(suspects(Points.of(values, places))).tolist() == [0]


def test_the_neighbours_are_the_nearest_observed_values():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((1, 20, 30)) < 0.3, rng.normal(size=(1, 20, 30)), np.nan)
    places = np.argwhere(~np.isnan(values[0]))
    known = values[~np.isnan(values)]
    distances, _ = KDTree(places).query(places, NEIGHBOURS + 1)
    for data in (Raster.of(values), Points.of(known, places.astype(float))):
        table = Neighbours(data).of(np.flatnonzero(data.observed))
        for place, row, wanted in zip(places, table, distances, strict=True):
            found = [np.hypot(*(places[known == value][0] - place)) for value in row if not np.isnan(value)]
            near = np.count_nonzero(wanted[1:] <= 4)  # a grid is searched only so far
            np.testing.assert_allclose(found[:near], wanted[1 : 1 + near])


def test_the_neighbours_of_a_node_are_one_edge_away_and_then_two():
    chain = sparse.diags_array([np.ones(8), np.ones(8)], offsets=[-1, 1]).tocsr()
    (row,) = Neighbours(Nodes.of(np.arange(9.0), chain)).of(np.array([4]))
    assert np.abs(row - 4).tolist() == [1, 1, 2, 2, 3, 3, 4, 4] and len(set(row)) == 8


@pytest.mark.parametrize(
    "make",
    [
        cases.terrain,
        *(pytest.param(case, marks=needs_data) for case in (cases.rain, cases.chlorophyll, cases.storm)),
        pytest.param(lambda: off_grid.points("meuse"), marks=needs_data, id="meuse"),
    ],
)
def test_real_extremes_are_kept(make):
    case = make()
    assert not suspects(case.data).any()
    assert not suspects(replace(case.data, values=case.truth)).any()
