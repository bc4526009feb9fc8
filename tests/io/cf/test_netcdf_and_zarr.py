import json

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
import zarr

from dgmrf import InputError
from dgmrf.io import read_field

# xarray consolidates the metadata of the stores made here, which format 3 has yet to standardise.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:zarr")

STORED = np.arange(48, dtype="i2").reshape(2, 4, 6)
STORED[0, 1, 2], STORED[1, 0, 0] = -999, 5000  # a fill value, and one out of range
GAP = (STORED < 0) | (STORED > 100)
FILLED = np.where(GAP, 7.25, STORED / 2)
MODELS = ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA", "NETCDF4_CLASSIC", "NETCDF4"]


def save(path, model="NETCDF4", group=None):
    """Packed, with axes stored as (time, lon, lat) and latitude rising."""
    with netCDF4.Dataset(path, "w", format=model) as file:
        file.title = "Tëst"
        for name, length in {"time": None, "lon": 4, "lat": 6, "letter": 2, "unused": 3}.items():
            file.createDimension(name, length)
        for name, units, values in [
            ("time", "months since 2000-01-01", [0, 1]),
            ("lon", "degrees_east", 10 + np.arange(4)),
            ("lat", "degrees_north", 40 + np.arange(6)),
        ]:
            file.createVariable(name, "f4", name)[:] = values
            file[name].units = units
        file.createVariable("label", "S1", ("lon", "letter"))[:] = np.full((4, 2), b"a")
        file.createVariable("height", "f8", ())[...] = 2.0
        home = file.createGroup(group) if group else file
        sst = home.createVariable("sst", "i2", ("time", "lon", "lat"), fill_value=-999, zlib=True)
        sst[:] = STORED
        sst.setncatts({"scale_factor": 0.5, "units": "K", "valid_range": np.int16([0, 100])})
    return path


@pytest.mark.parametrize("model", MODELS)
def test_everything_else_survives(tmp_path, rewrite, model):
    source = save(tmp_path / "in.nc", model)
    with (
        netCDF4.Dataset(rewrite(source, tmp_path / "out.nc", samples=3)) as file,
        netCDF4.Dataset(source) as given,
    ):
        assert (file.data_model, file.title, file.dgmrf_version) == (model, "Tëst", "1.2.3")
        assert file.dimensions["time"].isunlimited() and len(file.dimensions["unused"]) == 3
        for name in set(given.variables) - {"sst"}:
            assert (file[name].__dict__, file[name].dimensions) == (
                given[name].__dict__,
                given[name].dimensions,
            )
            np.testing.assert_array_equal(file[name][...], given[name][...])
        sst = file["sst"]
        assert (sst.dimensions, sst.units, sst.valid_range.tolist()) == (("time", "lon", "lat"), "K", [0, 50])
        assert "scale_factor" not in sst.ncattrs()
        np.testing.assert_array_equal(sst[:].filled(np.nan), FILLED)
        np.testing.assert_array_equal(file["sst_sd"][:], np.where(GAP, 2, 0.5))
        draws = np.moveaxis(file["sst_samples"][:], file["sst_samples"].dimensions.index("sample"), 0)
        assert draws[:, 0, 1, 2].tolist() == [8.25, 9.25, 10.25]


@pytest.mark.parametrize("keep_dtype", [False, True])
def test_filled_values_stay_inside_the_valid_range(tmp_path, rewrite, keep_dtype):
    out = rewrite(save(tmp_path / "in.nc"), tmp_path / "out.nc", value=1e6, keep_dtype=keep_dtype)
    with netCDF4.Dataset(out) as file:
        assert file["sst"].dtype == ("i2" if keep_dtype else "f8")
        np.testing.assert_array_equal(file["sst"][:].filled(np.nan), np.where(GAP, 50, STORED / 2))


def test_groups_and_user_defined_types(tmp_path, rewrite):
    source = save(tmp_path / "in.nc", group="ocean/surface")
    with netCDF4.Dataset(source, "a") as file:
        kinds = file.createEnumType("u1", "kinds", {"sea": 0, "land": 1})
        file["ocean"].createVariable("kind", kinds, "lon")[:] = np.uint8([0, 1, 1, 0])
        file.createVariable("station", str, "lon")[:] = np.array(["a", "bé", "c", "d"], object)
    assert read_field(source).dims == read_field(source, "ocean/surface/sst").dims == ("time", "lat", "lon")
    with netCDF4.Dataset(rewrite(source, tmp_path / "out.nc", var="sst")) as file:
        np.testing.assert_array_equal(file["ocean/surface/sst"][:], FILLED)
        assert file["ocean/surface/sst_sd"].units == "K"
        assert (file["ocean/kind"][:].tolist(), file["station"][1]) == ([0, 1, 1, 0], "bé")


