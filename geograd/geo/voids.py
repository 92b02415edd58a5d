"""Stored numbers into real values: declared voids, undeclared ones and packing."""

from dataclasses import dataclass

import numpy as np

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.geo.packing import UNBOUNDED, as_meant

# Programs round the largest float32 in many ways, so all such values count as one marker.
HUGE = 1e30
# Smaller codes, such as -99 and 255, are too often real values.
SMALLEST_MARKER = 999
# Rows of nines, and the ends of the integer types.
_MARKERS = (-999, -9999, -32767, -32768, -99999, -999999, -(2**31) + 1, -(2**31))
_HIGH_MARKERS = (9999, 32767, 65535, 99999, 2**31 - 1, 2**32 - 1)


def stray_marker(
    values: Array, seen: tuple[float, ...] = (), high: bool = True
) -> tuple[float, int] | None:
    """A usual code for "missing" that stands apart from the other values, and its count.

    A trench can really be 9,999 m deep, so a code near the range of the rest, or of the values
    `seen` elsewhere, is taken as data. `high` includes positive codes.
    """
    far = values[np.abs(values) >= SMALLEST_MARKER]
    if far.size == 0:
        return None
    if (huge := far[np.abs(far) >= HUGE]).size:
        return float(huge[0]), huge.size
    markers = _MARKERS + _HIGH_MARKERS if high else _MARKERS
    present, counts = np.unique(far[np.isin(far, markers)], return_counts=True)
    if present.size == 0:
        return None
    rest = np.append(values[np.isfinite(values) & ~np.isin(values, present)], seen)
    low, top = (rest.min(), rest.max()) if rest.size else (0.0, 0.0)
    for marker, count in zip(present, counts, strict=True):
        gap = max(low - marker, marker - top)
        # A quarter of the range of the rest, but between 5% and half of the code's own size.
        if gap > np.clip(0.25 * (top - low), 0.05 * abs(marker), 0.5 * abs(marker)):
            return float(marker), int(count)
    return None


@dataclass(frozen=True)
class Decoder:
    """Turns a block of stored numbers into float64 with NaN for voids.

    Attributes
    ----------
    role : str
        What messages call the raster.
    nodata : tuple of float
        Stored numbers that mark a void.
    scale, offset : float
        The packing still to be undone.
    applied : (float, float)
        The scale and offset undone already, which hide a marker from a plain comparison.
    seen : tuple of float
        The range of stored numbers in a sample of the raster.
    meant : dtype or None
        The integer type that the stored one stands for, if they differ in sign.
    limits : (float, float)
        Real values outside this range are void.
    integers : bool
        Whether the file holds integers, which undoes any rounding in the packing `applied`.
    """

    role: str
    nodata: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    applied: tuple[float, float] = (1.0, 0.0)
    seen: tuple[float, ...] = ()
    meant: np.dtype | None = None
    limits: tuple[float, float] = UNBOUNDED
    integers: bool = False

    def __call__(self, stored: Array, mask: Array | None = None) -> Array:
        values = self.voided(stored, mask)
        self.refuse_markers(values, whole=False)
        return self.unpacked(values)

    def voided(self, stored: Array, mask: Array | None = None) -> Array:
        """The stored numbers, with NaN where they are declared void or `mask` is NaN."""
        values = np.array(stored, dtype=float, order="C")
        if self.meant is not None:
            values = as_meant(values, stored.dtype, self.meant)
        void, raw = np.isinf(values), self.as_stored(values)
        for marker in self.nodata:
            if abs(marker) >= HUGE:
                void |= np.abs(values) >= HUGE
            else:
                void |= (raw == marker) | (values == marker) | (values == float(np.float32(marker)))
        if self.limits != UNBOUNDED:
            real = self.unpacked(values)
            void |= (real < self.limits[0]) | (real > self.limits[1])
        if mask is not None:
            void |= np.isnan(mask)
        values[void] = np.nan
        return values

    def unpacked(self, values: Array) -> Array:
        """Real values from the output of `voided`."""
        return values if (self.scale, self.offset) == (1, 0) else values * self.scale + self.offset

    def as_stored(self, values: Array) -> Array:
        """The output of `voided` as the file holds it."""
        scale, offset = self.applied
        if self.applied == (1, 0):
            return values
        return np.round((values - offset) / scale, 0 if self.integers else 1)

    def refuse_markers(self, values: Array, whole: bool) -> None:
        """Raise if the output of `voided` holds a void that nothing declares."""
        stored, found = self.as_stored(values), {}
        while stray := stray_marker(stored, self.seen):
            marker, count = stray
            huge = abs(marker) >= HUGE
            found[f"{marker:.8g}" if huge else f"{marker:.0f}"] = count
            stored = stored[np.abs(stored) < HUGE if huge else stored != marker]
        if found:
            count = sum(found.values())
            raise GeogradError(
                f"The {self.role} holds {' and '.join(found)} in {'' if whole else 'at least '}"
                f"{count:,} cell{'s' * (count != 1)}. That looks like a code for missing data, but "
                "is not declared as one, and would make false cliffs. Declare it with "
                f"{ways_to_declare(list(found))}"
            )


def ways_to_declare(codes: list[str]) -> str:
    """The end of a sentence that says how to make voids of these stored numbers."""
    if len(codes) == 1:
        ways = "open_raster(path, nodata={0}) or .rio.write_nodata({0}), or the option --nodata={0}"
        ways = ways.format(codes[0])
    else:
        ways = f"open_raster(path, nodata=[{', '.join(codes)}]) or --nodata={','.join(codes)}"
    return f"{ways}. List with {'it' if len(codes) == 1 else 'them'} any that you gave already."
