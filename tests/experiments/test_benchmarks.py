"""The quality and speed benchmarks, on a tiny case."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pytest

from dgmrf.datasets.location import data_folder
from dgmrf.errors import InputError

HEATON_FILES = list((data_folder() or Path("unset")).glob("heaton/*.RData"))


@pytest.fixture
def script(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    return importlib.import_module


def test_the_quality_table_scores_each_method_on_the_hidden_cells(script, monkeypatch, capsys):
    quality, truth = script("quality"), np.add.outer(np.arange(30.0), np.arange(40.0) ** 2)
    data = truth.copy()
    data[10:15, 10:20] = np.nan
    monkeypatch.setattr(quality, "CASES", {"tiny": lambda: [quality.Problem(data, truth)]})
    monkeypatch.setattr(quality, "PEERS", {"off by two": lambda grid, smoothness: (truth + 2, None)})
    monkeypatch.setattr(sys, "argv", ["quality.py", "--seeds", "1"])
    quality.main()
    _, case, own, peer, _ = (cell.strip() for cell in capsys.readouterr().out.splitlines()[-1].split("|"))
    assert (case, peer) == ("tiny", "2.000")
    assert float(own.split("/")[0]) < 0.5


def test_a_missing_peer_names_the_extra(script, monkeypatch):
    monkeypatch.setitem(sys.modules, "gpboost", None)
    with pytest.raises(InputError, match=r"\[peers\]"):
        script("peers").gpboost(np.eye(3), 0.5)


@pytest.mark.skipif(len(HEATON_FILES) < 2, reason="needs the data sets in DGMRF_DATA")
def test_every_case_hides_known_cells_and_changes_no_other(script):
    for problem in (problem for load in script("cases").CASES.values() for problem in load()):
        seen = np.isfinite(problem.data)
        assert problem.scored.any()
        np.testing.assert_array_equal(problem.data[seen], problem.truth[seen])


def test_the_speed_benchmarks_forms_of_the_product_agree(script, monkeypatch):
    kernels = script("speed_kernels")
    monkeypatch.setattr(kernels, "SHAPE", (20, 30))
    monkeypatch.setattr(kernels, "seconds", lambda work, repeats: 1.0)
    assert "against the roofline" in dict(kernels.product())  # which compares the three results on its way
