"""Rasters as short text, from which `viewer.js` gets each value back to so many digits.

A value becomes a whole number that holds its sign, power of ten and leading digits. Neighbouring
cells then differ by little, and their differences deflate to a byte or two each. A PNG would do
as well, but browsers that resist fingerprinting alter the pixels that a script reads back.
"""

import base64
import math
import zlib
from typing import Any

import numpy as np

from geograd.common.aliases import Array
from geograd.report.interactive.views import MapLayer

# Three digits are what the report's sentences give. Six are what a float32 holds for certain.
_FEWEST_DIGITS, _MOST_DIGITS = 3, 6
# Below this power of ten a float32 loses digits, and the value is shown as 0.
_LEAST_POWER = -38
_POWERS = 10.0 ** np.arange(_LEAST_POWER - _MOST_DIGITS, -_LEAST_POWER + 1)
# No number has so small a code, since its leading digits are at least 100.
_MISSING, _INFINITE = 1, 2
# Fewer steps than this along a colour ramp show as contours.
_COLOUR_STEPS = 100


def digits_for(layer: MapLayer) -> int:
    """Enough significant digits for smooth colours, and to tell the ends of an interval apart."""
    low, high = layer.colours.low, layer.colours.high
    leading_power = math.floor(math.log10(max(abs(low), abs(high))))
    digits = leading_power + 1 - math.log10((high - low) / _COLOUR_STEPS)
    if layer.lower is not None and layer.upper is not None:
        width = layer.upper - layer.lower
        usable = np.isfinite(width) & (width > 0) & (np.abs(layer.median) > 0)
        if usable.any():
            digits = max(digits, np.log10(np.median(abs(layer.median[usable]) / width[usable])) + 1)
    return min(max(math.ceil(digits), _FEWEST_DIGITS), _MOST_DIGITS)


def packed(values: Array, digits: int) -> dict[str, Any]:
    """A raster, row by row, with what is needed to read it."""
    flat = np.asarray(values, np.float32).ravel().astype(float)
    size = np.abs(flat)
    ordinary = np.isfinite(size) & (size > 10.0**_LEAST_POWER)
    size = np.where(ordinary, size, 1.0)
    power = np.floor(np.log10(size)).astype(np.int32) - _LEAST_POWER
    leading = np.rint(size / _POWERS[power + (_MOST_DIGITS + 1 - digits)]).astype(np.int32)
    # Rounding can carry 999.7 to 1000, so each power has room for one number more.
    codes = np.where(ordinary, power * (10**digits + 1) + leading, np.int32(0))
    codes[np.isinf(flat)] = _INFINITE
    codes[flat < 0] *= -1
    codes[np.isnan(flat)] = _MISSING
    steps = np.diff(codes, prepend=np.int32(0))
    # With the sign in the last bit, the upper bytes of a small step are all 0.
    unsigned = ((steps << 1) ^ (steps >> 31)).astype("<u4")
    planes = unsigned.view(np.uint8).reshape(-1, 4).T.tobytes()
    # Runs are all that there is to find, and looking for nothing else is the quickest.
    deflater = zlib.compressobj(strategy=zlib.Z_RLE)
    text = base64.b64encode(deflater.compress(planes) + deflater.flush()).decode()
    return {"digits": digits, "leastPower": _LEAST_POWER, "text": text}
