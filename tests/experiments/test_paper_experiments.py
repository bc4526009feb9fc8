"""The scripts in experiments/, on a tiny budget."""

import importlib
import logging
from pathlib import Path

import pandas as pd
import pytest

from dgmrf.training.overrides import check_command

TINY = "data.rows=30 data.columns=40 model.frame=1 fit.steps=1 fit.iterations=2 posterior.draws=1 seed=0"
QUIET = "logger.mode=disabled callbacks.plot=false"


@pytest.fixture
def script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.root, "handlers", list(logging.root.handlers))  # Hydra replaces them
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    return importlib.import_module


@pytest.mark.parametrize("name", ["toy", "satellite", "recipe"])
def test_every_sweep_is_a_valid_command(script, name):
    for options in script(name).SWEEPS.values():
        check_command([*options.split(), "seed=0"])


def test_the_toy_script_leaves_its_table_and_figures(script, monkeypatch):
    toy = script("toy")
    monkeypatch.setattr(toy, "PICTURED", {name: name for name in ("matern", "plus_depth3")})
    monkeypatch.setattr(toy, "SWEEPS", {k: v for k, v in toy.SWEEPS.items() if k.endswith((*toy.PICTURED,))})
    toy.main([*TINY.split(), *QUIET.split()])
    assert pd.read_csv("outputs/toy/table.csv").row.tolist() == list(toy.SWEEPS)
    assert {path.name for path in Path("outputs/toy").glob("*.png")} == {"inpainting.png", "layers.png"}


def test_the_satellite_table_sets_measured_rows_beside_published_ones(script):
    script("satellite").main(["--only", "seq5_depth1", "data=toy", *TINY.split(), *QUIET.split()])
    table = pd.read_csv("outputs/satellite/table.csv")
    assert table[["row", "source"]].head(2).values.tolist() == [
        ["seq5_depth1", "measured"],
        ["seq5_depth1", "published"],
    ]
    assert (table.source == "measured").sum() == 1
    assert "| Deep image prior | published | – | 1.530 | 2.060 | – |" in Path(
        "outputs/satellite/table.md"
    ).read_text("utf-8")
