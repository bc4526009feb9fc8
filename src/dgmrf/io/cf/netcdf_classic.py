"""The length that a NetCDF-3 file should have. The library reads zeros past its end, without complaint.

The header is laid out as the "NetCDF Classic Format Specification" says: the number of records, and then
the lists of dimensions, of global attributes and of variables.
"""

import math
import os
from pathlib import Path
from typing import BinaryIO, NamedTuple

from dgmrf.errors import InputError

_BYTES_BY_TYPE_CODE = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}
_WORD = 4  # bytes in a tag or a type code; everything is padded to a multiple of it
_CLASSIC_VERSION = 1
_64_BIT_DATA_VERSION = 5


def check_length(path: Path) -> None:
    """Refuse a NetCDF-3 file that is shorter than its header says. Any other file passes."""
    with path.open("rb") as file:
        if file.read(3) != b"CDF":
            return
        needed = _ClassicHeader(file).end_of_data()
    if path.stat().st_size < needed:
        raise InputError(
            f"{path} is truncated: it has {path.stat().st_size:,} of the {needed:,} bytes that its header "
            "claims. Copy or download it again."
        )


def _padded(length: int) -> int:
    return length + -length % _WORD


class _Extent(NamedTuple):
    """Where the values of a variable lie, in bytes. For a record variable, those of its first record."""

    begin: int
    size: int
    has_records: bool


class _ClassicHeader:
    """Walks once through a header, from the version byte that follows "CDF"."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        version = self._read_number(1)
        self._count_bytes = 8 if version == _64_BIT_DATA_VERSION else 4
        self._offset_bytes = 4 if version == _CLASSIC_VERSION else 8

    def end_of_data(self) -> int:
        """Return the offset at which the last value of the file ends."""
        records = self._read_count()
        dim_lengths = [self._read_dimension() for _ in range(self._read_list_length())]
        self._skip_attributes()
        extents = [self._read_variable(dim_lengths) for _ in range(self._read_list_length())]

        ends = [extent.begin + extent.size for extent in extents if not extent.has_records]
        still_streaming = records == 256**self._count_bytes - 1
        if records and not still_streaming:
            # A record holds a slice of each record variable, and pads them unless there is only one.
            slices = [extent for extent in extents if extent.has_records]
            record_size = sum(_padded(extent.size) if len(slices) > 1 else extent.size for extent in slices)
            ends += [extent.begin + (records - 1) * record_size + extent.size for extent in slices]
        return max(ends, default=0)

    def _read_dimension(self) -> int:
        """Return its length, which is 0 for the dimension of the records."""
        self._skip_name()
        return self._read_count()

    def _read_variable(self, dim_lengths: list[int]) -> _Extent:
        self._skip_name()
        ndim = self._read_count()
        shape = [dim_lengths[self._read_count()] for _ in range(ndim)]
        self._skip_attributes()
        size = self._read_type_size() * math.prod(length or 1 for length in shape)
        self._read_count()  # the stated size, which overflows for large variables
        begin = self._read_number(self._offset_bytes)
        return _Extent(begin, size, has_records=shape[:1] == [0])

    def _skip_attributes(self) -> None:
        for _ in range(self._read_list_length()):
            self._skip_name()
            self._skip_array(self._read_type_size())

    def _skip_name(self) -> None:
        self._skip_array(item_bytes=1)

    def _skip_array(self, item_bytes: int) -> None:
        self._file.seek(_padded(self._read_count() * item_bytes), os.SEEK_CUR)

    def _read_list_length(self) -> int:
        self._read_number(_WORD)  # the tag that says what the list holds
        return self._read_count()

    def _read_type_size(self) -> int:
        return _BYTES_BY_TYPE_CODE[self._read_number(_WORD)]

    def _read_count(self) -> int:
        return self._read_number(self._count_bytes)

    def _read_number(self, size: int) -> int:
        raw = self._file.read(size)
        if len(raw) < size:
            raise EOFError("the header breaks off")
        return int.from_bytes(raw, "big")
