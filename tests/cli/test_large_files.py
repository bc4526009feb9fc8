import itertools
import os
import signal
import threading
from pathlib import Path

import dask
import netCDF4
import numpy as np
import pytest
import xarray as xr
from dask.callbacks import Callback

import dgmrf as package
from dgmrf.core.gap_shapes import clouds
from dgmrf.errors import InputError
from dgmrf.pipeline.run import run as run_pipeline
from dgmrf.pipeline.tiling import large_raster, partition
from dgmrf.pipeline.tiling.runner import Runner
from dgmrf.pipeline.tiling.runner import cluster as connected

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}


@pytest.fixture(autouse=True)
def large_from_a_hundred_cells_a_side(monkeypatch):
    sizes = {"TILE": 64, "WINDOW": 64, "WHOLE_GRID": 5000, "HALO": 48, "FEATHER": 8, "FAR": 40}
    for name, size in sizes.items():
        monkeypatch.setattr(partition, name, size)


@pytest.fixture
def cloudy(truth, save):
    return save("in.tif", np.where(clouds(truth.shape, 0.3, np.random.default_rng(0)), np.nan, truth))


@pytest.fixture
def count_tiles(monkeypatch):
    """Count the tiles that are solved from now on, and interrupt after `limit` of them."""
    fill_tile = large_raster.fill_tile

    def count_tiles(limit=None):
        counter = itertools.count()

        def counted(*arguments):
            if next(counter) == limit:
                raise KeyboardInterrupt
            return fill_tile(*arguments)

        monkeypatch.setattr(large_raster, "fill_tile", counted)
        return counter

    return count_tiles


def test_a_large_netcdf_file_is_tiled_unasked(dgmrf, cloudy):
    xr.DataArray(cloudy.T, dims=("x", "y"), name="v").to_netcdf("in.nc")
    dgmrf("fill", "in.nc", "out.nc", "--samples", 2, "--plot", "p.png")
    wanted = package.fill(cloudy, samples=2, effort="fast")
    with netCDF4.Dataset("out.nc") as file:
        np.testing.assert_array_equal(file["v"][:].T, wanted.mean)
        np.testing.assert_array_equal(file["v_samples"][1].T, wanted.samples[1])
    assert sorted(map(str, Path().iterdir())) == ["in.nc", "in.tif", "out.nc", "p.png"]


@pytest.mark.parametrize(("seed", "left"), [(0, 2), (1, 6)])
def test_an_interrupted_job_goes_on_unless_it_has_changed(dgmrf, cloudy, load, count_tiles, seed, left):
    count_tiles(limit=4)
    assert dgmrf("fill", "in.tif", "out.tif", "--threads", 1).status == 130
    assert sorted(map(str, Path().iterdir())) == ["in.tif", "out.tif.partial"]
    counter = count_tiles()
    assert dgmrf("fill", "in.tif", "out.tif", "--threads", 2, "--seed", seed).status == 0
    assert next(counter) == left and not Path("out.tif.partial").exists()
    np.testing.assert_array_equal(load("out.tif"), package.fill(cloudy, effort="fast", seed=seed).mean)


def test_someone_elses_folder_is_never_emptied(dgmrf, cloudy):
    Path("out.tif.partial/mine").mkdir(parents=True)
    assert "in the way" in dgmrf("fill", "in.tif", "out.tif").err and Path("out.tif.partial/mine").exists()


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_result(dgmrf, cloudy, load):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **LOOPBACK) as cluster:
        killed = threading.Event()

        class KillMidway(distributed.SchedulerPlugin):
            """Once a tile is on disk, kills a worker that has another in hand."""

            def transition(self, *_, **__):
                tasks = cluster.scheduler.tasks.values()
                busy = [
                    task.processing_on
                    for task in tasks
                    if task.processing_on and "fill_tile" in str(task.key)
                ]
                if busy and not killed.is_set() and any(Path("out.tif.partial").glob("*tile*.npy")):
                    killed.set()
                    os.kill(busy[0].pid, signal.SIGKILL)

        cluster.scheduler.add_plugin(KillMidway())
        run = dgmrf("fill", "in.tif", "out.tif", "--samples", 1, "--scheduler", cluster.scheduler_address)
    assert run.status == 0 and killed.is_set()
    wanted = package.fill(cloudy, samples=1, effort="fast")
    for name, layer in [("out", wanted.mean), ("out_sd", wanted.sd), ("out_sample_1", wanted.samples[0])]:
        np.testing.assert_array_equal(load(f"{name}.tif"), layer)


def test_a_cluster_with_no_worker_or_that_goes_away_says_so(dgmrf, cloudy, monkeypatch):
    distributed = pytest.importorskip("distributed")

    def fill_after_closing(data, plan, runner):
        runner.client.close()
        return run_pipeline(data, plan, runner)

    monkeypatch.setattr("dgmrf.cli.produce.run", fill_after_closing)
    with distributed.LocalCluster(n_workers=0, **LOOPBACK) as cluster:
        run = dgmrf("fill", "in.tif", "out.tif", "--scheduler", cluster.scheduler_address)
    assert run.status == 1 and "no worker yet" in run.err and "The cluster failed" in run.err


def test_a_file_that_a_worker_cannot_find_is_named_and_not_blamed_on_the_cluster(cluster, tmp_path):
    with connected(cluster.scheduler_address) as client:
        runner = Runner(client=client)
        with pytest.raises(InputError, match=r"A worker could not use a file .*gone\.tif"):
            runner.compute([dask.delayed(open)(str(tmp_path / "gone.tif"))])
        with pytest.raises(ValueError, match="invalid literal"):
            runner.compute([dask.delayed(int)("x")])


def test_progress_hears_only_its_own_computation():
    def global_callbacks():
        return len(Callback.active)

    shares = []
    assert Runner(shares.append, threads=1).compute([dask.delayed(global_callbacks)()]) == [0]
    assert shares == [1]
