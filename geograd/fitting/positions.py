"""Warnings that points may not be where their coordinates say, from their own columns.

A point in the wrong place gets the wrong value of the covariate, and that weakens its fitted
effect (regression dilution) in a way that no check of the residuals can see.
"""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from geograd.common.aliases import Array
from geograd.common.columns import listed_rows
from geograd.common.errors import note, warn
from geograd.geo.frame import Frame
from geograd.geo.points import Sites
from geograd.geo.raster import Raster
from geograd.geo.records import in_sql
from geograd.geo.units import FOOT

# Darwin Core's term, also as a Shapefile cuts it, and those of iNaturalist, atlases and receivers.
_UNCERTAINTY = re.compile(
    r"(public)?(coord(inates?)?|position(al)?|pos|location(al)?|loc|spatial|gps|horizontal|xy)"
    r"(unc(er(t(ainty)?)?)?|acc(uracy)?|error)(in)?(?P<unit>m|met(er|re)s|km|kilomet(er|re)s)?"
    r"|uncertainty(in)?met(er|re)s|coordinateu|coordinate"
)
_HEIGHT = re.compile(
    r"(station|stn|site|plot|gps|verbatim|minimum|maximum|ground|bottom|b)?"
    r"(ele|elev|elevation|elevacion|alt|altitude?|h(oe|o|ö)he|height|z|masl|depth)"
    r"(in)?(m|met(er|re)s|ft|feet)?(a?m?sl)?"
)
_TERRAIN = re.compile(r"(?<![a-z])(dem|dtm|dsm|alt)(?![a-z])|elev|altitude|srtm|orog|terrain")

_DILUTION = 0.05
"""Errors of position matter once they weaken an effect by about this share."""

_FEW = 0.02
"""So small a share of misplaced points barely moves a fit, and gets only a note."""

_PROBES = 500
"""Points at which the raster's variogram is measured: enough for a factor of two in distance."""

_HEIGHT_ERROR = 15.0
"""Metres by which a handheld GPS or a global elevation model is commonly out."""

_AROUND = np.array([(i, j) for i in (-1, 0, 1) for j in (-1, 0, 1)])


def check_positions(sites: Sites, frame: Frame, raster: Raster | None) -> None:
    """`raster` is the covariate on its own cells, if it is a raster."""
    for name, match, values in _columns(sites, _UNCERTAINTY):
        metres = 1000 if (match["unit"] or "").startswith("k") else 1
        if frame.unit == "m" and (values > 0).any():
            _warn_of_uncertainty(name, values, _tolerance(sites, frame, raster) / metres)
    if raster is not None:
        _warn_of_heights(sites, raster)


def _columns(sites: Sites, pattern: re.Pattern[str]) -> Iterator[tuple[str, re.Match[str], Array]]:
    """The columns with such names, as numbers. The response is not among them."""
    for name, column in sites.table.items():
        key = re.sub(r"[\W_]", "", str(name).lower().removeprefix("dwc:"))
        if name != sites.column and (match := pattern.fullmatch(key)):
            numbers = pd.to_numeric(column.astype(object), errors="coerce")
            yield str(name), match, numbers.to_numpy(float, na_value=np.nan)


def _tolerance(sites: Sites, frame: Frame, raster: Raster | None) -> float:
    """The error of position, in metres, that does no harm. It is at least a cell.

    An error of d dilutes an effect by about gamma(d) / variance, where gamma is the covariate's
    semivariogram. With no raster, the share `_DILUTION` of the points' extent stands in for that.
    """
    plane = frame.to_plane(sites.xy[:: 1 + len(sites.xy) // _PROBES])
    extent = float(np.ptp(plane, axis=0).max())
    if raster is None:
        return _DILUTION * extent
    here = raster.sample(frame.to_map(plane), frame.crs)
    distance = max(frame.cell_size(raster.grid))
    compass = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])
    while 2 * distance < extent and np.isfinite(here).any():
        moved = (plane + 2 * distance * compass[:, None]).reshape(-1, 2)
        change = raster.sample(frame.to_map(moved), frame.crs) - np.tile(here, len(compass))
        change = change[np.isfinite(change)]
        if change.size == 0 or np.mean(change**2) / 2 > _DILUTION * np.nanvar(here):
            break
        distance *= 2
    return distance


