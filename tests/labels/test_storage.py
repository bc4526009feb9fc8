import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgmrf import InputError
from dgmrf.labels.storage import Storage


@pytest.mark.parametrize(
    ("dtype", "attrs", "stored", "physical"),
    [
        ("f4", {}, [1, np.nan, np.inf, -np.inf], [1, np.nan, np.nan, np.nan]),
        ("f4", {"_FillValue": -9999.9}, [-9999.9, np.nan, 2], [np.nan, np.nan, 2]),
        ("f4", {"_FillValue": -3.4e38}, [np.finfo("f4").min, -3.4e38, 0], [np.nan, np.nan, 0]),
        ("i2", {"missing_value": [-1, -2]}, [-1, -2, -3], [np.nan, np.nan, -3]),
        ("i2", {"missing_value": "-99"}, [-99, 5], [np.nan, 5]),
        ("i2", {"valid_range": np.int16([0, 10]), "scale_factor": 0.5}, [-1, 10, 11], [np.nan, 5, np.nan]),
        ("i2", {"valid_min": np.int16(0), "add_offset": 100.0}, [-1, 0], [np.nan, 100]),
        ("i2", {"valid_range": [150.0, 400.0], "add_offset": 300.0}, [-151, 0, 101], [np.nan, 300, np.nan]),
        ("i1", {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [-1, -2, 3], [np.nan, 254, 3]),
        ("i1", {"valid_range": np.int16([0, 250])}, [-56, -1, 3], [200, np.nan, 3]),
        ("i1", {"valid_range": np.int16([-128, 128])}, [-56, 3], [-56, 3]),
        ("i2", {"scale_factor": -2.0, "valid_max": np.int16(3)}, [3, 4], [-6, np.nan]),
    ],
)
def test_each_way_to_mark_and_pack(dtype, attrs, stored, physical):
    storage = Storage.from_attrs(np.dtype(dtype), attrs)
    np.testing.assert_array_equal(storage.decode(np.array(stored, dtype)), physical)


@given(
    dtype=st.sampled_from(["u1", "i1", "u2", "i2", "i4", "i8"]),
    marks=st.lists(st.sampled_from([0, 1, 2, 127, 255, -128, -32768, 65535]), max_size=3),
    values=st.lists(st.floats(-1e20, 1e20) | st.floats(-4, 260), min_size=1),
)
def test_integers_never_wrap_or_land_on_a_mark(dtype, marks, values):
    storage, info = Storage(np.dtype(dtype), marks=tuple(marks)), np.iinfo(dtype)
    back = storage.decode(storage.encode(np.array(values)))
    np.testing.assert_allclose(back, np.clip(values, info.min, info.max), rtol=1e-9, atol=len(marks) + 0.5)


def test_a_value_steps_off_the_mark_to_its_own_side():
    storage = Storage(np.dtype("i2"), marks=(0,))
    assert storage.encode(np.array([-0.2, 0.2, np.nan])).tolist() == [-1, 1, 0]


@given(scale=st.floats(1e-4, 10), offset=st.floats(-300, 300))
def test_observed_values_survive_unpacking_and_packing(scale, offset):
    storage = Storage(np.dtype("i2"), scale, offset, (-32768,))
    stored = np.arange(-32768, 32767, 97).astype("i2")
    np.testing.assert_array_equal(storage.encode(storage.decode(stored)), stored)


def test_a_gap_with_no_mark_to_spare_is_refused():
    with pytest.raises(InputError, match="--nodata"):
        Storage(np.dtype("u1")).encode(np.array([np.nan]))
