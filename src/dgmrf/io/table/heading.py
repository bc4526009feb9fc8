"""Which row of a sheet heads its columns, among titles, remarks, units and data.

Grids and tables of named columns both find their heading here. First the numeric columns are told by
the end of the file, and then the first row of numbers by those. The heading is sought above that row.
"""

import re
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from dgmrf.io.table.sheet import SAMPLE_ROWS, Sheet, commonest, count_filled
from dgmrf.io.text import clean, is_number, is_value
from dgmrf.labels.dates.columns import looks_like_a_date
from dgmrf.labels.headings import position_columns

_YEAR = re.compile(r"(18|19|20|21)\d\d")
_ROWS_COMPARED = 20  # below a row, that show whether its words stand over numbers; set by judgement


class Heading(NamedTuple):
    """The heading of a sheet, and where its data start."""

    row: int | None  # None if the sheet has no heading
    labels: list[str]  # the cells of that row, without a # in front that makes a remark of it
    first_data: int | None  # below any titles, heading and units; None if there are no data
    first_numbers: int | None  # None if no row is one of numbers; `row` itself if it is like `id,2019,2020`


def find_heading(sheet: Sheet) -> Heading:
    """Find the heading of a sheet, if it has one, and its first rows of data and of numbers."""
    outline = _Outline.of(sheet)
    first_numbers = outline.first_numbers()
    row = outline.heading_of_text() if first_numbers is None else outline.heading_of_numbers(first_numbers)
    labels = [] if row is None else _labels(sheet, row)
    return Heading(row, labels, outline.first_data(row, first_numbers), first_numbers)


def _labels(sheet: Sheet, row: int) -> list[str]:
    cells = sheet.rows[row]
    if sheet.delimiter == " " and cells[0] == "#":  # as `numpy.savetxt` writes a heading
        return cells[1:]
    return cells


