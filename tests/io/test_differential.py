"""Generated files are filled into other formats, and outside readers find every value in its place.

Each CF grid mapping stands beside a PROJ string that was written from CF's appendix F, not by pyproj.
"""

import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

from dgmrf.cli import main

LON, LAT = "longitude_of_projection_origin", "latitude_of_projection_origin"
MERIDIAN, PARALLEL, SCALE = (
    "longitude_of_central_meridian",
    "standard_parallel",
    "scale_factor_at_projection_origin",
)
HEIGHT = "perspective_point_height"
MAPPINGS = [
    (
        "albers_conical_equal_area",
        {MERIDIAN: 10, LAT: 40, PARALLEL: [35, 55]},
        "aea lat_0=40 lat_1=35 lat_2=55",
    ),
    ("albers_conical_equal_area", {MERIDIAN: 10, LAT: 40, PARALLEL: 45}, "aea lat_0=40 lat_1=45 lat_2=45"),
    ("azimuthal_equidistant", {LON: 10, LAT: 40}, "aeqd lat_0=40"),
    (
        "geostationary",
        {LON: 10, LAT: 0, HEIGHT: 35785831, "sweep_angle_axis": "x"},
        "geos h=35785831 sweep=x",
    ),
    (
        "geostationary",
        {LON: 10, LAT: 0, HEIGHT: 35785831, "fixed_angle_axis": "x"},
        "geos h=35785831 sweep=y",
    ),
    ("lambert_azimuthal_equal_area", {LON: 10, LAT: 40}, "laea lat_0=40"),
    (
        "lambert_conformal_conic",
        {MERIDIAN: 10, LAT: 40, PARALLEL: [35, 55]},
        "lcc lat_0=40 lat_1=35 lat_2=55",
    ),
    ("lambert_conformal_conic", {MERIDIAN: 10, LAT: 40, PARALLEL: 45}, "lcc lat_0=40 lat_1=45 lat_2=45"),
    ("lambert_cylindrical_equal_area", {MERIDIAN: 10, PARALLEL: 30}, "cea lat_ts=30"),
    ("lambert_cylindrical_equal_area", {MERIDIAN: 10, SCALE: 0.8}, "cea k_0=0.8"),
    ("mercator", {LON: 10, PARALLEL: 30}, "merc lat_ts=30"),
    ("mercator", {LON: 10, SCALE: 0.9}, "merc k_0=0.9"),
    (
        "oblique_mercator",
        {LON: 10, LAT: 40, SCALE: 0.9, "azimuth_of_central_line": 30},
        "omerc lonc=10 lat_0=40 alpha=30 gamma=0 k=0.9",
    ),
    ("orthographic", {LON: 10, LAT: 40}, "ortho lat_0=40"),
    (
        "polar_stereographic",
        {"straight_vertical_longitude_from_pole": 10, LAT: 90, PARALLEL: 70},
        "stere lat_0=90 lat_ts=70",
    ),
    ("polar_stereographic", {LON: 10, LAT: -90, SCALE: 0.97}, "stere lat_0=-90 k=0.97"),
    ("sinusoidal", {MERIDIAN: 10}, "sinu"),
    ("stereographic", {LON: 10, LAT: 40, SCALE: 0.9}, "stere lat_0=40 k=0.9"),
    (
        "transverse_mercator",
        {MERIDIAN: 10, LAT: 40, "scale_factor_at_central_meridian": 0.9},
        "tmerc lat_0=40 k=0.9",
    ),
    ("vertical_perspective", {LON: 10, LAT: 40, HEIGHT: 5e6}, "nsper lat_0=40 h=5e6"),
    ("latitude_longitude", {}, "longlat"),
    (
        "rotated_latitude_longitude",
        {"grid_north_pole_latitude": 40, "grid_north_pole_longitude": -170},
        "ob_tran o_proj=longlat o_lat_p=40",
    ),
    (None, {"epsg_code": "EPSG:32632"}, "tmerc lon_0=9 k=0.9996 x_0=500000"),
    (None, {"proj4": "+proj=laea +lat_0=40 +lon_0=10 +datum=WGS84"}, "laea lat_0=40"),
]
UNITS = {"m": 1, "km": 1000, "ft": 0.3048, "US_survey_foot": 1200 / 3937}
PACKINGS = [
    {"dtype": "f4", "_FillValue": np.nan},
    {"dtype": "f8", "_FillValue": -9999.0},
    {"dtype": "f4", "_FillValue": None, "missing_value": 1e20},
    {"dtype": "i2", "_FillValue": -32768, "scale_factor": 0.25, "add_offset": 100.0},
    {"dtype": "u1", "_FillValue": 0, "scale_factor": 0.5},
]
DATES = np.array(["2019-12-31T18", "2020-01-02"], "M8[ns]")


