"""Whether a NetCDF file in a classic format (CDF-1, CDF-2 or CDF-5) has all of its data.

The netCDF library reads zeros past the end of such a file, and does not tell where variables lie.
The header does: see "File Format Specifications" in the NetCDF User's Guide.
"""

import math
import os
from typing import IO

from geograd.common.errors import GeogradError

CLASSIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
SIGNATURES = (*CLASSIC, b"\x89HDF")

# Bytes in a value of each type, by its number. Those from 7 on are CDF-5's.
_SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 4, 6: 8, 7: 1, 8: 2, 9: 4, 10: 8, 11: 8}


def require_whole(stream: IO[bytes], name: str) -> None:
    """Refuse a classic file that ends before its data do. HDF5 makes that check itself."""
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    if (signature := stream.read(4)) not in CLASSIC:
        return
    try:
        whole = _end_of_data(_Header(stream, signature[3], size)) <= size
    except (EOFError, LookupError):
        whole = False
    if not whole:
        raise GeogradError(f"{name} cannot be read: it is cut short. Get a fresh copy.")


class _Header:
    """Reads the fields of a header in turn. They are big-endian, and padded to four bytes."""

    def __init__(self, stream: IO[bytes], version: int, size: int) -> None:
        self._stream, self._size = stream, size
        self.count_bytes, self.offset_bytes = 8 if version == 5 else 4, 4 if version == 1 else 8

    def integer(self, width: int) -> int:
        if len(field := self._stream.read(width)) < width:
            raise EOFError
        return int.from_bytes(field, "big")

    def count(self) -> int:
        return self.integer(self.count_bytes)

    def entries(self) -> range:
        """Of a list of dimensions, attributes or variables, which starts with a tag."""
        self.integer(4)
        return range(self.count())

    def skip_values(self, each: int = 1) -> None:
        length = _padded(each * self.count())
        if length > self._size:
            raise EOFError
        self._stream.seek(length, os.SEEK_CUR)

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip_values()
            self.skip_values(_SIZES[self.integer(4)])


def _end_of_data(header: _Header) -> int:
    records, lengths = header.count(), []
    if records == 256**header.count_bytes - 1:  # A streamed file has as many as fit in it.
        records = 0
    for _ in header.entries():
        header.skip_values()
        lengths.append(header.count())
    header.skip_attributes()
    ends, in_record = [0], []
    for _ in header.entries():
        header.skip_values()
        shape = [lengths[header.count()] for _ in range(header.count())]
        header.skip_attributes()
        # The dimension of the records has length 0.
        size = _SIZES[header.integer(4)] * math.prod(filter(None, shape))
        header.count()  # The size as stated, which overflows for a large variable.
        start = header.integer(header.offset_bytes)
        if 0 in shape:
            in_record.append((start, size))
        else:
            ends.append(start + size)
    # Records interleave their variables, which are padded unless there is only one.
    stride = sum(size if len(in_record) == 1 else _padded(size) for _, size in in_record)
    ends += [start + (records - 1) * stride + size for start, size in in_record if records]
    return max(ends)


def _padded(length: int) -> int:
    return length + -length % 4
