"""Units of length, as files spell them."""

import math
import re
from functools import cache

from pyproj.database import get_units_map

FOOT, SURVEY_FOOT = 0.3048, 1200 / 3937

SDS_PER_SCALE = math.sqrt(8 * math.log(2))
"""A Gaussian's width at half its height, which is what a `scale` gives, in sds."""

AREAS = {"m2": 1.0, "ha": 1e4, "km2": 1e6}
"""In square metres."""
AREA_SYMBOLS = {"m2": "m²", "ha": "ha", "km2": "km²"}

_PREFIXES = {"": 1.0, "kilo": 1e3, "deci": 0.1, "centi": 0.01, "milli": 1e-3}
_SHORT = {"m": 1.0, "km": 1e3, "dm": 0.1, "cm": 0.01, "mm": 1e-3, "mi": 1609.344, "mile": 1609.344}
_FEET = ("ft", "foot", "internationalfoot", "intlfoot")
_SURVEY_FEET = ("usft", "ftus", "footus", "usfoot", "surveyfoot", "ussurveyft")
_MULTIPLE = re.compile(r"\s*(\d+\.?\d*(?:e[-+]?\d+)?)?(.*)", re.DOTALL)


def metres_in(unit: object) -> float | None:
    """The length of a unit such as "kilometres", "US_survey_foot" or "100 km", if it is one."""
    parts = _MULTIPLE.fullmatch(str(unit).lower())
    assert parts is not None
    length = _lengths().get(_singular(parts[2]))
    return None if length is None else length * float(parts[1] or 1) or None


def is_feet(unit: object) -> bool:
    """Whether a unit is one of the feet, which differ by a few parts in a million."""
    return abs((metres_in(unit) or 0) / FOOT - 1) < 1e-4


def _singular(name: str) -> str:
    letters = re.sub(r"[\s_.'()*-]", "", name.lower())
    letters = letters.replace("meter", "metre").replace("feet", "foot")
    return re.sub(r"(?<=metre)s$|(?<=mile)s$|(?<=km)s$|(?<=yard)s$", "", letters)


@cache
def _lengths() -> dict[str, float]:
    registered = get_units_map(auth_name="EPSG", category="linear")
    return (
        {_singular(name): unit.conv_factor for name, unit in registered.items()}
        | {f"{prefix}metre": size for prefix, size in _PREFIXES.items()}
        | _SHORT
        | dict.fromkeys(_FEET, FOOT)
        | dict.fromkeys(_SURVEY_FEET, SURVEY_FOOT)
    )
