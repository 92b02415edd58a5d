"""The classes of a categorical raster."""

from collections import Counter
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, warn
from geograd.geo.legends import Legend

# As many as a colour table of bytes has. With more, the values are surely continuous.
MOST = 256
# Few legends have more classes than this, and nearly every amount has more values.
MANY = 20
# Of an amount, neighbours differ by less than this share of what any two cells or colours do.
_ORDERED = 0.3


def is_categorical(attrs: Mapping[Hashable, Any], dtype: np.dtype) -> bool:
    """Whether the type or the attributes say that the values are classes."""
    flagged = "flag_values" in attrs and "flag_meanings" in attrs
    marked = str(attrs.get("categorical", flagged)).lower() in ("true", "1", "yes")
    return marked or dtype.kind in "bUSOT"


def encode(labels: Array) -> tuple[Array, dict[int, str]]:
    """Text as codes in alphabetical order, with NaN for blanks, and the label of each code."""
    flat = labels.astype(str).ravel()
    flat[pd.isna(labels).ravel()] = ""
    names, codes = np.unique(flat, return_inverse=True)
    blank = int(names[0] == "")
    values = np.where(flat == "", np.nan, codes - blank).reshape(labels.shape)
    return values, dict(enumerate(names[blank:].tolist()))


def declared(attrs: Mapping[Hashable, Any]) -> dict[int, str]:
    """The labels in CF's `flag_values` and `flag_meanings`, which GeoTIFF keeps as text."""
    codes = attrs.get("flag_values", ())
    if isinstance(codes, str):
        codes = codes.translate(str.maketrans("[]{}(),", " " * 7)).split()
    meanings = attrs.get("flag_meanings", "")
    labels = meanings.split() if isinstance(meanings, str) else meanings
    pairs = zip(np.atleast_1d(codes), labels, strict=False)
    return {int(float(code)): str(label) for code, label in pairs}


def labelled(codes: Array, labels: Mapping[int, str], role: str) -> dict[int, str]:
    """A label for each of the distinct `codes`: the one given, or else the code itself."""
    if not can_be_classes(codes):
        raise GeogradError(
            f"The {role} is marked as categorical, but its values are not at most {MOST} whole "
            f"numbers. Merge its classes, or if it is continuous, {as_amounts(role)}."
        )
    return {code: labels.get(code, str(code)) for code in codes.astype(int).tolist()}


def can_be_classes(codes: Array) -> bool:
    """Whether distinct values are few enough, and whole numbers."""
    return codes.size <= MOST and not np.any(codes != np.round(codes))


def as_amounts(role: str) -> str:
    """How to overrule a file that marks its values as classes."""
    name = "covariate" if role == "raster" else role.split(" ", 1)[-1].strip("'")
    return f"set attrs['categorical'] = False, or use the option --continuous {name}"


def names_of(codes: Array, legend: Legend) -> dict[int, str]:
    """A distinct name for each code in use that has one, unless most have none.

    An amount may name a few of its values, such as 254 for water.
    """
    names = {int(code): legend.names[code] for code in codes.tolist() if code in legend.names}
    if 2 * len(names) <= codes.size:
        return {}
    uses = Counter(names.values())
    return {code: name if uses[name] == 1 else f"{name} ({code})" for code, name in names.items()}


def listed(names: Mapping[int, str], most: int = 4) -> str:
    """Some classes, as in "41 oak, 42 pine"."""
    shown = [f"{code} {name}" for code, name in list(names.items())[:most]]
    return ", ".join(shown) + ", ..." * (len(names) > most)


def warn_if_amounts(codes: Array, cells: Array, legend: Legend, role: str) -> None:
    """Warn if the classes of a legend look like an amount that was coloured, such as percent cover.

    That is when there are many, and their colours form a ramp or neighbouring `cells` have
    neighbouring codes.
    """
    if codes.size > MANY and (_is_ramp(codes, legend) or _is_smooth(codes, cells)):
        warn(
            f"The {role} has {'a colour table' if legend.colours else 'class names'}, so its "
            f"{codes.size} values, from {codes[0]:g} to {codes[-1]:g}, are fitted as classes with "
            "a coefficient each. But they look like an amount, such as percent cover. To fit one "
            f"slope, {as_amounts(role)}."
        )


def _is_ramp(codes: Array, legend: Legend) -> bool:
    colours = np.array([legend.colours.get(code, (0, 0, 0)) for code in codes.tolist()], float)
    apart = np.linalg.norm(colours[:, None] - colours, axis=2)
    return bool(np.diagonal(apart, 1).mean() < _ORDERED * apart.mean())


def _is_smooth(codes: Array, cells: Array) -> bool:
    ranks = np.where(np.isfinite(cells), np.searchsorted(codes, cells), np.nan)
    steps = np.concatenate([np.abs(np.diff(ranks, axis=axis)).ravel() for axis in (0, 1)])
    steps = steps[steps > 0]
    # Two ranks that are drawn at random differ by about their standard deviation.
    return bool(steps.size and steps.mean() < _ORDERED * np.nanstd(ranks))
