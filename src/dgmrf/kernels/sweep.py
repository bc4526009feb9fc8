"""The CPU kernel: one sweep down the rows of a grid, through a whole network of stencils.

The network is a list of planes (see `network`). Each plane trails its sources by a few rows and keeps only
the rows that are still needed, in a small ring with a halo of zeros, so no hidden layer ever leaves the
cache. Loads limit a stencil, not arithmetic, so a block of `ROWS` rows is summed at once, and the taps of one
column (a run) share their loads.

This module defines the tables that the kernel reads, and `tables` fills them in.
"""

from typing import NamedTuple

import numpy as np

from dgmrf.kernels.compiled import inlined, kernel
from dgmrf.kernels.simd import LINE, ROWS, WIDE, add_products, add_run, full_block, store, times

NONE = -1  # in place of an index

# The zeros on either side of a row in a ring, and so the farthest that a tap may reach sideways. They fill
# whole cache lines in both dtypes, which keeps every row aligned.
HALO = 16
# The start of the first row of the rings. It stays zero, and stands for every row outside the grid.
ZERO_ROW = HALO

# What the kernel knows of a plane. Loop bounds are unsigned, to spare numba's check for negative indices.
PLANE = np.dtype(
    [
        ("first_probe", np.uintp),  # its probes are probes[first_probe:end_probe]
        ("end_probe", np.uintp),
        ("input", np.intp),  # the channel of the inputs that it is, or NONE
        ("scale", np.intp),  # the scale map that it is multiplied by, or NONE
        ("output", np.intp),  # the channel of the outputs that it is written to, or NONE
        ("lag", np.intp),  # how many rows it trails the inputs by
        ("above", np.intp),  # how many of its rows are needed above a band of the outputs
        ("below", np.intp),  # and how many below it
    ],
    align=True,
)
# A run reads `length` rows of a source plane from the offset (dy, dx) downwards, and a probe reads one.
# `entry` is the place in the flat `Program.starts` of the source's row dy.
RUN = np.dtype([("entry", np.intp), ("dx", np.intp), ("length", np.intp)], align=True)

# `Scratch.block_starts` has five parts, of `ROWS` entries each. They say where the current rows start:
_IN_INPUTS = 0 * ROWS
_IN_SCALES = 1 * ROWS
_IN_OUTPUTS = 2 * ROWS  # NONE outside the band
_IN_RING = 3 * ROWS  # NONE where the row is not kept
_TO_PROBE = 4 * ROWS  # in the ring, but at the row of zeros outside the band
BLOCK_STARTS_SIZE = 5 * ROWS

# How many rows of products a probe's partial sums take before float32 runs out of digits; set by judgement.
_ROWS_BETWEEN_FLUSHES = 8 * ROWS

# A constant that is at least any block's number of columns, so that LLVM drops the masks.
_ALL_COLUMNS = WIDE


class Program(NamedTuple):
    """A network and its weights, laid out for a grid of one size and dtype."""

    planes: np.ndarray  # of PLANE
    run_bounds: np.ndarray  # unsigned; plane p has the runs from run_bounds[p] up to run_bounds[p + 1]
    runs: np.ndarray  # of RUN
    probes: np.ndarray  # of RUN
    weights: np.ndarray  # (runs, LONGEST_RUN)
    biases: np.ndarray  # (planes,)
    starts: np.ndarray  # plane p keeps its row r at Scratch.cells[starts[p, margin + r]:]
    margin: int
    lead_in: int  # how many rows above a band the sweep must start
    lead_out: int  # and how many below it the sweep must go on


class Scratch(NamedTuple):
    """The memory that one sweep works in."""

    cells: np.ndarray  # the rings of all planes, aligned to a cache line
    block_starts: np.ndarray  # (BLOCK_STARTS_SIZE,)
    partial_sums: np.ndarray  # (probes, the values in a cache line), zero between sweeps


class Fields(NamedTuple):
    """What the planes are read from and written to. Each is contiguous, and (channels, rows, columns)."""

    inputs: np.ndarray
    scales: np.ndarray  # in float32
    outputs: np.ndarray


class RowBand(NamedTuple):
    """The rows of the outputs that one sweep writes, from `first` up to `end`."""

    first: int
    end: int


