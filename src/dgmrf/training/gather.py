"""`dgmrf gather`: the runs in a folder as one table and one plot, averaged over seeds."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from omegaconf import OmegaConf

from dgmrf.errors import InputError
from dgmrf.scores import ALPHA, SCORE_NAMES

CHECKS = ("cvg50", "texture", "blocks", "pixels")  # shown only if some run has them
MEASURES = (*SCORE_NAMES, *CHECKS, "seconds")
# Runs that differ only in these are one run done twice; runs that differ in the next are repeats, to average.
INCIDENTAL = ("resume", "train", "logger", "callbacks", "trainer", "hydra", "rows")
REPEATS = ("seed", "data.seed", "data.pattern", "gaps.seed", "gaps.place")


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="dgmrf gather", description="Tabulate and plot the runs of a sweep."
    )
    parser.add_argument("folder", type=Path, help="a sweep folder, or any folder with runs below it")
    parser.add_argument(
        "--output", type=Path, help="where table.md, table.csv and plot.png go (default: FOLDER)"
    )
    parser.add_argument("--compare", metavar="KEY", help="set this option's values side by side, as columns")
    arguments = parser.parse_args(argv)
    table, output = summarise(read_runs(arguments.folder)), arguments.output or arguments.folder
    text = compared(table, arguments.compare) if arguments.compare else markdown(table)
    try:
        output.mkdir(parents=True, exist_ok=True)
        table.to_csv(output / "table.csv", index=False)
        (output / "table.md").write_text(text, encoding="utf-8")
        plot(table).savefig(output / "plot.png")
    except OSError as error:
        raise InputError(f"Cannot write to {output} ({error.strerror}); choose another --output.") from error
    print(f"{text}\nWrote table.md, table.csv and plot.png to {output}")
    return 0


def read_runs(folder: Path) -> pd.DataFrame:
    """One row for each finished run: the options that were set for any run, then the measures."""
    started = sorted((path.parent for path in folder.rglob(".hydra")), key=_in_order)
    runs = [run for run in started if (run / "metrics.json").is_file()]
    if not runs:
        raise InputError(f"There is no finished run in {folder}; name a folder that `dgmrf train` wrote.")
    for run in sorted(set(started) - set(runs)):
        print(f"Leaving out {run}, which did not finish.", file=sys.stderr)
    runs = _without_copies(runs)
    overrides = [override for run in runs for override in _read(run / ".hydra" / "overrides.yaml")]
    keys = dict.fromkeys(override.partition("=")[0].lstrip("+~") for override in overrides)
    options = [key for key in keys if key not in REPEATS and key.split(".")[0] not in INCIDENTAL]
    return pd.DataFrame([_row(run, options) for run in runs])


def summarise(runs: pd.DataFrame) -> pd.DataFrame:
    """Mean and sd of each measure, by the options that vary. A `row` stands for those that it sets."""
    varying = [key for key in runs if key not in MEASURES and runs[key].nunique() > 1]
    if "row" in varying:
        within = runs.groupby(["row", *({"data", "gaps"} & {*varying})]).nunique().max()
        varying = [key for key in varying if within.get(key, 2) > 1]
    groups = runs.groupby(varying or (lambda _: 0), sort=False)
    table = pd.DataFrame({"runs": groups.size()})
    for name in (name for name in MEASURES if name not in CHECKS or runs[name].notna().any()):
        table[name], table[f"{name}_sd"] = groups[name].mean(), groups[name].std()
    return table.reset_index(drop=not varying)


def markdown(table: pd.DataFrame) -> str:
    """The table with `mean ± sd` cells."""
    cells = {name: list(map(_cell, table[name], table[f"{name}_sd"])) for name in MEASURES if name in table}
    text = table[[*_options(table), "runs"]].assign(**cells)
    return _lines(text.rename(columns={name: name.upper() for name in SCORE_NAMES}))


def compared(table: pd.DataFrame, key: str) -> str:
    """A table for each score, with a column for each value of `key`. The last line sums the others up."""
    others, parts = [option for option in _options(table) if option != key], []
    if key not in _options(table) or not others:
        raise InputError(
            f"--compare needs one of several options that vary; these do: {', '.join(_options(table))}."
        )
    for name in (name for name in MEASURES if name in table):
        wide = table.pivot_table(name, others, key, sort=False)
        if not wide.empty:
            ratios = np.exp(np.log(wide.div(wide.iloc[:, 0], axis=0)).mean())
            label, last = (
                ("mean", wide.mean()) if name in ("cvg", *CHECKS) else ("geometric mean ratio", ratios)
            )
            text = wide.map(_cell).reset_index()
            text.loc[len(text)] = [label, *[""] * (len(others) - 1), *map(_cell, last)]
            parts.append(f"{name.upper()}\n\n{_lines(text)}")
    return "\n".join(parts)


def _lines(table: pd.DataFrame) -> str:
    lines = [table.columns, ["---"] * table.shape[1], *table.astype(str).to_numpy()]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def plot(table: pd.DataFrame) -> Figure:
    """One panel for each score, one line for each row of the table."""
    options = _options(table)
    labels = [", ".join(map(str, row)) for row in table[options].to_numpy()]
    figure = Figure(figsize=(13, 1.2 + 0.28 * len(table)), dpi=110, layout="constrained")
    axes = figure.subplots(1, len(SCORE_NAMES), sharey=True)
    for axis, name in zip(axes, SCORE_NAMES, strict=True):
        axis.errorbar(table[name], range(len(table)), xerr=table[f"{name}_sd"].fillna(0), fmt="o", capsize=3)
        axis.set_title(name.upper())
        axis.grid(axis="y", alpha=0.3)
    axes[-1].axvline(1 - ALPHA, color="grey", linestyle="--")
    axes[0].set_yticks(range(len(table)), labels, parse_math=False)
    axes[0].set_ylim(len(table) - 0.5, -0.5)
    figure.supxlabel(f"Mean ± sd over seeds{', by ' if options else ''}{', '.join(options)}", fontsize=10)
    return figure


def _in_order(run: Path) -> tuple[float, int, Path]:
    """Sweeps as they were started, and the runs of each by number."""
    sweep = run.parent / "multirun.yaml"
    return sweep.stat().st_mtime if sweep.exists() else np.inf, len(str(run)), run


def _without_copies(runs: list[Path]) -> list[Path]:
    """The latest of each set of runs with one config and seed: a copy would shrink the sd over seeds."""
    latest: dict[str, Path] = {}
    for run in sorted(runs, key=lambda run: (run / "metrics.json").stat().st_mtime):
        config = _read(run / ".hydra" / "config.yaml")
        key = json.dumps({name: config[name] for name in config if name not in INCIDENTAL}, sort_keys=True)
        if key in latest:
            print(f"Leaving out {latest[key]}, which {run} repeats with the same seed.", file=sys.stderr)
        latest[key] = run
    return [run for run in runs if run in latest.values()]


def _row(run: Path, keys: list[str]) -> dict[str, Any]:
    """Options come from the run's whole config, so that a default and the same value typed out agree."""
    groups = _read(run / ".hydra" / "hydra.yaml")["hydra"]["runtime"]["choices"]
    values = {**pd.json_normalize(_read(run / ".hydra" / "config.yaml")).to_dict("records")[0], **groups}
    try:
        metrics = json.loads((run / "metrics.json").read_text())
        if dict(metrics).get("damped"):
            print(f"{run} had an unstable filter, which was damped.", file=sys.stderr)
        return {key: str(values.get(key, "-")) for key in keys} | {
            name: float(metrics[name] if name == "mae" else metrics.get(name, "nan"))  # a peer may have no sd
            for name in MEASURES
        }
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{run / 'metrics.json'} is damaged; delete it or repeat that run.") from error


def _read(path: Path) -> Any:
    return OmegaConf.to_container(OmegaConf.load(path))


def _options(table: pd.DataFrame) -> list[str]:
    return list(table.columns[: list(table.columns).index("runs")])


def _cell(mean: float, sd: float = np.nan) -> str:
    if pd.isna(mean):
        return "–"
    digits = ".3f" if 0.1 <= abs(mean) < 1e4 else ".3g"
    return f"{mean:{digits}}" if pd.isna(sd) else f"{mean:{digits}} ± {sd:{digits}}"
