"""Speed, as ratios within one run. Use an idle machine.

python experiments/speed.py [PART ...]

Each part can be run alone, and with none named, all are run.

product   the kernel for GᵀGx, against torch and against the machine's limits
paper     one step of the paper's recipe
solver    CG iterations, against the usual preconditioner
scaling   a fill of ten times the cells
threads   a fill on two threads, against one
wait      the wait for a result: the whole `dgmrf fill` command, against the fill alone
fill      each effort against GPBoost, which needs the peers extra and several minutes
"""

import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from measuring import DGMRF, PEAK_UNITS_A_GIB, Row, in_turns, seconds, seconds_of_one_run

import dgmrf
from dgmrf.core.settings import EFFORTS
from dgmrf.datasets.heaton import heaton
from dgmrf.kernels.threads import thread_count
from dgmrf.peers import gpboost
from dgmrf.scores import score

# Timings take turns so many times, and their medians are compared.
THREAD_TURNS = 15
WAIT_TURNS = 3  # fewer, since each turn compiles every kernel

# This runs in a process of its own, whose peak memory is then the fill's. The first fill loads the kernels.
_TIMED_FILL = """
import sys, time, numpy, dgmrf
data = numpy.load(sys.argv[1])
dgmrf.fill(data[:100, :100])
start = time.perf_counter()
dgmrf.fill(data)
print(time.perf_counter() - start)
"""


def against_gpboost() -> Iterator[Row]:
    """Time a warm fill of the satellite data at each effort, against GPBoost's fit and prediction."""
    case = heaton("satellite")
    peer_seconds = seconds_of_one_run(partial(gpboost, case.observed[0]))
    yield "GPBoost on the satellite data", f"{peer_seconds:.0f} s"
    for effort in EFFORTS:
        fill = partial(dgmrf.fill, case.observed, effort=effort, progress=False)
        ours = seconds(fill, repeats=5)
        mae = score(case.truth[case.hidden], fill().mean[case.hidden])["mae"]
        yield f"fill, effort {effort}", f"{peer_seconds / ours:.0f}× ({ours:.2f} s, MAE {mae:.3f})"


def threads() -> Iterator[Row]:
    """Time two threads against one. Two processes never wait for each other, so they show the limit."""
    data = heaton("satellite").observed[0]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        works = [
            lambda: _fill_on_one_thread(data),
            lambda: dgmrf.fill(data, threads=2, progress=False),
            lambda: list(pool.map(_fill_on_one_thread, [data, data])),
        ]
        one, two, apart = np.median(in_turns(works, THREAD_TURNS, repeats=1), axis=0)
    yield "fill, two threads against one", f"{one / two:.2f}× ({two:.2f} s, {one:.2f} s)"
    yield "two processes against one, each with a fill of its own", f"{2 * one / apart:.2f}×"


def scaling() -> Iterator[Row]:
    """Time the satellite data against a mirrored copy that is five times as tall and twice as wide."""
    data = heaton("satellite").observed[0]
    rows, columns = data.shape
    small = _seconds_in_own_process(data)
    large = _seconds_in_own_process(np.pad(data, ((0, 4 * rows), (0, columns)), "symmetric"))
    # This is the peak of all the processes that have ended so far, so this part comes before others with any.
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / PEAK_UNITS_A_GIB
    yield "fill, ten times the cells", f"{large / small:.1f}× the time ({large:.1f} s), {peak:.2f} GiB"


def wait() -> Iterator[Row]:
    """Time the whole command on the satellite data as .npy, as a ratio to a warm fill in this process.

    The command also starts Python, imports, loads the compiled kernels, reads and writes. With an empty
    NUMBA_CACHE_DIR it compiles the kernels too, as the first run after an install does.
    """
    data = heaton("satellite").observed[0]
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder) / "in.npy"
        np.save(source, data)
        works = [
            lambda: dgmrf.fill(data, progress=False),
            lambda: _run_fill_command(source, dict(os.environ)),
            lambda: _run_fill_command_with_empty_cache(source),
        ]
        for work in works[:2]:  # the third has nothing that may be warmed up
            work()
        times = [[seconds_of_one_run(work) for work in works] for _ in range(WAIT_TURNS)]
    warm, command, first_command = np.median(times, axis=0)
    yield "fill, warm and in the same process", f"{warm:.2f} s"
    yield "the whole dgmrf fill command", f"{command / warm:.1f}× the warm fill ({command:.1f} s)"
    yield (
        "the same with an empty Numba cache",
        f"{first_command / warm:.1f}× the warm fill ({first_command:.1f} s)",
    )


# These three import torch, which the other parts are timed without when they run alone.


def product() -> Iterator[Row]:
    """Give the rows of `speed_kernels.product`."""
    import speed_kernels

    return speed_kernels.product()


def paper_step() -> Iterator[Row]:
    """Give the rows of `speed_kernels.paper_step`."""
    import speed_kernels

    return speed_kernels.paper_step()


def solver() -> Iterator[Row]:
    """Give the rows of `speed_solver.iterations`."""
    import speed_solver

    return speed_solver.iterations()


PARTS: dict[str, Callable[[], Iterator[Row]]] = {
    "product": product,
    "paper": paper_step,
    "solver": solver,
    "scaling": scaling,
    "threads": threads,
    "wait": wait,
    "fill": against_gpboost,
}


def main(names: list[str]) -> None:
    """Print the rows of the named parts, or of all, as a Markdown table."""
    if any(name not in PARTS for name in names):
        sys.exit(__doc__)
    print(f"| Work, on {thread_count()} threads | Measured |\n|---|---|")
    try:
        for name in names or PARTS:
            for work, measured in PARTS[name]():
                print(f"| {work} | {measured} |", flush=True)
    except dgmrf.DgmrfError as error:
        sys.exit(str(error))


def _fill_on_one_thread(data: np.ndarray) -> None:
    dgmrf.fill(data, threads=1, progress=False)


def _seconds_in_own_process(data: np.ndarray) -> float:
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder) / "grid.npy"
        np.save(source, data)
        return float(subprocess.check_output([sys.executable, "-c", _TIMED_FILL, source]))


def _run_fill_command(source: Path, environment: dict[str, str]) -> None:
    command = [*DGMRF, "fill", source, source.with_name("out.npy"), "--overwrite"]
    finished = subprocess.run(command, env=environment, capture_output=True, text=True)
    if finished.returncode:
        sys.exit(f"dgmrf fill failed: {finished.stderr}")


def _run_fill_command_with_empty_cache(source: Path) -> None:
    with tempfile.TemporaryDirectory() as cache:
        _run_fill_command(source, {**os.environ, "NUMBA_CACHE_DIR": cache})


if __name__ == "__main__":
    main(sys.argv[1:])