def test_cells_never_written_are_gaps(tmp_path):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        file.createDimension("y", 2), file.createDimension("x", 2)
        file.createVariable("v", "f4", ("y", "x"))[0] = [1, 2]
    np.testing.assert_array_equal(read_field(tmp_path / "in.nc"), [[1, 2], [np.nan, np.nan]])


def test_several_variables_are_listed(tmp_path):
    xr.Dataset({name: (("y", "x"), np.ones((2, 2))) for name in ("a", "b", "lat")}).to_netcdf(
        tmp_path / "in.nc"
    )
    with pytest.raises(InputError, match=r"variables: a, b\. .*--var"):
        read_field(tmp_path / "in.nc")
    with pytest.raises(InputError, match=r"no variable 'c'\. It holds: a, b"):
        read_field(tmp_path / "in.nc", "c")


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_our_own_sd_is_replaced_but_never_the_users(tmp_path, rewrite, suffix):
    once = rewrite(save(tmp_path / "in.nc"), tmp_path / f"once{suffix}", samples=2)
    assert (read_field(rewrite(once, tmp_path / f"twice{suffix}", samples=3), "sst_sd") == 0.5).all()
    with netCDF4.Dataset(tmp_path / "in.nc", "a") as file:
        file.createVariable("sst_sd", "f4", "lon")
    with pytest.raises(InputError, match="already has a variable sst_sd"):
        rewrite(tmp_path / "in.nc", tmp_path / f"out{suffix}")


@pytest.mark.parametrize("model", MODELS)
def test_a_file_short_of_a_few_bytes_is_refused(tmp_path, model):
    source = save(tmp_path / "in.nc", model)
    source.write_bytes(source.read_bytes()[:-4])
    with pytest.raises(InputError, match="truncated"):
        read_field(source)


def test_a_swath_keeps_its_coordinates_and_fits_no_raster(tmp_path, rewrite):
    lat, lon = np.mgrid[:4, :6] + np.arange(6) / 10
    dims = ("nj", "ni")
    xr.Dataset({"v": (dims, lat * lon)}, {"lat": (dims, lat), "lon": (dims, lon)}).to_netcdf(
        tmp_path / "in.nc"
    )
    with netCDF4.Dataset(rewrite(tmp_path / "in.nc", tmp_path / "out.nc")) as file:
        np.testing.assert_array_equal(file["lat"][:], lat)
        assert file["v_sd"].coordinates == file["v"].coordinates
    with pytest.raises(InputError, match="swath"):
        rewrite(tmp_path / "in.nc", tmp_path / "out.tif")


def test_to_geotiff_and_back_every_value_keeps_its_place(tmp_path, rewrite):
    tif = rewrite(save(tmp_path / "in.nc"), tmp_path / "out.tif")
    with rasterio.open(tif) as file:
        assert file.crs.to_epsg() == 4326
        assert next(file.sample([(13, 41)])).tolist() == FILLED[:, 3, 1].tolist()
    with rasterio.open(f"netcdf:{rewrite(tif, tmp_path / 'back.nc')}:value") as file:
        assert file.crs.to_epsg() == 4326
        assert next(file.sample([(13, 41)])).tolist() == FILLED[:, 3, 1].tolist()


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("keep_dtype", [False, True])
def test_zarr_comes_back_in_its_own_format(tmp_path, rewrite, version, keep_dtype):
    given = xr.Dataset({"sst": (("time", "y", "x"), np.where(GAP, np.nan, STORED / 2)), "n": ("x", range(6))})
    encoding = {"sst": {"dtype": "i2", "scale_factor": 0.25, "_FillValue": -1, "chunks": (1, 2, 3)}}
    given.attrs = {"title": "t", "nested": {"a": [1, None]}}
    given.to_zarr(tmp_path / "in.zarr", zarr_format=version, encoding=encoding)
    out = rewrite(tmp_path / "in.zarr", tmp_path / "out.zarr", samples=2, keep_dtype=keep_dtype)
    found = xr.open_zarr(out, consolidated=True)
    np.testing.assert_array_equal(found.sst, FILLED)
    assert found.attrs == given.attrs | {"dgmrf_version": "1.2.3"} and found.n.equals(given.n)
    assert found.sst_samples.shape == (2, *STORED.shape)
    array = zarr.open_group(out)["sst"]
    assert array.fill_value == -1 if keep_dtype else np.isnan(array.fill_value)
    assert (array.metadata.zarr_format, array.chunks, array.dtype) == (
        version,
        (1, 2, 3),
        "i2" if keep_dtype else "f8",
    )
    with netCDF4.Dataset(rewrite(tmp_path / "in.zarr", tmp_path / "out.nc", keep_dtype=keep_dtype)) as file:
        np.testing.assert_array_equal(file["sst"][:], FILLED)
        assert json.loads(file.nested) == {"a": [1, None]} and file["n"][5] == 5


