"""What is needed of zlib, from ISA-L where that is installed. It is about four times as fast."""

import zlib

try:
    from isal import isal_zlib
except ImportError:  # It has no wheel for some processors.
    isal_zlib = None  # type: ignore[assignment, unused-ignore]


def crc32(data: bytes, start: int) -> int:
    return int((isal_zlib or zlib).crc32(data, start))


def deflated(differences: memoryview) -> bytes:
    if isal_zlib is not None:
        return bytes(isal_zlib.compress(differences, 2))
    # They repeat only in runs, so a search for other matches would be wasted.
    stream = zlib.compressobj(1, strategy=zlib.Z_RLE)
    return stream.compress(differences) + stream.flush()
