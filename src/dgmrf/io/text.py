"""Text files as people save them: in any usual encoding, and with numbers spelled in any usual way."""

import codecs
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dgmrf.errors import InputError

# UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ENCODING_SAMPLE = 200  # bytes that are searched for the zeros of UTF-16; a line or two is enough
_LONGEST_QUOTE = 40  # characters of a cell that a message repeats
_LEAST_BESIDE_THOUSANDS = 100  # data that really reach the thousands nearly always have hundreds too

_GAP_WORDS = {
    *("", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "null", "none", "nil", "nodata", "missing"),
    *("-", "--", "—", ".", "?", "*", "\\n", "inf", "+inf", "-inf", "infinity", "-infinity"),
    *("#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!", "#null!"),  # the errors of spreadsheets
}
# Typographic signs and spaces become plain ones, and characters of no width go.
_PLAIN_CHARACTERS = str.maketrans(
    {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "’": "'", "\ufeff": None, "\u200b": None}
)


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    """Return the pattern of a number with this decimal mark, and this mark between thousands."""
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{grouping} '][0-9]{{3}})+"
    whole = rf"(?:[0-9]+|{grouped})"
    mantissa = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)"
    exponent = r"(?:[ed][+-]?[0-9]+)"  # Fortran writes d
    return re.compile(rf"[+-]?{mantissa}{exponent}?")


_PATTERNS_BY_DECIMAL_MARK = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class DecodedText(NamedTuple):
    """The text of a file, and the encoding in which to write it back."""

    text: str
    encoding: str


def read_text(path: Path, most_bytes: int | None = None) -> DecodedText:
    """Read a text file, or only the lines in its first `most_bytes`."""
    with path.open("rb") as file:
        raw = file.read(most_bytes)
    if len(raw) == most_bytes and b"\0" not in raw:
        raw = raw[: max(raw.rfind(b"\n"), raw.rfind(b"\r")) + 1]
    for encoding in _likely_encodings(raw):
        try:
            text = raw.decode(encoding).rstrip("\x1a\0")  # DOS's mark for the end of a file, and padding
        except UnicodeDecodeError:
            continue
        if not re.search(r"[\x00-\x08]", text):
            return DecodedText(text, encoding)
    raise InputError(f"{path} is not plain text. If it is a spreadsheet, save it as CSV.")


def _likely_encodings(raw: bytes) -> list[str]:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return [encoding]
    # In UTF-16, every other byte of Latin text is zero. In other encodings, none is.
    start = raw[:_ENCODING_SAMPLE]
    if start.count(0) > len(start) / 4:
        zeros_come_second = start[1::2].count(0) > start[::2].count(0)
        return ["utf-16-le" if zeros_come_second else "utf-16-be"]
    # A wrong code page changes no digit, and Latin-1 writes any bytes back as they were.
    return ["utf-8", "cp1252", "latin-1"]


def unguarded(cell: str) -> str:
    """Return a cell without the ' or = in front that makes a spreadsheet keep a number as text."""
    return cell.strip().removeprefix("'").removeprefix("=")


def clean(cell: str) -> str:
    """Return a cell in lower case and plain characters, without padding, quotes or a spreadsheet's guard."""
    return unguarded(cell.translate(_PLAIN_CHARACTERS)).strip('" ').lower()


def is_gap(cell: str) -> bool:
    """Return whether a cell is blank, or holds one of the usual words for a missing value."""
    return clean(cell) in _GAP_WORDS


def is_number(cell: str) -> bool:
    """Return whether a cell is a number, with either decimal mark."""
    word = clean(cell)
    return any(pattern.fullmatch(word) for pattern in _PATTERNS_BY_DECIMAL_MARK.values())


def is_value(cell: str) -> bool:
    """Return whether a cell could stand in a column of numbers: it is a number or a gap."""
    return is_number(cell) or is_gap(cell)


@dataclass(frozen=True)
class ParsedNumbers:
    """The numbers in an array of text, and the decimal mark under which they were read."""

    values: np.ndarray  # float64, with NaN in the gaps
    decimal: str
    warnings: list[str]


