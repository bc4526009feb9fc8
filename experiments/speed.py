"""Speed, as ratios within one run. Use an idle machine; `fill` needs the peers extra and several minutes.

python experiments/speed.py [product] [paper] [solver] [scaling] [threads] [cold] [fill]
"""

import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from speed_kernels import Row, in_turns, paper_step, product, seconds
from speed_solver import iterations

import dgmrf
from dgmrf.core.settings import EFFORTS
from dgmrf.datasets.heaton import heaton
from dgmrf.kernels.threads import thread_count
from dgmrf.peers import gpboost
from dgmrf.scores import score

# In a process of its own, whose peak memory is then the fill's.
_TIMED_FILL = """
import sys, time, numpy, dgmrf
data = numpy.load(sys.argv[1])
dgmrf.fill(data[:100, :100])
start = time.perf_counter()
dgmrf.fill(data)
print(time.perf_counter() - start)
"""


def fill() -> Iterator[Row]:
    case = heaton("satellite")
    start = time.perf_counter()
    gpboost(case.observed[0])
    peer = time.perf_counter() - start
    yield "GPBoost on the satellite data", f"{peer:.0f} s"
    for effort in EFFORTS:
        took = seconds(partial(dgmrf.fill, case.observed, effort=effort, progress=False), 5)
        mae = score(case.truth[case.hidden], dgmrf.fill(case.observed, effort=effort).mean[case.hidden])[
            "mae"
        ]
        yield f"fill, effort {effort}", f"{peer / took:.0f}× ({took:.2f} s, MAE {mae:.3f})"


def _fill_on_one_thread(data: np.ndarray) -> None:
    dgmrf.fill(data, threads=1, progress=False)


def threads() -> Iterator[Row]:
    """Two separate processes wait for nothing of each other's, so they show what the machine allows."""
    data = heaton("satellite").observed[0]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        works = [
            lambda: _fill_on_one_thread(data),
            lambda: dgmrf.fill(data, threads=2, progress=False),
            lambda: list(pool.map(_fill_on_one_thread, [data, data])),
        ]
        one, two, apart = np.median(in_turns(works, 15, 1), axis=0)
    yield "fill, two threads against one", f"{one / two:.2f}× ({two:.2f} s, {one:.2f} s)"
    yield "two processes against one, each with a fill of its own", f"{2 * one / apart:.2f}×"


def scaling() -> Iterator[Row]:
    data = heaton("satellite").observed[0]
    times = []
    with tempfile.TemporaryDirectory() as folder:
        for grid in (data, np.pad(data, ((0, 4 * data.shape[0]), (0, data.shape[1])), "symmetric")):
            np.save(Path(folder) / "grid.npy", grid)
            times.append(
                float(subprocess.check_output([sys.executable, "-c", _TIMED_FILL, f"{folder}/grid.npy"]))
            )
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20
    yield (
        "fill, ten times the cells",
        f"{times[1] / times[0]:.1f}× the time ({times[1]:.1f} s), {peak:.2f} GiB",
    )


def cold() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "in.npy", heaton("satellite").observed[0])
        command = [sys.executable, "-m", "dgmrf", "fill", "in.npy", "out.npy", "--overwrite"]
        environment = {**os.environ, "NUMBA_CACHE_DIR": folder}
        for label in ("the first ever, which compiles", "any later one"):
            start = time.perf_counter()
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
            yield f"dgmrf fill from a cold start, {label}", f"{time.perf_counter() - start:.1f} s"


PARTS: dict[str, Callable[[], Iterator[Row]]] = {
    "product": product,
    "paper": paper_step,
    "solver": iterations,
    "scaling": scaling,
    "threads": threads,
    "cold": cold,
    "fill": fill,
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(__doc__)
    print(f"| Work, on {thread_count()} threads | Measured |\n|---|---|")
    try:
        for part in sys.argv[1:] or PARTS:
            for work, measured in PARTS[part]():
                print(f"| {work} | {measured} |", flush=True)
    except dgmrf.DgmrfError as error:
        sys.exit(str(error))
