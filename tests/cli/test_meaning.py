"""What stored values mean, where the cells lie, and what comes along: one generated file of each kind."""

import json
import os
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr
from numpy.testing import assert_allclose, assert_array_equal
from pyhdf.SD import SD, SDC
from rasterio.control import GroundControlPoint
from rasterio.crs import CRS

import dgmrf as package
from dgmrf.io import read_field
from dgmrf.io.cf import netcdf

LAT, LON = (
    ("lat", 50 - np.arange(24) / 10, {"units": "degrees_north"}),
    ("lon", np.arange(30) / 10, {"units": "degrees_east"}),
)
HOLE = np.s_[8:13, 10:17]


def stored(values, coords=None, name="in.nc", dims=("lat", "lon"), **attrs):
    coords = {"lat": LAT, "lon": LON} if coords is None else coords
    xr.Dataset({"v": (dims, values, attrs)}, coords).to_netcdf(name)


def report():
    return json.loads(Path("r.json").read_text())


@pytest.mark.parametrize("limits", [(200, 3000), (20, 300)], ids=["stored", "physical"])
def test_the_data_decide_how_a_float_range_is_meant(dgmrf, scene, limits):
    values = np.nan_to_num(10 * scene, nan=-1).astype("i2")
    values[0, :3] = 32000
    stored(values, scale_factor=np.float32(0.1), valid_range=np.float32(limits), _FillValue=np.int16(-1))
    run = dgmrf("fill", "in.nc", "out.nc", "--report", "r.json")
    assert report()["filled"] == 35 + 3
    assert "3 values outside the valid range" in run.err
    with pytest.warns(package.DgmrfWarning, match="3 values outside"):
        assert package.fill(xr.load_dataarray("in.nc"), effort="fast").report["filled"] == 35 + 3


@pytest.mark.parametrize("out", ["out.nc", "out.tif"])
@pytest.mark.parametrize("extra", [{}, {"valid_range": np.uint8([0, 100]), "scale_factor": 0.01}])
def test_flags_pass_through_and_one_can_be_filled(dgmrf, truth, extra, out):
    values, scale = (
        np.clip(50 + 10 * (truth[:24, :30] - 280), 0, 100).astype("u1"),
        extra.get("scale_factor", 1),
    )
    values[HOLE], values[:, :4] = 251, 254
    stored(values, flag_values=np.uint8([251, 254]), flag_meanings="pole_hole land", **extra)
    run = dgmrf("fill", "in.nc", out, "--nodata", 251)
    assert "96 of 254 (land)" in run.err
    filled = read_field(out)
    assert_allclose(filled[:, :4], 254 * scale)
    assert filled[:, 4:].max() <= 100 * scale
    assert package.fill(filled, effort="fast").report["observed"] == 24 * 26
    assert "35 of 251 (pole_hole)" in dgmrf("fill", "in.nc", "kept.nc", "--keep-dtype").err
    assert_array_equal(xr.load_dataset("kept.nc", mask_and_scale=False).v, values)


def test_directions_are_filled_as_angles(dgmrf, truth, scene, save, load):
    angles = 10 * (truth[:24, :30] - truth[HOLE].mean()) % 360
    stored(np.where(np.isnan(scene), np.nan, angles), standard_name="wind_from_direction", units="degree")
    save("aspect.tif", np.where(np.isnan(scene), np.nan, angles))
    assert "give --period 360" in dgmrf("fill", "aspect.tif", "wrong.tif").err
    dgmrf("fill", "aspect.tif", "out.tif", "--period", 360)
    dgmrf("fill", "in.nc", "out.nc")
    for mean in (load("out.tif"), read_field("out.nc").values):
        assert np.abs((mean - angles + 180) % 360 - 180).max() < 30
        assert 0 <= mean.min() < mean.max() < 360
    assert load("out_sd.tif").max() < 30
    dgmrf("validate", "in.nc", "--report", "r.json")
    assert report()["scores"]["dgmrf"]["rmse"] < 20


def test_a_modis_export_is_divided_by_its_scale(dgmrf, scene, save, load):
    save("ndvi.tif", np.nan_to_num(20 * scene, nan=-3000).astype("i2"), nodata=-3000)
    with rasterio.open("ndvi.tif", "r+") as file:
        file.scales = [10000]
        file.update_tags(SHORTNAME="MOD13A2")
    assert "divided by" in dgmrf("fill", "ndvi.tif", "out.tif").err
    assert load("out.tif").mean() == pytest.approx(0.56, abs=0.01)


