"""The supported area: where the data, and not the prior, decide what the maps show."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from geograd.common.aliases import Array
from geograd.fitting.surfaces import Surface
from geograd.geo.frame import Frame
from geograd.geo.grid import Grid
from geograd.geo.places import Places

# Spacing is judged by this many neighbours, so that a few subplots at each plot do not shrink it.
_NEIGHBOURS = 8
# A site reaches this many spacings. Among random sites that leaves 0.1% of the area in gaps.
_REACH = 1.5
# A site in a sparse part reaches farther than the typical one, but at most this many times as far.
_SPARSEST = 2.0
# A covariate known from points changes within a site's cell by about this share of its range.
_SLACK = 0.02


@dataclass(frozen=True, eq=False)
class Support:
    """The area near the `sites`, which are in the plane, where each input is within its `limits`.

    Every site reaches at least `least_reach`, which takes in the centre of its own cell.
    """

    sites: Array
    limits: Mapping[str, tuple[float, float]]
    least_reach: float

    @classmethod
    def over(
        cls,
        frame: Frame,
        grid: Grid,
        xy: Array,
        inputs: Mapping[str, Surface],
        known: Mapping[str, tuple[float, float]] | None = None,
        means: Mapping[str, Array] | None = None,
    ) -> Self:
        """For sites at `xy`. The inputs' limits, or their `means` there, may be `known`."""
        limits = dict(known or {})
        for name, surface in inputs.items():
            if name not in limits:
                from_points = surface.raster is None
                values = (
                    means[name] if means and from_points else surface.values_at(Places(frame, xy))
                )
                slack = _SLACK * np.ptp(values) if from_points else 0.0
                limits[name] = float(values.min() - slack), float(values.max() + slack)
        return cls(frame.to_plane(xy), limits, float(np.hypot(*frame.cell_size(grid))))

    @cached_property
    def _tree(self) -> KDTree:
        distinct = np.unique(self.sites[:, 0] + 1j * self.sites[:, 1])
        return KDTree(np.column_stack([distinct.real, distinct.imag]), balanced_tree=False)

    def _reach(self, sites: Array) -> Array:
        """From the side of the square that each site would have if all were as dense as there."""
        count = min(_NEIGHBOURS, self._tree.n - 1)
        radius = self._tree.query(sites, [count + 1])[0][:, 0]
        return np.maximum(_REACH * radius * np.sqrt(np.pi / max(count, 1)), self.least_reach)

    @cached_property
    def _typical(self) -> float:
        return float(np.median(self._reach(self._tree.data[:: 1 + self._tree.n // 2000])))

    def holds(
        self, places: Places, inputs: Mapping[str, Surface], strides: Mapping[str, int]
    ) -> Array:
        """Whether each of some valid places is supported."""
        plane, tree, typical = places.geodetic(places.frame.to_plane), self._tree, self._typical
        nearest = tree.query(plane, distance_upper_bound=_SPARSEST * typical)[0]
        supported = nearest <= typical
        if len(doubtful := np.flatnonzero(~supported & np.isfinite(nearest))):
            distance, site = tree.query(plane[doubtful], np.arange(min(_NEIGHBOURS, tree.n)) + 1)
            distinct, index = np.unique(site, return_inverse=True)
            reach = np.minimum(self._reach(tree.data[distinct]), _SPARSEST * typical)
            supported[doubtful] = (distance <= reach[index.reshape(site.shape)]).any(axis=1)
        for name, (low, high) in self.limits.items():
            if supported.any():
                values = inputs[name].values_at(places.only(supported), strides.get(name, 1))
                supported[supported] = (low <= values) & (values <= high)
        return supported
