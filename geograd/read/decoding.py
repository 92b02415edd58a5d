"""The stored numbers of a band as real values, lazily: voids, packing, and heights in colours."""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, note, warn
from geograd.geo import packing
from geograd.geo.units import metres_in
from geograd.read.lazy_cells import Computed

# Height is offset + step * (65536 red + 256 green + blue), in metres. The figures are those
# in the documentation of the terrain-codec library (docs.rs/terrain-codec, module heightmap).
COLOUR_SCHEMES = {"mapbox": (0.1, -10_000.0), "terrarium": (1 / 256, -32_768.0)}
# The deepest trench and the highest peak. Each scheme, read as the other, falls far outside.
_ON_EARTH = (-11_500.0, 9_000.0)
# Rows and columns at which colours are tried against a scheme.
_PROBES = 8


def decoded(data: xr.DataArray, nodata: Sequence[float], unit: float = 1.0) -> xr.DataArray:
    """Masked and unpacked by xarray, in double precision, and multiplied by `unit`."""
    variable = data.variable.copy(deep=False)
    attrs, encoding = variable.attrs, variable.encoding
    stored, through_gdal = variable.dtype, "rasterio_dtype" in encoding
    meant = packing.meant_type(stored, attrs)
    scale, offset = (np.float64(unit * number) for number in packing.scale_and_offset(attrs))
    limits = packing.UNBOUNDED
    if not through_gdal:
        low, high = packing.valid_limits(attrs, stored, packing.scale_and_offset(attrs))
        limits = unit * low, unit * high
    declared = [
        [] if through_gdal else packing.default_fill(stored, encoding | attrs),
        *(attrs.pop(key, None) for key in ("_FillValue", "missing_value")),
        *(encoding.pop(key, None) for key in ("_FillValue", "missing_value")),
    ]
    for key in ("scale_factor", "add_offset", "_Unsigned", *packing.VALID):
        attrs.pop(key, None)
    fills = [fill for fills in declared if fills is not None for fill in np.atleast_1d(fills)]
    fills += nodata
    if meant != stored:
        attrs["_Unsigned"] = "true" if meant.kind == "u" else "false"
        fills = packing.as_meant(fills, stored, meant).tolist()
    if fills:
        attrs["missing_value"] = np.array(fills, stored if stored.kind == "f" else float)
    if (scale, offset) != (1, 0):
        attrs["scale_factor"], attrs["add_offset"] = scale, offset
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)
        dataset = xr.Dataset({"cells": variable})
        cells = xr.decode_cf(dataset, decode_times=False, decode_timedelta=False).variables["cells"]
    values = xr.DataArray(cells, data.coords, name=data.name)
    if limits != packing.UNBOUNDED:
        dtype = np.promote_types(cells.dtype, np.float32)
        bounded = Computed(partial(packing.within, limits=limits), cells, dtype).lazy()
        values = xr.DataArray(
            xr.Variable(cells.dims, bounded, cells.attrs), data.coords, name=data.name
        )
    values.encoding = {
        key: value for key, value in cells.encoding.items() if key != "missing_value"
    }
    values.encoding |= {"_FillValue": fills[-1]} if fills else {}
    if meant != stored:
        values.encoding.pop("_Unsigned", None)
        values.encoding["dtype"] = meant
    if limits != packing.UNBOUNDED and not fills and stored.kind != "f":
        values.encoding.pop("dtype", None)  # integers with no fill could not be saved with voids
    return values


def in_metres(data: xr.DataArray, nodata: Sequence[float], unit: str, name: str) -> xr.DataArray:
    """`decoded`, for heights that are in `unit`."""
    length, declared = metres_in(unit), data.attrs.get("units")
    if length is None:
        raise GeogradError(f"{unit!r} is not a unit of height. Give m, ft, us-ft, cm or the like.")
    if declared and abs((metres_in(declared) or length) / length - 1) > 1e-4:
        warn(f"{name} declares its heights in {declared}, but they were read as {unit}.")
    if length != 1:
        note(f"The heights of {name} were converted from {unit} to metres.")
    heights = decoded(data, nodata, length)
    heights.attrs["units"] = "m"
    return heights


def from_colours(
    image: xr.DataArray, scheme: Any, nodata: Sequence[float], name: str
) -> xr.DataArray:
    """Heights from the unmasked bands of a Terrain-RGB image. `True` picks the scheme that fits."""
    asked = "auto" if scheme is True else str(scheme).lower()
    if asked not in ("auto", *COLOUR_SCHEMES):
        raise GeogradError(f"terrain_rgb must be True, 'mapbox' or 'terrarium', not {scheme!r}.")
    fill = image.attrs.get("_FillValue")
    rows, columns = (np.unique(np.linspace(0, n - 1, _PROBES).astype(int)) for n in image.shape[1:])
    probes = np.stack([image.variable[:, row].values[:, columns] for row in rows], axis=1)
    fitting = [key for key in COLOUR_SCHEMES if _on_earth(_heights(probes, key, fill, ()))]
    chosen = next(iter(fitting), None) if asked == "auto" else asked
    if chosen not in fitting:
        remedy = "It may be an ordinary picture: use the elevation model itself"
        if fitting:
            remedy = f"Use terrain_rgb={fitting[0]!r} or --terrain-rgb={fitting[0]}"
        raise GeogradError(
            f"The colours of {name} give no real heights as {chosen or 'Terrain-RGB'}. {remedy}."
        )
    note(f"The colours of {name} were decoded as {chosen} Terrain-RGB, to heights in metres.")
    convert = partial(_heights, scheme=chosen, fill=fill, nodata=nodata)
    cells = xr.Variable(image.dims[1:], Computed(convert, image.variable, float).lazy())
    return xr.DataArray(
        cells, image.isel({image.dims[0]: 0}, drop=True).coords, attrs={"units": "m"}
    )


def _heights(bands: Array, scheme: Any, fill: float | None, nodata: Sequence[float]) -> Array:
    step, offset = COLOUR_SCHEMES[scheme]
    code = np.tensordot([65536.0, 256.0, 1.0], bands[:3], 1)
    heights = offset + step * code
    # A single colour passes through every value, so a nodata value counts only in all three.
    void = (code == 0) | (bands[:3] == fill).all(axis=0) | (bands[3:] == 0).any(axis=0)
    for height in nodata:
        void |= np.abs(heights - height) < step / 2
    return np.where(void, np.nan, heights)


def _on_earth(heights: Array) -> bool:
    known = heights[np.isfinite(heights)]
    return known.size == 0 or _ON_EARTH[0] < np.median(known) < _ON_EARTH[1]