def test_radar_marks_are_gaps_and_dry_cells(dgmrf, scene):
    with netCDF4.Dataset("radar.h5", "w") as file:
        file.Conventions = "ODIM_H5/V2_2"
        file.createGroup("dataset1/what").setncatts(
            {"quantity": "RATE", "gain": 0.5, "offset": -1.0, "nodata": 255, "undetect": 0}
        )
        where = {"projdef": "+proj=laea +lat_0=55 +lon_0=10 +ellps=WGS84", "UL_lon": 10.0, "UL_lat": 55.0}
        file.createGroup("where").setncatts(where | {"xscale": 2e3, "yscale": 2e3})
        group = file.createGroup("dataset1/data1")
        group.createDimension("a", 2), group.createDimension("b", 3)
        group.createVariable("data", "u1", ("a", "b"))[:] = [[0, 4, 255], [6, 0, 8]]
    field = read_field("radar.h5")
    assert_array_equal(field, [[0, 1, np.nan], [2, 0, 3]])
    assert (field.x[0], field.y[0]) == (1000, -1000)
    assert "2 cells of radar.h5 had no echo" in dgmrf("fill", "radar.h5", "out.tif").err


def test_a_common_negative_mark_and_signed_bytes(dgmrf, truth):
    stored(np.where(truth[:24, :30] > 280, 20 * (truth[:24, :30] - 280), -3).round(1))
    assert "--nodata -3" in dgmrf("fill", "in.nc", "out.nc").err
    stored(np.full((24, 30), 250, "u1"), _Unsigned="false")
    assert_array_equal(read_field("in.nc"), xr.load_dataarray("in.nc"))


def test_a_kilometre_grid_takes_its_own_geotiff_as_a_covariate(dgmrf, scene):
    coords = {axis: (axis, 500.0 + np.arange(n), {"units": "km"}) for axis, n in (("y", 24), ("x", 30))}
    stored(scene, coords | {"crs": ((), 0, {"epsg_code": "EPSG:32633"})}, dims=("y", "x"), grid_mapping="crs")
    dgmrf("fill", "in.nc", "own.tif")
    run = dgmrf("fill", "in.nc", "out.nc", "--covariate", "own.tif")
    assert (run.status, run.err) == (0, "")


def test_a_crs_is_not_dropped_or_invented_in_silence(dgmrf, scene):
    stored(scene)
    assert "written as WGS 84" in dgmrf("fill", "in.nc", "a.tif").err
    coords = {"y": np.arange(24.0), "x": np.arange(30.0)}
    stored(
        scene,
        coords | {"crs": ((), 0, {"grid_mapping_name": "unheard_of"})},
        dims=("y", "x"),
        grid_mapping="crs",
    )
    assert "cannot be read" in dgmrf("fill", "in.nc", "b.tif").err
    stored(scene, coords, dims=("y", "x"), **{"proj:code": "EPSG:3035"})
    dgmrf("fill", "in.nc", "c.tif")
    with rasterio.open("c.tif") as file:
        assert file.crs.to_epsg() == 3035


@pytest.mark.parametrize("leading", [(), ("Time",)])
def test_axes_that_only_count_give_no_raster(dgmrf, scene, leading):
    dims, shape = (*leading, "nlat", "nlon"), (1,) * len(leading) + scene.shape
    places = {"XLAT": (dims, scene.reshape(shape) / 9, LAT[2]), "XLONG": (dims, scene.reshape(shape), LON[2])}
    stored(scene.reshape(shape), places | {"nlat": np.arange(24), "nlon": np.arange(30)}, dims=dims)
    assert "curvilinear" in dgmrf("fill", "in.nc", "out.tif").err


def test_auxiliary_latitudes_and_longitudes_are_the_axes(dgmrf, scene):
    stored(scene, {"lat": ("y", *LAT[1:]), "lon": ("x", *LON[1:])}, dims=("y", "x"))
    stored(scene, {"lat": ("y", *LAT[1:]), "lon": ("x", LON[1] + 90, LON[2])}, "far.nc", ("y", "x"))
    dgmrf("fill", "in.nc", "out.tif")
    with rasterio.open("out.tif") as file:
        assert_allclose(file.xy(0, 0), (0, 50), atol=1e-9)
    assert "does not overlap" in dgmrf("fill", "in.nc", "out.nc", "--covariate", "far.nc").err


@pytest.mark.parametrize("crs", [CRS.from_epsg(4326), CRS()])
def test_control_points_stay(dgmrf, scene, crs):
    points = [
        GroundControlPoint(row, column, 10 + column, 50 - row) for row, column in ((1, 1), (9, 2), (3, 20))
    ]
    with rasterio.open("p.tif", "w", count=1, height=24, width=30, dtype="float32") as file:
        file.write(scene, 1)
        file.gcps = points, crs
        file.update_tags(AREA_OR_POINT="Point")
    assert dgmrf("fill", "p.tif", "out.tif").status == 0
    with rasterio.open("p.tif") as given, rasterio.open("out.tif") as made:
        assert [p.asdict() for p in made.gcps[0]] == [p.asdict() for p in given.gcps[0]]
    assert "cannot hold the control points" in dgmrf("fill", "p.tif", "out.nc").err


