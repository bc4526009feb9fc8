"""Networks of stencils, laid out as the tables that `sweep` runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from dgmrf.kernels import sweep as kernel
from dgmrf.kernels.simd import LONGEST_RUN, ROWS
from dgmrf.kernels.threads import thread_count, thread_map

Offsets = tuple[tuple[int, int], ...]  # where a stencil's taps lie, as (dy, dx) from its centre
Tap = tuple[int, int, int]  # source plane, dy, dx

CENTRE: Offsets = ((0, 0),)

_MULTIPLY_ADDS_WORTH_A_THREAD = 4_000_000

# glibc hands big arrays back to the system, and faults their pages in afresh, until it has seen a bigger one
# freed. Showing it one (never touched, so at no cost) takes a fifth off every fit.
np.empty(30 << 20, np.uint8)


def mirrored(offsets: Offsets) -> Offsets:
    return tuple((-dy, -dx) for dy, dx in offsets)


def taps_of(sources: Sequence[int], offsets: Offsets) -> list[Tap]:
    """Every offset of every source, in the order of a weight array (source, offset)."""
    return [(source, dy, dx) for source in sources for dy, dx in offsets]


def _runs_of(taps: list[Tap], first_weight: int) -> list[list[int]]:
    """Rows of the run table: the taps, grouped where they lie one below the other."""
    runs: list[list[int]] = []
    by_column = sorted((source, dx, dy, weight) for weight, (source, dy, dx) in enumerate(taps, first_weight))
    for source, dx, dy, weight in by_column:
        length = runs[-1][kernel.TAPS] if runs else LONGEST_RUN
        if length == LONGEST_RUN or runs[-1][: kernel.TAPS] != [source, dy - length, dx]:
            length = 0
            runs.append([source, dy, dx, length] + [kernel.NONE] * LONGEST_RUN)
        runs[-1][kernel.TAPS], runs[-1][kernel.FIRST_WEIGHT + length] = length + 1, weight
    return runs


@dataclass
class Plane:
    taps: list[Tap] = field(default_factory=list)
    probes: list[Tap] = field(default_factory=list)
    input: int = kernel.NONE
    scale: int = kernel.NONE
    output: int = kernel.NONE


class Network:
    """Planes, each fed by earlier ones. Weights, biases and probe sums all follow the order of the planes."""

    def __init__(self, channels: int) -> None:
        self.planes = [Plane(input=channel) for channel in range(channels)]
        self.inputs = list(range(channels))

    def add(self, taps: list[Tap], scale: int = kernel.NONE) -> int:
        self.planes.append(Plane(taps, scale=scale))
        return len(self.planes) - 1

    def add_layer(self, sources: Sequence[int], offsets: Offsets, channels: int) -> list[int]:
        return [self.add(taps_of(sources, offsets)) for _ in range(channels)]

    def set_outputs(self, planes: Sequence[int]) -> None:
        for channel, plane in enumerate(planes):
            self.planes[plane].output = channel

    @cached_property
    def _tables(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        table = np.zeros((len(self.planes), kernel.PLANE_COLUMNS), np.intp)
        lag, above, below, ring_rows = table.T[kernel.LAG : kernel.RING_ROWS + 1]
        reads = [(p, *tap) for p, plane in enumerate(self.planes) for tap in plane.taps + plane.probes]
        if any(abs(dx) > kernel.HALO for *_, dx in reads):
            raise ValueError(f"A stencil may reach at most {kernel.HALO} columns to either side.")
        for reader, source, dy, _ in reads:
            lag[reader] = max(lag[reader], lag[source] + dy)
        ring_rows[:] = [ROWS if plane.probes else 0 for plane in self.planes]  # none if no one reads it
        for reader, source, dy, _ in reversed(reads):
            ring_rows[source] = max(ring_rows[source], lag[reader] - dy - lag[source] + ROWS)
            above[source] = max(above[source], above[reader] - dy)
            below[source] = max(below[source], below[reader] + dy)
        runs: list[list[int]] = []
        probes: list[Tap] = []
        first_weight = 0
        for row, plane in zip(table, self.planes, strict=True):
            row[[kernel.FIRST_RUN, kernel.FIRST_PROBE]] = len(runs), len(probes)
            runs += _runs_of(plane.taps, first_weight)
            probes += plane.probes
            first_weight += len(plane.taps)
            row[[kernel.END_RUN, kernel.END_PROBE]] = len(runs), len(probes)
            row[[kernel.INPUT, kernel.SCALE, kernel.OUTPUT]] = plane.input, plane.scale, plane.output
        run_table = np.array(runs, np.intp).reshape(-1, kernel.FIRST_WEIGHT + LONGEST_RUN)
        return table, run_table, np.array(probes, np.intp).reshape(-1, 3)

    @cached_property
    def _tap_count(self) -> int:
        return sum(len(plane.taps) for plane in self.planes)

    def run(
        self,
        weights: np.ndarray,
        inputs: np.ndarray,
        outputs: np.ndarray,
        biases: np.ndarray | None = None,
        scales: np.ndarray | None = None,
        in_bands: bool = True,
    ) -> np.ndarray:
        """Fill `outputs` from `inputs`, both (batch, channels, rows, columns), and return the probe sums."""
        tables = self._tables
        planes, _, probes = tables
        # `sweep` checks nothing.
        if len(weights) != self._tap_count or inputs.shape[1] != len(self.inputs):
            raise ValueError("The weights or the channels do not match the stencils.")
        biases = np.zeros(len(planes), inputs.dtype) if biases is None else biases
        scales = np.empty((0, 0, 0), np.float32) if scales is None else scales
        if not all(array.flags.c_contiguous for array in (inputs, outputs, scales)):
            raise ValueError("The kernel needs contiguous arrays.")
        batch, _, height, width = inputs.shape

        def run_band(task: tuple[int, int, int]) -> np.ndarray:
            item, first, end = task
            return kernel.sweep(*tables, weights, biases, inputs[item], scales, outputs[item], first, end)

        # Sums are taken over fixed bands, so that they do not depend on the number of threads.
        work = height * width * (len(weights) + len(probes))
        bands = 1
        if in_bands and batch == 1 and (len(probes) or thread_count() > 1):
            bands = max(1, min(work // _MULTIPLY_ADDS_WORTH_A_THREAD, 2 * (height // 512 + 1), height // 32))
        edges = [*(height * band // (ROWS * bands) * ROWS for band in range(bands)), height]  # whole blocks
        tasks = [(item, *band) for item in range(batch) for band in pairwise(edges)]
        spread = thread_map if batch * work >= _MULTIPLY_ADDS_WORTH_A_THREAD else map
        return sum(spread(run_band, tasks), np.zeros(len(probes)))