def test_netcdf_groups_go_to_zarr(tmp_path, rewrite):
    out = rewrite(save(tmp_path / "in.nc", group="ocean"), tmp_path / "out.zarr")
    np.testing.assert_array_equal(zarr.open_group(out)["ocean/sst"][:], FILLED)
    assert read_field(out).lon.values.tolist() == [10, 11, 12, 13]


def test_a_bare_zarr_array(tmp_path, rewrite):
    zarr.save_array(tmp_path / "in.zarr", np.array([[1.0, np.nan], [0, 4]]))
    assert zarr.open_group(rewrite(tmp_path / "in.zarr", tmp_path / "out.zarr"))["value"][:].tolist() == [
        [1, 7.25],
        [0, 4],
    ]


def test_a_pickle_codec_is_refused(tmp_path):
    xr.Dataset({"v": (("y", "x"), np.ones((2, 2)))}).to_zarr(tmp_path / "in.zarr", zarr_format=2)
    header = tmp_path / "in.zarr/v/.zarray"
    header.write_text(json.dumps(json.loads(header.read_text()) | {"compressor": {"id": "pickle"}}))
    with pytest.raises(InputError, match="pickled"):
        read_field(tmp_path / "in.zarr")


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding", [{"_FillValue": -999.0}, {"_FillValue": 0, "dtype": "i2", "scale_factor": 0.5}]
)
def test_one_array_of_a_zarr_store_keeps_its_gaps_and_axes(tmp_path, rewrite, version, encoding):
    data = xr.DataArray(np.where(GAP, np.nan, STORED + 1), dims=("y", "x", "time"), name="v")
    data.to_zarr(tmp_path / "in.zarr", zarr_format=version, encoding={"v": encoding})
    xr.testing.assert_equal(read_field(tmp_path / "in.zarr/v"), data.transpose("time", ...))
    for name in ("out.zarr", "out.nc"):
        out = rewrite(tmp_path / "in.zarr/v", tmp_path / name)
        xr.testing.assert_equal(read_field(out), data.fillna(7.25).transpose("time", ...))


@pytest.mark.parametrize(("version", "name"), [(2, None), (3, None), (3, "v")])
def test_zarr_chunks_that_were_never_written_are_gaps(tmp_path, rewrite, version, name):
    array = zarr.create_array(
        tmp_path / "in.zarr",
        name=name,
        shape=(2, 2),
        chunks=(1, 2),
        dtype="i2",
        fill_value=-999,
        zarr_format=version,
        dimension_names=name and ("y", "x"),
    )
    array[0] = [0, 1]
    np.testing.assert_array_equal(read_field(tmp_path / "in.zarr"), [[0, 1], [np.nan, np.nan]])
    out = rewrite(tmp_path / "in.zarr", tmp_path / "out.zarr")
    np.testing.assert_array_equal(read_field(out), [[0, 1], [7.25, 7.25]])


@pytest.mark.parametrize("key", ["url", "wkt", "projjson"])
@pytest.mark.parametrize(
    ("name", "sd"),
    [("out.tif", "out_sd.tif"), ("out.nc", "netcdf:out.nc:in_sd"), ("out.zarr", "ZARR:out.zarr:/in_sd")],
)
def test_the_crs_of_a_zarr_store_from_gdal(tmp_path, monkeypatch, rewrite, key, name, sd):
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 4e6)}
    with rasterio.open(tmp_path / "in.zarr", "w", "Zarr", 6, 4, 1, dtype="int16", **place) as file:
        file.write(STORED[:1])
    attrs = zarr.open_array(tmp_path / "in.zarr/in").attrs
    attrs["_CRS"] = {key: attrs["_CRS"][key]}
    rewrite(tmp_path / "in.zarr", tmp_path / name)
    monkeypatch.chdir(tmp_path)
    for layer in (sd.replace("_sd", ""), sd):
        with rasterio.open(layer) as file:
            assert (file.crs.to_epsg(), file.transform) == (32633, place["transform"])


