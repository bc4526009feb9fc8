"""Where the taps of each kind of filter lie, as offsets (dy, dx) from its centre."""

from functools import cache

# The paper's a1, a3, a5, a2, a4: the centre, then the two neighbours along each axis.
PLUS = ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1))

SEQ_SIZES = (3, 5, 7, 9)  # the sides that a seq filter's square may have
FARTHEST_TAP = 16  # the reach of the kernel, `kernels.sweep.HALO`, repeated here to spare importing numba

# A seq filter's orientation is the sum of some of these.
_FLIP_ROWS = 1
_FLIP_COLUMNS = 2
_SWAP_AXES = 4
ORIENTATIONS = 8
# One scan by rows and one by columns. The other six only mirror the spectra that these two can have.
SCANS = (0, 7)


@cache
def seq_offsets(size: int, orientation: int, spacing: int = 1) -> tuple[tuple[int, int], ...]:
    """List the taps of a seq filter: the centre of a square of `size`, then its cells that follow in a scan.

    Orientation 0 scans row by row from the top left. Its bit 0 flips the rows, bit 1 flips the columns and
    bit 2 then swaps the two. Neighbouring taps lie `spacing` cells apart.
    """
    reach = size // 2 * spacing
    steps = range(-reach, reach + 1, spacing)
    from_centre_on = [(dy, dx) for dy in steps for dx in steps if (dy, dx) >= (0, 0)]
    return tuple(_oriented(dy, dx, orientation) for dy, dx in from_centre_on)


def _oriented(dy: int, dx: int, orientation: int) -> tuple[int, int]:
    if orientation & _FLIP_ROWS:
        dy = -dy
    if orientation & _FLIP_COLUMNS:
        dx = -dx
    return (dx, dy) if orientation & _SWAP_AXES else (dy, dx)
