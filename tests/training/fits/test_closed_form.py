"""`fit=stacked`: its choice of method, and the keys that each method reads."""

import inspect
from dataclasses import fields

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import dgmrf
from dgmrf.core.settings import EFFORTS, Effort
from dgmrf.datasets.file import from_file
from dgmrf.errors import InputError
from dgmrf.training.fits.closed_form import StackedFit
from dgmrf.training.main import main

SERIES = ["data=file", "data.path=series.nc", "fit=stacked", "fit.effort=fast"]
TOY = ["data.rows=24", "data.columns=32", "fit=stacked", "fit.effort=fast"]


@pytest.fixture
def series():
    values = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(6, 20, 24)), (1, 2, 2))
    dates = np.datetime64("2020-01-01", "ns") + np.arange(6) * np.timedelta64(1, "D")
    xr.DataArray(values, {"time": dates}, ("time", "y", "x"), name="v").to_netcdf("series.nc")
    return from_file("series.nc").data


def stacked_fit(data, **keys):
    return StackedFit(data, 0, "balanced", noise=None, bounds=None, transform="auto", samples=0, **keys)


def methods_of(folder):
    return {fitted.method for fitted in dgmrf.Model.load(folder).slices}


def test_every_field_of_an_effort_is_a_key():
    assert {field.name for field in fields(Effort)} <= inspect.signature(StackedFit).parameters.keys()


def test_a_named_method_replaces_the_plans_choice_and_its_checkpoint_resumes(run_config, series):
    run_config("planned", *SERIES)
    named = run_config("named", *SERIES, "fit.method=stacked")
    assert methods_of("planned") == {"series"}
    assert methods_of("named") == {"stacked"}
    again = run_config("again", *SERIES, "fit.method=stacked", "resume=named", "train=false")
    assert again == pytest.approx(named)


@pytest.mark.parametrize(
    ("method", "reason"),
    [("series", "no series of dates"), ("kriging", "is for scattered points"), ("deep", "must be fitted")],
)
def test_a_method_that_cannot_take_the_data_is_refused_before_a_sweep_starts(tmp_path, method, reason):
    with pytest.raises(InputError, match=reason):
        main(["-m", *TOY, f"fit.method=stacked,{method}"])
    assert not list(tmp_path.rglob(".hydra"))


@pytest.mark.parametrize(
    ("keys", "unread"),
    [
        ({"members": ["intrinsic3"], "stacking": False}, ["members", "stacking"]),
        ({"members": ["intrinsic3"], "method": "stacked"}, []),
        ({"rounds": 2, "hold_outs": 1, "calibration": False}, []),
        ({"members": list(EFFORTS["balanced"].members), "stacking": True}, []),  # as the effort has them
    ],
)
def test_a_changed_key_is_warned_of_only_if_the_method_does_not_read_it(series, caplog, keys, unread):
    stacked_fit(series, **keys)
    assert caplog.messages == [f"The series method has no use for fit.{name}." for name in unread]


def test_a_rasters_samples_are_scored_if_there_are_enough(run_config):
    assert "texture" not in run_config("three", *TOY, "fit.samples=3")
    metrics = run_config("four", *TOY, "fit.samples=4")
    assert 0.5 < metrics["texture"] < 2
    assert metrics["blocks"] > 0
