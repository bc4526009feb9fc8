"""Where the taps of each kind of filter lie, as (dy, dx) from its centre."""

from functools import cache

# The paper's a1, a3, a5, a2, a4: the centre, then the two neighbours along each axis.
PLUS = ((0, 0), (-1, 0), (1, 0), (0, -1), (0, 1))
SEQ_SIZES = (3, 5, 7, 9)
FARTHEST_TAP = 16  # that the kernel can reach
ORIENTATIONS = 8
# One scan by rows and one by columns. The other six only mirror the spectra that these two can have.
SCANS = (0, 7)


@cache
def seq_offsets(size: int, orientation: int, spacing: int = 1) -> tuple[tuple[int, int], ...]:
    """The centre, then the cells after it in a scan.

    Of the orientation, bit 0 flips the rows, bit 1 flips the columns and bit 2 swaps the two.
    """
    span = range(-(size // 2) * spacing, size // 2 * spacing + 1, spacing)
    half = [(dy, dx) for dy in span for dx in span if (dy, dx) >= (0, 0)]
    flipped = [(-dy if orientation & 1 else dy, -dx if orientation & 2 else dx) for dy, dx in half]
    return tuple((dx, dy) if orientation & 4 else (dy, dx) for dy, dx in flipped)
