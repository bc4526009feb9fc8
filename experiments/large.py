"""Large rasters: what a fill costs, and what tiling loses.

python experiments/large.py run --size 10000     # time, peak memory and scores of `dgmrf fill`
python experiments/large.py compare              # tiled against untiled, on a grid that fits either way
"""

import argparse
import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest.mock import patch

import numpy as np
import rasterio
from rasterio.transform import Affine
from scipy import fft

import dgmrf
from dgmrf.cli.messages import print_scores
from dgmrf.pipeline.tiling import partition
from dgmrf.scores import score

NODATA = -9999


def fractal(size: int, power: float, largest: float, rng: np.random.Generator) -> np.ndarray:
    """A field of unit variance whose amplitudes fall as frequency**-power, up to a `largest` wavelength."""
    squared = (fft.fftfreq(size)[:, None] ** 2).astype(np.float32) + (fft.rfftfreq(size) ** 2).astype(
        np.float32
    )
    spectrum = fft.rfft2(rng.standard_normal((size, size), np.float32))
    spectrum *= (squared + np.float32(largest**-2)) ** (-power / 2)
    field = fft.irfft2(spectrum, (size, size))
    return (field - field.mean()) / field.std()


def cloudy_scene(size: int, seed: int, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Something like a land temperature, with clouds from a cell to hundreds of cells wide; and the truth."""
    rng = np.random.default_rng(seed)
    truth = 290 + 5 * fractal(size, 1.5, 2000, rng)
    cloud = fractal(size, 1.8, 700, rng)
    return np.where(cloud > np.quantile(cloud[::3, ::3], 1 - share), np.nan, truth), truth


def write(path: Path, values: np.ndarray) -> None:
    size = len(values)
    profile = {"width": size, "height": size, "count": 1, "dtype": "float32", "nodata": NODATA, "tiled": True}
    place = {"crs": "EPSG:32633", "transform": Affine(10, 0, 400_000, 0, -10, 5_000_000)}
    with rasterio.open(path, "w", **profile, **place) as file:
        file.write(np.nan_to_num(values, nan=NODATA), 1)


def generate(folder: Path, size: int, seed: int, share: float) -> None:
    for name, values in zip(("cloudy.tif", "truth.tif"), cloudy_scene(size, seed, share), strict=True):
        write(folder / name, values)


def measured(words: list, cells: int) -> None:
    """Run a command of dgmrf, and print what it cost."""
    start = time.perf_counter()
    _, status, usage = os.wait4(
        subprocess.Popen([sys.executable, "-m", "dgmrf", *words, "--overwrite"]).pid, 0
    )
    seconds = time.perf_counter() - start
    if status:
        sys.exit(f"dgmrf {words[0]} failed.")
    peak = usage.ru_maxrss / (2**30 if sys.platform == "darwin" else 2**20)
    core_seconds = (usage.ru_utime + usage.ru_stime) / (cells / 1e6)
    print(f"{seconds:.0f} s, {core_seconds:.1f} core-seconds a million cells, peak memory {peak:.2f} GiB")


def read(path: Path) -> np.ndarray:
    with rasterio.open(path) as file:
        return file.read(1)


def run(arguments: argparse.Namespace) -> None:
    folder, size = arguments.folder, arguments.size
    folder.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(1) as pool:  # elsewhere, since a child inherits its parent's peak memory
        pool.submit(generate, folder, size, arguments.seed, arguments.cloud).result()
    words = ["fill", folder / "cloudy.tif", folder / "filled.tif", "--effort", arguments.effort]
    words += [
        "--plot",
        folder / "filled.png",
        *(["--threads", str(arguments.threads)] if arguments.threads else []),
    ]
    measured(words, size**2)
    hidden = read(folder / "cloudy.tif") == NODATA
    print_scores(
        {"dgmrf": score(*(read(folder / f"{name}.tif")[hidden] for name in ("truth", "filled", "filled_sd")))}
    )


def compare(arguments: argparse.Namespace) -> None:
    data, truth = cloudy_scene(arguments.size, arguments.seed, arguments.cloud)
    hidden, scores = np.isnan(data), {}
    for name, whole_grid in (("untiled", data.size), ("tiled", data.size - 1)):
        with patch.multiple(partition, WHOLE_GRID=whole_grid, TILE=arguments.tile):
            result = dgmrf.fill(data, effort=arguments.effort, threads=arguments.threads)
        scores[name] = score(truth[hidden], result.mean[hidden], result.sd[hidden])
    print_scores(scores)
    changes = [
        f"{key.upper()} {scores['tiled'][key] / scores['untiled'][key] - 1:+.1%}" for key in ("mae", "crps")
    ]
    print(f"{result.report['tiles']} tiles against none: {', '.join(changes)}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    commands = parser.add_subparsers(required=True)
    for action, size in ((run, 10_000), (compare, 1400)):
        command = commands.add_parser(action.__name__)
        command.set_defaults(action=action)
        command.add_argument("--size", type=int, default=size)
        command.add_argument("--effort", default="balanced")
        command.add_argument("--seed", type=int, default=0)
        command.add_argument("--cloud", type=float, default=0.3, help="the share of cells to hide")
        command.add_argument("--threads", type=int)
        if action is run:
            command.add_argument("--folder", type=Path, default=Path("outputs/large"))
        else:
            command.add_argument(
                "--tile", type=int, default=partition.TILE // 2, help="smaller, for more seams"
            )
    arguments = parser.parse_args()
    arguments.action(arguments)


if __name__ == "__main__":
    main()
