"""Which row of a sheet heads its columns, among titles, remarks and data."""

import re
from collections import Counter

from dgmrf.errors import InputError
from dgmrf.io.table.sheet import Sheet
from dgmrf.io.text import clean, is_number, is_value

_YEAR = re.compile(r"(18|19|20|21)\d\d")


def find_heading(sheet: Sheet, used: list[int]) -> tuple[int | None, int]:
    """The heading, if any, and the first row of data. Titles and remarks are narrower than both."""
    rows = sheet.rows
    filled = {i: sum(bool(cell.strip()) for cell in rows[i]) for i in used}
    width = Counter(filled.values()).most_common(1)[0][0] if used else 0
    wide = [i for i in used if filled[i] >= max(width, 2)]
    if not wide:
        raise InputError(f"{sheet.path} has no two columns. Save it as CSV, with a heading.")
    first = next((i for i in wide[:20] if any(map(is_number, rows[i]))), wide[0] + 1)
    above, below = [i for i in wide if i < first], [i for i in wide if i > first][:20]
    if plain := [i for i in above if not rows[i][0].startswith("#")]:
        return max(plain, key=filled.__getitem__), first
    if below and _has_numbers_for_names(rows[first], [rows[i] for i in below]):
        return first, below[0]
    for i in [i for i in used if i < first][-1:]:
        # pandas leaves the heading of its index blank, and R may leave it out.
        if not rows[i][0].strip() and filled[i] >= width - 1:
            return i, first
        if len(rows[i]) == filled[i] == width - 1 > 1 and not rows[i][0].startswith("#"):
            rows[i].insert(0, "")
            return i, first
    return (above[-1] if above else None), first


def _has_numbers_for_names(row: list[str], below: list[list[str]]) -> bool:
    """As in `x,y,1` or `district,2020`."""

    def years(cells: list[str]) -> bool:
        return all(_YEAR.fullmatch(clean(cell)) for cell in cells if is_number(cell))

    words = [k for k, cell in enumerate(row) if not is_value(cell)]
    over_numbers = [k for k in words if all(k < len(each) and is_number(each[k]) for each in below)]
    return len(over_numbers) > 1 or 0 in over_numbers or bool(words and years(row) and not years(below[0]))