def test_the_sidecar_in_a_zarr_store_gives_its_crs_and_loses_its_statistics(tmp_path, rewrite):
    projected({}).v.drop_attrs().to_zarr(tmp_path / "in.zarr", zarr_format=2)
    (tmp_path / "in.zarr/pam.aux.xml").write_text(
        f'<PAMDataset><Array name="Sliced view of /v ([::,::,0])"><SRS>{UTM["crs_wkt"]}</SRS>'
        "<Statistics><Mean>3</Mean></Statistics></Array></PAMDataset>"
    )
    with rasterio.open(rewrite(tmp_path / "in.zarr", tmp_path / "out.tif")) as file:
        assert file.crs.to_epsg() == 32633
    sidecar = (rewrite(tmp_path / "in.zarr", tmp_path / "out.zarr") / "pam.aux.xml").read_text()
    assert "<SRS>" in sidecar and "Mean" not in sidecar


@pytest.mark.parametrize("inner", ["", "v"])
@pytest.mark.parametrize(("mark", "stored"), [(-9999.9, -9999.9), (-1, -1), ("NaN", np.nan), (None, np.nan)])
def test_a_fill_value_in_zarr_3_may_be_plain_json(tmp_path, rewrite, inner, mark, stored):
    root = zarr.open_group(tmp_path / "in.zarr")
    for name, data, dims in (("v", [[0, stored], [2, 3]], ["y", "x"]), ("x", [5, 6], ["x"])):
        root.create_array(name, data=np.float32(data), dimension_names=dims, attributes={"_FillValue": mark})
    np.testing.assert_array_equal(read_field(tmp_path / "in.zarr" / inner), [[0, np.nan], [2, 3]])
    out = rewrite(tmp_path / "in.zarr" / inner, tmp_path / "out.zarr")
    assert zarr.open_group(out)["value" if inner else "v"][:].tolist() == [[0, 7.25], [2, 3]]
    if not inner:
        assert (out / "x/zarr.json").read_bytes() == (tmp_path / "in.zarr/x/zarr.json").read_bytes()


def test_zarr_keeps_its_shards(tmp_path, rewrite):
    layout = {"chunks": (1, 2, 3), "shards": (2, 2, 6)}
    zarr.open_group(tmp_path / "in.zarr").create_array(
        "v", data=np.where(GAP, np.nan, FILLED), dimension_names=["time", "lon", "lat"], **layout
    )
    out = zarr.open_group(rewrite(tmp_path / "in.zarr", tmp_path / "out.zarr", samples=2))
    np.testing.assert_array_equal(out["v"][:], FILLED)
    assert {"chunks": out["v"].chunks, "shards": out["v_sd"].shards} == layout
    assert out["v_samples"].shards == (1, 2, 2, 6)


def test_a_zarr_array_with_no_codecs_is_named(tmp_path):
    zarr.open_group(tmp_path / "in.zarr").create_array("v", data=FILLED, dimension_names=["t", "y", "x"])
    header = tmp_path / "in.zarr/v/zarr.json"
    header.write_text(json.dumps({k: v for k, v in json.loads(header.read_text()).items() if k != "codecs"}))
    with pytest.raises(InputError, match="lists no codecs"):
        read_field(tmp_path / "in.zarr")


@pytest.mark.parametrize("keep_dtype", [False, True])
@pytest.mark.parametrize("first", [".nc", ".zarr"])
@pytest.mark.parametrize("second", [".nc", ".zarr"])
def test_summaries_of_the_old_values_are_dropped(tmp_path, rewrite, first, second, keep_dtype):
    summaries = {"actual_range": [0.0, 23.5], "STATISTICS_MEAN": 3.0}
    given = xr.Dataset({"v": (("t", "y", "x"), FILLED, summaries), "n": ("x", range(6), summaries)})
    given.attrs = {"title": "t", "data_maximum": 23.5}
    (given.to_netcdf if first == ".nc" else given.to_zarr)(tmp_path / f"in{first}")
    assert read_field(tmp_path / f"in{first}").attrs == {}
    out = rewrite(tmp_path / f"in{first}", tmp_path / f"out{second}", samples=1, keep_dtype=keep_dtype)
    with xr.open_dataset(out) as found:
        assert [name for name in found if summaries.keys() & found[name].attrs.keys()] == ["n"]
        assert set(found.attrs) == {"title", "dgmrf_version"}


