"""Networks of stencils, laid out as the tables that `sweep` runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise

import numpy as np

from dgmrf.kernels import sweep as kernel
from dgmrf.kernels.offsets import Offsets
from dgmrf.kernels.threads import thread_count, thread_map

Tap = tuple[int, int, int]  # source plane, dy, dx
Load = tuple[int, int, int, int, int]  # a tap, and its weights' indices for the upper and the lower row

_MULTIPLY_ADDS_WORTH_A_THREAD = 4_000_000

# glibc hands big arrays back to the system, and faults their pages in afresh, until it has seen a bigger one
# freed. Showing it one (never touched, so at no cost) takes a fifth off every fit.
np.empty(30 << 20, np.uint8)


def taps_of(sources: Sequence[int], offsets: Offsets) -> list[Tap]:
    """Every offset of every source, in the order of a weight array (source, offset)."""
    return [(source, dy, dx) for source in sources for dy, dx in offsets]


def _loads_of(taps: list[Tap], first_weight: int) -> tuple[list[Load], list[Load], list[Load]]:
    """The loads for two rows at once: those that both need, those of the upper alone, those of the lower."""
    lower = dict(enumerate(((source, dy + 1, dx) for source, dy, dx in taps), start=first_weight))
    partners = {tap: weight for weight, tap in lower.items()}
    loads = [
        (*tap, weight, partners.pop(tap, kernel.NONE)) for weight, tap in enumerate(taps, start=first_weight)
    ]
    both = [load for load in loads if load[-1] != kernel.NONE]
    shared = {load[-1] for load in both}
    lower_only = [(*tap, kernel.NONE, weight) for weight, tap in lower.items() if weight not in shared]
    return both, [load for load in loads if load[-1] == kernel.NONE], lower_only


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
        lag, above, below = (table[:, column] for column in (kernel.LAG, kernel.ABOVE, kernel.BELOW))
        reads = [(p, *tap) for p, plane in enumerate(self.planes) for tap in plane.taps + plane.probes]
        if any(abs(dx) > kernel.HALO for *_, dx in reads):
            raise ValueError(f"A stencil may reach at most {kernel.HALO} columns to either side.")
        for reader, source, dy, _ in reads:
            lag[reader] = max(lag[reader], lag[source] + dy)
        depth = np.full(len(table), 2)
        for reader, source, dy, _ in reversed(reads):
            depth[source] = max(depth[source], lag[reader] - dy - lag[source] + 2)
            above[source] = max(above[source], above[reader] - dy)
            below[source] = max(below[source], below[reader] + dy)
        depth = 2 ** np.ceil(np.log2(depth)).astype(np.intp)
        table[:, kernel.RING], table[:, kernel.RING_MASK] = depth.cumsum() - depth, depth - 1
        loads: list[Load] = []
        probes: list[Tap] = []
        first_weight = 0
        for row, plane in zip(table, self.planes, strict=True):
            for column, kind in enumerate(_loads_of(plane.taps, first_weight), start=kernel.BOTH):
                row[column] = len(loads)
                loads += kind
            first_weight += len(plane.taps)
            row[[kernel.END_LOAD, kernel.FIRST_PROBE]] = len(loads), len(probes)
            probes += plane.probes
            row[kernel.END_PROBE] = len(probes)
            row[[kernel.INPUT, kernel.SCALE, kernel.OUTPUT]] = plane.input, plane.scale, plane.output
        return table, np.array(loads, np.intp).reshape(-1, 5), np.array(probes, np.intp).reshape(-1, 3)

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
        if len(weights) != self._tap_count or inputs.shape[1] != len(self.inputs):
            raise ValueError(
                "The weights or the channels do not match the stencils."
            )  # `sweep` checks nothing
        biases = np.zeros(len(planes), inputs.dtype) if biases is None else biases
        scales = np.empty((0, 0, 0), np.float32) if scales is None else scales
        batch, _, height, width = inputs.shape

        def run_band(task: tuple[int, int, int]) -> np.ndarray:
            item, first, end = task
            return kernel.sweep(*tables, weights, biases, inputs[item], scales, outputs[item], first, end)

        # Sums are taken over fixed bands, so that they do not depend on the number of threads.
        work = height * width * (len(weights) + len(probes))
        bands = 1
        if in_bands and batch == 1 and (len(probes) or thread_count() > 1):
            bands = max(1, min(work // _MULTIPLY_ADDS_WORTH_A_THREAD, 2 * (height // 512 + 1), height // 32))
        edges = [*(height * band // (2 * bands) * 2 for band in range(bands)), height]  # rows go in pairs
        tasks = [(item, *band) for item in range(batch) for band in pairwise(edges)]
        spread = thread_map if batch * work >= _MULTIPLY_ADDS_WORTH_A_THREAD else map
        return sum(spread(run_band, tasks), np.zeros(len(probes)))
