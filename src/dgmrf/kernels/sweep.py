"""The CPU kernel: one sweep down the rows of a grid through a whole network of stencils.

The network is a list of planes. Each plane trails its sources by a few rows and keeps only the rows that are
still needed, in a small ring with a zero halo, so no hidden layer ever leaves the cache. Loads limit a
stencil, not arithmetic, so two rows are summed at once and share most of theirs. `Network` builds the tables.
"""

import numpy as np

from dgmrf.kernels.compiled import compiled
from dgmrf.kernels.simd import REGISTER_BYTES, add_products, add_scaled, load, splat, store

# Columns of the plane table. A plane's loads serve both rows, then the upper alone, then the lower alone.
BOTH, UPPER, LOWER, END_LOAD, FIRST_PROBE, END_PROBE = range(6)
INPUT, SCALE, OUTPUT, LAG, ABOVE, BELOW, RING, RING_MASK = range(6, 14)
PLANE_COLUMNS = 14
NONE = -1

HALO = 16  # cells; a whole number of cache lines
LINE = 64  # bytes, as are the widths of the blocks: two wide ones fill half of the registers
WIDE, NARROW = REGISTER_BYTES // 4, LINE


@compiled
def _in_use(planes: np.ndarray, loads: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
    """Drop the loads whose weights are zero. Returns the new bounds, the loads' places and their weights."""
    bounds, places = np.empty((len(planes), 4), np.uintp), np.empty((len(loads), 4), np.intp)
    factors, count = np.zeros((len(loads), 2), weights.dtype), 0
    for p in range(len(planes)):
        for kind in range(3):
            bounds[p, kind] = count
            for k in range(planes[p, BOTH + kind], planes[p, BOTH + kind + 1]):
                source, dy, dx, upper, lower = loads[k]
                factors[count, 0] = 0 if upper == NONE else weights[upper]
                factors[count, 1] = 0 if lower == NONE else weights[lower]
                places[count, 0], places[count, 1] = planes[source, RING], planes[source, RING_MASK]
                places[count, 2], places[count, 3] = dy, dx
                count += factors[count, 0] != 0 or factors[count, 1] != 0
        bounds[p, 3] = count
    return bounds, places, factors


@compiled
def _flush(lanes: np.ndarray, sums: np.ndarray) -> None:
    for k in range(len(sums)):
        for lane in range(lanes.shape[1]):
            sums[k] += lanes[k, lane]
            lanes[k, lane] = 0


@compiled
def sweep(
    planes: np.ndarray,
    loads: np.ndarray,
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

    A plane is an input, or its bias plus its weighted loads, and is then multiplied by its scale map. A load
    is (source plane, dy, dx, weight for the upper row, weight for the lower). A probe (source plane, dy, dx)
    is the inner product of its plane with the shifted source.
    """
    _, height, width = inputs.shape
    narrow, wide = NARROW // inputs.itemsize, WIDE // inputs.itemsize
    padded = -(-width // narrow) * narrow
    stride = padded + HALO
    cells = np.zeros((planes[-1, RING] + planes[-1, RING_MASK] + 2) * stride + 2 * HALO, inputs.dtype)
    zero_row = HALO + (-cells.ctypes.data % LINE) // inputs.itemsize
    rings = zero_row + stride
    bounds, places, factors = _in_use(planes, loads, weights)
    starts, sums = np.empty(len(loads), np.intp), np.zeros(len(probes))
    probe_starts, lanes = np.empty(len(probes), np.intp), np.zeros((len(probes), narrow), inputs.dtype)
    zero, columns = (
        inputs.dtype.type(0),
        np.uintp(width),
    )  # unsigned indices spare the check for negative ones
    lags = planes[:, LAG]

    for step in range(
        first_row + (lags - planes[:, ABOVE]).min(), end_row + (lags + planes[:, BELOW]).max(), 2
    ):
        for p in range(np.uintp(len(planes))):
            top = step - planes[p, LAG]
            first = max(top, first_row - planes[p, ABOVE], 0)
            end = min(top + 2, end_row + planes[p, BELOW], height)
            if first >= end:
                continue
            ring, mask = planes[p, RING], planes[p, RING_MASK]

            if planes[p, INPUT] == NONE:
                both, upper_only, lower_only, last = bounds[p, 0], bounds[p, 1], bounds[p, 2], bounds[p, 3]
                for k in range(both, last):
                    row = top + places[k, 2]
                    start = rings + (places[k, 0] + (row & places[k, 1])) * stride + places[k, 3]
                    starts[k] = start if np.uintp(row) < np.uintp(height) else zero_row
                upper_at, lower_at = (
                    rings + (ring + (top & mask)) * stride,
                    rings + (ring + (top + 1 & mask)) * stride,
                )
                column = 0
                while column + wide <= padded:
                    upper = lower = splat(biases[p], WIDE)
                    for k in range(both, upper_only):
                        block = load(upper, cells, starts[k] + column)
                        upper = add_scaled(upper, factors[k, 0], block)
                        lower = add_scaled(lower, factors[k, 1], block)
                    for k in range(upper_only, lower_only):
                        upper = add_scaled(upper, factors[k, 0], load(upper, cells, starts[k] + column))
                    for k in range(lower_only, last):
                        lower = add_scaled(lower, factors[k, 1], load(lower, cells, starts[k] + column))
                    store(cells, upper_at + column, upper)
                    store(cells, lower_at + column, lower)
                    column += wide
                while column < padded:
                    upper_rest = lower_rest = splat(biases[p], NARROW)
                    for k in range(both, last):
                        rest = load(upper_rest, cells, starts[k] + column)
                        upper_rest = add_scaled(upper_rest, factors[k, 0], rest)
                        lower_rest = add_scaled(lower_rest, factors[k, 1], rest)
                    store(cells, upper_at + column, upper_rest)
                    store(cells, lower_at + column, lower_rest)
                    column += narrow
                store(cells, upper_at + width, splat(zero, NARROW))
                store(cells, lower_at + width, splat(zero, NARROW))

            for row in range(first, end):
                here = rings + (ring + (row & mask)) * stride
                at, i = np.uintp(here), np.uintp(row)
                if planes[p, INPUT] != NONE:
                    channel = np.uintp(planes[p, INPUT])
                    for j in range(columns):
                        cells[at + j] = inputs[channel, i, j]
                if planes[p, SCALE] != NONE:
                    channel = np.uintp(planes[p, SCALE])
                    for j in range(columns):
                        cells[at + j] *= scales[channel, i, j]
                if not first_row <= row < end_row:
                    continue
                if planes[p, OUTPUT] != NONE:
                    channel = np.uintp(planes[p, OUTPUT])
                    for j in range(columns):
                        outputs[channel, i, j] = cells[at + j]
                first_probe, end_probe = np.uintp(planes[p, FIRST_PROBE]), np.uintp(planes[p, END_PROBE])
                if first_probe == end_probe:
                    continue
                for k in range(first_probe, end_probe):
                    source, source_row = np.uintp(probes[k, 0]), row + probes[k, 1]
                    slot = planes[source, RING] + (source_row & planes[source, RING_MASK])
                    inside = np.uintp(source_row) < np.uintp(height)
                    probe_starts[k] = rings + slot * stride + probes[k, 2] if inside else zero_row
                column, line = 0, splat(zero, NARROW)
                while column + wide <= padded:
                    own = load(splat(zero, WIDE), cells, here + column)
                    for k in range(first_probe, end_probe):
                        total, other = (
                            load(line, lanes, k * narrow),
                            load(own, cells, probe_starts[k] + column),
                        )
                        store(lanes, k * narrow, add_products(total, own, other))
                    column += wide
                while column < padded:
                    line = load(line, cells, here + column)
                    for k in range(first_probe, end_probe):
                        total, rest = (
                            load(line, lanes, k * narrow),
                            load(line, cells, probe_starts[k] + column),
                        )
                        store(lanes, k * narrow, add_products(total, line, rest))
                    column += narrow
        if step & 30 == 0:  # before float32 runs out of digits
            _flush(lanes, sums)
    _flush(lanes, sums)
    return sums
