"""Turn the text of an option into what the library takes."""

import ast
import math
from collections.abc import Iterable
from typing import Any

from geograd.common.errors import GeogradError

_PRIOR_FORMS = (
    "Give a number, min_contrast, or a continuous scipy.stats distribution with numbers as "
    "arguments, such as 'sigma2_y=invgamma(2, scale=0.1)'."
)


def parse_direction(text: str) -> str | float | tuple[float, float]:
    """A name as it stands, a bearing in degrees, or an `EAST,NORTH` vector."""
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        return text
    if len(numbers) > 2:
        raise GeogradError(f"--direction {text}: a vector has two parts, EAST,NORTH.")
    return numbers[0] if len(numbers) == 1 else (numbers[0], numbers[1])


def parse_scale(text: str | None) -> float | str | None:
    """A width in metres, "auto", or None for a point."""
    if text is None or text == "auto":
        return text
    try:
        width = float(text)
    except ValueError:
        width = math.nan
    if not 0 < width < math.inf:
        raise GeogradError(
            f"--scale {text}: the scale must be a positive number of metres, or auto. "
            "Leave it out for maps at a point."
        )
    return width


def parse_quantities(texts: Iterable[str]) -> list[str] | None:
    """The names in one or more comma-separated lists, or None if there are none."""
    names = [name.strip() for text in texts for name in text.split(",") if name.strip()]
    return list(dict.fromkeys(names)) or None


def parse_priors(texts: Iterable[str]) -> dict[str, Any]:
    """Priors by parameter name, from `NAME=VALUE` texts."""
    priors: dict[str, Any] = {}
    for text in texts:
        name, _, value = (part.strip() for part in text.partition("="))
        if not name or not value:
            raise GeogradError(f"--prior {text}: expected NAME=VALUE. {_PRIOR_FORMS}")
        if name in priors:
            raise GeogradError(f"--prior gives {name} twice. Keep one.")
        try:
            priors[name] = value if value == "min_contrast" else _prior(value)
        except GeogradError as error:
            raise GeogradError(f"--prior {text}: {error} {_PRIOR_FORMS}") from None
    return priors


def _prior(text: str) -> Any:
    # The text is parsed and its tree inspected; none of it is ever executed.
    try:
        tree = ast.parse(text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError):
        raise GeogradError("the value cannot be read.") from None
    return _distribution(tree) if isinstance(tree, ast.Call) else _number(tree)


def _number(node: ast.expr) -> float:
    text = ast.unparse(node)
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if math.isnan(number):
        raise GeogradError(f"{text} is not a number.")
    return number


def _distribution(call: ast.Call) -> Any:
    from scipy import stats

    name = ast.unparse(call.func).removeprefix("scipy.").removeprefix("stats.")
    family = vars(stats).get(name)
    if not isinstance(family, stats.rv_continuous):
        raise GeogradError(f"scipy.stats has no continuous distribution called {name}.")
    arguments = [_number(node) for node in call.args]
    keywords = {str(keyword.arg): _number(keyword.value) for keyword in call.keywords}
    signature = f"{name}({family.shapes + ', ' if family.shapes else ''}loc=0, scale=1)"
    try:
        frozen = family(*arguments, **keywords)
    except TypeError:
        raise GeogradError(f"the arguments do not match {signature}.") from None
    if math.isnan(frozen.support()[0]):
        raise GeogradError(f"an argument of {signature} is out of its range.")
    return frozen


def parse_layers(texts: Iterable[str]) -> dict[str, str]:
    """The layer of each adjustment's file of polygons, from `NAME=LAYER` texts."""
    pairs = [text.partition("=") for text in texts]
    if not all(name and layer for name, _, layer in pairs):
        raise GeogradError("--adjust-layer takes NAME=LAYER, as in rock=bedrock_2020.")
    return {name: layer for name, _, layer in pairs}


def parse_bands(texts: Iterable[str]) -> dict[str | None, int | str]:
    """A band's number or name for each raster, from `[NAME=]BAND` texts."""
    bands: dict[str | None, int | str] = {}
    for text in texts:
        name, _, band = text.rpartition("=")
        if (name or None) in bands:
            raise GeogradError(f"--band is given twice for {name or 'RASTER'}. Keep one.")
        bands[name or None] = int(band) if band.isdecimal() else band
    return bands


def parse_voids(texts: Iterable[str]) -> dict[str | None, list[float]]:
    """The nodata values of each raster, from `[NAME=]VALUE,...` texts."""
    voids: dict[str | None, list[float]] = {}
    for text in texts:
        name, _, values = text.rpartition("=")
        try:
            voids.setdefault(name or None, []).extend(map(float, values.split(",")))
        except ValueError:
            raise GeogradError(
                "--nodata takes a number or several, as in -9999, 250,254 or soil=255."
            ) from None
    return voids
