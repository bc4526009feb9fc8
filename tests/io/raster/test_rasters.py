import numpy as np
import pytest
import rasterio
from rasterio.control import GroundControlPoint
from rasterio.enums import ColorInterp
from rasterio.transform import Affine

from dgmrf import InputError
from dgmrf.io import read_field

# Some of the rasters made here have no transform, on purpose.
pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

PLACE = {"crs": "EPSG:32718", "transform": Affine(30, 0, 627175.1, 0, -30, 4852085.7)}
VALUES = np.arange(10.0, 58).reshape(1, 6, 8)
GAP = (VALUES > 20) & (VALUES < 24)


def save(path, values, **profile):
    count, height, width = values.shape
    profile = {"count": count, "height": height, "width": width, "dtype": values.dtype, **PLACE, **profile}
    with rasterio.open(path, "w", **profile) as file:
        file.write(values)
    return path


@pytest.mark.parametrize(
    ("dtype", "tag", "mark"),
    [
        ("f4", -9999, -9999),
        ("u1", 0, 0),
        ("f4", -3.4e38, np.finfo("f4").min),
        ("f8", None, np.nan),
        ("f4", -9999, np.nan),
        ("f4", None, np.inf),
    ],
)
def test_gaps_are_found_and_the_rest_is_kept(tmp_path, rewrite, dtype, tag, mark):
    source = save(tmp_path / "in.tif", np.where(GAP, mark, VALUES).astype(dtype), nodata=tag)
    with rasterio.open(rewrite(source, tmp_path / "out.tif")) as file:
        np.testing.assert_array_equal(file.read(), np.where(GAP, 7.25, VALUES))
        assert (file.crs, file.transform) == (PLACE["crs"], PLACE["transform"])
        assert file.tags()["dgmrf_version"] == "1.2.3"
    with rasterio.open(tmp_path / "out_sd.tif") as file:
        np.testing.assert_array_equal(file.read(), np.where(GAP, 2, 0.5))


@pytest.mark.parametrize("keep_dtype", [False, True])
@pytest.mark.parametrize("value", [7, np.nan])
@pytest.mark.parametrize("kind", ["mask", "alpha"])
def test_mask_and_alpha_bands(tmp_path, rewrite, kind, value, keep_dtype):
    source, opacity = tmp_path / "in.tif", np.where(GAP, 0, 255)
    save(source, np.concatenate([VALUES, opacity] if kind == "alpha" else [VALUES]).astype("u1"))
    with rasterio.open(source, "r+") as file:
        if kind == "alpha":
            file.colorinterp = [ColorInterp.gray, ColorInterp.alpha]
        else:
            file.write_mask(~GAP[0])
    with rasterio.open(rewrite(source, tmp_path / "out.tif", value, keep_dtype=keep_dtype)) as file:
        found = file.read(1, masked=True).astype(float).filled(np.nan)
        np.testing.assert_array_equal(found, np.where(GAP, value, VALUES)[0])
        assert file.count == 1 + (kind == "alpha")


def test_each_band_is_unpacked_by_its_own_scale(tmp_path, rewrite):
    source = save(tmp_path / "in.tif", np.where(GAP, 0, VALUES).repeat(2, 0).astype("u2"), nodata=0)
    with rasterio.open(source, "r+") as file:
        file.scales, file.offsets, file.descriptions = (0.5, 2), (1, 0), ("red", "green")
        file.update_tags(1, wavelength="660", STATISTICS_MEAN="3")
        file.update_tags(sensor="test")
    with rasterio.open(rewrite(source, tmp_path / "float.tif")) as file:
        np.testing.assert_array_equal(file.read(), np.where(GAP, 7.25, [VALUES[0] / 2 + 1, VALUES[0] * 2]))
        assert (file.scales, file.descriptions) == ((1, 1), ("red", "green"))
        assert (file.tags(1), file.tags()["sensor"]) == ({"wavelength": "660"}, "test")
    with rasterio.open(rewrite(source, tmp_path / "packed.tif", -50, keep_dtype=True)) as file:
        np.testing.assert_array_equal(file.read(), np.where(GAP, 1, VALUES).repeat(2, 0))
        assert (file.scales, file.offsets, file.dtypes) == ((0.5, 2), (1, 0), ("uint16", "uint16"))
    assert read_field(source, var="green")[0, 0] == 20
    with pytest.raises(InputError, match="--keep-dtype"):
        rewrite(source, tmp_path / "packed.nc", keep_dtype=True)


