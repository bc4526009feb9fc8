import json
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from dgmrf.cli import demo
from dgmrf.pipeline import validation


@pytest.mark.parametrize("gaps", [True, False])
def test_validate_scores_hidden_cells_beside_the_baselines(dgmrf, truth, save, gaps):
    values = truth[:48, :64].copy()
    values[10:18, 20:30] = np.nan if gaps else values[10:18, 20:30]
    save("in.tif", values)
    run = dgmrf("validate", "in.tif", "--report", "r.json", "--plot", "p.png")
    scores = json.loads(Path("r.json").read_text())["scores"]
    assert list(scores) == ["dgmrf", "GDAL fillnodata", "linear", "nearest"]
    assert 0 < scores["dgmrf"]["mae"] < scores["nearest"]["mae"] and Path("p.png").exists()
    heading, row = run.out.splitlines()[2:4]
    assert heading.split() == ["MAE", "RMSE", "CRPS", "INT", "CVG"]
    np.testing.assert_allclose(np.array(row.split()[1:], float), list(scores["dgmrf"].values()), rtol=1e-3)


def test_validate_tries_a_large_raster_on_a_window_with_data(dgmrf, truth, save, monkeypatch):
    monkeypatch.setattr(validation, "SIDE", 32)
    save("in.tif", np.where(np.arange(192) < 160, np.nan, truth))
    run = dgmrf("validate", "in.tif", "--plot", "p.png")
    assert run.status == 0 and "a part of it: rows 64 to 95, columns 160 to 191." in run.out


def test_validate_needs_cells_to_hide(dgmrf, save):
    save("in.tif", np.array([[1, np.nan]]))
    assert "Too few cells" in dgmrf("validate", "in.tif").err


def test_the_demo_beats_its_baselines_and_draws(dgmrf, monkeypatch):
    monkeypatch.setattr(demo, "fill", partial(demo.fill, effort="fast"))
    rows = dgmrf("demo").out.splitlines()[2:6]
    ours, *others = (float(row.split()[-5]) for row in rows)
    assert ours < min(others) and Path("outputs/demo.png").stat().st_size > 50_000


@pytest.mark.parametrize(("command", "module"), [("train", "main"), ("gather", "gather")])
def test_training_commands_get_their_arguments_untouched(dgmrf, monkeypatch, command, module):
    words = ["-m", "a=1,2", "--help", "-3.4e38"]
    monkeypatch.setattr(f"dgmrf.training.{module}.main", lambda argv: 7 if argv == words else 0)
    assert dgmrf(command, *words).status == 7


def test_validate_needs_no_output(dgmrf, scene):
    run = dgmrf("validate", "in.tif")
    assert run.status == 0 and "CRPS" in run.out and "Wrote" not in run.out


def test_validate_names_the_slices_of_its_part_by_their_own_numbers(dgmrf, truth, monkeypatch):
    monkeypatch.setattr("dgmrf.pipeline.validation.CELLS", 1)
    stack = np.full((6, 24, 30), np.nan)
    stack[4] = truth[:24, :30]
    np.save("in.npy", stack)
    run = dgmrf("validate", "in.npy")
    assert "part of it: slices 4 to 5." in run.out and "Slice 5: Nothing is observed" in run.err
