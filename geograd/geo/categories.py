"""The classes of a categorical raster."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError

# As many as a colour table of bytes has. With more, the values are surely continuous.
MOST = 256


def is_categorical(attrs: Mapping[Hashable, Any], dtype: np.dtype) -> bool:
    """Whether the type or the attributes say that the values are classes."""
    flagged = "flag_values" in attrs and "flag_meanings" in attrs
    marked = str(attrs.get("categorical", "")).lower() in ("true", "1", "yes")
    return flagged or marked or dtype.kind in "bUSOT"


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
    if codes.size > MOST or np.any(codes != np.round(codes)):
        raise GeogradError(
            f"The {role} is marked as categorical, but its values are not at most {MOST} whole "
            "numbers. Merge its classes, or if it is continuous, set attrs['categorical'] = False."
        )
    return {code: labels.get(code, str(code)) for code in codes.astype(int).tolist()}