def test_a_transparent_colour_is_a_gap_only_where_all_bands_match(tmp_path, rewrite):
    colours = np.uint8([[[1, 1, 9]], [[2, 9, 2]], [[3, 9, 9]]])
    source = save(tmp_path / "in.tif", colours, nodata=1)
    with rasterio.open(source, "r+") as file:
        file.update_tags(NODATA_VALUES="1 2 3")
    np.testing.assert_array_equal(read_field(source), np.where([True, False, False], np.nan, colours))
    with rasterio.open(rewrite(source, tmp_path / "out.tif", np.nan)) as file:
        assert file.read_masks(1).tolist() == [[0, 255, 255]]


@pytest.mark.parametrize("name", ["out.tif", "out.nc"])
def test_tags_that_a_fill_makes_untrue_are_dropped(tmp_path, rewrite, name):
    stale = {"STATISTICS_MEAN": 3, "sst#actual_range": "{1,2}", "sst#scale_factor": 2, "valid_max": 99}
    with rasterio.open(save(tmp_path / "in.tif", VALUES.astype("i2")), "r+") as file:
        file.scales = [2]
        file.update_tags(sensor="test", **stale)
        file.update_tags(1, **stale)
    with rasterio.open(rewrite(tmp_path / "in.tif", tmp_path / name)) as file:
        tags = {key.removeprefix("NC_GLOBAL#") for band in (0, *file.indexes) for key in file.tags(band)}
    assert "sensor" in tags and not tags & stale.keys()


def test_infrared_that_gdal_labels_alpha_is_data(tmp_path):
    source = save(tmp_path / "in.tif", (VALUES - 10).repeat(4, 0).astype("u1"))
    with rasterio.open(source) as file:
        assert file.colorinterp[3] == ColorInterp.alpha
    np.testing.assert_array_equal(read_field(source), (VALUES - 10).repeat(4, 0))


def test_other_bands_pass_through(tmp_path, rewrite):
    source = save(tmp_path / "in.tif", np.where(GAP, -1, VALUES).repeat(3, 0), nodata=-1)
    with rasterio.open(rewrite(source, tmp_path / "out.tif", band=2, samples=2)) as file:
        assert file.read()[:, GAP[0]][:, 0].tolist() == [-1, 7.25, -1]
    with rasterio.open(tmp_path / "out_sample_2.tif") as file:
        assert file.read(2)[GAP[0]][0] == 9.25
    with pytest.raises(InputError, match="bands are 1 to 3"):
        read_field(source, band=4)


def test_a_float_never_lands_on_nodata(tmp_path, rewrite):
    source = save(tmp_path / "in.tif", np.where(GAP, 5, VALUES).astype("f4"), nodata=5)
    with rasterio.open(rewrite(source, tmp_path / "out.tif", value=5)) as file:
        assert file.read_masks().all()


@pytest.mark.parametrize("transform", [Affine(2, 0.5, 10, 0.5, -2, 20), Affine(2, 0, 10, 0, 2, 20)])
def test_rotated_and_south_up_grids_keep_their_place(tmp_path, rewrite, transform):
    source = save(tmp_path / "in.tif", VALUES, transform=transform)
    with rasterio.open(rewrite(source, tmp_path / "out.tif")) as file:
        assert file.transform == transform
        np.testing.assert_array_equal(file.read(), VALUES)


def test_control_points_survive(tmp_path, rewrite):
    points = [GroundControlPoint(r, c, c + 10.0, 50.0 - r) for r, c in [(0, 0), (0, 8), (6, 0)]]
    source = save(tmp_path / "in.tif", VALUES, transform=None, gcps=points)
    with rasterio.open(rewrite(source, tmp_path / "out.tif")) as file:
        assert [point.x for point in file.gcps[0]] == [10, 18, 10]


