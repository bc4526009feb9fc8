import itertools
import subprocess
import sys

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr

from dgmrf import InputError
from dgmrf.io import read_field

SUFFIXES = [".tif", ".asc", ".nc", ".zarr", ".npy", ".csv"]


@pytest.mark.parametrize(("first", "second"), list(itertools.product(SUFFIXES, SUFFIXES)))
def test_any_format_goes_to_any_other(tmp_path, rewrite, first, second):
    values = np.random.default_rng(0).normal(1e9, 1, (4, 5))
    values[1, 2] = np.nan
    coords = {"y": [3.5, 2.5, 1.5, 0.5], "x": np.arange(5) + 10.5}
    xr.DataArray(values, coords, name="v").to_netcdf(tmp_path / "start.nc")
    middle = rewrite(tmp_path / "start.nc", tmp_path / f"middle{first}", value=np.nan)
    if first == second == ".csv":
        middle.write_text(middle.read_text().replace("v_sd", "v_sd_old"))
    found = read_field(rewrite(middle, tmp_path / f"end{second}", samples=1))
    np.testing.assert_array_equal(found, np.nan_to_num(values, nan=7.25))
    if ".npy" not in (first, second):
        assert (found.y.values.tolist(), found.x.values.tolist()) == (coords["y"], coords["x"].tolist())


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".png", ""])
@pytest.mark.parametrize("content", [b"", b"<html>Not found</html>", bytes(range(256)) * 9])
def test_the_wrong_kind_of_file_gets_one_line(tmp_path, suffix, content):
    (tmp_path / f"in{suffix}").write_bytes(content)
    with pytest.raises(InputError, match=f"in{suffix}") as caught:
        read_field(tmp_path / f"in{suffix}")
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_path_is_never_taken_for_a_url(tmp_path, rewrite, suffix):
    np.save(tmp_path / "in.npy", np.array([[1.5, np.nan], [3, 4]]))
    (tmp_path / "a::b").mkdir()
    once = rewrite(tmp_path / "in.npy", tmp_path / f"a::b/c::d!e{suffix}")
    assert read_field(rewrite(once, once.with_stem("f::g"))).values.tolist() == [[1.5, 7.25], [3, 4]]


@pytest.mark.parametrize(("suffix", "library"), [(".tif", "rasterio"), (".nc", "netCDF4")])
def test_reading_imports_no_library_of_another_format(tmp_path, rewrite, suffix, library):
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}
    with rasterio.open(tmp_path / "in.tif", "w", "GTiff", 5, 5, 1, dtype="int16", **place):
        pass
    path = rewrite(tmp_path / "in.tif", tmp_path / f"out{suffix}")
    code = (
        "import sys; from dgmrf.labels.axes import wraps; from dgmrf.io import read_field;"
        "wraps(read_field(sys.argv[1]), 'x'); print(*sys.modules)"
    )
    modules = subprocess.check_output([sys.executable, "-c", code, path], text=True).split()
    assert {"rasterio", "netCDF4", "zarr", "pyproj", "distributed"}.intersection(modules) == {library}


def test_content_counts_before_the_extension(tmp_path):
    xr.DataArray(np.eye(2), name="v").to_netcdf(tmp_path / "in.tif")
    np.testing.assert_array_equal(read_field(tmp_path / "in.tif"), np.eye(2))


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")  # the test's own raster
@pytest.mark.parametrize("suffix", SUFFIXES[:-1])
def test_a_header_that_claims_too_much(tmp_path, suffix):
    path, side = tmp_path / f"in{suffix}", 200_000
    if suffix == ".tif":
        layout = {"tiled": True, "blockxsize": 8192, "blockysize": 8192, "sparse_ok": True, "bigtiff": "yes"}
        rasterio.open(path, "w", width=side, height=side, count=1, dtype="uint8", **layout).close()
    elif suffix == ".asc":
        path.write_text(f"ncols {side}\nnrows {side}\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2 3\n")
    elif suffix == ".nc":
        with netCDF4.Dataset(path, "w") as file:
            file.createDimension("y", side), file.createDimension("x", 10**12)
            file.createVariable("x", "f8", "x", chunksizes=[10])
            file.createVariable("v", "f4", ("y", "x"), chunksizes=[10, 10])
    elif suffix == ".zarr":
        zarr.open_group(path).create_array("v", shape=(side, side), dtype="f4", dimension_names=["y", "x"])
    else:
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(
                file, {"descr": "<f8", "fortran_order": False, "shape": (side, side)}
            )
    with pytest.raises(InputError, match="over the limit of 4,000,000,000"):
        read_field(path)


@pytest.mark.filterwarnings("ignore::UserWarning:zarr")  # on consolidating in format 3
@pytest.mark.parametrize("suffix", [".npy", ".nc", ".zarr", ".csv"])
def test_a_boolean_mask_reads_as_ones_and_zeros(tmp_path, suffix):
    mask = xr.DataArray(np.eye(3, 4, dtype=bool), {"y": [2, 1, 0], "x": range(4)}, name="sea")
    savers = {".nc": mask.to_netcdf, ".zarr": mask.to_zarr, ".csv": mask.to_dataframe().to_csv}
    savers.get(suffix, lambda path: np.save(path, mask))(tmp_path / f"in{suffix}")
    np.testing.assert_array_equal(read_field(tmp_path / f"in{suffix}"), np.eye(3, 4))


@pytest.mark.parametrize("suffix", [".tif", ".asc", ".nc"])
def test_half_precision_is_refused_where_it_cannot_be_kept(tmp_path, rewrite, suffix):
    np.save(tmp_path / "in.npy", np.ones((2, 2), "f2"))
    with pytest.raises(InputError, match="Leave out --keep-dtype"):
        rewrite(tmp_path / "in.npy", tmp_path / f"out{suffix}", keep_dtype=True)


def test_an_archive_is_named_as_one(tmp_path):
    np.savez(tmp_path / "in.npz", np.ones((2, 2)))
    with pytest.raises(InputError, match="unpack it"):
        read_field(tmp_path / "in.npz")
