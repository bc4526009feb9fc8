import json
from pathlib import Path

import numpy as np
import pytest

from dgmrf.core.data import Raster
from dgmrf.core.settings import EFFORTS, Effort
from dgmrf.datasets.toy import toy
from dgmrf.errors import InputError
from dgmrf.pipeline.model import Model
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


@pytest.mark.parametrize("name", ["warped_series", "graph", "nonlinear"])
def test_the_other_kinds_of_version_2_open_whole(name):
    path = VERSION_1.with_name(f"model_v2_{name}.json")
    assert json.loads(Model.load(path).as_json()) == json.loads(path.read_text())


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
