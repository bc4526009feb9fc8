"""The scripts in experiments/, on a tiny budget."""

import importlib
import logging
from pathlib import Path

import pytest

from dgmrf.training.main import main


@pytest.fixture
def script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.root, "handlers", list(logging.root.handlers))  # Hydra replaces them
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "experiments")
    return importlib.import_module


def test_the_speed_benchmarks_forms_of_the_product_agree(script, monkeypatch):
    kernels = script("speed_kernels")
    monkeypatch.setattr(kernels, "SHAPE", (20, 30))
    monkeypatch.setattr(kernels, "seconds", lambda work, repeats: 1.0)
    assert "against the roofline" in dict(kernels.product())  # which compares the three results on its way


@pytest.mark.parametrize("name", ["large", "speed", "scale", "downscaling"])
def test_the_long_benchmarks_import(script, name):
    assert script(name).__doc__


def test_the_toy_figures_are_drawn_from_the_tables_runs(script, monkeypatch):
    figures, rows = script("toy_figures"), ("matern", "plus_depth3")
    monkeypatch.setattr(figures, "PICTURED", {name: name for name in rows})
    tiny = "data.rows=30 data.columns=40 model.frame=1 fit.steps=1 fit.iterations=2 posterior.draws=1 seed=0"
    quiet = "logger.mode=disabled callbacks.plot=false hydra.sweep.dir=toy"
    main(["-m", "experiment=toy_table", f"row={','.join(rows)}", *tiny.split(), *quiet.split()])
    figures.main(Path("toy"))
    assert {path.name for path in Path("toy").glob("*.png")} == {"inpainting.png", "layers.png"}
