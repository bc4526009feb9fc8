import json
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dgmrf
from dgmrf.core.data import Raster
from dgmrf.core.settings import EFFORTS, Effort
from dgmrf.datasets.toy import toy
from dgmrf.errors import InputError
from dgmrf.methods.registry import METHODS
from dgmrf.pipeline.model import FORMAT_VERSION, Model
from dgmrf.pipeline.options import Options
from dgmrf.pipeline.plan import make_plan
from dgmrf.pipeline.tiling.windows import learn_from_windows
from dgmrf.scores import score

VERSION_1 = Path(__file__).parent / "fixtures" / "model_v1.json"
DEEP = VERSION_1.with_name("model_v2_deep.json")  # learned from the toy data


def test_a_saved_model_repeats_the_fill(fill, field, cloudy, tmp_path):
    data = cloudy(field())
    first = fill(data, effort="balanced", samples=1)
    first.model.save(tmp_path / "model.json")
    again = fill(data, model=Model.load(tmp_path / "model.json"), samples=1)
    assert again.model == first.model
    np.testing.assert_array_equal(
        [again.mean, again.sd, *again.samples], [first.mean, first.sd, *first.samples]
    )


@pytest.mark.parametrize("scale", [1, 1e-6, 1e6])
def test_format_version_1_fills_other_scenes_in_any_units(fill, field, cloudy, scale):
    truth = scale * field((128, 160), seed=7)
    gap = np.isnan(data := cloudy(truth, 3))
    saved, own = (
        score(truth[gap], filled.mean[0][gap], filled.sd[0][gap])
        for filled in (fill(data, model=Model.load(VERSION_1)), fill(data))
    )
    assert saved["crps"] < 1.03 * own["crps"]
    assert saved["cvg"] == pytest.approx(0.95, abs=0.03)


def test_format_version_2_fills_as_the_run_that_wrote_it_did(fill):
    case = toy(rows=48, columns=64)
    filled = fill(case.observed, model=Model.load(DEEP))
    scores = score(case.truth[case.hidden], filled.mean[case.hidden], filled.sd[case.hidden])
    assert (scores["mae"], scores["crps"]) == pytest.approx((0.4008, 0.2821), abs=1e-3)


def test_a_model_shared_by_windows_is_as_good_as_the_scenes_own(fill, field, cloudy):
    truth = field((128, 160))
    gap = np.isnan(data := cloudy(truth))
    windows = [Raster.of(window[None]) for window in (data[:64, :64], data[64:, 96:] + 50)]
    (account,) = learn_from_windows(windows, make_plan(windows[0], Options())).accounts
    shared = Model((account.fitted,))
    tiled, own = (
        score(truth[gap], f.mean[0][gap], f.sd[0][gap]) for f in (fill(data, model=shared), fill(data))
    )
    assert tiled["crps"] < 1.03 * own["crps"]


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content.update(format="other"),
        lambda content: content.update(slices=[]),
        lambda content: content["slices"][0].update(scale=float("nan")),
        lambda content: content["slices"][0].update(calibration=[0]),
        lambda content: content["slices"][0]["members"][0].update(size=99),
        lambda content: content["slices"][0]["members"][0].update(taps=[[["a"]]]),
        lambda content: content["slices"][0].pop("variogram"),
    ],
)
def test_a_damaged_model_is_refused(damage, tmp_path):
    refuse(VERSION_1, damage, tmp_path)


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content["deep"].update(bands=2),
        lambda content: content["deep"]["layers"].pop(1),
        lambda content: content["deep"]["layers"][0]["offsets"][1].__setitem__(0, 999),
        lambda content: content["deep"]["preparation"].update(frame=-1),
        lambda content: content["slices"][0].update(channel=1),
    ],
)
def test_a_damaged_deep_model_is_refused(damage, tmp_path):
    refuse(DEEP, damage, tmp_path)


def refuse(fixture, damage, tmp_path):
    content = json.loads(fixture.read_text())
    damage(content)
    (tmp_path / "model.json").write_text(json.dumps(content))
    with pytest.raises(InputError, match="damaged"):
        Model.load(tmp_path / "model.json")


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"\x80\x04pickle", "not a dgmrf model"), (b'{"format": "dgmrf-model", "version": 99}', "upgrade")],
)
def test_other_files_are_refused(content, message, tmp_path):
    (tmp_path / "model").write_bytes(content)
    with pytest.raises(InputError, match=message):
        Model.load(tmp_path / "model")


def test_a_model_of_another_stack_length_is_refused(fill, field):
    with pytest.raises(InputError, match="2 slices, but the data have 1"):
        fill(field(), model=Model(Model.load(VERSION_1).slices * 2))


def test_deep_and_multiscale_members_fill_well_and_are_saved(fill, field, cloudy, monkeypatch):
    truth = field((160, 160))
    gap = np.isnan(data := cloudy(truth))
    monkeypatch.setitem(EFFORTS, "best", Effort(5, ("deep7", "multiscale5"), 0, 0))
    deep = fill(data, effort="best")
    assert [member.name for member in deep.model.slices[0].parameters.members[1:]] == [
        "deep 7x7",
        "multiscale 5x5",
    ]
    assert np.abs(deep.mean[0] - truth)[gap].mean() < 1.05 * np.abs(fill(data).mean[0] - truth)[gap].mean()
    np.testing.assert_array_equal(
        fill(data, model=Model.from_json(deep.model.as_json(), "it")).mean, deep.mean
    )


