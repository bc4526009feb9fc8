"""Large rasters: what a fill costs, and what tiling loses.

python experiments/large.py run --size 10000     # time, peak memory and scores of `dgmrf fill`
python experiments/large.py compare              # tiled against untiled, on a grid that fits either way
"""

import argparse
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
from generated import ROUGH, SMOOTH, fractal, read_gaps, read_tiff, write_tiff
from measuring import in_another_process, run_and_print_cost

import dgmrf
from dgmrf.cli.messages import print_scores
from dgmrf.pipeline.tiling import partition
from dgmrf.scores import score


class CloudyScene(NamedTuple):
    """A grid with NaN under its clouds, and the same grid without them."""

    cloudy: np.ndarray
    truth: np.ndarray


def cloudy_scene(size: int, seed: int, share: float) -> CloudyScene:
    """Make something like a land temperature in kelvin, under clouds from one to hundreds of cells wide."""
    rng = np.random.default_rng(seed)
    truth = 290 + 5 * fractal(size, ROUGH, longest_wave=2000, rng=rng)
    cloud = fractal(size, SMOOTH, longest_wave=700, rng=rng)
    threshold = np.quantile(cloud[::3, ::3], 1 - share)  # a ninth of the cells tell it well enough
    return CloudyScene(np.where(cloud > threshold, np.nan, truth), truth)


def write_scene(folder: Path, size: int, seed: int, share: float) -> None:
    """Write cloudy.tif and truth.tif."""
    scene = cloudy_scene(size, seed, share)
    write_tiff(folder / "cloudy.tif", scene.cloudy)
    write_tiff(folder / "truth.tif", scene.truth)


def run(arguments: argparse.Namespace) -> None:
    """Fill a generated file with the command, and print its cost and its scores."""
    folder = arguments.folder
    folder.mkdir(parents=True, exist_ok=True)
    in_another_process(partial(write_scene, folder, arguments.size, arguments.seed, arguments.cloud))

    words = ["fill", folder / "cloudy.tif", folder / "filled.tif"]
    words += ["--effort", arguments.effort, "--plot", folder / "filled.png"]
    if arguments.threads:
        words += ["--threads", str(arguments.threads)]
    run_and_print_cost(words, cells=arguments.size**2)

    hidden = read_gaps(folder / "cloudy.tif")
    truth = read_tiff(folder / "truth.tif")[hidden]
    mean = read_tiff(folder / "filled.tif")[hidden]
    sd = read_tiff(folder / "filled_sd.tif")[hidden]
    print_scores({"dgmrf": score(truth, mean, sd)})


def compare(arguments: argparse.Namespace) -> None:
    """Fill one scene whole and in tiles, by moving the size beyond which a grid is tiled."""
    scene = cloudy_scene(arguments.size, arguments.seed, arguments.cloud)
    hidden = np.isnan(scene.cloudy)
    most_cells_at_once = {"untiled": hidden.size, "tiled": hidden.size - 1}

    results = {}
    scores = {}
    for name, cells in most_cells_at_once.items():
        with patch.multiple(partition, WHOLE_GRID=cells, TILE=arguments.tile):
            result = dgmrf.fill(scene.cloudy, effort=arguments.effort, threads=arguments.threads)
        results[name] = result
        scores[name] = score(scene.truth[hidden], result.mean[hidden], result.sd[hidden])
    print_scores(scores)

    changes = []
    for name in ("mae", "crps"):
        change = scores["tiled"][name] / scores["untiled"][name] - 1
        changes.append(f"{name.upper()} {change:+.1%}")
    print(f"{results['tiled'].report['tiles']} tiles against none: {', '.join(changes)}")


def main(argv: list[str] | None = None) -> None:
    """Carry out a command line."""
    shared = argparse.ArgumentParser(add_help=False)
    shared.add_argument("--effort", default="balanced")
    shared.add_argument("--seed", type=int, default=0)
    shared.add_argument("--cloud", type=float, default=0.3, help="the share of cells to hide")
    shared.add_argument("--threads", type=int)

    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(required=True)

    run_parser = commands.add_parser("run", parents=[shared])
    run_parser.set_defaults(action=run)
    run_parser.add_argument("--size", type=int, default=10_000)
    run_parser.add_argument("--folder", type=Path, default=Path("outputs/large"))

    compare_parser = commands.add_parser("compare", parents=[shared])
    compare_parser.set_defaults(action=compare)
    compare_parser.add_argument("--size", type=int, default=1400)
    compare_parser.add_argument(
        "--tile", type=int, default=partition.TILE // 2, help="smaller, for more seams"
    )

    arguments = parser.parse_args(argv)
    arguments.action(arguments)


if __name__ == "__main__":
    main()
