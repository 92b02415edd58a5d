"""The bytes of a cloud-optimised GeoTIFF: its compressed tiles, and the header that lists them.

GDAL's own driver wants the whole raster in a file first, and then spends several times as long on
it as the maps took to compute. So GDAL only gives the tags, and the layout is made here::

    header | note | a directory for each level | tiles of the coarsest overview | ... | full size

Each tile has its length before it, and its last four bytes again after it. The note tells GDAL so.
"""

import re
import struct
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple
from xml.sax.saxutils import escape, quoteattr

import numpy as np

from geograd.common.aliases import Array
from geograd.export.quick_zlib import deflated

_TEXT, _SHORT, _LONG, _LONG8 = 2, 3, 4, 16
_TYPE_BYTES = {1: 1, _TEXT: 1, _SHORT: 2, _LONG: 4, 5: 8, 7: 1, 12: 8, _LONG8: 8}
_SUBFILE, _WIDTH, _HEIGHT, _COMPRESSION, _PREDICTOR = 254, 256, 257, 259, 317
_TILE_OFFSETS, _TILE_BYTES, _SAMPLE_FORMAT, _METADATA, _NO_DATA = 324, 325, 339, 42112, 42113
_CODES = {"deflate": 8, "zstd": 50000}
_PLAIN, _DIFFERENCES, _FLOATING_POINT = 1, 2, 3