@kernel
def sweep(program: Program, scratch: Scratch, batch: Fields, band: RowBand, sums: np.ndarray) -> None:
    """Write a band of the outputs, and add to `sums` each probe's inner product over that band.

    The inputs, the outputs and the sums have one more axis in front. The loop over it is in here, since a
    call from Python takes longer than a tiny field does.
    """
    width = batch.inputs.shape[3]
    wide_blocks_end = width - width % (WIDE // batch.inputs.itemsize)
    # The front is the top row of the block that a plane with no lag works on.
    first_front = band.first - program.lead_in
    end_front = band.end + program.lead_out

    for item in range(np.uintp(len(batch.inputs))):
        fields = Fields(batch.inputs[item], batch.scales, batch.outputs[item])
        for cell in range(np.uintp(len(scratch.cells))):
            scratch.cells[cell] = 0

        for front in range(first_front, end_front, ROWS):
            for index in range(np.uintp(len(program.planes))):
                top = front - program.planes[index].lag
                if _locate_rows(program, index, scratch, fields, band, top):
                    # Wide blocks as far as they fit, and then narrow ones. The last may be cut short.
                    _compute_blocks(program, index, scratch, fields, top, 0, wide_blocks_end, WIDE, False)
                    _compute_blocks(program, index, scratch, fields, top, wide_blocks_end, width, LINE, True)

            is_last = front + ROWS >= end_front
            if is_last or (front - first_front) % _ROWS_BETWEEN_FLUSHES == 0:
                _flush(scratch.partial_sums, sums[item])


@inlined
def _locate_rows(
    program: Program, index: int, scratch: Scratch, fields: Fields, band: RowBand, top: int
) -> bool:
    """Fill in `block_starts` for a plane's rows from `top` down, or return False if none is needed."""
    plane = program.planes[index]
    _, height, width = fields.inputs.shape
    first_needed = max(band.first - plane.above, 0)
    end_needed = min(band.end + plane.below, height)
    if top + ROWS <= first_needed or top >= end_needed:
        return False

    block_starts = scratch.block_starts
    for i in range(ROWS):
        row = top + i
        nearest = min(max(row, first_needed), end_needed - 1)  # a spare row must still read within the grid
        in_band = band.first <= row < band.end
        in_ring = program.starts[index, np.uintp(program.margin + row)]
        block_starts[_IN_INPUTS + i] = (plane.input * height + nearest) * width
        block_starts[_IN_SCALES + i] = (plane.scale * height + nearest) * width
        block_starts[_IN_OUTPUTS + i] = (plane.output * height + row) * width if in_band else NONE
        block_starts[_IN_RING + i] = NONE if in_ring == ZERO_ROW else in_ring
        block_starts[_TO_PROBE + i] = in_ring if in_band else ZERO_ROW
    return True


@inlined
def _compute_blocks(
    program: Program,
    index: int,
    scratch: Scratch,
    fields: Fields,
    top: int,
    first_column: int,
    end_column: int,
    block_bytes: int,
    may_be_cut_short: bool,
) -> None:
    """Compute, store and probe these columns of plane `index`, from row `top` down, a block at a time.

    The last two arguments must be constants. They fix the width of a block, and whether it needs masks.
    """
    cells = scratch.cells
    block_starts = scratch.block_starts
    starts = program.starts
    ones = full_block(cells.dtype.type(1), block_bytes)

    # These are read here, once, as LLVM cannot know that the stores below leave them alone.
    plane = program.planes[index]
    is_input = plane.input != NONE
    is_scaled = plane.scale != NONE
    is_output = plane.output != NONE
    bias = program.biases[index]
    first_run = program.run_bounds[index]
    end_run = program.run_bounds[index + np.uintp(1)]
    first_probe = plane.first_probe
    end_probe = plane.end_probe

    column = first_column
    while column < end_column:
        count = end_column - column if may_be_cut_short else _ALL_COLUMNS
        if is_input:
            block = times(ones, fields.inputs, block_starts, _IN_INPUTS, column, count)
        else:
            block = full_block(bias, block_bytes)
            for k in range(first_run, end_run):
                run = program.runs[k]
                entry = run.entry + top
                block = add_run(block, cells, starts, entry, column + run.dx, program.weights, k, run.length)
        if is_scaled:
            block = times(block, fields.scales, block_starts, _IN_SCALES, column, count)

        store(block, cells, block_starts, _IN_RING, column, count)
        if is_output:
            store(block, fields.outputs, block_starts, _IN_OUTPUTS, column, count)

        if first_probe != end_probe:
            # Reading the block back leaves zeros outside the band and past the last column.
            block = times(ones, cells, block_starts, _TO_PROBE, column, count)
            for k in range(first_probe, end_probe):
                probe = program.probes[k]
                entry = probe.entry + top
                add_products(block, cells, starts, entry, column + probe.dx, scratch.partial_sums, k)
        column += block_bytes // cells.itemsize


@inlined
def _flush(partial_sums: np.ndarray, sums: np.ndarray) -> None:
    """Move each probe's partial sums into its total, which is in float64."""
    for probe in range(np.uintp(len(sums))):
        for lane in range(np.uintp(partial_sums.shape[1])):
            sums[probe] += partial_sums[probe, lane]
            partial_sums[probe, lane] = 0
