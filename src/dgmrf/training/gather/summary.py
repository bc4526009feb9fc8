"""Average the runs that differ only in their seeds."""

from dataclasses import dataclass

import pandas as pd

from dgmrf.training.gather.runs import MEASURES, OPTIONAL_MEASURES


@dataclass(frozen=True)
class SweepSummary:
    """A table with a row for each combination of the options that vary.

    Its columns are those `options`, the number of `runs`, and then NAME and NAME_sd for each of `measures`.
    """

    table: pd.DataFrame
    options: list[str]
    measures: list[str]


def summarise(runs: pd.DataFrame) -> SweepSummary:
    """Take the mean and the sd of each measure, over the rows from `read_runs` whose options agree."""
    options = _varying_options(runs)
    measures = [name for name in MEASURES if name not in OPTIONAL_MEASURES or runs[name].notna().any()]
    # If no option varies, all of the runs make one group.
    groups = runs.groupby(options, sort=False) if options else runs.groupby(lambda index: 0)

    table = pd.DataFrame({"runs": groups.size()})
    for name in measures:
        table[name] = groups[name].mean()
        table[f"{name}_sd"] = groups[name].std()
    return SweepSummary(table.reset_index(drop=not options), options, measures)


def _varying_options(runs: pd.DataFrame) -> list[str]:
    """In an experiment with rows, an option that follows from the row, the data and the gaps is left out."""
    varying = [key for key in runs if key not in MEASURES and runs[key].nunique() > 1]
    if "row" not in varying:
        return varying
    headings = [key for key in ("row", "data", "gaps", "faults") if key in varying]
    most_values_under_a_heading = runs.groupby(headings).nunique().max()
    return [key for key in varying if key in headings or most_values_under_a_heading[key] > 1]