@dataclass(frozen=True)
class _Outline:
    """What the bulk of a sheet looks like, against which the rows at its top are judged."""

    sheet: Sheet
    used: list[int]  # the rows that are not blank
    numeric_columns: list[int]
    usual_filled: int  # how many cells of a row are commonly filled
    full: list[int]  # the rows with at least that many, and two; titles and remarks have fewer

    @classmethod
    def of(cls, sheet: Sheet) -> "_Outline":
        used = sheet.used_rows()
        sample = used[len(used) // 2 :][-SAMPLE_ROWS:]
        width = max((len(sheet.rows[row]) for row in sample), default=0)
        numeric_columns = [
            column
            for column in range(width)
            if sum(map(is_value, sheet.column(sample, column))) >= len(sample) / 2
        ]
        filled = {row: count_filled(_labels(sheet, row)) for row in used}
        usual_filled = commonest(filled.values())
        full = [row for row in used if filled[row] >= max(usual_filled, 2)]
        return cls(sheet, used, numeric_columns, usual_filled, full)

    def first_numbers(self) -> int | None:
        """Return the first row with numbers, or words for gaps, in the numeric columns."""
        # If the first row of some width could be a heading, any numbers above it belong to a title.
        with_two_cells = (row for row in self.used if count_filled(self.sheet.rows[row]) >= 2)
        possible_headings = filter(self._looks_like_heading, [*islice(with_two_cells, 1), *self.full[:1]])
        top = max(possible_headings, default=0)
        from_top = [row for row in self.used if row >= top]
        title = [row for row in self.used if row < top]  # searched last, in case that row was a footnote
        return next(filter(self._is_row_of_numbers, from_top + title), None)

    def heading_of_text(self) -> int | None:
        """Return the heading of a sheet with no row of numbers, such as a list of edges between names."""
        if self.full and not any(map(is_number, self.sheet.rows[self.full[0]])):
            return self.full[0]
        return None

    def heading_of_numbers(self, first_numbers: int) -> int | None:
        """Return the heading of a sheet whose numbers start in that row. The surest signs come first."""
        above = [row for row in self.used if row < first_numbers]
        has_numbers_for_names = self._has_numbers_for_names(first_numbers)
        candidates = [*above, first_numbers] if has_numbers_for_names else above
        for row in reversed(candidates):
            if self._names_positions(row):
                return row

        full_rows = [row for row in self.full if row < first_numbers and self._could_name_columns(row)]
        plain_rows = [row for row in full_rows if not self.sheet.is_remark(row)]
        if plain_rows:
            return min(plain_rows, key=lambda row: self._misfit(row, first_numbers))
        if has_numbers_for_names:
            return first_numbers
        if above and self._lacks_only_an_index_label(above[-1]):
            return above[-1]
        return full_rows[-1] if full_rows else None

    def first_data(self, heading: int | None, first_numbers: int | None) -> int | None:
        """Return the first row of data. It may come before the first row of numbers, if it has none."""
        if heading is not None:
            below = [row for row in self.used if row > heading]
            without_units = (row for row in below if row == first_numbers or self._has_no_words(row))
            return next(without_units, below[0] if below else None)
        for row in self.full:
            if first_numbers is not None and row >= first_numbers:
                break
            if any(map(is_number, self.sheet.rows[row])) and not self.sheet.is_remark(row):
                return row
        if first_numbers is not None and self._is_lone_number(first_numbers):
            return next((row for row in self.full if row > first_numbers), first_numbers)
        return first_numbers

    def _is_lone_number(self, row: int) -> bool:
        """Return whether a row is like `2020,,`, which is a title unless the sheet is a matrix."""
        return count_filled(self.sheet.rows[row]) == 1 and self.usual_filled > 2

    def _numeric_cells(self, row: int) -> list[str]:
        cells = self.sheet.rows[row]
        return [cells[column] for column in self.numeric_columns if column < len(cells)]

    def _has_no_words(self, row: int) -> bool:
        return all(map(is_value, self._numeric_cells(row)))

    def _looks_like_heading(self, row: int) -> bool:
        if self.usual_filled < 2:
            return False
        if self.sheet.is_remark(row):  # any other may well be a note in the middle of the data
            return self._names_positions(row)
        cells = self.sheet.rows[row]
        if any(map(is_number, cells)):
            return self._has_numbers_for_names(row)
        return not all(map(is_value, cells))

    def _is_row_of_numbers(self, row: int) -> bool:
        cells = self._numeric_cells(row)
        if not any(cells) or len(cells) < min(2, len(self.numeric_columns)):
            return False
        # One slip among numbers is an error to report, not a title to pass over.
        mostly_numbers = sum(map(is_number, cells)) > len(cells) / 2
        return mostly_numbers or all(map(is_value, cells))

    def _names_positions(self, row: int) -> bool:
        """Return whether a row names an x and a y, and a value too if there is a column for one."""
        if self._has_no_words(row):  # a row of data, though its text may read "East" and "North"
            return False
        labels = _labels(self.sheet, row)
        return len(labels) >= min(self.usual_filled, 3) and position_columns(labels) is not None

    def _could_name_columns(self, row: int) -> bool:
        """Return False for a row of data with slips in it, and for a title with a number."""
        return not any(map(is_number, self._numeric_cells(row))) or self._has_numbers_for_names(row)

    def _misfit(self, row: int, first_numbers: int) -> tuple[int, int]:
        """Rank a heading: one as long as the data comes first, and then the one with the most labels."""
        cells = self.sheet.rows[row]
        return abs(len(cells) - len(self.sheet.rows[first_numbers])), -count_filled(cells)

    def _has_numbers_for_names(self, row: int) -> bool:
        """Return whether a row with numbers in it is a heading, like `x,y,1` or `district,2020`."""
        cells = self.sheet.rows[row]
        if self._stands_over_dates(row):
            return True
        word_columns = [column for column, cell in enumerate(cells) if not is_value(cell)]
        below = [other for other in self.full if other > row][:_ROWS_COMPARED]
        if not word_columns or not below:
            return False
        over_numbers = [
            column for column in word_columns if all(map(is_number, self.sheet.column(below, column)))
        ]
        if len(over_numbers) > 1 or 0 in over_numbers:
            return True
        return _numbers_are_years(cells) and not _numbers_are_years(self.sheet.rows[below[0]])

    def _stands_over_dates(self, row: int) -> bool:
        """Return whether a row is like `time,101,102`, above rows that start with a date."""
        below = list(islice((other for other in self.used if other > row), _ROWS_COMPARED))
        is_full = count_filled(self.sheet.rows[row]) >= max(len(self.sheet.rows[row]) - 1, 2)
        starts_with_a_date = looks_like_a_date(self.sheet.rows[row][0])
        return (
            is_full
            and not starts_with_a_date
            and bool(below)
            and all(map(looks_like_a_date, self.sheet.column(below, 0)))
        )

    def _lacks_only_an_index_label(self, row: int) -> bool:
        """Return whether a row is a heading but for an index: pandas leaves that blank, and R omits it."""
        cells = self.sheet.rows[row]
        filled = count_filled(cells)
        if not cells[0].strip():
            return filled >= self.usual_filled - 1
        return len(cells) == filled == self.usual_filled - 1 > 1 and not self.sheet.is_remark(row)


def _numbers_are_years(cells: list[str]) -> bool:
    return all(_YEAR.fullmatch(clean(cell)) for cell in cells if is_number(cell))
