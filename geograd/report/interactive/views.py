"""What the interactive map is given to show."""

from collections.abc import Sequence
from dataclasses import dataclass

import geopandas as gpd

from geograd.common.aliases import Array
from geograd.geo.grid import Grid
from geograd.plots.scales import Scale


@dataclass(frozen=True)
class MapLayer:
    """One quantity on the grid of its view. The arrays and `colours` are all in `units`.

    `reading` says how to read the map. `lower` and `upper` are the ends of its interval.
    `certainty` is the probability of the likelier sign, by which the colours are faded.
    """

    title: str
    reading: str
    units: str
    colours: Scale
    median: Array
    lower: Array | None = None
    upper: Array | None = None
    certainty: Array | None = None


@dataclass(frozen=True)
class MapView:
    """The maps of one group at one scale. Layers of different views are matched by title.

    Attributes
    ----------
    scale : str
        The scale in words, such as "At a point".
    support : array, optional
        0 on the ground to veil.
    shade : array, optional
        A hillshade, from 0 to 1.
    zones : geopandas.GeoDataFrame, optional
        Polygons with a ``relation``. They are numbered, largest first, by the column ``zone``
        or else by row. The first `numbered` show their number without being clicked.
    points : geopandas.GeoSeries, optional
        The data. Those that are `absent` are drawn dark.
    """

    scale: str
    grid: Grid
    layers: Sequence[MapLayer]
    group: str | None = None
    support: Array | None = None
    shade: Array | None = None
    zones: gpd.GeoDataFrame | None = None
    numbered: int = 10
    points: gpd.GeoSeries | None = None
    absent: Array | None = None
