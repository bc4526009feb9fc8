"""Text files as people save them: any usual encoding, and numbers spelled any usual way."""

import codecs
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dgmrf.errors import InputError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_GAP_WORDS = {"", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "null", "none", "nil", "nodata", "missing"}
_GAP_WORDS |= {"-", "--", "—", ".", "?", "*", "\\n", "inf", "+inf", "-inf", "infinity", "-infinity"}
_GAP_WORDS |= {"#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!", "#null!"}
_CLEANING = str.maketrans(
    {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "’": "'"} | dict.fromkeys("\ufeff\u200b")
)


def _spelling(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping} '][0-9]{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[ed][+-]?[0-9]+)?")


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}


def read_text(path: Path, most: int | None = None) -> tuple[str, str]:
    """The text, or the lines in its first `most` bytes, and its encoding."""
    with path.open("rb") as file:
        raw = file.read(most)
    if most and b"\0" not in raw:
        raw = raw[: raw.rfind(b"\n") + 1]
    encodings = [name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)][:1]
    if not encodings and raw[:200].count(0) > len(raw[:200]) / 4:
        encodings = ["utf-16-le" if raw[1:200:2].count(0) > raw[:200:2].count(0) else "utf-16-be"]
    # A wrong code page changes no digit, and Latin-1 writes any bytes back as they were.
    for encoding in encodings or ["utf-8", "cp1252", "latin-1"]:
        try:
            text = raw.decode(encoding).rstrip("\x1a\0")
        except UnicodeDecodeError:
            continue
        if not re.search(r"[\x00-\x08]", text):
            return text, encoding
    raise InputError(f"{path} is not plain text. If it is a spreadsheet, save it as CSV.")


def clean(cell: str) -> str:
    """Without padding, and without the guards that make a spreadsheet keep a number as text."""
    return cell.translate(_CLEANING).strip().removeprefix("'").removeprefix("=").strip('" ').lower()


def is_gap(cell: str) -> bool:
    return clean(cell) in _GAP_WORDS


def is_value(cell: str) -> bool:
    return is_number(cell) or is_gap(cell)


def is_number(cell: str) -> bool:
    return any(spelling.fullmatch(clean(cell)) for spelling in _SPELLINGS.values())


@dataclass(frozen=True)
class Numbers:
    values: np.ndarray  # float64, NaN in the gaps
    decimal: str
    warnings: list[str]


def parse_numbers(cells: np.ndarray, where: Callable[[int], str], delimiter: str) -> Numbers:
    """Read an array of text under one decimal mark. `where` names the place of a flat index."""
    codes, distinct = pd.factorize(cells.ravel())
    words = [clean(cell) for cell in distinct]

    def cite(index: int) -> str:
        return f"{distinct[index].strip()[:40]!r} ({where(int(np.argmax(codes == index)))})"

    needs: dict[str, int] = {}  # for each decimal mark, a word that reads with that mark alone
    either: dict[str, int] = {}  # for each, a word such as 1.234, where it may group thousands instead
    for index, word in enumerate(words):
        if word in _GAP_WORDS:
            continue
        marks = [mark for mark, spelling in _SPELLINGS.items() if spelling.fullmatch(word)]
        if not marks:
            raise InputError(f"{cite(index)} is not a number. Correct it, or write NA for a gap.")
        if len(marks) == 1:
            needs.setdefault(marks[0], index)
        elif "." in word or "," in word:
            either.setdefault("." if "." in word else ",", index)

    evidence, warnings = needs or either, []
    if len(evidence) == 2:
        raise InputError(
            f"{cite(evidence['.'])} and {cite(evidence[','])} differ in their decimal mark. Use one."
        )
    decimal = next(iter(evidence), ".")
    if either and not needs:
        doubt = f"The {decimal!r} in {cite(either[decimal])} may mark decimals or thousands"
        if delimiter == ";":
            warnings.append(f"{doubt}; it was read as decimals.")
        elif decimal == ",":
            raise InputError(f"{doubt}. Save the file with decimal points and no thousands separators.")
    plain = str.maketrans(dict.fromkeys(".,' ") | {decimal: ".", "d": "e"})
    values = np.array([np.nan if word in _GAP_WORDS else float(word.translate(plain)) for word in words])
    return Numbers(values[codes].reshape(cells.shape), decimal, warnings)
