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

_MULTIPLY_ADDS_WORTH_A_THREAD = 4_000_000


def taps_of(sources: Sequence[int], offsets: Offsets) -> list[Tap]:
    """Every offset of every source, in the order of a weight array (source, offset)."""
    return [(source, dy, dx) for source in sources for dy, dx in offsets]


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
        depth = np.ones(len(table), np.intp)
        for reader, source, dy, _ in reversed(reads):
            depth[source] = max(depth[source], lag[reader] - dy - lag[source] + 1)
            above[source] = max(above[source], above[reader] - dy)
            below[source] = max(below[source], below[reader] + dy)
        depth = 2 ** np.ceil(np.log2(depth)).astype(np.intp)
        table[:, kernel.RING], table[:, kernel.RING_MASK] = depth.cumsum() - depth, depth - 1
        taps: list[Tap] = []
        probes: list[Tap] = []
        for row, plane in zip(table, self.planes, strict=True):
            row[[kernel.FIRST_TAP, kernel.FIRST_PROBE]] = len(taps), len(probes)
            taps += plane.taps
            probes += plane.probes
            row[[kernel.END_TAP, kernel.END_PROBE]] = len(taps), len(probes)
            row[[kernel.INPUT, kernel.SCALE, kernel.OUTPUT]] = plane.input, plane.scale, plane.output
        return table, np.array(taps, np.intp).reshape(-1, 3), np.array(probes, np.intp).reshape(-1, 3)

    def run(
        self,
        weights: np.ndarray,
        inputs: np.ndarray,
        outputs: np.ndarray,
        biases: np.ndarray | None = None,
        scales: np.ndarray | None = None,
    ) -> np.ndarray:
        """Fill `outputs` from `inputs`, both (batch, channels, rows, columns), and return the probe sums."""
        tables = self._tables
        planes, taps, probes = tables
        if len(weights) != len(taps) or inputs.shape[1] != len(self.inputs):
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
        work = height * width * (len(taps) + len(probes))
        bands = 1
        if batch == 1 and (len(probes) or thread_count() > 1):
            bands = max(1, min(work // _MULTIPLY_ADDS_WORTH_A_THREAD, 2 * (height // 256 + 1), height // 32))
        edges = [height * band // bands for band in range(bands + 1)]
        tasks = [(item, *band) for item in range(batch) for band in pairwise(edges)]
        spread = thread_map if batch * work >= _MULTIPLY_ADDS_WORTH_A_THREAD else map
        return sum(spread(run_band, tasks), np.zeros(len(probes)))
