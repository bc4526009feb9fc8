"""The CPU kernel: one sweep down the rows of a grid through a whole network of stencils.

The network is a list of planes. Each plane trails its sources by a few rows and keeps only the rows that are
still needed, in a small ring with a zero halo, so no hidden layer ever leaves the cache. Loads limit a
stencil, not arithmetic, so several rows are summed at once, and the taps of one column (a run) share their
loads. `Network` builds the tables.
"""

from typing import Any

import numpy as np

from dgmrf.kernels.compiled import compiled
from dgmrf.kernels.simd import LINE, LONGEST_RUN, ROWS, WIDE, add_products, add_run, full_block, store, times

# Columns of the plane table.
FIRST_RUN, END_RUN, FIRST_PROBE, END_PROBE, INPUT, SCALE, OUTPUT, LAG, ABOVE, BELOW, RING_ROWS = range(11)
PLANE_COLUMNS = 11
# Columns of the run table, whose rest is each tap's place among the weights. Probes have the first three.
SOURCE, DY, DX, TAPS, FIRST_WEIGHT = range(5)
NONE = -1

HALO = 16  # cells; a whole number of cache lines

# Where the rows of the current block start: in the inputs, the scales, its ring, the outputs, and to probe.
_READ, _SCALED, _KEPT, _WRITTEN, _PROBED = range(0, 5 * ROWS, ROWS)
_STEPS_A_FLUSH = 8  # before float32 runs out of digits


