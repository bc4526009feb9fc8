"""Where a stencil's taps lie, as (dy, dx) from its centre."""

from functools import cache

Offsets = tuple[tuple[int, int], ...]

CENTRE: Offsets = ((0, 0),)


def mirrored(offsets: Offsets) -> Offsets:
    return tuple((-dy, -dx) for dy, dx in offsets)


@cache
def seq_offsets(size: int, orientation: int) -> Offsets:
    """The centre, then the cells after it in a scan.

    Of the orientation, bit 0 flips the rows, bit 1 flips the columns and bit 2 swaps the two.
    """
    span = range(-(size // 2), size // 2 + 1)
    half = [(dy, dx) for dy in span for dx in span if (dy, dx) >= (0, 0)]
    flipped = [(-dy if orientation & 1 else dy, -dx if orientation & 2 else dx) for dy, dx in half]
    return tuple((dx, dy) if orientation & 4 else (dy, dx) for dy, dx in flipped)
