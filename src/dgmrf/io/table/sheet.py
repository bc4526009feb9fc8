"""A delimited text file as rows of cells, and back in the same dialect."""

import csv
import io
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from dgmrf.errors import InputError
from dgmrf.io.text import Numbers, clean, is_gap, is_number, parse_numbers, read_text

_TRUTHS = {"false": "0", "true": "1", "": ""}


@dataclass
class Sheet:
    path: Path
    rows: list[list[str]] = field(default_factory=list)
    encoding: str = "utf-8"
    delimiter: str = ","
    newline: str = "\n"
    declared: bool = False  # whether a first line such as "sep=;" names the delimiter

    def line(self, row: int) -> int:
        return row + 1 + self.declared

    def column(self, rows: list[int], column: int) -> list[str]:
        return [self.rows[i][column] if column < len(self.rows[i]) else "" for i in rows]

    def numbers(self, rows: list[int], columns: list[int], width: int) -> Numbers:
        """A block of cells, from rows that should each have `width` of them."""
        for i in rows:
            row = self.rows[i]
            if len(row) <= max(columns) or not is_blank(row[width:]):
                raise InputError(
                    f"Line {self.line(i)} of {self.path} has {len(row)} cells, where {width} are expected. "
                    "The file is truncated or ragged; write NA for each gap."
                )

        def where(index: int) -> str:
            row, column = divmod(index, len(columns))
            return f"{self.path}, line {self.line(rows[row])}, column {columns[column] + 1}"

        cells = np.array([[self.rows[i][j] for j in columns] for i in rows], object)
        for column in cells.T:
            if all(clean(cell) in _TRUTHS for cell in column):  # a mask
                column[:] = [_TRUTHS[clean(cell)] for cell in column]
        return parse_numbers(cells, where, self.delimiter)


def is_blank(cells: list[str]) -> bool:
    return not any(cell.strip() for cell in cells)


def read_sheet(path: Path, most: int | None = None) -> Sheet:
    """Of the `most` bytes at its start, or all."""
    text, encoding = read_text(path, most)
    ending = re.search(r"\r\n|\r|\n", text)
    text = re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff"))
    declared = re.match(r'(?i)"?sep=(.)"?\n', text)
    lines = text[declared.end() if declared else 0 :].split("\n")
    delimiter = declared[1] if declared else _delimiter(lines)
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    rows = list(csv.reader(io.StringIO("\n".join(lines)), delimiter=delimiter, skipinitialspace=True))
    return Sheet(path, rows, encoding, delimiter, ending[0] if ending else "\n", bool(declared))


def _delimiter(lines: list[str]) -> str:
    """Judged by the last lines, since titles and remarks come first."""
    sample = [re.sub(r'"[^"]*"', "0", line) for line in lines[-200:] if line.strip()]
    found = [mark for mark in ";|\t," if 2 * sum(mark in line for line in sample) > len(sample)]
    if found[:2] == ["\t", ","] and re.search(r",\t|\t,", sample[-1]):
        return ","  # the tabs only pad
    if found == [","]:
        words = sample[-1].split()
        if len(words) > 1 and all(is_gap(word) or (is_number(word) and word[-1] != ",") for word in words):
            return " "  # the commas mark decimals
    return found[0] if found else " "


def write_sheet(path: Path, sheet: Sheet) -> None:
    with path.open("w", encoding=sheet.encoding, newline="") as file:
        if sheet.declared:
            file.write(f"sep={sheet.delimiter}{sheet.newline}")
        writer = csv.writer(file, delimiter=sheet.delimiter, lineterminator=sheet.newline)
        writer.writerows([_as_text(cell) for cell in row] for row in sheet.rows)


def _as_text(cell: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    formula = cell.lstrip().startswith(("=", "+", "-", "@")) and not is_number(cell) and not is_gap(cell)
    return f"'{cell}" if formula else cell
