"""Every command and snippet in the manual runs, on small generated files. extending.md has its own test."""

import doctest
import logging
import re
import shlex
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import rioxarray  # noqa: F401 (adds the `rio` accessor)
import xarray as xr
from scipy import ndimage

from dgmrf.cli import main
from dgmrf.training.overrides import check_command

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    *(page for page in sorted(ROOT.glob("docs/*.md")) if page.name != "extending.md"),
]
BLOCKS = [
    pytest.param(language, code, id=f"{page.stem}-{number}")
    for page in PAGES
    for number, (language, code) in enumerate(
        re.findall(r"```(python|sh)\n(.*?)```", page.read_text("utf-8"), re.S)
    )
]
QUICK = [
    "fit.steps=1",
    "fit.iterations=1",
    "posterior.draws=1",
    "logger.mode=disabled",
    "callbacks.plot=false",
]
TABLES = r"experiment=(benchmarks|ablation|gap_shapes|series|points|graphs|\w+_table)"
SMALL_TOY = ["data=toy", "data.rows=24", "data.columns=32", "model.frame=2"]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.root, "handlers", list(logging.root.handlers))  # Hydra replaces them
    values = 5 + ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(2, 24, 32)), (0, 2, 2))
    places = {
        "time": np.array(["2020-01-01", "2020-01-02"], "M8[ns]"),
        "y": -np.arange(24.0),
        "x": np.arange(32.0),
    }
    whole = xr.DataArray(values, places).rio.write_crs("EPSG:32633")
    cloudy = whole.where(np.hypot(whole.y + 12, whole.x - 16) > 4)
    whole[1].rio.to_raster("dem.tif")
    for name in ("cloudy", "scene"):
        cloudy[0].rio.to_raster(f"{name}.tif")
    cloudy[0].fillna(-100).rio.to_raster("rain.tif")
    xr.Dataset({"SST": cloudy, "mask": (whole[0].drop_vars("time") > 0).astype("i1")}).to_netcdf("sst.nc")
    cloudy.rename("sst").to_zarr("archive.zarr")
    whole[0].coarsen(x=4, y=4).mean().rio.write_transform().rio.to_raster("coarse.tif")
    Path("scenes").mkdir()
    for day in range(1, 7):
        layer = (whole[day % 2] + day).drop_vars("time")
        bands = xr.concat([layer, 4 + 5 * (abs(layer.x - 4 * day) < 3) + 0 * layer], "band")
        bands.assign_attrs(long_name=("NDVI", "SCL")).rio.to_raster(f"scenes/S2_202002{2 * day:02}.tif")
    sites = whole[0].to_dataframe("zinc").sample(25, random_state=0).reset_index()[["x", "y", "zinc"]]
    sites.rename(columns={"zinc": "rainfall"}).assign(x=sites.x * 1e3, y=sites.y * 1e3).to_csv(
        "gauges.csv", index=False
    )
    sites.to_csv("soil.csv", index=False), sites[["x", "y"]].to_csv("sites.csv", index=False)
    Path("nodes.csv").write_text("id,rate\n" + "".join(f"{k},{k**0.5 if k % 4 else ''}\n" for k in range(30)))
    Path("edges.csv").write_text("from,to\n" + "".join(f"{k},{k + 1}\n" for k in range(29)))


def run_command(words):
    if words[:2] == ["dgmrf", "train"]:
        if any(re.fullmatch(TABLES, word) for word in words):  # they take long, and have a test of their own
            return
        if "data=chameleon" in words:  # graphs have a test of their own, which needs no data
            return
        check_command(words[2:])
        own_data = [] if "data=file" in words else SMALL_TOY
        words = [word for word in words if word != "data=toy"] + own_data + QUICK
        if any(word.startswith("fit=stacked") for word in words):
            words = [word for word in words if word not in QUICK[:3]]
    if "--scheduler" in words:  # clusters have tests of their own
        del words[words.index("--scheduler") :]
    if words[:2] == ["dgmrf", "gather"] and not Path(words[2]).exists():
        return  # of a table
    if words[0] == "dgmrf":
        assert main(words[1:]) == 0
    elif words[0] == "python":  # an experiment takes minutes, and has a short test of its own
        assert (ROOT / words[1]).is_file()
    else:
        assert words[0] in ("dask", "pip")


@pytest.mark.parametrize(("language", "code"), BLOCKS)
def test_a_block_of_the_manual_runs(language, code, files):
    if language == "python":
        exec(code, {})
    else:
        for line in code.splitlines():
            run_command(shlex.split(line, comments=True))


@pytest.mark.parametrize("module", ["dgmrf.api.fill", "dgmrf.api.grid"])
def test_the_example_in_the_reference_runs(module):
    outcome = doctest.testmod(import_module(module))
    assert outcome.attempted
    assert not outcome.failed


def test_the_site_builds_with_no_broken_link(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "--strict", "-d", tmp_path], cwd=ROOT, check=True
    )
