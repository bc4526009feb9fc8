"""Time, peak memory and scores on large generated series, points and graphs, each in a process of its own.

python experiments/scale.py series --size 1000 --dates 365
python experiments/scale.py points --size 2000 --count 10000000
python experiments/scale.py mesh --size 1000
"""

import argparse
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import rasterio
from large import NODATA, fractal, measured, read, write

from dgmrf.cli.messages import print_scores
from dgmrf.scores import score

Scored = tuple[np.ndarray, np.ndarray, np.ndarray]


def make_series(folder: Path, arguments: argparse.Namespace) -> list:
    """A fixed pattern and weather with a memory of a few days, with half of each date under cloud."""
    rng, size = np.random.default_rng(0), arguments.size
    pattern, weather = (fractal(size, 1.5, 500, rng) for _ in range(2))
    (folder / "scenes").mkdir(exist_ok=True)
    for day in pd.date_range("2021-01-01", periods=arguments.dates):
        weather = 0.8 * weather + 0.6 * fractal(size, 1.8, 500, rng)
        truth = 290 + 4 * pattern + 2 * weather
        write(folder / f"scenes/{day:%Y%m%d}.tif", np.where(fractal(size, 1.8, 200, rng) > 0, np.nan, truth))
        if day.day_of_year == arguments.dates // 2:
            write(folder / f"truth_{day:%Y%m%d}.tif", truth)
    return ["fill", folder / "scenes", folder / "filled"]


def score_series(folder: Path) -> Scored:
    """On the middle date."""
    (truth,) = folder.glob("truth_*")
    day = truth.stem.removeprefix("truth_")
    hidden = read(folder / f"scenes/{day}.tif") == NODATA
    return tuple(
        read(path)[hidden] for path in (truth, *(folder / f"filled/{day}{s}.tif" for s in ("", "_sd")))
    )


def make_points(folder: Path, arguments: argparse.Namespace) -> list:
    rng = np.random.default_rng(0)
    truth = fractal(arguments.size, 1.5, 500, rng)
    write(folder / "truth.tif", truth + 0.1 * rng.standard_normal(truth.shape))
    rows, columns = rng.uniform(0, arguments.size, (2, arguments.count))
    with rasterio.open(folder / "truth.tif") as file:
        x, y = file.transform * (columns, rows)
    values = truth[rows.astype(int), columns.astype(int)] + 0.1 * rng.standard_normal(len(x))
    pd.DataFrame({"x": x, "y": y, "value": values}).to_parquet(folder / "points.parquet")
    return ["grid", folder / "points.parquet", folder / "map.tif", "--like", folder / "truth.tif"]


def score_points(folder: Path) -> Scored:
    return tuple(read(folder / f"{name}.tif") for name in ("truth", "map", "map_sd"))


def make_mesh(folder: Path, arguments: argparse.Namespace) -> list:
    """Triangles, with half of the nodes hidden."""
    rng, nodes = np.random.default_rng(0), np.arange(arguments.size**2).reshape(arguments.size, -1)
    truth = fractal(arguments.size, 1.5, 500, rng).ravel()
    np.save(folder / "truth.npy", truth)
    values = np.where(rng.random(nodes.size) < 0.5, np.nan, truth)
    pd.DataFrame({"id": nodes.ravel(), "value": values}).to_csv(folder / "nodes.csv", index=False)
    pairs = (nodes[1:], nodes[:-1]), (nodes[:, 1:], nodes[:, :-1]), (nodes[1:, 1:], nodes[:-1, :-1])
    edges = np.concatenate([np.c_[first.ravel(), second.ravel()] for first, second in pairs])
    pd.DataFrame(edges, columns=["from", "to"]).to_csv(folder / "edges.csv", index=False)
    return ["fill", folder / "nodes.csv", folder / "filled.csv", "--edges", folder / "edges.csv"]


def score_mesh(folder: Path) -> Scored:
    hidden, filled = pd.read_csv(folder / "nodes.csv")["value"].isna(), pd.read_csv(folder / "filled.csv")
    return np.load(folder / "truth.npy")[hidden], filled["value"][hidden], filled["value_sd"][hidden]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("kind", choices=("series", "points", "mesh"))
    parser.add_argument("--size", type=int, default=1000, help="cells or nodes along a side")
    parser.add_argument("--dates", type=int, default=36)
    parser.add_argument("--count", type=int, default=10_000_000, help="of points")
    parser.add_argument("--folder", type=Path, default=Path("outputs/scale"))
    arguments = parser.parse_args()
    folder = arguments.folder / f"{arguments.kind}_{arguments.size}_{arguments.dates}"
    folder.mkdir(parents=True, exist_ok=True)
    make, scored = (getattr(sys.modules[__name__], f"{verb}_{arguments.kind}") for verb in ("make", "score"))
    with ProcessPoolExecutor(1) as pool:  # elsewhere, since a child inherits its parent's peak memory
        words = pool.submit(make, folder, arguments).result()
    measured(words, arguments.size**2 * (arguments.dates if arguments.kind == "series" else 1))
    print_scores({"dgmrf": score(*scored(folder))})


if __name__ == "__main__":
    main()
