"""The length that a NetCDF-3 file should have. The library reads zeros past its end, without complaint."""

import math
import os
from pathlib import Path
from typing import BinaryIO

from dgmrf.errors import InputError

_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def check_length(path: Path) -> None:
    with path.open("rb") as file:
        magic = file.read(4)
        if magic[:3] != b"CDF":
            return
        needed = _Header(file, magic[3]).end_of_data()
    if path.stat().st_size < needed:
        raise InputError(
            f"{path} is truncated: it has {path.stat().st_size:,} of the {needed:,} bytes that its header "
            "claims. Copy or download it again."
        )


def _padded(length: int) -> int:
    return length + -length % 4


class _Header:
    """Walks the header of the classic (1), 64-bit offset (2) and 64-bit data (5) formats."""

    def __init__(self, file: BinaryIO, version: int) -> None:
        self.file = file
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def number(self, size: int | None = None) -> int:
        size = size or self.count_bytes
        raw = self.file.read(size)
        if len(raw) < size:
            raise EOFError("the header breaks off")
        return int.from_bytes(raw, "big")

    def skip(self, item_bytes: int = 1) -> None:
        self.file.seek(_padded(self.number() * item_bytes), os.SEEK_CUR)

    def named_items(self) -> range:
        self.number(4)  # the tag of the list
        return range(self.number())

    def skip_attributes(self) -> None:
        for _ in self.named_items():
            self.skip()
            self.skip(_TYPE_BYTES[self.number(4)])

    def end_of_data(self) -> int:
        records = self.number()
        lengths = []
        for _ in self.named_items():
            self.skip()
            lengths.append(self.number())
        self.skip_attributes()
        fixed, growing = [0], []
        for _ in self.named_items():
            self.skip()
            shape = [lengths[self.number()] for _ in range(self.number())]
            self.skip_attributes()
            size = _TYPE_BYTES[self.number(4)] * math.prod(length or 1 for length in shape)
            self.number()  # the stated size, which overflows for large variables
            begin = self.number(self.offset_bytes)
            if shape[:1] == [0]:
                growing.append((begin, size))
            else:
                fixed.append(begin + size)
        if records in (0, 256**self.count_bytes - 1):  # none, or still being streamed
            return max(fixed)
        stride = sum(_padded(size) if len(growing) > 1 else size for _, size in growing)
        return max(fixed + [begin + (records - 1) * stride + size for begin, size in growing])
