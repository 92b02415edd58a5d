"""The flat plane, in metres on the ground, in which the models work."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from pyproj import CRS, Transformer

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, note, warn
from geograd.geo.crs import (
    apply,
    as_crs,
    crs_label,
    full_turn,
    reproject,
    same_crs,
    transformer,
    wrap,
)
from geograd.geo.grid import Grid

# The error of scale up to which a map is used as it is. UTM stays within it across a zone.
_FLAT_ENOUGH = 0.002
# An error of distances that could move a fitted range noticeably.
_STRETCHED = 0.01
# Degrees between grid north and true north: more than UTM ever has, and a whole compass point.
_TURNED, _TURNED_FAR = 5.0, 45.0
_COMPASS = (
    "north",
    "north-east",
    "east",
    "south-east",
    "south",
    "south-west",
    "west",
    "north-west",
)
# Half the span of a central difference, in metres: its error is about (step / Earth's radius)^2.
_STEP = 20.0
_EARTH_RADIUS = 6.371e6


@dataclass(frozen=True)
class Frame:
    """A plane centred on the study area.

    A CRS that is nearly true to scale is only shifted and put in metres. Any other gives way
    to a stereographic projection about the centre, which keeps angles, so that an isotropic
    process stays isotropic.

    Attributes
    ----------
    crs : pyproj.CRS or None
        The CRS of the maps.
    origin : (float, float)
        The map coordinates of the plane's origin.
    is_flat : bool
        Whether the plane is the map, shifted and scaled.
    distortion : float
        The largest relative error of a short distance in the plane, over the study area.
    """

    crs: CRS | None
    origin: tuple[float, float]
    is_flat: bool = True
    distortion: float = 0.0

    @classmethod
    def around(cls, crs: CRS | None, bounds: Sequence[float]) -> "Frame":
        """The frame for an area given as west, south, east and north in `crs`."""
        crs = as_crs(crs)
        west, south, east, north = map(float, bounds)
        frame = cls(crs, ((west + east) / 2, (south + north) / 2))
        if crs is None or crs.geodetic_crs is None:
            return frame
        if crs.is_geocentric or not np.isfinite(_degrees(crs, np.array([frame.origin]))).all():
            raise GeogradError(
                f"Coordinates near ({frame.origin[0]:g}, {frame.origin[1]:g}) are not a place on "
                f"a map in {crs_label(crs)}. The CRS is wrong, or x and y are swapped."
            )
        x, y = np.meshgrid(np.linspace(west, east, 9), np.linspace(south, north, 9))
        probes = np.column_stack([x.ravel(), y.ravel()])
        if not crs.is_geographic and (error := frame._error(probes)) <= _FLAT_ENOUGH:
            return replace(frame, distortion=error)
        frame = replace(frame, is_flat=False)
        return replace(frame, distortion=frame._error(probes))

    @property
    def unit(self) -> str:
        """The unit of distance in the plane."""
        return "map unit" if self.crs is None else "m"

    @property
    def is_mirrored(self) -> bool:
        """Whether left in the plane is right on the ground, as with southings and westings."""
        if self.crs is None or self.crs.geodetic_crs is None or not self.is_flat:
            return False
        return _is_mirrored(self.crs, self.origin)

    def to_plane(self, xy: Array) -> Array:
        """Map coordinates as coordinates in the plane."""
        xy = _pairs(xy)
        if self.is_flat:
            return (xy - self.origin) * _metres(self.crs)
        return apply(_projection(self.crs, self.origin), _degrees(self.crs, xy))

    def to_map(self, xy: Array) -> Array:
        """Coordinates in the plane as map coordinates."""
        if self.is_flat:
            return _pairs(xy) / _metres(self.crs) + self.origin
        globe, turn = _globe(self.crs)
        angles = apply(_projection(self.crs, self.origin), _pairs(xy), "INVERSE") * (turn / 360)
        return reproject(angles, globe, self.crs, self.origin[0])

    def jacobian(self, map_xy: Array) -> Array:
        """The (n, 2, 2) derivatives of plane coordinates (rows) by map coordinates (columns)."""
        if self.is_flat:
            return np.tile(np.eye(2) * _metres(self.crs), (len(_pairs(map_xy)), 1, 1))
        return _derivative(self.to_plane, self.crs, _pairs(map_xy))

    def cell_size(self, grid: Grid) -> tuple[float, float]:
        """The width and height on the ground of the central cell of `grid`."""
        west, south, east, north = grid.bounds
        centre = np.array([[(west + east) / 2, (south + north) / 2]])
        if self.is_flat and same_crs(grid.crs, self.crs):
            return grid.dx * _metres(self.crs), grid.dy * _metres(self.crs)
        xx, _, yy = _metric(_tangents(grid.crs, centre))
        return grid.dx * float(np.sqrt(xx[0])), grid.dy * float(np.sqrt(yy[0]))

    def area_scale(self, map_xy: Array) -> Array:
        """The area on the ground of one squared map unit, at each place."""
        if self.is_flat:
            return np.full(len(_pairs(map_xy)), _metres(self.crs) ** 2)
        xx, xy, yy = _metric(_tangents(self.crs, _pairs(map_xy)))
        return np.sqrt(xx * yy - xy**2)

    def metre_steps(self, map_xy: Array) -> Array:
        """The (n, 2, 2) moves in x and y (columns) of a metre to grid east and north (rows)."""
        return _unit_steps(self.jacobian(map_xy) if self.is_flat else _tangents(self.crs, map_xy))

    def compass(self, map_xy: Array, crs: CRS | None = None) -> Array:
        """Matrices that turn a gradient in the plane into one per metre east and north.

        Parameters
        ----------
        map_xy : ndarray of shape (n, 2)
            Places, in the frame's own CRS.
        crs : pyproj.CRS, optional
            North is the way y grows in this CRS, by default the frame's. East is at right
            angles to it on the ground.

        Returns
        -------
        ndarray of shape (n, 2, 2)
            Each row is the step in the plane that one metre east, or north, makes.
        """
        places = _pairs(map_xy)
        if crs is None or same_crs(as_crs(crs), self.crs):
            if self.is_flat:
                return np.tile(np.eye(2), (len(places), 1, 1))
            crs, jacobian = self.crs, self.jacobian(places)
        else:
            crs = as_crs(crs)
            places = reproject(places, self.crs, crs)
            jacobian = _derivative(
                lambda xy: self.to_plane(reproject(xy, crs, self.crs)), crs, places
            )
        steps = _unit_steps(jacobian if self.is_flat else _tangents(crs, places))
        return steps @ jacobian.transpose(0, 2, 1)

    def caution(self) -> None:
        """Say what distances and directions in this frame do not mean, where that matters."""
        if self.crs is None:
            note("No input has a CRS, so distances and gradients are in map units.")
            return
        if self.distortion > _STRETCHED:
            size = f"off by up to {self.distortion:.1%}"
            if self.distortion > 1:
                size = "more than doubled far from its centre, so analyse a region at a time"
            warn(
                "The area is too large to be flat: the distances that enter correlations are "
                f"{size}. Slopes and bearings are still per true metre."
            )
        if self.crs.geodetic_crs is None:
            return
        east, north = self.axis_bearings()
        turned = min(north, 360 - north)
        if turned > _TURNED:
            ways = [_COMPASS[round(bearing / 45) % 8] for bearing in (north, east)]
            way = f"{ways[0]} here, and grid east is {ways[1]}"
            if turned <= _TURNED_FAR:
                way = f"{turned:.0f} degrees {'east' if north < 180 else 'west'} of true north here"
            (warn if turned > _TURNED_FAR else note)(
                f"In {crs_label(self.crs)}, grid north is {way}. Bearings, directions and the dx "
                f"and dy maps follow the grid: a bearing of 0 is a true bearing of {north:.0f}. "
                "For compass bearings, put the inputs in a CRS such as UTM, with gdalwarp -t_srs."
            )

    def axis_bearings(self) -> list[float]:
        """The true bearings in which x and y grow, at the centre."""
        east, north = replace(self, is_flat=False).jacobian(np.array([self.origin]))[0]
        return (np.degrees(np.arctan2(east, north)) % 360).tolist()

    def to_json(self) -> str:
        """Text from which `from_json` makes the same frame."""
        return json.dumps(vars(self) | {"crs": None if self.crs is None else self.crs.to_wkt()})

    @classmethod
    def from_json(cls, text: str) -> "Frame":
        """The frame that `to_json` described."""
        fields = json.loads(text)
        x, y = fields["origin"]
        return cls(as_crs(fields["crs"]), (x, y), fields["is_flat"], fields["distortion"])

    def _error(self, probes: Array) -> float:
        stretch = self.jacobian(probes) @ _unit_steps(_tangents(self.crs, probes)).mT
        stretch = stretch[np.isfinite(stretch).all(axis=(1, 2))]
        return float(np.abs(np.linalg.svd(stretch, compute_uv=False) - 1).max(initial=0))


def _pairs(xy: Array) -> Array:
    return np.asarray(xy, dtype=float).reshape(-1, 2)


def _metres(crs: CRS | None) -> float:
    return 1.0 if crs is None else crs.axis_info[0].unit_conversion_factor


@lru_cache(maxsize=64)
def _globe(crs: CRS | None) -> tuple[CRS, float]:
    """The longitudes and latitudes beneath a CRS, and the size of their full turn."""
    globe = None if crs is None else crs.geodetic_crs
    assert globe is not None
    if globe.is_derived and globe.source_crs is not None:
        globe = globe.source_crs
    return globe, full_turn(globe) or 360.0


def _degrees(crs: CRS | None, xy: Array) -> Array:
    globe, turn = _globe(crs)
    angles = (xy if same_crs(crs, globe) else apply(transformer(crs, globe), xy)) * (360 / turn)
    angles[np.abs(angles[:, 1]) > 90] = np.nan
    angles[:, 0] = wrap(angles[:, 0], 0.0, 360.0)
    return angles


def _radii(crs: CRS | None) -> tuple[float, float]:
    shape = _globe(crs)[0].ellipsoid
    assert shape is not None
    return shape.semi_major_metre, shape.semi_minor_metre


@lru_cache(maxsize=64)
def _projection(crs: CRS, origin: tuple[float, float]) -> Transformer:
    longitude, latitude = _degrees(crs, np.array([origin]))[0].tolist()
    a, b = _radii(crs)
    return Transformer.from_pipeline(
        "+proj=pipeline +step +proj=unitconvert +xy_in=deg +xy_out=rad "
        f"+step +proj=stere +lon_0={longitude!r} +lat_0={latitude!r} +a={a!r} +b={b!r}"
    )


@lru_cache(maxsize=64)
def _is_mirrored(crs: CRS, origin: tuple[float, float]) -> bool:
    jacobian = Frame(crs, origin, is_flat=False).jacobian(np.array([origin]))
    return bool(np.linalg.det(jacobian[0]) < 0)


def _derivative(function: Callable[[Array], Array], crs: CRS | None, xy: Array) -> Array:
    """Central differences of `function` by x and by y, along a new last axis."""
    turn = full_turn(crs)
    step = _STEP / _metres(crs) / (_EARTH_RADIUS if turn else 1)
    if turn:
        # At a pole itself east has no meaning, and a step north leaves the globe.
        limit = turn / 4 - 2 * step
        xy = np.column_stack([xy[:, 0], np.clip(xy[:, 1], -limit, limit)])
    slopes = [(function(xy + move) - function(xy - move)) / (2 * step) for move in step * np.eye(2)]
    return np.stack(slopes, axis=-1)


def _tangents(crs: CRS | None, xy: Array) -> Array:
    """The (n, 3, 2) moves through space, in metres, that one unit of x and of y make."""
    a, b = _radii(crs)

    def position(places: Array) -> Array:
        longitude, latitude = np.radians(_degrees(crs, places)).T
        across, up = a * np.cos(latitude), b * np.sin(latitude)
        scale = 1 / np.sqrt(across**2 + up**2)
        ring = a * across * scale
        return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), b * up * scale])

    return _derivative(position, crs, xy)


def _metric(tangents: Array) -> tuple[Array, Array, Array]:
    x, y = tangents[..., 0], tangents[..., 1]
    return np.einsum("ni,ni->n", x, x), np.einsum("ni,ni->n", x, y), np.einsum("ni,ni->n", y, y)


def _unit_steps(tangents: Array) -> Array:
    """Rows of map offsets that go one metre at right angles to y, and one metre along it."""
    xx, xy, yy = _metric(tangents)
    steps = np.zeros((len(xx), 2, 2))
    steps[:, 0, 0] = 1 / np.sqrt(xx - xy**2 / yy)
    steps[:, 0, 1] = -xy / yy * steps[:, 0, 0]
    steps[:, 1, 1] = 1 / np.sqrt(yy)
    return steps
