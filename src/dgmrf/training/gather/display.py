"""Show a summary as Markdown tables, and as a figure."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from dgmrf.errors import InputError
from dgmrf.scores import ALPHA, SCORE_NAMES
from dgmrf.training.gather.runs import UNITLESS_MEASURES
from dgmrf.training.gather.summary import SweepSummary

# Numbers in this range get three decimals, so that they line up. Others get three significant digits.
_LEAST_IN_DECIMALS = 0.1
_MOST_IN_DECIMALS = 1e4

# The figure's size, in inches.
_WIDTH = 13
_MARGIN_HEIGHT = 1.2
_ROW_HEIGHT = 0.28
_DPI = 110


def summary_markdown(summary: SweepSummary) -> str:
    """Return one table, with `mean ± sd` in the column of each measure."""
    table = summary.table
    shown = table[[*summary.options, "runs"]].copy()
    for name in summary.measures:
        heading = name.upper() if name in SCORE_NAMES else name
        shown[heading] = [_cell(mean, sd) for mean, sd in zip(table[name], table[f"{name}_sd"], strict=True)]
    return _markdown(shown)


def comparison_markdown(summary: SweepSummary, key: str) -> str:
    """Return a table for each measure, with a column for each value of the option `key`."""
    other_options = [option for option in summary.options if option != key]
    if key not in summary.options or not other_options:
        raise InputError(
            f"--compare needs one of several options that vary; these do: {', '.join(summary.options)}."
        )
    sections = []
    for name in summary.measures:
        means = summary.table.pivot_table(values=name, index=other_options, columns=key, sort=False)
        if not means.empty:
            shown = means.map(_cell).reset_index()
            shown.loc[len(shown)] = _overall_row(name, means)
            sections.append(f"{name.upper()}\n\n{_markdown(shown)}")
    return "\n".join(sections)


def summary_figure(summary: SweepSummary) -> Figure:
    """Draw a panel for each of the five scores, with a point and its error bar for each row of the table."""
    table = summary.table
    heights = range(len(table))
    figure = Figure(
        figsize=(_WIDTH, _MARGIN_HEIGHT + _ROW_HEIGHT * len(table)), dpi=_DPI, layout="constrained"
    )
    axes = figure.subplots(1, len(SCORE_NAMES), sharey=True)
    for axis, name in zip(axes, SCORE_NAMES, strict=True):
        axis.errorbar(table[name], heights, xerr=table[f"{name}_sd"].fillna(0), fmt="o", capsize=3)
        axis.set_title(name.upper())
        axis.grid(axis="y", alpha=0.3)
        if name == "cvg":
            axis.axvline(1 - ALPHA, color="grey", linestyle="--")

    labels = [", ".join(values) for values in table[summary.options].to_numpy()]
    axes[0].set_yticks(heights, labels, parse_math=False)
    axes[0].set_ylim(len(table) - 0.5, -0.5)  # the first row goes at the top
    caption = "Mean ± sd over seeds"
    if summary.options:
        caption += f", by {', '.join(summary.options)}"
    figure.supxlabel(caption, fontsize=10)
    return figure


def _overall_row(measure: str, means: pd.DataFrame) -> list[str]:
    """Sum up each column of a comparison: by its mean, or by its usual ratio to the first column."""
    if measure in UNITLESS_MEASURES:  # they have a target, so their plain mean over data sets makes sense
        label = "mean"
        overall = means.mean()
    else:
        label = "geometric mean ratio"
        ratios = means.div(means.iloc[:, 0], axis=0)
        overall = np.exp(np.log(ratios).mean())
    blanks = [""] * (means.index.nlevels - 1)
    return [label, *blanks, *map(_cell, overall)]


def _markdown(table: pd.DataFrame) -> str:
    rule = ["---"] * len(table.columns)
    rows = [table.columns, rule, *table.astype(str).to_numpy()]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _cell(mean: float, sd: float = np.nan) -> str:
    if pd.isna(mean):
        return "–"
    digits = ".3f" if _LEAST_IN_DECIMALS <= abs(mean) < _MOST_IN_DECIMALS else ".3g"
    if pd.isna(sd):
        return f"{mean:{digits}}"
    return f"{mean:{digits}} ± {sd:{digits}}"
