"""Experiments with `rows`, and `gather --compare`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from omegaconf import OmegaConf

from dgmrf.errors import InputError
from dgmrf.training import gather
from dgmrf.training.config import overrides
from dgmrf.training.config.checks import check_config
from dgmrf.training.config.composing import expand_sweep
from dgmrf.training.main import main

EXPERIMENTS = (Path(__file__).parents[2] / "conf" / "experiment").glob("*.yaml")
TABLES = sorted(path.stem for path in EXPERIMENTS if "rows" in OmegaConf.load(path))


@pytest.mark.parametrize("name", TABLES)
def test_every_sweep_of_a_table_is_a_valid_command(name, monkeypatch):
    checked = []
    monkeypatch.setattr(overrides, "expand_sweep", lambda words: expand_sweep(words)[:1])
    monkeypatch.setattr(overrides, "_check_runs", lambda configs, is_alone: checked.extend(configs))
    assert len(overrides.check_command(["-m", f"experiment={name}"])) == len(checked) > 1
    for config in checked:
        check_config(overrides._as_a_job_sees_it(config))


@pytest.mark.slow
def test_a_table_is_run_and_compared_in_two_commands():
    options = "experiment=benchmarks row=gdal,linear data=toy data.rows=20 gaps=edge,hole gaps.place=0,3"
    main(["-m", *options.split(), "logger.mode=disabled", "hydra.sweep.dir=all"])
    gather.main(["all", "--compare", "row"])
    table = pd.read_csv("all/table.csv", index_col=["row", "gaps"])
    assert table.runs.tolist() == [2] * 4
    ratio = np.sqrt((table.mae["linear"] / table.mae["gdal"]).prod())
    lines = Path("all/table.md").read_text("utf-8").splitlines()
    assert (lines[2], lines[6]) == (
        "| gaps | gdal | linear |",
        f"| geometric mean ratio | 1.000 | {ratio:.3f} |",
    )
    with pytest.raises(InputError, match="these do: row, gaps"):
        gather.main(["all", "--compare", "seed"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("experiment=ablation", "add -m"),
        ("-m experiment=ablation row=none", "no row=none; choose from default"),
    ],
)
def test_a_mistake_with_a_table_is_explained(options, message):
    with pytest.raises(InputError, match=message):
        main(options.split())
