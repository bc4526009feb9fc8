"""`GridDataModule`, and the cells that it hides."""

import numpy as np
import pytest
import torch
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from dgmrf.core.gap_shapes import clouds
from dgmrf.datasets.toy import toy
from dgmrf.errors import DgmrfWarning
from dgmrf.training import GridDataModule

TRUTH = toy(rows=60, columns=80).truth[0]
CLOUDY = np.where(clouds(TRUTH.shape, 0.3, np.random.default_rng(0)), np.nan, TRUTH)


def validation_cells(values, share=0.1, **options):
    return GridDataModule(values, validation=share, **options).splits[0].question("val").cells


@settings(max_examples=15)
@given(st.floats(0.01, 0.6), st.floats(0, 0.3), st.integers(0, 99))
def test_the_three_sets_of_cells_part_the_observed_ones_in_the_shares_asked_for(share, test, seed):
    (split,) = GridDataModule(CLOUDY, validation=share, test=test, seed=seed).splits
    for_validation, for_the_test = split.question("val").cells, split.question("test").cells
    observed = ~np.isnan(CLOUDY)
    assert (1 * split.training.observed + for_validation + for_the_test == observed).all()
    assert for_the_test.sum() == pytest.approx(test * observed.sum(), abs=1)
    assert for_validation.sum() == pytest.approx(share * split.shown.observed.sum(), abs=1)


def test_the_hidden_cells_have_the_shape_of_the_gaps():
    def usual_depth(values):
        return ndimage.distance_transform_edt(validation_cells(values)[0]).max()

    scattered = np.where(np.random.default_rng(0).random(TRUTH.shape) < 0.3, np.nan, TRUTH)
    assert usual_depth(scattered) < 2 < 4 < usual_depth(CLOUDY)


def test_where_whole_dates_are_missing_whole_dates_are_hidden():
    series = np.stack([TRUTH + date for date in range(12)])
    series[[3, 7]] = np.nan
    hidden = validation_cells(series, 0.2).mean(axis=(1, 2))
    assert sorted(hidden) == [0] * 10 + [1] * 2
    assert not hidden[[0, 3, 7, 11]].any()


def test_bands_under_one_cloud_lose_the_same_cells():
    first, second = validation_cells(np.stack([CLOUDY, -CLOUDY]))
    assert first.any()
    assert (first == second).all()


@pytest.mark.parametrize(
    "container",
    [torch.from_numpy, xr.DataArray, np.ma.masked_invalid, np.ndarray.tolist, lambda grid: [grid]],
)
def test_any_container_gives_the_same_grid(container):
    (grid,) = GridDataModule(container(CLOUDY)).training_grids
    np.testing.assert_array_equal(grid.values, CLOUDY[None])


@pytest.mark.parametrize(
    ("shape", "batch_size", "grids", "bands"),
    [((3,), None, 1, 3), ((3,), 2, 3, 1), ((3, 2), None, 3, 2), ((3, 2), 1, 3, 2)],
)
def test_leading_axes_are_bands_or_grids(shape, batch_size, grids, bands):
    data = GridDataModule(np.broadcast_to(CLOUDY, (*shape, *CLOUDY.shape)), batch_size=batch_size)
    assert [len(grid.values) for grid in data.training_grids] == [bands] * grids


def test_a_grid_that_is_all_cloud_is_named_and_left_out_of_the_training():
    with pytest.warns(DgmrfWarning, match="empty or constant: 1"):
        data = GridDataModule([CLOUDY, np.nan * CLOUDY, -CLOUDY], validation=0.1)
    assert (len(data.splits), len(data.training_grids)) == (3, 2)