def test_cdo_dates_components_and_stations(dgmrf, scene):
    time = ("time", [20191231.5, 20200101.0], {"units": "day as %Y%m%d.%f"})
    stored(np.stack([scene] * 2), {"time": time, "lat": LAT, "lon": LON}, dims=("time", "lat", "lon"))
    assert_array_equal(read_field("in.nc").time, np.array(["2019-12-31T12", "2020-01-01"], "M8[s]"))
    xr.Dataset(
        dict.fromkeys(("east", "north", "up"), (("lat", "lon"), scene)), {"lat": LAT, "lon": LON}
    ).to_netcdf("e.nc")
    assert "east, north, up" in dgmrf("fill", "e.nc", "out.nc").err
    stored(
        scene, {"lat": ("station", *LAT[1:]), "lon": ("station", LAT[1], LON[2])}, dims=("station", "time")
    )
    assert "lists stations" in dgmrf("fill", "in.nc", "out.nc").err
    stored(scene, {"land": ("land", np.arange(30), {"compress": "lat lon"})}, dims=("time", "land"))
    assert "gathering" in dgmrf("fill", "in.nc", "out.nc").err


def granule(path, day, structure, **sets):
    file = SD(str(path), SDC.WRITE | SDC.CREATE)
    for name, (dims, values, attrs) in sets.items():
        made = file.create(
            name,
            {"uint16": SDC.UINT16, "uint8": SDC.UINT8, "float32": SDC.FLOAT32}[values.dtype.name],
            values.shape,
        )
        made[:] = values
        for axis, dim in enumerate(dims):
            made.dim(axis).setname(dim)
        for key, value in attrs.items():
            setattr(made, key, value)
    setattr(file, "StructMetadata.0", structure)
    setattr(file, "CoreMetadata.0", f'OBJECT = RANGEBEGINNINGDATE\n VALUE = "2020-02-{day:02}"\n')
    file.end()


def test_a_folder_of_modis_granules_gives_a_georeferenced_cube(dgmrf, truth):
    structure = (
        "GROUP=GRID_1\nXDim=30\nYDim=24\n"
        "UpperLeftPointMtrs=(1000.0,48000.0)\nLowerRightMtrs=(31000.0,24000.0)\n"
        "Projection=GCTP_SNSOID\nProjParams=(6371007.181,0,0,0,0,0,0,0)\n"
        'DataFieldName="LST_Day_1km"\nDataFieldName="QC_Day"\nEND_GROUP=GRID_1'
    )
    Path("modis").mkdir()
    for day in range(1, 7):
        quality, dims = (
            (2 * (truth[40:64, 20 * day : 20 * day + 30] > 282)).astype("u1"),
            ("YDim:G", "XDim:G"),
        )
        values = np.where(quality, 9000, 50 * truth[day : day + 24, :30]).astype("u2")
        sets = {"LST_Day_1km": (dims, values, {"scale_factor": 0.02}), "QC_Day": (dims, quality, {})}
        granule(f"modis/MOD11A1.{day}.hdf", day, structure, **sets, Emis_31=sets["QC_Day"])
    assert dgmrf("fill", "modis", "cube.nc", "--clouds-are", "modis-lst").status == 0
    assert dgmrf("fill", "modis", "tifs", "--clouds-are", "modis-lst").status == 0
    with rasterio.open("netcdf:cube.nc:LST_Day_1km") as cube, rasterio.open("tifs/MOD11A1.2.tif") as one:
        assert cube.count == 6
        assert cube.bounds == one.bounds == (1000, 24000, 31000, 48000)
        assert cube.crs.to_dict()["proj"] == one.crs.to_dict()["proj"] == "sinu"
        assert cube.read().min() > 260


def test_a_swath_gets_places_for_every_cell(dgmrf):
    maps = "".join(f'GeoDimension="{a}5"\nDataDimension="{a}1"\nOffset=2\nIncrement=5\n' for a in "ab")
    rows, columns = np.indices((10, 15), "f4")
    places = {"Latitude": 10 + rows / 100, "Longitude": (179.95 + columns / 100 + 180) % 360 - 180}
    coarse = {name: (("a5:S", "b5:S"), values[2::5, 2::5].copy(), {}) for name, values in places.items()}
    granule("s.hdf", 1, maps, T=(("a1:S", "b1:S"), rows, {"scale_factor": 2.0, "add_offset": 1.0}), **coarse)
    field = read_field("s.hdf")
    assert_allclose(field, 2 * (rows - 1))
    assert_allclose(field.lat, places["Latitude"], atol=1e-3)
    assert_allclose(field.lon % 360, places["Longitude"] % 360, atol=1e-3)