@pytest.mark.parametrize(
    ("name", "driver"), [("in.img", "HFA"), ("in.dat", "ENVI"), ("in.tif", "COG"), ("in.gpkg", "GPKG")]
)
def test_other_drivers_come_back_as_themselves(tmp_path, rewrite, name, driver):
    source = save(tmp_path / name, np.where(GAP, -1, VALUES).astype("f4"), driver=driver, nodata=-1)
    with (
        rasterio.open(rewrite(source, source.with_stem("out"), nodata=[-1])) as file,
        rasterio.open(source) as given,
    ):
        np.testing.assert_array_equal(file.read(), np.where(GAP, 7.25, VALUES))
        assert (file.driver, file.crs) == (given.driver, given.crs)


@pytest.mark.parametrize("name", ["out.png", "out.jpg", "out.asc", "out.vrt", "out.doc", "out"])
def test_a_format_that_cannot_hold_the_grid_is_refused(tmp_path, rewrite, name):
    source = save(tmp_path / "in.tif", VALUES.repeat(3, 0))
    with pytest.raises(InputError, match=r"\.tif"):
        rewrite(source, tmp_path / name)
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.parametrize(("name", "driver"), [("in.tif", "GTiff"), ("in.dat", "ENVI"), ("in.png", "PNG")])
def test_a_truncated_raster_is_refused(tmp_path, name, driver):
    values = np.random.default_rng(0).integers(255, size=(1, 200, 200), dtype="u1")
    source = save(tmp_path / name, values, driver=driver)
    source.write_bytes(source.read_bytes()[:30_000])
    with pytest.raises(InputError, match="truncated"):
        read_field(source)


def test_a_raster_wider_than_a_window(tmp_path, rewrite):
    values = np.random.default_rng(0).uniform(size=(2, 1030, 1100)).astype("f4")
    with rasterio.open(rewrite(save(tmp_path / "in.tif", values), tmp_path / "out.tif")) as file:
        np.testing.assert_array_equal(file.read(), values)


def test_code_in_a_vrt_is_not_run(tmp_path, monkeypatch):
    monkeypatch.setenv("GDAL_VRT_ENABLE_PYTHON", "YES")
    (tmp_path / "in.vrt").write_text(
        '<VRTDataset rasterXSize="2" rasterYSize="2">'
        '<VRTRasterBand dataType="Byte" band="1" subClass="VRTDerivedRasterBand">'
        "<PixelFunctionType>f</PixelFunctionType><PixelFunctionLanguage>Python</PixelFunctionLanguage>"
        f"<PixelFunctionCode>def f(*a, **k): open({str(tmp_path / 'ran')!r}, 'w')</PixelFunctionCode>"
        "</VRTRasterBand></VRTDataset>"
    )
    with pytest.raises(InputError, match="Python"):
        read_field(tmp_path / "in.vrt")
    assert not (tmp_path / "ran").exists()


def test_a_raster_that_starts_in_the_south_goes_to_esri_ascii(tmp_path, rewrite):
    source = save(tmp_path / "in.tif", VALUES, transform=Affine(30, 0, 600, 0, 30, 900))
    with rasterio.open(rewrite(source, tmp_path / "out.asc")) as file:
        assert (file.read() == VALUES[:, ::-1]).all() and tuple(file.bounds) == (600, 900, 840, 1080)


def test_a_colour_table_stays_with_its_type(tmp_path, rewrite):
    with rasterio.open(save(tmp_path / "in.tif", VALUES.astype("u1"), nodata=21), "r+") as file:
        file.write_colormap(1, {7: (1, 2, 3, 255)})
    with rasterio.open(rewrite(tmp_path / "in.tif", tmp_path / "out.tif", keep_dtype=True)) as file:
        assert file.colormap(1)[7] == (1, 2, 3, 255) and file.colorinterp[0] == ColorInterp.palette


@pytest.mark.parametrize("suffix", [".tif", ".img", ".asc", ".nc", ".zarr", ".csv", ".npy"])
def test_a_kept_packing_is_never_lost(tmp_path, rewrite, suffix):
    with rasterio.open(save(tmp_path / "in.tif", VALUES.astype("i2"), nodata=-1), "r+") as file:
        file.scales, file.offsets = [0.5], [200]
    if suffix == ".npy":
        with pytest.raises(InputError, match="Leave out --keep-dtype"):
            rewrite(tmp_path / "in.tif", tmp_path / "out.npy", keep_dtype=True)
    else:
        out = rewrite(tmp_path / "in.tif", tmp_path / f"out{suffix}", keep_dtype=True)
        np.testing.assert_array_equal(read_field(out), VALUES[0] / 2 + 200)
