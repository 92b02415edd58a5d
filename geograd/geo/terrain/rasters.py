"""Each terrain quantity as a `Raster`, computed a window at a time from the heights."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, warn
from geograd.geo.cells import Call, Span, padded
from geograd.geo.crs import crs_label
from geograd.geo.frame import Frame
from geograd.geo.grid import Grid
from geograd.geo.raster import Raster
from geograd.geo.terrain.blocks import shared_blocks
from geograd.geo.terrain.filters import GaussianWeights, bilinear, horn_gradient, reach
from geograd.geo.units import SDS_PER_SCALE, metres_in

TERRAIN = {
    "slope": "slope",
    "northness": "cosine of the downhill bearing",
    "eastness": "sine of the downhill bearing",
    "tpi": "topographic position index",
}
"""The quantities, and their long names."""

PIECE = 1024
"""The side of the largest piece that is computed at once."""

# The default width of `tpi`, in cells: 300 m on a 30 m model, enough to span a ridge or a gully.
_TPI_CELLS = 10
# A wide average is taken over coarser cells, at least this many to an sd, so that a window's
# margin stays small. That adds about 2% at most to the variance of the weights.
_CELLS_PER_SD = 6
# Towards a pole cells narrow without limit. An sd spans at most this many times as many cells as
# at the centre of the raster.
_MOST_STRETCH = 10
# Metres between the cells at which the size of a map unit is found. In between it is interpolated,
# with a relative error of about (spacing / Earth's radius)^2.
_NODE_SPACING = 2000.0
# Degrees between grid north and true north: more than UTM ever has.
_TURNED = 5.0


def terrain_raster(heights: Raster, name: str, scale: float | None = None) -> Raster:
    """One of `TERRAIN` on the grid of `heights`, unread.

    `scale` is the width at half height, in metres, of Gaussian weights. The gradient is averaged
    with them before slope and aspect are formed, and `tpi` is the height less its average.
    """
    if name not in TERRAIN:
        raise GeogradError(f"{name!r} is not a terrain quantity. Choose from {', '.join(TERRAIN)}.")
    if heights.categories is not None:
        raise GeogradError(f"{heights.name} holds classes, and has no {name}. Use the heights.")
    frame = Frame.around(heights.grid.crs, heights.grid.bounds)
    sd = terrain_scale(heights.grid, name, scale) / SDS_PER_SCALE
    if name in ("northness", "eastness"):
        _warn_if_turned(heights.grid)
    metres = _height_unit(heights) if name == "slope" else 1.0
    source = _coarsened(heights, frame, sd)
    cells = _Derived(heights, source, _Rule(name, frame, source.grid, sd, metres))
    units = {"slope": "degrees", "tpi": heights.units}.get(name)
    return replace(heights, cells=cells, name=name, units=units)


def terrain_scale(grid: Grid, name: str, scale: Any) -> float:
    """The width at which a quantity is taken, in metres, or 0 for that of single cells."""
    frame = Frame.around(grid.crs, grid.bounds)
    width, height = frame.cell_size(grid)
    if scale is None:
        return _TPI_CELLS * max(width, height) if name == "tpi" else 0.0
    unit = "metres" if frame.unit == "m" else "map units"
    if isinstance(scale, bool) or not isinstance(scale, Real) or not float(scale) > 0:
        raise GeogradError(f"scale must be a positive width in {unit}, or left out, not {scale!r}.")
    longest = max(height * grid.shape[0], width * grid.shape[1])
    # The slack lets through a width that is given as the raster's own, whatever the projection.
    if float(scale) > 1.005 * longest:
        raise GeogradError(
            f"A scale of {float(scale):,.6g} {unit} is wider than the raster, which is "
            f"{longest:,.6g} {unit} across. Give a smaller scale."
        )
    if name == "tpi" and float(scale) < min(width, height):
        warn(
            f"A scale of {float(scale):,.6g} {unit} is less than a cell, so tpi is nearly 0 "
            f"everywhere. Give several cells, such as {_TPI_CELLS * max(width, height):,.3g}."
        )
    return float(scale)


def _height_unit(heights: Raster) -> float:
    """Metres in a unit of height. With no CRS, heights are taken to be in map units."""
    metres = 1.0 if heights.units is None else metres_in(heights.units)
    if metres is None:
        warn(
            f"The unit of {heights.name}, {heights.units!r}, is not known as a length, so its "
            "slope in degrees takes each unit for a metre. If it is a height, set its units."
        )
    return 1.0 if metres is None or heights.grid.crs is None else metres


def _warn_if_turned(grid: Grid) -> None:
    if grid.crs is None or grid.crs.geodetic_crs is None:
        return
    turned = 0.0
    for x, y in product(*(np.linspace(axis[0], axis[-1], 3) for axis in (grid.x, grid.y))):
        with suppress(GeogradError):  # The corner of a world map may lie off the globe.
            north = Frame.around(grid.crs, (x, y, x, y)).axis_bearings()[1]
            turned = max(turned, min(north, 360 - north))
    if turned > _TURNED:
        warn(
            f"Northness and eastness follow the grid, and in {crs_label(grid.crs)} grid north is "
            f"up to {turned:.0f} degrees from true north here. For compass directions, put the "
            "raster in a CRS such as UTM, with gdalwarp -t_srs."
        )


def _coarsened(heights: Raster, frame: Frame, sd: float) -> Raster:
    """The heights on cells as large as an average of that sd allows."""
    grid = heights.grid
    across, down = (
        max(min(int(sd / side / _CELLS_PER_SD), count // 3), 1)
        for side, count in zip(frame.cell_size(grid), grid.shape[::-1], strict=True)
    )
    if across == down == 1:
        return heights
    coarse = grid.rescaled(grid.dx * across, grid.dy * down)
    # One valid cell is enough to give a coarse cell a value.
    averaged = heights.averaged(coarse, least=0.5 / (across * down))
    return shared_blocks(averaged, max(PIECE // max(across, down), 1))


@dataclass(frozen=True)
class _Rule:
    """How a quantity comes from heights on `grid`. It holds no cells, so it is cheap to send."""

    name: str
    frame: Frame
    grid: Grid
    sd: float
    metres: float

    def steps(self, rows: Span, columns: Span) -> Array:
        """Cells moved by a metre: (east or north, down or across, rows, columns)."""
        moves, places = self._steps_at_nodes(rows, columns)
        return bilinear(moves, *places)

    def _steps_at_nodes(self, rows: Span, columns: Span) -> tuple[Array, list[Array]]:
        """`steps` on a lattice about a window, and where its rows and columns lie in that."""
        grid, nodes, places = self.grid, [], []
        spacing = max(int(_NODE_SPACING / max(self.frame.cell_size(grid))), 1)
        spacing = max(grid.shape) if self.frame.is_flat else spacing
        for (start, stop), count in zip((rows, columns), grid.shape, strict=True):
            # The same nodes for every window, so that windows meet without a seam.
            lattice = np.arange(start // spacing, stop // spacing + 2) * spacing
            nodes.append(np.unique(np.clip(lattice, 0, count - 1)))
            places.append(np.interp(np.arange(start, stop), nodes[-1], np.arange(len(nodes[-1]))))
        x, y = np.meshgrid(grid.x[nodes[1]], grid.y[nodes[0]])
        moves = self.frame.metre_steps(np.c_[x.ravel(), y.ravel()])[..., ::-1] / (-grid.dy, grid.dx)
        return moves.transpose(1, 2, 0).reshape(2, 2, *x.shape), places

    def weights(self, steps: Array) -> tuple[Array, Array]:
        """The sds of the weights in cells, down and across: about each cell, and at the centre."""
        central = self.sd / np.array(self.frame.cell_size(self.grid)[::-1])
        typical = central[:, None, None]
        sds = self.sd * np.hypot(*steps)
        return np.where(
            np.isfinite(sds), np.minimum(sds, _MOST_STRETCH * typical), typical
        ), central

    def margins(self, rows: Span, columns: Span) -> list[int]:
        """The rows and columns about a window that its values depend on."""
        if not self.sd:
            return [1, 1]
        sds = self.weights(self._steps_at_nodes(rows, columns)[0])[0]
        return [reach(sd) + 1 for sd in sds.max(axis=(1, 2))]

    def values(self, read: tuple[Span, Span], at: list[Array], source: Array, own: Array) -> Array:
        """From the window `read` of the `source`, at its fractional rows and columns `at`.

        `own` are the heights of the cells wanted.
        """
        steps = self.steps(*read)
        weights = GaussianWeights(*self.weights(steps)) if self.sd else None
        if self.name == "tpi":
            assert weights is not None
            return own - bilinear(weights.centred_mean(source), *at)
        gradient = self.metres * (steps * horn_gradient(source)).sum(axis=1)
        gradient = bilinear(gradient if weights is None else weights.mean(gradient), *at)
        east, north = np.where(np.isfinite(own), gradient, np.nan)
        grade = np.hypot(east, north)
        if self.name == "slope":
            return np.degrees(np.arctan(grade))
        # Level ground faces no way, and gets 0.
        return 0 - (north if self.name == "northness" else east) / np.where(grade == 0, 1, grade)


@dataclass(frozen=True, eq=False)
class _Derived:
    """The cells of a quantity. `source` is `heights`, or the same on coarser cells."""

    heights: Raster
    source: Raster
    rule: _Rule

    def build(self, rows: Span, columns: Span, call: Call) -> Any:
        bands, runs = (
            [(first, min(first + PIECE, stop)) for first in range(start, stop, PIECE)]
            for start, stop in (rows, columns)
        )
        return call(np.block, [[self._piece(band, run, call) for run in runs] for band in bands])

    def _piece(self, rows: Span, columns: Span, call: Call) -> Any:
        fine, coarse = self.heights.grid, self.source.grid
        ratios = round(coarse.dy / fine.dy), round(coarse.dx / fine.dx)
        at = [(np.arange(*s) + 0.5) / r - 0.5 for s, r in zip((rows, columns), ratios, strict=True)]
        under = [(math.floor(places[0]), math.ceil(places[-1]) + 1) for places in at]
        down, across = (
            (start - margin, stop + margin)
            for (start, stop), margin in zip(under, self.rule.margins(*under), strict=True)
        )
        values = partial(self.rule.values, (down, across), [at[0] - down[0], at[1] - across[0]])
        source = padded(self.source.cells, coarse.shape, down, across, call)
        return call(values, source, self.heights.cells.build(rows, columns, call))
