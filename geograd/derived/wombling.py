"""The mean gradient and curvature across lines: the wombling measures, per unit length.

That of the gradient is Banerjee and Gelfand's (2006, doi:10.1198/016214506000000041), and that of
the curvature is Halder, Banerjee and Dey's (2024, doi:10.1080/01621459.2023.2177166).
"""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from shapely.ops import substring

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, warn
from geograd.fitting.analysis import Analysis
from geograd.geo.crs import reproject, require_same_crs_presence, same_crs
from geograd.geo.places import Places
from geograd.geo.points import as_layer
from geograd.geo.units import SDS_PER_SCALE
from geograd.mapping.evaluator import Evaluator
from geograd.mapping.request import Request
from geograd.mapping.weighted_sums import MOST_PLACES, WeightedPlaces, weighted_sums
from geograd.quantities.definitions import Draws, variables

_MOST_ROWS = 100_000


def womble(
    analysis: Analysis, request: Request, lines: Any, piece: float | None
) -> gpd.GeoDataFrame:
    frame = analysis.frame
    if isinstance(lines, shapely.Geometry):
        lines = gpd.GeoSeries([lines], crs=frame.crs)
    layer = as_layer(lines, "lines")
    require_same_crs_presence({"lines": layer.crs, "inputs of the fit": frame.crs})
    paths = [_paths(shape, layer, analysis) for shape in layer.geometry]
    if piece is not None:
        layer, paths = _pieces(layer, paths, piece, analysis)
    names = [f"{surface}_across" for surface in analysis.reported]
    curved = [f"{surface}_curvature" for surface in analysis.reported] if request.scale else []
    names += [f"{name}_across" for name in curved]
    request = replace(request, quantities=(*request.quantities, *curved))
    noun = "lines" if piece is None else "pieces"
    values, length = _across(analysis, request, names, paths, noun)
    columns = [variable for name in names for variable in variables(name)]
    measured = list(zip(columns, values.reshape(len(columns), -1), strict=True))
    gradients = 3 * len(analysis.reported)
    added = dict([*measured[:gradients], ("length", length), *measured[gradients:]])
    result = layer.rename(columns={name: f"{name}_in_input" for name in added}).assign(**added)
    result.attrs = request.attrs(analysis)
    return result


def _paths(shape: Any, layer: gpd.GeoDataFrame, analysis: Analysis) -> list[shapely.LineString]:
    """A geometry's lines in the plane. Rings run so that the polygon lies to their left."""
    if shape is None or shape.is_empty:
        return []
    frame, paths = analysis.frame, []
    for part in shapely.get_parts(shapely.get_parts(shapely.force_2d(shape))):
        if shapely.get_dimensions(part) == 0:
            raise GeogradError("A point has no direction to cross. Give lines or polygons.")
        if part.length == 0:
            continue
        if not (frame.is_flat and same_crs(layer.crs, frame.crs)):
            part = shapely.segmentize(part, part.length / 64)
        part = shapely.transform(
            part, lambda xy: frame.to_plane(reproject(xy, layer.crs, frame.crs))
        )
        if not np.isfinite(shapely.get_coordinates(part)).all():
            raise GeogradError("The lines cannot be placed in the CRS of the fit. Check their CRS.")
        rings = [part]
        if shapely.get_dimensions(part) == 2:
            rings = shapely.get_rings(shapely.orient_polygons(part, exterior_cw=frame.is_mirrored))
        paths += [shapely.LineString(ring.coords) for ring in rings]
    return paths