def _warn_of_uncertainty(name: str, values: Array, limit: float) -> None:
    limit = float(f"{limit:.2g}")
    vague = values > limit
    if vague.any():
        column = in_sql(name)
        (warn if vague.mean() > _FEW else note)(
            f"{vague.sum():,} of {len(values):,} points have a {name} of over {limit:,.10g} "
            f"(their median is {np.median(values[vague]):,.10g}), which is too coarse to tell what "
            "ground they are on. They are fitted as exact, so effects and gradients come out too "
            "weak. Leave them out with read_points(path, where=...) or the option --where, and "
            f"the filter {column} <= {limit:.10g} OR {column} IS NULL"
        )


def _warn_of_heights(sites: Sites, raster: Raster) -> None:
    """Warn if the heights that were recorded at the points are not the raster's there."""
    columns = list(_columns(sites, _HEIGHT))
    if not columns:
        return
    grid = raster.grid
    cells = raster.sample(sites.xy, grid.crs)
    terrain = bool(_TERRAIN.search(f"{raster.name} {raster.path and raster.path.stem}".lower()))
    for name, match, recorded in columns:
        # A column called height or depth may be of trees or of soil.
        certain = terrain and match[2] not in ("height", "z", "depth")
        rows = np.flatnonzero(np.isfinite(recorded + cells) & (np.abs(recorded) != 9999))
        rows = rows[recorded[rows] != -999]
        heights = _in_units_of(cells[rows], recorded[rows], certain)
        if heights is None:
            continue
        # A difference of datum moves every height alike.
        gaps = heights - cells[rows]
        datum = np.median(gaps)
        far = np.flatnonzero(np.abs(gaps - datum) > _HEIGHT_ERROR)
        if far.size == 0:
            continue
        # On a slope or a coarse grid, a height can be anywhere among those of the cells around.
        xy = (sites.xy[rows[far], None] + _AROUND * (grid.dx, grid.dy)).reshape(-1, 2)
        around = raster.sample(xy, grid.crs).reshape(len(far), -1)
        low, high = np.nanmin(around, axis=1), np.nanmax(around, axis=1)
        level = heights[far] - datum
        # Cells are averages, so peaks and valleys pass them, by more where the ground is rough.
        allowed = _HEIGHT_ERROR + (high - low) / 2
        excess = (np.maximum(low - level, level - high) - allowed).clip(0)
        if np.sum(excess**2) / len(rows) > _DILUTION / 2 * cells[rows].var():
            worst = far[excess > 0]
            worst = worst[np.argsort(-np.abs(gaps[worst]), kind="stable")[:5]]
            shown = listed_rows(sites.table.index[rows[worst]], gaps[worst].round())
            warn(
                f"Column {name!r} disagrees with the raster: the gap is typically "
                f"{np.median(np.abs(gaps)):.3g}{f' {raster.units}' * bool(raster.units)}, and at "
                f"{np.count_nonzero(excess):,} of {len(rows):,} points it is more than the cells "
                f"around them can explain. Of the worst gaps, {shown}. Points that are misplaced "
                "make the effect too weak. Check their coordinates and CRS, or if the column is "
                f"right, use it as the covariate: covariate={name!r} (--covariate)."
            )
            return


def _in_units_of(cells: Array, recorded: Array, certain: bool) -> Array | None:
    """Recorded heights in the unit and sign of the raster's `cells`, if they are the same thing.

    Unless names make that `certain`, the two must also be close in level, and go together.
    """
    if len(cells) < 5 or not np.ptp(cells) or not np.ptp(recorded):
        return None
    versions = [sign * unit * recorded for sign in (1, -1) for unit in (1, FOOT, 1 / FOOT)]
    if any(np.ptp(version - cells) <= 2 * _HEIGHT_ERROR for version in versions):
        return None  # They agree, though perhaps from another datum.
    heights = min(versions, key=lambda version: float(np.median(np.abs(version - cells))))
    offset = abs(np.median(heights - cells)) / cells.std()
    if certain:
        return heights if offset < 2 else None
    together = pd.Series(heights).rank().corr(pd.Series(cells).rank()) > 0.5
    return heights if together and offset < 0.5 else None
