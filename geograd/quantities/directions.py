"""The ways of naming a direction."""

from typing import Any

import numpy as np

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError

_POINTS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw"
_WORDS = {"north": "n", "south": "s", "east": "e", "west": "w", "-": "", "_": "", " ": ""}


def unit_vector(direction: Any) -> Array | None:
    """The direction as (east, north) of length 1, or `None` for ``"uphill"``."""
    given = direction
    if isinstance(direction, str):
        name = direction.strip().lower()
        if name == "uphill":
            return None
        for word, letter in _WORDS.items():
            name = name.replace(word, letter)
        direction = 22.5 * _POINTS.split().index(name) if name in _POINTS.split() else None
    try:
        vector = np.array(np.nan if isinstance(direction, bool) else direction, float)
    except (TypeError, ValueError):
        vector = np.array(np.nan)
    if vector.shape == () and np.isfinite(vector):
        vector = np.round([np.sin(np.radians(vector)), np.cos(np.radians(vector))], 15)
    if vector.shape != (2,) or not np.isfinite(vector).all() or not vector.any():
        raise GeogradError(
            f'{given!r} is not a direction. Give "uphill", a compass name such as "southeast", '
            "a bearing in degrees, or an (east, north) vector that is not zero."
        )
    return vector / np.hypot(*vector)


def describe(direction: Any) -> str:
    """The direction in words."""
    vector = unit_vector(direction)
    if vector is None or isinstance(direction, str):
        return direction.strip().lower()
    return f"bearing {np.degrees(np.arctan2(*vector)) % 360:.6g}"


def undescribed(words: str) -> str | float:
    """The direction that `describe` put into these words."""
    return float(words.removeprefix("bearing ")) if words.startswith("bearing ") else words