def used_on_waves(model):
    """Return the mean, the sd and the upper quartile of what the model predicts of one fixed field."""
    y, x = np.mgrid[:24, :30]
    whole = np.exp(np.sin(x / 5 + np.arange(8)[:, None, None] / 3) * np.cos(y / 4))
    cube = np.where(np.random.default_rng(0).random(whole.shape) < 0.3, np.nan, whole)[: len(model.slices)]
    method = model.slices[0].method
    cells = np.isnan(cube)
    if method == "kriging":
        result, cells = dgmrf.grid(x.flat[::7], y.flat[::7], whole[0].flat[::7], 1, model=model), ...
    elif method == "dated":
        days = np.repeat(np.arange(8), 24)
        places = [np.tile(axis.flat[::31], 8) for axis in (x, y)]
        result, cells = (
            dgmrf.grid(*places, whole.reshape(8, -1)[:, ::31].ravel(), 2, time=days, model=model),
            ...,
        )
    elif method == "records":
        cells = np.isnan(cube[0, :, ::5])
        result = dgmrf.fill(pd.DataFrame(cube[0, :, ::5], pd.date_range("2020", periods=24)), model=model)
    elif method == "downscaling":
        fine = xr.DataArray(whole[0], {"y": y[:, 0], "x": x[0]})
        result, cells = dgmrf.grid(fine.coarsen(x=3, y=3).mean(), like=fine, model=model), ...
    elif method == "graph":
        graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(24, 30))
        result, cells = dgmrf.fill(cube.ravel(), graph=graph, model=model), cells.ravel()
    else:
        dates = {"time": pd.date_range("2020", periods=len(cube))}
        result = dgmrf.fill(xr.DataArray(cube, dates, ("time", "y", "x")), model=model)
    return [np.asarray(layer)[cells] for layer in (result.mean, result.sd, result.quantile(0.75))]


# As the release that wrote each format gave them: the spread of the mean, the mean sd and the mean quartile.
RELEASED = {
    "v1": (0.51971, 0.051501, 1.1781),
    "v2_deep": (0.52143, 0.064782, 1.1888),
    "v2_nonlinear": (0.52072, 0.038671, 1.1705),
    "v2_warped_series": (0.55313, 0.0048064, 1.137),
    "v2_graph": (0.52077, 0.012907, 1.1515),
    "v3_stacked": (0.52059, 0.028929, 1.1606),
    "v3_series": (0.55327, 0.013109, 1.1423),
    "v3_graph": (0.52153, 0.032663, 1.1644),
    "v3_kriging": (0.56383, 0.023129, 1.145),
    "v3_downscaling": (0.56733, 0.030195, 1.151),
    "v3_dated": (0.45167, 0.36934, 1.5601),
    "v3_records": (0.4473, 0.11746, 1.0905),
    "v3_deep": (0.52072, 0.038671, 1.1705),
}


@pytest.mark.parametrize("name", RELEASED)
def test_every_released_format_opens_whole_and_predicts_as_it_did(name):
    model = Model.load(VERSION_1.with_name(f"model_{name}.json"))
    assert Model.from_json(model.as_json(), "it") == model
    mean, sd, quartile = used_on_waves(model)
    assert (mean.std(), sd.mean(), quartile.mean()) == pytest.approx(RELEASED[name], rel=0.01)


def test_the_newest_format_has_a_fixture_of_every_method():
    assert {f"v{FORMAT_VERSION}_{method.name}" for method in METHODS} <= set(RELEASED)


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("stacked", lambda content: content["slices"][0].update(parameters=1)),
        ("stacked", lambda content: content["slices"][0]["calibration"].update(tails=99)),
        ("stacked", lambda content: content["warp"].update(power=9)),
        ("series", lambda content: content["parameters"][0].update(rounds=10**9)),
        ("graph", lambda content: content["parameters"][0].update(layers=[])),
        ("kriging", lambda content: content["parameters"][0]["field"].update(range=0)),
        ("kriging", lambda content: content["parameters"][0].update(neighbours=10**6)),
        ("dated", lambda content: content["parameters"][0]["memory"].update(lasting=2)),
        (
            "dated",
            lambda content: content["parameters"][0]["field"].update(
                dimensions=[{"feature": -1, "length": 1}]
            ),
        ),
        ("records", lambda content: content["parameters"][0]["groups"][0].update(covariances="AAAA")),
        ("records", lambda content: content["parameters"][0]["groups"][0]["stations"].append(99)),
        ("records", lambda content: content["parameters"][0]["groups"][0].update(line_strengths=[])),
    ],
)
def test_a_damaged_model_of_format_3_is_refused(name, damage, tmp_path):
    refuse(VERSION_1.with_name(f"model_v3_{name}.json"), damage, tmp_path)


def test_a_model_of_an_unknown_method_is_named():
    text = VERSION_1.with_name("model_v3_stacked.json").read_text().replace('"stacked"', '"mine"')
    with pytest.raises(InputError, match="of the method 'mine'"):
        Model.from_json(text, "it")
