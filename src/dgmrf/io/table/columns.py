"""A table with named columns: of points, nodes or edges. From CSV, Parquet or a layer of points."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dgmrf.errors import InputError, missing_extra
from dgmrf.io.formats import reading
from dgmrf.io.table.heading import find_heading
from dgmrf.io.table.sheet import Sheet, is_blank, read_sheet, write_sheet
from dgmrf.io.text import clean, is_gap, is_number, parse_numbers

TEXT, PARQUET = (".csv", ".tsv", ".txt", ".xyz"), (".parquet", ".pq", ".geoparquet")
LAYERS = (".gpkg", ".geojson", ".json", ".shp", ".fgb")
_LARGE = 2**24  # bytes of text, beyond which a tidy file goes through pandas
_UNNAMED = re.compile(r"_\d+|Unnamed: \d+")
_WKB_POINT = np.dtype([("order", "u1"), ("kind", "<u4"), ("xy", "<f8", 2)])


@dataclass
class Table:
    path: Path
    frame: pd.DataFrame  # indexed by the line or row that a message should name
    dialect: Sheet | None = None
    crs: Any = None
    geometry: np.ndarray | None = None  # (rows, 2)
    decimal: str = "."
    warnings: list[str] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    @property
    def named(self) -> list[str]:
        """Without an index that pandas or R has added."""
        return [name for name in self.names if not _UNNAMED.fullmatch(name)]

    def where(self, row: int) -> str:
        return f"{'line' if self.dialect else 'row'} {self.frame.index[row]} of {self.path}"

    def find(self, name: str, flag: str) -> str:
        matches = [own for own in self.names if own == name] or [
            n for n in self.names if clean(n) == clean(name)
        ]
        if not matches:
            raise InputError(
                f"{self.path} has no column {name!r} for {flag}. It has: {', '.join(self.names)}."
            )
        return matches[0]

    def only_numbers(self, others: list[str], flag: str) -> str:
        """The one column of numbers besides the `others`."""
        rest = [name for name in self.named if name not in others]
        found = [name for name in rest if any(is_number(str(cell)) for cell in self.frame[name][:10_000])]
        if len(rest) == 1 and not found:
            raise InputError(f"The column {rest[0]} of {self.path} holds no number. Check the file.")
        if len(found) != 1:
            raise InputError(
                f"Choose the column of values in {self.path} with {flag} NAME. It has: {', '.join(rest)}."
            )
        return found[0]

    def numbers(self, name: str) -> np.ndarray:
        column = self.frame[name]
        if column.dtype.kind in "biuf":
            return column.to_numpy(float, na_value=np.nan)
        cells = column.astype(object).where(column.notna(), "").map(str).to_numpy(object)
        found = parse_numbers(
            cells,
            lambda row: f"{self.where(row)}, column {name}",
            self.dialect.delimiter if self.dialect else ",",
        )
        self.decimal = found.decimal if found.decimal != "." else self.decimal
        self.warnings += found.warnings
        return found.values

    def labels(self, name: str) -> np.ndarray:
        """Text to match by, in which 7, 7.0 and '7 agree."""
        codes, distinct = pd.factorize(self.frame[name], use_na_sentinel=False)
        words = (
            str(word).strip().removeprefix("'").removeprefix("=").strip('"') for word in distinct.tolist()
        )
        return np.array([word.removesuffix(".0") for word in words], object)[codes]

    def write(self, path: Path, added: dict[str, np.ndarray]) -> None:
        """As text in its own dialect. Where a column exists, its cells stay wherever the new one is NaN."""
        frame = self.frame.astype(object).where(self.frame.notna(), "").map(str)
        if self.geometry is not None:
            added = {
                name: own for name, own in zip("xy", self.geometry.T, strict=True) if name not in frame
            } | added
        for name, values in added.items():
            texts = [f"{value:.12g}".replace(".", self.decimal) for value in values.tolist()]
            frame[name] = np.where(np.isnan(values), frame.get(name, ""), np.array(texts, object))
        same = self.dialect and path.suffix.lower() == self.path.suffix.lower()
        dialect = (
            self.dialect
            if same and self.dialect
            else Sheet(path, delimiter="\t" if path.suffix == ".tsv" else ",")
        )
        heading = [re.sub(r"^_\d+$", "", name) for name in frame]
        write_sheet(path, replace(dialect, rows=[heading, *frame.to_numpy().tolist()]))


