"""The search for wrong values: what it names among real clouds, and what it costs on clean data.

python experiments/suspects.py leaks --picture docs/images/suspects.png
python experiments/suspects.py clean
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from dgmrf.core.data import Data
from dgmrf.datasets import cases, off_grid
from dgmrf.datasets.faults import with_faults
from dgmrf.datasets.heaton import heaton
from dgmrf.pipeline.forecast import Forecast
from dgmrf.pipeline.options import Options
from dgmrf.pipeline.plan import make_plan
from dgmrf.pipeline.run import run
from dgmrf.pipeline.screening.search import find_suspects
from dgmrf.pipeline.tiling.runner import Runner
from dgmrf.plots.panels import ColourScale, draw_grid, mark_suspects
from dgmrf.suspects import SUSPECT

PLAINLY_CLOUDY = 0.2  # the distance of a leaked value from the fill of the clean series
GRIDS = (
    "terrain landsat aster air stripes hole sparse noisy chlorophyll rain bands madrid sea era5 ndvi storm"
)
REPEATS = 3


def filled(data: Data, suspects: str = "auto") -> Forecast:
    """Run the pipeline."""
    return run(data, make_plan(data, Options(suspects=suspects)))


def leaks(picture: Path | None) -> None:
    """Print how many of the real clouds that leak into the Sentinel-2 series are named."""
    case = cases.ndvi()
    clean = replace(case.data, values=case.truth)
    spoilt = with_faults(case, "leaks").observed
    is_leaked = ~np.isnan(spoilt) & np.isnan(case.truth)
    leaking = replace(clean, values=np.where(is_leaked, spoilt, case.truth))

    result = filled(leaking, "replace")
    is_named = result.suspect > SUSPECT
    is_plain = is_leaked & (np.abs(leaking.values - filled(clean).mean) > PLAINLY_CLOUDY)
    print(f"Named: {is_named[is_plain].mean():.1%} of the plainly cloudy cells,", end=" ")
    print(f"and {is_named[clean.observed].mean():.2%} of the clear ones.")
    if picture:
        draw(leaking.values, result.mean, is_named, np.flatnonzero(is_leaked.any(axis=(1, 2)))).savefig(
            picture
        )


def draw(given: np.ndarray, mean: np.ndarray, is_named: np.ndarray, dates: np.ndarray) -> Figure:
    """Draw the dates that leak: as given, with their suspects, and with those replaced."""
    figure = Figure(figsize=(1.5 * len(dates) + 0.8, 5), dpi=90, layout="constrained")
    axes = figure.subplots(3, len(dates))
    colours = ColourScale("viridis", 0, 0.85)
    for date, (top, middle, bottom) in zip(dates, axes.T, strict=True):
        draw_grid(top, f"Date {date}", given[date], colours, 1)
        draw_grid(middle, "Suspects", given[date], colours, 1)
        mark_suspects(middle, is_named[date])
        image = draw_grid(bottom, "Replaced", mean[date], colours, 1)
    figure.colorbar(image, ax=axes, label="NDVI", shrink=0.7)
    return figure


def clean() -> None:
    """Print the suspects of each clean case, and the time of the search over that of the rest of the fill."""
    datasets = {name: getattr(cases, name)() for name in GRIDS.split()}
    datasets |= {name: heaton(name) for name in ("satellite", "simulated")}
    datasets |= {name: off_grid.points(name) for name in ("sic97", "walker", "meuse", "canopy")}
    datasets |= {name: off_grid.wikipedia(name) for name in ("chameleon", "squirrel")}
    for name, dataset in datasets.items():
        data = dataset.data
        plan = make_plan(data, Options())
        searches = []
        for _ in range(REPEATS):
            start = time.perf_counter()
            found = find_suspects(data, plan, Runner(), may_wait=False)
            searches.append(time.perf_counter() - start)
        start = time.perf_counter()
        filled(data, "trust")
        share = min(searches) / (time.perf_counter() - start)
        print(f"{name:12} {found.tally.total if found else 0} suspects, {share:.1%} more time")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=("leaks", "clean"))
    parser.add_argument("--picture", type=Path)
    arguments = parser.parse_args()
    if arguments.what == "leaks":
        leaks(arguments.picture)
    else:
        clean()