def on_earth(crs, x, y):
    crs = pyproj.CRS(crs)
    return np.array(
        pyproj.Transformer.from_crs(crs, "+proj=longlat +datum=WGS84", always_xy=True).transform(x, y)
    )


def generate(number):
    """The file's name, and each cell's longitude, latitude and values, by which it is known again."""
    rng, (name, attrs, terms) = np.random.default_rng(number), MAPPINGS[number]
    degrees, units = "longitude" in (name or ""), rng.choice(list(UNITS))
    x, y = (
        start + step * np.arange(n)[:: rng.choice([-1, 1])]
        for start, step, n in ((3e5, 4e3, 8), (2e5, 4e3, 6))
    )
    x, y, unit = (x / 1e4, y / 1e4, 1) if degrees else (x, y, UNITS[units])
    values = np.stack([10 + rng.permutation(48).reshape(6, 8) + offset for offset in (0.0, 50.0)])
    values[:, 2, 3:5] = np.nan
    terms += " lon_0=10" * ("lon_0" not in terms and "lonc" not in terms and terms != "longlat")
    if name and not degrees:
        attrs, terms = (
            attrs | {"false_easting": 1e4 / unit, "false_northing": -2e4 / unit},
            f"{terms} x_0=1e4 y_0=-2e4",
        )
    places = on_earth(f"+proj={terms} datum=WGS84".replace(" ", " +"), *np.meshgrid(x, y))
    labels = {axis: {"standard_name": f"projection_{axis}_coordinate", "units": units} for axis in "xy"}
    if degrees:
        prefix = "grid_" * ("rotated" in name)
        labels = {"x": {"standard_name": f"{prefix}longitude"}, "y": {"standard_name": f"{prefix}latitude"}}
    coords = {"time": DATES, "y": ("y", y / unit, labels["y"]), "x": ("x", x / unit, labels["x"])}
    data = xr.DataArray(values, coords, attrs={"grid_mapping": "crs"})
    dataset = xr.Dataset({"v": data.transpose(*rng.permutation(data.dims).tolist())})
    dataset["crs"] = (), 0, attrs | ({"grid_mapping_name": name} if name else {})
    encoding, path = {"v": PACKINGS[number % len(PACKINGS)]}, rng.choice(["in.nc", "in.zarr"])
    dataset.to_netcdf(path, encoding=encoding) if path == "in.nc" else dataset.to_zarr(
        path, encoding=encoding, zarr_format=2
    )
    return str(path), places, values


def by_gdal(path):
    with rasterio.open(path) as file:
        x, y = np.reshape(file.xy(*np.indices(file.shape).reshape(2, -1)), (2, *file.shape))
        dates = [np.datetime64(text.partition("time=")[2]) for text in file.descriptions]
        return on_earth(file.crs.to_wkt(), x, y), file.read(), dates


def by_xarray(path):
    with xr.open_dataset(path, decode_coords="all") as file:
        data = file.value.transpose("time", "y", "x").load()
    if path.endswith(".nc"):
        with netCDF4.Dataset(path) as file:
            np.testing.assert_array_equal(file["value"][:], data)
    return on_earth(data.spatial_ref.crs_wkt, *np.meshgrid(data.x, data.y)), data.values, data.time.values


@pytest.mark.parametrize("number", range(len(MAPPINGS)), ids=[terms for *_, terms in MAPPINGS])
def test_every_value_keeps_its_place_and_date(number, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source, places, values = generate(number)
    cube = ["out.nc", "out.zarr"][number % 2]
    for given, out, reader in (
        (source, "out.tif", by_gdal),
        ("out.tif", cube, by_xarray),
        (source, "out.img", by_gdal),
    ):
        if out == "out.img" and number not in (0, 7, 20):  # its own model of a CRS has few projections
            continue
        assert main(["fill", given, out, "--effort", "fast", "--transform", "none", "--independent"]) == 0
        found_places, found, dates = reader(out)
        assert list(dates) == list(DATES)
        distances = np.linalg.norm(places.reshape(2, -1, 1) - found_places.reshape(2, 1, -1), axis=0)
        assert distances.min(1).max() < 1e-5  # a metre
        seen = ~np.isnan(values)
        np.testing.assert_array_equal(
            found.reshape(2, -1)[:, distances.argmin(1)].reshape(values.shape)[seen], values[seen]
        )