def projected(mapping, units="m", step=1.0, **attrs):
    axis = {"units": units}
    coords = {"y": ("y", -step * np.arange(4), axis), "x": ("x", step * np.arange(6), axis)}
    field = (("y", "x"), FILLED[0], {"grid_mapping": "crs", **attrs})
    return xr.Dataset({"v": field, "crs": ((), 0, mapping)}, coords)


UTM = pyproj.CRS(32633).to_cf()
CONIC = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": 25.0,
    "longitude_of_central_meridian": 265.0,
    "latitude_of_projection_origin": 25.0,
    "false_easting": 400.0,
}
SATELLITE = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": 35786023.0,
    "longitude_of_projection_origin": -75.0,
    "sweep_angle_axis": "x",
}


@pytest.mark.parametrize(
    ("mapping", "units", "step", "metres", "easting"),
    [
        (CONIC, "km", 12, 12_000, 400_000),
        (CONIC, "m", 12, 12, 400),
        (UTM, "km", 12, 12_000, 500_000),
        (SATELLITE, "rad", 56e-6, 2004.017, 0),
        (UTM | {"GeoTransform": [-6.0, 12, 0, 6, 0, -12]}, "m", 12, 12, 500_000),
    ],
)
def test_a_transform_is_in_the_unit_of_its_crs(tmp_path, rewrite, mapping, units, step, metres, easting):
    projected(mapping, units, step).to_netcdf(tmp_path / "in.nc")
    with rasterio.open(rewrite(tmp_path / "in.nc", tmp_path / "out.tif")) as file:
        assert file.transform[:5] == pytest.approx((metres, 0, -metres / 2, 0, -metres))
        assert pyproj.CRS(file.crs).to_cf()["false_easting"] == easting


def test_of_two_grid_mappings_that_of_the_axes_counts(tmp_path, rewrite):
    given = projected(UTM, grid_mapping="wgs: lat lon crs: x y")
    given.assign(wgs=((), 0, pyproj.CRS(4326).to_cf())).to_netcdf(tmp_path / "in.nc")
    with rasterio.open(rewrite(tmp_path / "in.nc", tmp_path / "out.tif")) as file:
        assert file.crs.to_epsg() == 32633


def test_references_by_path_lead_into_other_groups(tmp_path):
    links = {"grid_mapping": "/place/crs", "coordinates": "../place/height", "cell_measures": "area: cell"}
    given = projected(UTM, **links)
    given = given.assign(height=(("y", "x"), FILLED[1]), cell=(("y", "x"), FILLED[1]))
    groups = {"data": given[["v", "cell"]], "place": given[["crs", "height"]]}
    xr.DataTree.from_dict(groups).to_netcdf(tmp_path / "in.nc", engine="netcdf4")
    found = read_field(tmp_path / "in.nc")
    assert (found.name, found.crs.crs_wkt) == ("v", UTM["crs_wkt"])
    np.testing.assert_array_equal(found.height, FILLED[1])


@pytest.mark.parametrize("attrs", [{"axis": "Z"}, {"positive": "Down"}])
def test_a_vertical_axis_is_not_space(tmp_path, attrs):
    xr.DataArray(FILLED, {"k": ("k", range(6), attrs)}, ("j", "i", "k"), "v").to_netcdf(tmp_path / "in.nc")
    assert read_field(tmp_path / "in.nc").dims == ("k", "j", "i")


@pytest.mark.parametrize("lon", [[178, 179, -180, -179], [358, 359, 0, 1]])
def test_a_jump_in_longitude_does_not_mirror_a_raster(tmp_path, rewrite, lon):
    values = np.arange(8.0).reshape(2, 4)
    xr.DataArray(values, {"lat": [1, 0], "lon": lon}, name="v").to_netcdf(tmp_path / "in.nc")
    with rasterio.open(rewrite(tmp_path / "in.nc", tmp_path / "out.tif")) as file:
        assert (file.read(1) == values).all() and file.transform[:3] == (1, 0, lon[0] - 0.5)


def test_band_descriptions_from_rioxarray_go_back_to_their_bands(tmp_path, rewrite):
    data = xr.DataArray(FILLED, dims=("band", "y", "x"), name="v", attrs={"long_name": ["red", "nir"]})
    data.assign_coords(y=-np.arange(4), x=np.arange(6)).to_netcdf(tmp_path / "in.nc")
    with rasterio.open(rewrite(tmp_path / "in.nc", tmp_path / "out.tif")) as file:
        assert file.descriptions == ("red", "nir")