def parse_numbers(cells: np.ndarray, where: Callable[[int], str], delimiter: str) -> ParsedNumbers:
    """Read an array of text as numbers, all under one decimal mark.

    `where(flat_index)` names the place of a cell, for messages. `delimiter` is that of the file.
    """
    codes, distinct_cells = pd.factorize(cells.ravel())
    words = [clean(cell) for cell in distinct_cells]

    def cite(word_index: int) -> str:
        first_cell = int(np.argmax(codes == word_index))
        return f"{distinct_cells[word_index].strip()[:_LONGEST_QUOTE]!r} ({where(first_cell)})"

    warnings: list[str] = []
    decimal = _decimal_mark(words, cite, delimiter, warnings)
    to_python = str.maketrans(dict.fromkeys(".,' ") | {decimal: ".", "d": "e"})
    values = np.array([np.nan if word in _GAP_WORDS else float(word.translate(to_python)) for word in words])
    warnings += _doubts_about_thousands(words, values, decimal, cite)
    return ParsedNumbers(values[codes].reshape(cells.shape), decimal, warnings)


def _doubts_about_thousands(
    words: list[str], values: np.ndarray, decimal: str, cite: Callable[[int], str]
) -> list[str]:
    """Return a warning if words such as 5.841 were read as thousands, among values that are all small."""
    grouping = "," if decimal == "." else "."
    as_decimals = _PATTERNS_BY_DECIMAL_MARK[grouping]
    doubtful = np.array([grouping in word and bool(as_decimals.fullmatch(word)) for word in words], bool)
    if not doubtful.any() or np.any(np.abs(values[~doubtful]) >= _LEAST_BESIDE_THOUSANDS):
        return []
    first = int(np.argmax(doubtful))
    return [
        f"{cite(first)} was read as {values[first]:g}, far from the other values, in which {decimal!r} marks "
        f"decimals. If its {grouping!r} marks decimals too, use one mark throughout."
    ]


class _DecimalEvidence(NamedTuple):
    """For each decimal mark, the index of the first word that speaks for it."""

    certain: dict[str, int]  # a word such as 1.5, which reads with that mark alone
    doubtful: dict[str, int]  # a word such as 1.234, where the mark may group thousands instead


def _decimal_mark(words: list[str], cite: Callable[[int], str], delimiter: str, warnings: list[str]) -> str:
    """Return the one decimal mark of all the words. A guess is refused, or is added to `warnings`."""
    certain, doubtful = _decimal_evidence(words, cite)
    evidence = certain or doubtful
    if len(evidence) == 2:
        raise InputError(
            f"{cite(evidence['.'])} and {cite(evidence[','])} differ in their decimal mark. Use one."
        )
    decimal = next(iter(evidence), ".")
    if doubtful and not certain:
        doubt = f"The {decimal!r} in {cite(doubtful[decimal])} may mark decimals or thousands"
        if delimiter == ";":  # usual where commas mark decimals and points group thousands
            warnings.append(f"{doubt}; it was read as decimals.")
        elif decimal == ",":
            raise InputError(f"{doubt}. Save the file with decimal points and no thousands separators.")
    return decimal


def _decimal_evidence(words: list[str], cite: Callable[[int], str]) -> _DecimalEvidence:
    evidence = _DecimalEvidence(certain={}, doubtful={})
    for index, word in enumerate(words):
        if word in _GAP_WORDS:
            continue
        marks = [mark for mark, pattern in _PATTERNS_BY_DECIMAL_MARK.items() if pattern.fullmatch(word)]
        if not marks:
            raise InputError(f"{cite(index)} is not a number. Correct it, or write NA for a gap.")
        if len(marks) == 1:
            evidence.certain.setdefault(marks[0], index)
        elif "." in word:
            evidence.doubtful.setdefault(".", index)
        elif "," in word:
            evidence.doubtful.setdefault(",", index)
    return evidence
