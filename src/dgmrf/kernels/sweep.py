"""The CPU kernel: one sweep down the rows of a grid through a whole network of stencils.

The network is a list of planes. Each plane trails its sources by a few rows and keeps only the rows that are
still needed, in a small ring with a zero halo, so no hidden layer ever leaves the cache. `Network` builds
the tables.
"""

import numpy as np

from dgmrf.kernels.compiled import compiled
from dgmrf.kernels.simd import add_product, add_scaled, splat, store, sum_lanes

# Columns of the plane table.
FIRST_TAP, END_TAP, FIRST_PROBE, END_PROBE, INPUT, SCALE, OUTPUT, LAG, ABOVE, BELOW, RING, RING_MASK = range(
    12
)
PLANE_COLUMNS = 12
NONE = -1

HALO = 16  # cells; a whole number of cache lines
LINE, NARROW, WIDE = 64, 128, 512  # bytes


@compiled
def sweep(
    planes: np.ndarray,
    taps: np.ndarray,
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

    A tap or a probe is (source plane, dy, dx). A plane is an input, or its bias plus its weighted taps, and
    is then multiplied by its scale map. A probe is the inner product of its plane with the shifted source.
    """
    _, height, width = inputs.shape
    narrow, wide = NARROW // inputs.itemsize, WIDE // inputs.itemsize
    padded = -(-width // narrow) * narrow
    stride = padded + HALO
    rows = 1 + planes[-1, RING] + planes[-1, RING_MASK] + 1
    cells = np.zeros(rows * stride + 2 * HALO, inputs.dtype)
    zero_row = HALO + (-cells.ctypes.data % LINE) // inputs.itemsize
    rings = zero_row + stride
    starts, live = np.empty(len(taps), np.intp), np.empty(len(taps), inputs.dtype)
    sums, zero, columns = np.zeros(len(probes)), inputs.dtype.type(0), np.uintp(width)

    for step in range(
        first_row + (planes[:, LAG] - planes[:, ABOVE]).min(),
        end_row + planes[:, LAG].max() + planes[:, BELOW].max(),
    ):
        for p in range(len(planes)):
            row = step - planes[p, LAG]
            if row < max(first_row - planes[p, ABOVE], 0) or row >= min(end_row + planes[p, BELOW], height):
                continue
            here = rings + (planes[p, RING] + (row & planes[p, RING_MASK])) * stride
            at = np.uintp(here)  # unsigned indices spare the check for negative ones

            if planes[p, INPUT] != NONE:
                channel = np.uintp(planes[p, INPUT])
                for j in range(columns):
                    cells[at + j] = inputs[channel, np.uintp(row), j]
            else:
                count = 0
                for t in range(planes[p, FIRST_TAP], planes[p, END_TAP]):
                    source, source_row = taps[t, 0], row + taps[t, 1]
                    if weights[t] != 0 and 0 <= source_row < height:
                        slot = planes[source, RING] + (source_row & planes[source, RING_MASK])
                        starts[count], live[count] = rings + slot * stride + taps[t, 2], weights[t]
                        count += 1
                column = 0
                while column + wide <= padded:
                    block = splat(biases[p], WIDE)
                    for k in range(np.uintp(count)):
                        block = add_scaled(block, live[k], cells, starts[k] + column)
                    store(cells, here + column, block)
                    column += wide
                while column < padded:
                    rest = splat(biases[p], NARROW)
                    for k in range(np.uintp(count)):
                        rest = add_scaled(rest, live[k], cells, starts[k] + column)
                    store(cells, here + column, rest)
                    column += narrow
                for j in range(columns, np.uintp(padded)):
                    cells[at + j] = zero

            if planes[p, SCALE] != NONE:
                channel = np.uintp(planes[p, SCALE])
                for j in range(columns):
                    cells[at + j] *= scales[channel, np.uintp(row), j]
            if not first_row <= row < end_row:
                continue
            if planes[p, OUTPUT] != NONE:
                channel = np.uintp(planes[p, OUTPUT])
                for j in range(columns):
                    outputs[channel, np.uintp(row), j] = cells[at + j]
            for t in range(planes[p, FIRST_PROBE], planes[p, END_PROBE]):
                source, source_row = probes[t, 0], row + probes[t, 1]
                if 0 <= source_row < height:
                    slot = planes[source, RING] + (source_row & planes[source, RING_MASK])
                    start = rings + slot * stride + probes[t, 2]
                    total = splat(zero, NARROW)
                    for column in range(0, padded, narrow):
                        total = add_product(total, cells, here + column, start + column)
                    sums[t] += sum_lanes(total)
    return sums
