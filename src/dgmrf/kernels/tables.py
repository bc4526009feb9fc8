"""Lays out a network of planes as the tables that `sweep` reads, and makes the memory that it works in."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dgmrf.kernels.simd import LINE, LONGEST_RUN, ROWS
from dgmrf.kernels.sweep import BLOCK_STARTS_SIZE, HALO, NONE, PLANE, RUN, ZERO_ROW, Program, Scratch

Tap = tuple[int, int, int]  # (source plane, dy, dx)


@dataclass
class NetworkPlane:
    """One field of a network. It is an input, or its bias plus its weighted taps, times any scale map.

    Each probe asks for the inner product of this plane with a shifted source. `input`, `scale` and `output`
    are channels of the arrays that the network is run on, or `NONE`.
    """

    taps: list[Tap] = field(default_factory=list)
    probes: list[Tap] = field(default_factory=list)
    input: int = NONE
    scale: int = NONE
    output: int = NONE


class _Read(NamedTuple):
    """The plane `reader` has a tap or a probe at (dy, dx) in the plane `source`."""

    reader: int
    source: int
    dy: int
    dx: int


@dataclass
class _Run:
    """Taps that lie one below the other in a source plane, from the tap `top` down."""

    top: Tap
    weight_indices: list[int]  # each tap's place among the network's weights

    def has_room_for(self, tap: Tap) -> bool:
        """Tell whether this tap lies right below the last, and the run may still grow."""
        source, dy, dx = self.top
        length = len(self.weight_indices)
        return length < LONGEST_RUN and tap == (source, dy + length, dx)


class _Rings(NamedTuple):
    """Where the planes keep their rows, as `Program.starts` says it, and how many cells that takes."""

    starts: np.ndarray
    size: int


class Tables:
    """A network laid out for grids of one size and dtype: all that the kernel needs but the weights."""

    def __init__(self, planes: Sequence[NetworkPlane], shape: tuple[int, ...], dtype: np.dtype) -> None:
        reads = _reads_of(planes)
        if any(abs(read.dx) > HALO for read in reads):
            raise ValueError(f"A stencil may reach at most {HALO} columns to either side.")
        self._dtype = dtype
        self._planes = _plane_table(planes, reads)

        lag = self._planes["lag"]
        above = self._planes["above"]
        below = self._planes["below"]
        self._lead_in = int(np.max(above - lag))
        self._lead_out = int(np.max(below + lag))
        # A block may overhang the rows that a plane needs by nearly its whole height.
        self._margin = int(max(above.max(), below.max())) + ROWS
        self._rings = _place_rings(_ring_rows(planes, reads, lag), self._margin, shape, dtype)

        runs_by_plane = _runs_by_plane(planes)
        runs = [run for plane_runs in runs_by_plane for run in plane_runs]
        probes = [probe for plane in planes for probe in plane.probes]
        self._run_bounds = np.cumsum([0, *map(len, runs_by_plane)], dtype=np.uintp)
        self._runs = np.array([self._run_record(run.top, len(run.weight_indices)) for run in runs], RUN)
        self._probes = np.array([self._run_record(probe, 1) for probe in probes], RUN)
        self._weight_indices = _weight_index_table(runs)
        self.weight_count = sum(len(plane.taps) for plane in planes)

    def program(self, weights: np.ndarray, biases: np.ndarray) -> Program:
        """Put in a weight for each tap and a bias for each plane. Drop the runs whose weights are all 0."""
        run_bounds = self._run_bounds
        runs = self._runs
        run_weights = weights.take(self._weight_indices)
        if np.count_nonzero(weights) < len(weights):
            tap_has_weight = (weights != 0).take(self._weight_indices.T)  # (LONGEST_RUN, runs)
            (kept,) = tap_has_weight.any(axis=0).nonzero()
            run_bounds = kept.searchsorted(run_bounds).astype(np.uintp)
            runs = runs.take(kept)
            run_weights = run_weights.take(kept, axis=0)
        return Program(
            planes=self._planes,
            run_bounds=run_bounds,
            runs=runs,
            probes=self._probes,
            weights=run_weights,
            biases=biases,
            starts=self._rings.starts,
            margin=self._margin,
            lead_in=self._lead_in,
            lead_out=self._lead_out,
        )

    def scratch(self) -> Scratch:
        """Allocate the memory for one sweep."""
        line = LINE // self._dtype.itemsize
        unaligned = np.empty(self._rings.size + line, self._dtype)
        first_aligned = -unaligned.ctypes.data % LINE // self._dtype.itemsize
        block_starts = np.empty(BLOCK_STARTS_SIZE, np.intp)
        partial_sums = np.zeros((len(self._probes), line), self._dtype)
        return Scratch(unaligned[first_aligned:], block_starts, partial_sums)

    def _run_record(self, top: Tap, length: int) -> tuple[int, int, int]:
        """Give the fields of a `RUN` that begins with the tap `top`."""
        source, dy, dx = top
        entry = source * self._rings.starts.shape[1] + self._margin + dy
        return entry, dx, length


def _reads_of(planes: Sequence[NetworkPlane]) -> list[_Read]:
    """List every tap and probe, in the order of the planes."""
    return [_Read(reader, *tap) for reader, plane in enumerate(planes) for tap in plane.taps + plane.probes]


def _runs_by_plane(planes: Sequence[NetworkPlane]) -> list[list[_Run]]:
    """Group each plane's taps into runs, numbering the weights through the whole network."""
    runs_by_plane = []
    first_weight = 0
    for plane in planes:
        runs_by_plane.append(_group_into_runs(plane.taps, first_weight))
        first_weight += len(plane.taps)
    return runs_by_plane


