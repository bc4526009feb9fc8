import os

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

from dgmrf.datasets import Dataset, cases
from dgmrf.datasets.file import from_file
from dgmrf.datasets.toy import COLUMN_EDGES, KAPPA2, ROW_EDGES, toy
from dgmrf.errors import InputError


def test_the_toy_data_are_white_under_the_true_model():
    (truth,) = toy().truth
    innovations = (KAPPA2 * truth - ndimage.laplace(truth))[1:-1, 1:-1]
    assert innovations.std() == pytest.approx(1, abs=0.02)
    assert abs((innovations[1:] * innovations[:-1]).mean()) < 0.03


def test_edges_are_steps_of_one_to_two_sd_that_the_gaps_cross():
    plain, edged = toy(), toy(edges=True)
    steps = (edged.truth - plain.truth)[0] / plain.truth.std()
    for line, edges in ((steps[:, 0], ROW_EDGES), (steps[0], COLUMN_EDGES)):
        jumps = np.abs(np.diff(line))
        assert tuple(np.flatnonzero(jumps > 1e-9) + 1) == edges
        assert all(1 <= jumps[edge - 1] <= 2 for edge in edges)
    for gap in ndimage.find_objects(ndimage.label(edged.hidden[0])[0]):
        assert np.ptp(steps[gap]) >= 1
        assert all(20 <= side <= 40 for side in steps[gap].shape)


def test_the_toy_data_have_a_seed_of_their_own():
    first, again, other = (toy(seed=seed, rows=12, columns=15).truth for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


def test_a_file_gets_the_same_test_cells_in_every_band(tmp_path):
    values = np.random.default_rng(0).standard_normal((3, 30, 40))
    values[:, 5:15, 5:15] = -100
    np.save(tmp_path / "bands.npy", values)
    np.save(tmp_path / "height.npy", values[0])
    path = str(tmp_path / "bands.npy")
    dataset = from_file(path, nodata=[-100], covariates=[str(tmp_path / "height.npy")])
    assert (dataset.hidden == dataset.hidden[0]).all()
    assert not dataset.hidden[:, 5:15, 5:15].any()
    np.testing.assert_array_equal(dataset.data.covariates[0].values, values[:1])
    np.testing.assert_array_equal(from_file(path, band=2).truth[0], values[1])
    with pytest.raises(InputError, match="from 1 to 3"):
        from_file(path, band=4)


GRID = np.arange(12.0).reshape(3, 4)
GAPPY = np.where(GRID == 5, np.nan, GRID)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((GAPPY.ravel(), GRID.ravel()), r"\(rows, columns\)"),
        ((GAPPY, GRID.T), "must match"),
        ((GRID * np.nan, GRID), "no observed cell"),
        ((GRID, GRID), "nothing to score"),
        ((GAPPY, GRID, (GRID.T,)), "regrid"),
        ((GAPPY, GRID, (GAPPY,)), "has gaps"),
    ],
)
def test_bad_data_are_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        Dataset(*arguments)


def test_a_files_covariate_is_matched_by_its_coordinates(tmp_path):
    values = np.random.default_rng(0).normal(size=(12, 15))
    field = xr.DataArray(values, {"lat": np.arange(12.0), "lon": np.arange(15.0)}, name="v")
    field.to_netcdf(tmp_path / "data.nc")
    field[::-1].T.to_netcdf(tmp_path / "turned.nc")
    field.assign_coords(lon=field.lon + 50).to_netcdf(tmp_path / "shifted.nc")
    (covariate,) = from_file(tmp_path / "data.nc", covariates=[tmp_path / "turned.nc"]).data.covariates
    np.testing.assert_array_equal(covariate.values, values[None])
    with pytest.raises(InputError, match="another grid"):
        from_file(tmp_path / "data.nc", covariates=[tmp_path / "shifted.nc"])


@pytest.mark.skipif(not os.environ.get("DGMRF_DATA"), reason="needs the data sets in DGMRF_DATA")
@pytest.mark.parametrize(
    "name", ["landsat", "aster", "air", "stripes", "hole", "sparse", "noisy", "madrid", "sea", "bands"]
)
def test_every_case_hides_known_cells_and_changes_no_other(name):
    case = getattr(cases, name)()
    seen = np.isfinite(case.observed)
    assert case.hidden.any()
    np.testing.assert_array_equal(case.observed[seen], case.truth[seen])


@pytest.mark.parametrize(
    ("shape", "share"), [("clouds", 0.8), ("sparse", 0.99), ("edge", 0.3), ("hole", 0.126)]
)
def test_a_gap_shape_replaces_the_datas_own_gaps(shape, share):
    case = toy(rows=100, columns=100)
    places = [case.with_gaps(shape, share, seed=k, place=k) for k in range(4)]
    assert [each.hidden.mean() for each in places] == pytest.approx([share] * 4, abs=0.004)
    assert len({each.hidden.tobytes() for each in places}) == 4
    np.testing.assert_array_equal(np.isnan(places[0].data.values), places[0].hidden)
