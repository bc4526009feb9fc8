import numpy as np
import pytest
import rasterio
from rasterio.transform import Affine

from dgmrf import InputError
from dgmrf.io import read_field

ASCII = "ncols 3\nnrows 2\nxllcorner 10\nyllcorner 40\ncellsize 0.5\nNODATA_value 0\n1.5 0 3\n4 5 6\n"


@pytest.mark.parametrize(
    "content",
    [
        ASCII.encode(),
        ASCII.encode("utf-8-sig"),
        ASCII.upper().replace("\n", "\r\n").encode("utf-16"),
        ASCII.replace(".", ",").replace(" ", "\t").encode(),
        ASCII.replace("xllcorner 10", "xllcenter 10.25").replace(" 0 3", " nan\n3").encode(),
    ],
)
def test_esri_ascii_is_read_and_written_as_such(tmp_path, rewrite, content):
    (tmp_path / "in.asc").write_bytes(content)
    (tmp_path / "in.prj").write_text(rasterio.CRS.from_epsg(32633).to_wkt(version="WKT1_ESRI"))
    with rasterio.open(rewrite(tmp_path / "in.asc", tmp_path / "out.asc")) as file:
        assert (file.driver, file.nodata, file.crs.to_epsg()) == ("AAIGrid", 0, 32633)
        assert file.transform == Affine(0.5, 0, 10, 0, -0.5, 41)
        assert file.read(1).tolist() == [[1.5, 7.25, 3], [4, 5, 6]]


def test_esri_ascii_with_a_word_for_nodata(tmp_path, rewrite):
    (tmp_path / "in.asc").write_text(ASCII.replace("value 0", "value null").replace(" 0 3", " null 3"))
    assert read_field(rewrite(tmp_path / "in.asc", tmp_path / "out.asc"))[0].values.tolist() == [1.5, 7.25, 3]


def test_esri_ascii_keeps_every_digit(tmp_path, rewrite):
    (tmp_path / "in.asc").write_text(ASCII.replace("1.5", "1000000000.125"))
    assert np.loadtxt(rewrite(tmp_path / "in.asc", tmp_path / "out.asc"), skiprows=6)[0, 0] == 1000000000.125


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [(" 6\n", "", "5 values"), ("4 5", "4 five", "row 2, column 2"), ("cellsize 0.5\n", "", "no cellsize")],
)
def test_damaged_esri_ascii_is_refused(tmp_path, old, new, message):
    (tmp_path / "in.asc").write_text(ASCII.replace(old, new))
    with pytest.raises(InputError, match=message):
        read_field(tmp_path / "in.asc")