def _pieces(
    layer: gpd.GeoDataFrame, paths: list[list[Any]], longest: float, analysis: Analysis
) -> tuple[gpd.GeoDataFrame, list[list[Any]]]:
    """A row for each of the equal pieces, no longer than `longest`, of every line."""
    if sum(path.length for parts in paths for path in parts) > _MOST_ROWS * longest:
        raise GeogradError(f"That makes over {_MOST_ROWS:,} pieces. Give a longer segment_length.")
    rows: list[int] = []
    pieces: list[Any] = []
    for row, parts in enumerate(paths):
        cuts = [
            (p, np.linspace(0, p.length, int(np.ceil(p.length / longest - 1e-6)) + 1))
            for p in parts
        ]
        cut_up = [substring(p, a, b) for p, at in cuts for a, b in pairwise(at)] or [None]
        rows += [row] * len(cut_up)
        pieces += cut_up
    frame = analysis.frame
    shapes = shapely.transform(
        np.array(pieces, object), lambda xy: reproject(frame.to_map(xy), frame.crs, layer.crs)
    )
    cut = layer.iloc[rows].rename(columns={"segment": "segment_in_input"})
    cut[layer.geometry.name] = gpd.array.from_shapely(shapes, crs=layer.crs)
    cut["segment"] = pd.Series(rows).groupby(rows).cumcount().to_numpy()
    return cut, [[] if shape is None else [shape] for shape in pieces]


def _across(
    analysis: Analysis, request: Request, names: list[str], paths: list[list[Any]], noun: str
) -> tuple[Array, Array]:
    """(names, 3, rows) summaries, and the length of each row that they cover."""
    evaluator = Evaluator.of(analysis, request)
    if analysis.window is not None:
        # The window's own outline is a fair line to ask about.
        analysis = replace(analysis, window=analysis.window.buffer(analysis.grid.dx / 2))
    # An average changes little within a third of its weights' sd.
    finest = min(surface.line_step for surface in analysis.surfaces.values())
    spacing = max(finest, request.scale / SDS_PER_SCALE / 3)
    steps = [_steps(parts, spacing, analysis) for parts in paths]
    length = np.array([np.hypot(*normal.T).sum() for _, normal, _ in steps])
    if cut := sum(not whole for *_, whole in steps):
        warn(
            f"{cut:,} of {len(steps):,} {noun} are empty, or run outside the window or the "
            "raster's valid cells. Each is measured over the part inside, and is NaN if there is "
            "none."
        )
    shapes = [WeightedPlaces(xy, normal) for xy, normal, _ in steps]
    integrands = [partial(_flux, name) for name in names]
    return weighted_sums(evaluator, shapes, integrands, "Crossing the lines") / length, length


def _flux(name: str, draws: Draws, normal: Array) -> Array:
    """``n' grad Y`` or ``n' H n`` for the unit normal n, times the length of each step."""
    surface, measure = draws.surface(name)
    east, north = normal.T[..., None]
    if measure == "_across":
        return surface.part("_dx") * east + surface.part("_dy") * north
    length = np.hypot(east, north) + 1e-300
    return surface.curvature_along(east / length, north / length) * length


def _steps(paths: list[Any], spacing: float, analysis: Analysis) -> tuple[Array, Array, bool]:
    """The valid midpoints of short steps, their left normals by length, and if all are."""
    spacing = max(spacing, sum(path.length for path in paths) / MOST_PLACES)
    corners = [
        shapely.get_coordinates(shapely.segmentize(path.simplify(spacing / 50), spacing))
        for path in paths
    ]
    start = np.vstack([np.empty((0, 2)), *(each[:-1] for each in corners)])
    end = np.vstack([np.empty((0, 2)), *(each[1:] for each in corners)])
    frame = analysis.frame
    xy = frame.to_map((start + end) / 2)
    valid = analysis.valid(Places(frame, xy))
    compass = frame.compass(xy[valid])
    along = np.linalg.solve(compass.mT, (end - start)[valid, :, None])[..., 0]
    # Left is left on the ground, even where the map or the plane is its mirror image.
    hand = np.sign(np.linalg.det(compass))[:, None] * (-1 if frame.is_mirrored else 1)
    return xy[valid], hand * along[:, ::-1] * [-1, 1], bool(len(valid) and valid.all())
