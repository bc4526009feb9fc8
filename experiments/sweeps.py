"""What the paper's experiments share: a command line, and named sweeps of `dgmrf train`."""

import argparse
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd
import torch

from dgmrf.scores import SCORE_NAMES
from dgmrf.training.checkpoint import NAME
from dgmrf.training.gather import markdown, read_runs, summarise
from dgmrf.training.main import main as train


def run_sweeps(name: str, description: str | None, sweeps: Mapping[str, str], argv: list[str] | None) -> Path:
    """Run the sweeps that the command line asks for, each into a folder of its name; returns their parent."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--output", type=Path, default=Path("outputs") / name)
    parser.add_argument(
        "--only",
        action="append",
        choices=list(sweeps),
        help="run this sweep alone, and report it beside those already in the output folder (repeatable)",
    )
    parser.add_argument("options", nargs="*", help="options for every `dgmrf train`, such as seed=0,1")
    arguments = parser.parse_args(argv)
    for sweep, options in sweeps.items():
        if sweep in (arguments.only or sweeps):
            folder = arguments.output / sweep
            if (folder / "multirun.yaml").is_file():  # an earlier, longer sweep would leave runs behind
                shutil.rmtree(folder)
            train(["-m", *options.split(), *arguments.options, f"hydra.sweep.dir='{folder}'"])
    return arguments.output


def results(output: Path, sweeps: Iterable[str]) -> pd.DataFrame:
    """Mean and sd over seeds for those of the sweeps that have been run."""
    done = [sweep for sweep in sweeps if any((output / sweep).glob("*/metrics.json"))]
    runs = pd.concat({sweep: read_runs(output / sweep) for sweep in done}, names=["row", None])
    return summarise(runs.reset_index("row"), by=["row"])


def write_table(output: Path, table: pd.DataFrame) -> None:
    table.to_csv(output / "table.csv", index=False)
    (output / "table.md").write_text(markdown(table, SCORE_NAMES), encoding="utf-8")
    print(markdown(table, SCORE_NAMES))


def saved_state(run: Path) -> dict[str, torch.Tensor]:
    """The parameters in a run's checkpoint."""
    return torch.load(run / NAME, weights_only=True)["state"]