def read_table(path: Path, headed: bool = True) -> Table:
    """Without `headed`, what looks like the heading of a text file is a row of it."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path; only local files are read.")
    with reading(path):
        ending = path.suffix.lower()
        try:
            table = (
                _parquet(path)
                if ending in PARQUET
                else _layer(path)
                if ending in LAYERS
                else _text(path, headed)
            )
        except ImportError:
            raise missing_extra(f"Reading {path}", "vector") from None
    if table.frame.empty and not len(table.frame.index):
        raise InputError(f"{path} has no rows. Export it again.")
    return table


def _text(path: Path, headed: bool) -> Table:
    large = path.stat().st_size > _LARGE
    sheet = read_sheet(path, most=2**18 if large else None)
    used = [i for i, row in enumerate(sheet.rows) if not is_blank(row)]
    header, first = find_heading(sheet, used)
    first, header = (first, header) if headed or header is None else (header, None)
    if header is not None and sheet.rows[header][0] == "#":
        del sheet.rows[header][0]
    names = (
        [str(k + 1) for k in range(len(sheet.rows[first]))]
        if header is None
        else [c.strip(" #\ufeff") for c in sheet.rows[header]]
    )
    names = [name if name and name not in names[:k] else f"{name}_{k + 1}" for k, name in enumerate(names)]
    if large:
        separator, start = r"\s+" if sheet.delimiter == " " else sheet.delimiter, sheet.line(first) - 1
        frame = pd.read_csv(
            path,
            sep=separator,
            names=names,
            skiprows=start,
            encoding=sheet.encoding,
            index_col=False,
            keep_default_na=False,
            na_values=["", "NaN", "nan"],
        )
        return Table(
            path, frame.set_axis(pd.RangeIndex(start + 1, start + 1 + len(frame))), replace(sheet, rows=[])
        )
    rows = [
        i
        for i in used
        if i > (first - 1 if header is None else header)
        and sheet.rows[i] != sheet.rows[header or 0][: None if header is not None else 0]
    ]
    rows = [i for i in rows if not sheet.rows[i][0].startswith("#") or is_gap(sheet.rows[i][0])]
    for i in rows:
        if not is_blank(sheet.rows[i][len(names) :]):
            raise InputError(f"Line {sheet.line(i)} of {path} has more cells than its heading. Correct it.")
    cells = [(sheet.rows[i] + [""] * len(names))[: len(names)] for i in rows]
    frame = pd.DataFrame(cells, [sheet.line(i) for i in rows], names, object)
    blank = [name for name in names if name.startswith("_") and is_blank(frame[name].tolist())]
    return Table(path, frame.drop(columns=blank), replace(sheet, rows=[]))


def _parquet(path: Path) -> Table:
    import json

    from pyarrow import parquet

    stored = parquet.read_table(path)
    frame, about = stored.to_pandas(), json.loads((stored.schema.metadata or {}).get(b"geo", "{}"))
    frame = frame.reset_index(drop=frame.index.names == [None]).rename(columns=str)
    table = Table(path, frame.set_axis(pd.RangeIndex(1, len(frame) + 1)))
    if name := about.get("primary_column"):
        table.crs, table.geometry = (
            about["columns"][name].get("crs", "OGC:CRS84"),
            _points(table, table.frame.pop(name)),
        )
    return table


def _layer(path: Path) -> Table:
    import pyogrio

    if (
        len(layers := [name for name, kind in pyogrio.list_layers(path.resolve()) if "Point" in str(kind)])
        > 1
    ):
        raise InputError(f"{path} has several layers of points: {', '.join(layers)}. Save one on its own.")
    about, _, shapes, columns = pyogrio.raw.read(path.resolve(), layer=(*layers, 0)[0], force_2d=True)
    rows = pd.RangeIndex(1, len(columns[0] if shapes is None else shapes) + 1)
    table = Table(
        path, pd.DataFrame(dict(zip(about["fields"], columns, strict=True)), rows), crs=about["crs"]
    )
    table.geometry = None if shapes is None else _points(table, shapes)
    return table


def _points(table: Table, shapes: Any) -> np.ndarray:
    """From well-known binary: points, or multipoints of one. No geometry gives NaN."""
    blank = np.array((1, 1, [np.nan] * 2), _WKB_POINT).tobytes()
    single = [
        blank if not isinstance(s, bytes) else s[9:] if s[:9] == b"\1\4\0\0\0\1\0\0\0" else s for s in shapes
    ]
    found = np.frombuffer(b"".join(each[:21].ljust(21) for each in single), _WKB_POINT)
    if (wrong := (found["order"] != 1) | (found["kind"] % 2**16 % 1000 != 1)).any():
        raise InputError(
            f"The geometry in {table.where(int(wrong.argmax()))} is no point. Convert it to centroids."
        )
    return np.array(found["xy"])