@pytest.mark.parametrize(
    ("start", "kind"), [(b"\x1f\x8b\x08", "compressed"), (b"BUFR", "BUFR"), (b"MATLAB 5.0", "MATLAB")]
)
def test_a_sound_file_of_another_kind_is_named(dgmrf, start, kind):
    Path("in.bin").write_bytes(start + bytes(200))
    error = dgmrf("fill", "in.bin", "out.tif").err
    assert (kind in error, "corrupt" in error) == (True, False)


def test_the_footprint_takes_in_stripes_and_leaves_the_collar(dgmrf, truth, save, load):
    rows, columns = np.indices((40, 60))
    inside = np.abs(columns - 20 - rows / 2) < 15
    save("in.tif", np.where(inside & (rows % 10 != 5), truth[:40, :60], np.nan))
    dgmrf("fill", "in.tif", "out.tif", "--domain", "footprint")
    assert (np.isfinite(load("out.tif")) != inside).sum() <= 8


def test_a_projection_file_is_an_output_like_any_other(dgmrf, scene):
    Path("out.prj").write_text("mine")
    assert "out.prj exists" in dgmrf("fill", "in.tif", "out.asc").err
    np.save("plain.npy", scene)
    assert dgmrf("fill", "plain.npy", "out.asc", "--overwrite").status == 0
    assert not Path("out.prj").exists()


def test_metadata_comes_along(dgmrf, scene, save):
    np.stack([scene] * 2, 1).tofile("s.dat")
    header = "samples = 30\nlines = 24\nbands = 2\ndata type = 4\ninterleave = bil\nbyte order = 0\n"
    Path("s.hdr").write_text(
        f"ENVI\n{header}wavelength = {{450,550}}\nfwhm = {{10,12}}\nband names = {{blue,green}}\n"
    )
    assert dgmrf("fill", "s.dat", "out.dat").status == dgmrf("fill", "s.dat", "out.nc").status == 0
    assert ".dgmrf-" not in "".join(file.read_text() for file in Path().glob("out.[hd]*[rl]"))
    with rasterio.open("out.dat") as file:
        assert {"interleave": "bil", "fwhm": "{10,12}"}.items() <= file.tags(ns="ENVI").items()
    cube = xr.load_dataset("out.nc")
    assert (cube.wavelength.values.tolist(), str(cube.band_name.values[1])[:5]) == ([450, 550], "green")
    with rasterio.open("in.tif", "r+") as file:
        file.update_tags(ns="IMAGERY", CLOUDCOVER="3")
    dgmrf("fill", "in.tif", "out.tif")
    with rasterio.open("out.tif") as file:
        assert file.tags(ns="IMAGERY") == {"CLOUDCOVER": "3"}


def test_a_subgroups_consolidated_metadata_is_renewed(dgmrf, scene):
    xr.Dataset({"v": (("y", "x"), scene)}).to_zarr("in.zarr", group="g", zarr_format=3)
    zarr.consolidate_metadata("in.zarr", "g")
    assert dgmrf("fill", "in.zarr", "out.zarr").status == 0
    assert xr.open_zarr("out.zarr/g", consolidated=True).v_sd.notnull().all()


def test_netcdf3_gives_way_where_it_cannot_hold_the_output(dgmrf, scene, monkeypatch):
    xr.Dataset({"v": (("y", "x"), scene)}).to_netcdf("in.nc", format="NETCDF3_CLASSIC")
    monkeypatch.setattr(netcdf, "_CLASSIC_BYTES", 5000)
    dgmrf("fill", "in.nc", "out.nc")
    with netCDF4.Dataset("out.nc") as file:
        assert file.data_model == "NETCDF4_CLASSIC"


def real(pattern):
    found = sorted(Path(os.environ.get("DGMRF_DATA", "absent")).glob(f"reported/{pattern}"))
    return found[0] if found else pytest.skip(f"DGMRF_DATA has no {pattern}")


@pytest.mark.parametrize(
    ("pattern", "var", "count", "mean"),
    [("MOD11A1*", "LST_Day_1km", 53_441, 267.01), ("MOD09GA*", "sur_refl_b01_1", 14_643, 0.8343)],
)
def test_real_granules(pattern, var, count, mean):
    field = read_field(real(pattern), var)
    assert (field.count(), field.mean()) == (count, pytest.approx(mean, rel=1e-4))


def test_a_real_radar_composite_and_real_grib():
    rain = read_field(real("T_PAAH21*"), "dataset1/data1/data")
    assert rain.isnull().sum() == 2_085_857
    assert (rain == 0).sum() >= 1_605_989
    hours = read_field(real("*.grib"))
    assert (hours.units, hours.time.dt.hour.values.tolist()) == ("K", list(range(12)))