_LAYOUT = (
    "LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    "BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_NOTE = f"GDAL_STRUCTURAL_METADATA_SIZE={len(_LAYOUT):06d} bytes\n{_LAYOUT}".encode()
FRAME_BYTES = 8
_CLASSIC_BYTES = 2**32
"""A longer file is a BigTIFF, whose offsets have 64 bits."""


class Tag(NamedTuple):
    """TIFF's number for the type of the values, and those, little-endian."""

    type: int
    values: bytes

    @classmethod
    def of(cls, type: int, numbers: int | Sequence[int] | Array) -> "Tag":
        return cls(type, np.array(numbers, f"<u{_TYPE_BYTES[type]}").tobytes())


class Level(NamedTuple):
    """The raster or one overview: its shape, and the `lengths` of its tiles, row by row."""

    shape: tuple[int, int]
    lengths: Sequence[int]


def _predictor(dtype: np.dtype, compression: str) -> int:
    # The predictor for floats saves a tenth of the space. It would add half to ZSTD's time.
    if dtype.kind != "f":
        return _DIFFERENCES
    return _PLAIN if compression == "zstd" else _FLOATING_POINT


def compressed(tile: Array, compression: str) -> bytes:
    """A tile (rows, columns, bands) of float32 or uint8, as it is stored."""
    predictor, bands = _predictor(tile.dtype, compression), tile.shape[2]
    rows = tile.reshape(len(tile), -1)
    if predictor == _FLOATING_POINT:
        # A row holds the most significant byte of every value, then the next, and so on.
        planes = np.empty((len(rows), 4, rows.shape[1]), np.uint8)
        for index in range(4):
            np.right_shift(rows.view(np.uint32), 24 - 8 * index, planes[:, index], casting="unsafe")
        rows = planes.reshape(len(rows), -1)
    if predictor != _PLAIN:
        rows, plain = np.empty_like(rows), rows
        rows[:, :bands] = plain[:, :bands]
        np.subtract(plain[:, bands:], plain[:, :-bands], out=rows[:, bands:])
    data = np.ascontiguousarray(rows, rows.dtype.newbyteorder("<")).data.cast("B")
    if compression == "zstd":
        import pyarrow

        return bytes(pyarrow.Codec("zstd", 1).compress(data, asbytes=True))
    return deflated(data)


def framed(tile: bytes) -> tuple[bytes, ...]:
    """What the file holds for a compressed tile."""
    return struct.pack("<I", len(tile)), tile, tile[-4:]


def tags_in(file: bytes) -> dict[int, Tag]:
    """Those of the first image of a classic, little-endian TIFF."""
    (start,) = struct.unpack_from("<I", file, 4)
    (count,), tags = struct.unpack_from("<H", file, start), {}
    for entry in range(start + 2, start + 2 + 12 * count, 12):
        number, type, values, offset = struct.unpack_from("<HHII", file, entry)
        size = values * _TYPE_BYTES[type]
        offset = offset if size > 4 else entry + 8
        tags[number] = Tag(type, file[offset : offset + size])
    return tags


def metadata(items: Mapping[str, str], bands: Sequence[str], units: str) -> dict[int, Tag]:
    """The tag in which GDAL keeps a raster's metadata, and the name and unit of each band."""
    entries = [(f"name={quoteattr(name)}", text) for name, text in items.items()]
    for sample, band in enumerate(bands):
        for role, text in (("description", band), ("unittype", units)):
            entries.append((f'name="{role.upper()}" sample="{sample}" role="{role}"', text))
    # GDAL unescapes the text twice. XML cannot hold control characters at all.
    xml = "".join(f"<Item {keys}>{escape(escape(text))}</Item>\n" for keys, text in entries if text)
    xml = re.sub(r"[\0-\x08\x0b\x0c\x0e-\x1f]", "", f"<GDALMetadata>\n{xml}</GDALMetadata>")
    return {_METADATA: Tag(_TEXT, xml.encode(errors="replace") + b"\0")}


def header(
    tags: Mapping[int, Tag], dtype: np.dtype, compression: str, levels: Sequence[Level]
) -> bytes:
    """All that precedes the tiles. `levels` start with the full size, and `tags` describe that."""
    tags = {
        **tags,
        _COMPRESSION: Tag.of(_SHORT, _CODES[compression]),
        _PREDICTOR: Tag.of(_SHORT, _predictor(dtype, compression)),
    }
    sizes = [np.add(level.lengths, FRAME_BYTES, dtype=np.int64) for level in levels]
    totals = np.array([size.sum() for size in sizes])
    later = totals.sum() - totals.cumsum()
    # Of each tile's own bytes, from the end of the header.
    offsets = [
        start + size.cumsum() - size + FRAME_BYTES // 2
        for start, size in zip(later, sizes, strict=True)
    ]

    def laid_out(length: int, big: bool) -> bytes:
        shifted = (Tag.of(_LONG8 if big else _LONG, length + each) for each in offsets)
        return _directories(list(_images(tags, levels, shifted)), big)

    big = len(laid_out(0, True)) + totals.sum() >= _CLASSIC_BYTES
    return laid_out(len(laid_out(0, big)), big)


def _images(
    tags: Mapping[int, Tag], levels: Sequence[Level], offsets: Iterator[Tag]
) -> Iterator[dict[int, Tag]]:
    # An overview has the form of the pixels, but no place on the Earth and no metadata.
    reduced = {n: tag for n, tag in tags.items() if n <= _SAMPLE_FORMAT or n == _NO_DATA}
    reduced[_SUBFILE] = Tag.of(_LONG, 1)
    for index, level in enumerate(levels):
        yield {
            **(reduced if index else tags),
            _HEIGHT: Tag.of(_LONG, level.shape[0]),
            _WIDTH: Tag.of(_LONG, level.shape[1]),
            _TILE_OFFSETS: next(offsets),
            _TILE_BYTES: Tag.of(_LONG, level.lengths),
        }


def _directories(images: Sequence[Mapping[int, Tag]], big: bool) -> bytes:
    """The directories come first, then the values too long for them, with lists of tiles last."""
    word, counter = (8, 8) if big else (4, 2)
    signature = struct.pack("<2sHHH", b"II", 43, 8, 0) if big else struct.pack("<2sH", b"II", 42)
    note = _even(_NOTE)
    starts = [len(signature) + word + len(note)]
    for image in images:
        starts.append(starts[-1] + counter + len(image) * (4 + 2 * word) + word)
    fields, heap = {}, bytearray()
    entries = [(index, number) for index, image in enumerate(images) for number in image]
    for index, number in sorted(entries, key=lambda at: at[1] in (_TILE_OFFSETS, _TILE_BYTES)):
        field = images[index][number].values
        if len(field) > word:
            field, values = (starts[-1] + len(heap)).to_bytes(word, "little"), field
            heap += _even(values)
        fields[index, number] = field.ljust(word, b"\0")
    parts = [signature, starts[0].to_bytes(word, "little"), note]
    for index, (image, following) in enumerate(zip(images, [*starts[1:-1], 0], strict=True)):
        parts.append(len(image).to_bytes(counter, "little"))
        for number, tag in sorted(image.items()):
            count = (len(tag.values) // _TYPE_BYTES[tag.type]).to_bytes(word, "little")
            parts += [struct.pack("<HH", number, tag.type), count, fields[index, number]]
        parts.append(following.to_bytes(word, "little"))
    return b"".join([*parts, heap])


def _even(values: bytes) -> bytes:
    """Whatever an offset points to must start on an even byte."""
    return values + b"\0" * (len(values) % 2)