@compiled
def _rings(planes: np.ndarray, inputs: np.ndarray, first_row: int, end_row: int) -> tuple[Any, ...]:
    """The cells of all rings, and where in them each plane keeps each row: `starts[plane, row - origin]`.

    Rows outside the grid start at a row of zeros.
    """
    _, height, width = inputs.shape
    line = LINE // inputs.itemsize
    stride, ring_rows, margin = -(-width // line) * line + HALO, 0, 0
    for p in range(len(planes)):
        ring_rows += planes[p, RING_ROWS]
        margin = max(margin, planes[p, ABOVE] + ROWS, planes[p, BELOW] + ROWS)
    cells = np.zeros((ring_rows + 1) * stride + 2 * HALO, inputs.dtype)
    zero_row, origin = HALO + (-cells.ctypes.data % LINE) // inputs.itemsize, first_row - margin
    starts, ring = np.empty((len(planes), end_row + margin - origin), np.intp), zero_row + stride
    for p in range(len(planes)):
        slot = 0
        for row in range(origin, end_row + margin):
            kept = 0 <= row < height and planes[p, RING_ROWS] > 0
            starts[p, row - origin] = ring + slot * stride if kept else zero_row
            slot = 0 if slot + 1 == planes[p, RING_ROWS] else slot + 1
        ring += planes[p, RING_ROWS] * stride
    return cells, starts, origin, zero_row


@compiled
def _in_use(planes: np.ndarray, runs: np.ndarray, weights: np.ndarray, span: int) -> tuple[np.ndarray, ...]:
    """Drop the runs whose weights are all zero. Returns the planes' new bounds, the runs and their weights.

    Source and dy become one offset into `starts`, whose rows are `span` long.
    """
    bounds, used = np.zeros(len(planes) + 1, np.uintp), np.empty((len(runs), 3), np.intp)
    factors, count = np.zeros((len(runs), LONGEST_RUN), weights.dtype), 0
    for p in range(len(planes)):
        for k in range(planes[p, FIRST_RUN], planes[p, END_RUN]):
            used[count, 0] = runs[k, SOURCE] * span + runs[k, DY]
            used[count, 1], used[count, 2], matters = runs[k, DX], runs[k, TAPS], False
            for tap in range(runs[k, TAPS]):
                factors[count, tap] = weights[runs[k, FIRST_WEIGHT + tap]]
                matters |= factors[count, tap] != 0
            count += matters
        bounds[p + 1] = count
    return bounds, used, factors


@compiled
def sweep(
    planes: np.ndarray,
    runs: np.ndarray,
    probes: np.ndarray,
    weights: np.ndarray,
    biases: np.ndarray,
    inputs: np.ndarray,
    scales: np.ndarray,
    outputs: np.ndarray,
    first_row: int,
    end_row: int,
) -> np.ndarray:
    """Write rows [first_row, end_row) of the outputs, and return each probe's sum over those rows.

    A plane is an input, or its bias plus its weighted runs, and is then multiplied by its scale map. A probe
    is the inner product of its plane with a shifted source. All arrays are contiguous.
    """
    _, height, width = inputs.shape
    cells, starts, origin, zero_row = _rings(planes, inputs, first_row, end_row)
    span, own, one = starts.shape[1], np.empty(5 * ROWS, np.intp), inputs.dtype.type(1)
    bounds, used, factors = _in_use(planes, runs, weights, span)
    sums, lanes = np.zeros(len(probes)), np.zeros((len(probes), LINE // inputs.itemsize), inputs.dtype)

    def compute(p: Any, at: int, first_column: int, end_column: int, size: int, whole: bool) -> None:
        """Some rows of plane p, in blocks `size` bytes wide. numba inlines this once for each size."""
        first_run, end_run, bias = bounds[p], bounds[p + np.uintp(1)], biases[p]
        first_probe, end_probe = np.uintp(planes[p, FIRST_PROBE]), np.uintp(planes[p, END_PROBE])
        read, scaled, written = planes[p, INPUT] != NONE, planes[p, SCALE] != NONE, planes[p, OUTPUT] != NONE
        column, advance = first_column, size // inputs.itemsize
        while column < end_column:
            count = size if whole else end_column - column
            if read:
                block = times(full_block(one, size), inputs, own, _READ, column, count)
            else:
                block = full_block(bias, size)
                for k in range(first_run, end_run):
                    source, dx, taps = used[k, 0], used[k, 1], used[k, 2]
                    block = add_run(block, cells, starts, source + at, column + dx, factors, k, taps)
            if scaled:
                block = times(block, scales, own, _SCALED, column, count)
            store(block, cells, own, _KEPT, column, count)
            if written:
                store(block, outputs, own, _WRITTEN, column, count)
            if first_probe != end_probe:
                block = times(full_block(one, size), cells, own, _PROBED, column, count)
                for k in range(first_probe, end_probe):
                    source = probes[k, SOURCE] * span + probes[k, DY]
                    add_products(block, cells, starts, source + at, column + probes[k, DX], lanes, k)
            column += advance

    first_step, end_step = first_row, end_row
    for p in range(len(planes)):
        first_step = min(first_step, first_row + planes[p, LAG] - planes[p, ABOVE])
        end_step = max(end_step, end_row + planes[p, LAG] + planes[p, BELOW])
    in_wide_blocks = width - width % (WIDE // inputs.itemsize)

    for step in range(first_step, end_step, ROWS):
        for plane in range(np.uintp(len(planes))):  # unsigned indices spare the check for negative ones
            top = step - planes[plane, LAG]
            first = max(top, first_row - planes[plane, ABOVE], 0)
            end = min(top + ROWS, end_row + planes[plane, BELOW], height)
            if first >= end:
                continue
            for i in range(ROWS):
                row, start = top + i, starts[plane, np.uintp(top + i - origin)]
                nearest, in_band = min(max(row, first), end - 1), first_row <= row < end_row
                own[_READ + i] = (planes[plane, INPUT] * height + nearest) * width
                own[_SCALED + i] = (planes[plane, SCALE] * height + nearest) * width
                own[_KEPT + i] = NONE if start == zero_row else start
                own[_WRITTEN + i] = (planes[plane, OUTPUT] * height + row) * width if in_band else NONE
                own[_PROBED + i] = start if in_band else zero_row
            compute(plane, top - origin, 0, in_wide_blocks, WIDE, True)
            compute(plane, top - origin, in_wide_blocks, width, LINE, False)
        if (step - first_step) % (_STEPS_A_FLUSH * ROWS) == 0 or step + ROWS >= end_step:
            for probe in range(len(sums)):
                for lane in range(lanes.shape[1]):
                    sums[probe] += lanes[probe, lane]
                    lanes[probe, lane] = 0
    return sums