def _group_into_runs(taps: list[Tap], first_weight: int) -> list[_Run]:
    down_each_column = sorted(
        (source, dx, dy, weight_index) for weight_index, (source, dy, dx) in enumerate(taps, first_weight)
    )
    runs: list[_Run] = []
    for source, dx, dy, weight_index in down_each_column:
        tap = (source, dy, dx)
        if runs and runs[-1].has_room_for(tap):
            runs[-1].weight_indices.append(weight_index)
        else:
            runs.append(_Run(tap, [weight_index]))
    return runs


def _weight_index_table(runs: list[_Run]) -> np.ndarray:
    """Give each run's places among the weights, (runs, LONGEST_RUN). A short run repeats its own."""
    padded = [(run.weight_indices * LONGEST_RUN)[:LONGEST_RUN] for run in runs]
    return np.array(padded, np.intp).reshape(len(runs), LONGEST_RUN)


def _plane_table(planes: Sequence[NetworkPlane], reads: list[_Read]) -> np.ndarray:
    """Fill in a `PLANE` for each plane."""
    table = np.zeros(len(planes), PLANE)
    table["input"] = [plane.input for plane in planes]
    table["scale"] = [plane.scale for plane in planes]
    table["output"] = [plane.output for plane in planes]

    table["end_probe"] = np.cumsum([len(plane.probes) for plane in planes])
    table["first_probe"][1:] = table["end_probe"][:-1]

    # A plane must wait for the lowest row that it reads.
    lag = table["lag"]
    for reader, source, dy, _ in reads:
        lag[reader] = max(lag[reader], lag[source] + dy)

    # Going back from the outputs, each plane is needed a little farther beyond the band than its readers.
    above = table["above"]
    below = table["below"]
    for reader, source, dy, _ in reversed(reads):
        above[source] = max(above[source], above[reader] - dy)
        below[source] = max(below[source], below[reader] + dy)
    return table


def _ring_rows(planes: Sequence[NetworkPlane], reads: list[_Read], lag: np.ndarray) -> list[int]:
    """Count the rows that each plane must keep: from the oldest that is still read to its newest block."""
    ring_rows = [ROWS if plane.probes else 0 for plane in planes]  # a plane that probes reads its own block
    for reader, source, dy, _ in reads:
        rows_behind = int(lag[reader] - dy - lag[source])
        ring_rows[source] = max(ring_rows[source], rows_behind + ROWS)
    return ring_rows


def _place_rings(ring_rows: list[int], margin: int, shape: tuple[int, ...], dtype: np.dtype) -> _Rings:
    """Place the row of zeros and then each plane's ring, with a halo before, between and after the rows."""
    height, width = shape
    line = LINE // dtype.itemsize
    stride = math.ceil(width / line) * line + HALO
    starts = np.full((len(ring_rows), margin + height + margin), ZERO_ROW, np.intp)
    ring_start = ZERO_ROW + stride
    for plane, row_count in enumerate(ring_rows):
        if row_count > 0:
            slots = np.arange(height) % row_count
            starts[plane, margin:-margin] = ring_start + slots * stride
        ring_start += row_count * stride
    return _Rings(starts, size=ring_start + HALO)
