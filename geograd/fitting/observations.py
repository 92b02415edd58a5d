"""The response as arrays for a model: measurements at sites, or points counted in cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError, note, warn
from geograd.common.progress import task
from geograd.families import Family
from geograd.families.response import Response
from geograd.fitting.adjustments import Adjustments
from geograd.fitting.surfaces import Surface
from geograd.fitting.survey import Survey
from geograd.geo.frame import Frame
from geograd.geo.grid import Grid
from geograd.geo.places import Places, cells_of
from geograd.geo.window import Area, coverage
from geograd.inference.problem import Data
from geograd.inference.random_effects import combinations, intercepts
from geograd.terms import COVARIATE_SURFACE

MOST_CELLS = 400_000
"""A point pattern on a finer grid than this is counted in squares of several cells."""

_FEWEST_CELLS = 9
"""Three by three: the least from which a field has a gradient."""

_BLOCK = 512
"""The side of the squares of cells that are measured at a time, in about 100 MB."""

_PROBES = cells_of(*[np.array([-0.499, -0.25, 0, 0.25, 0.499])] * 2)
"""Where a cell is tried, from its centre, if the centre has no value: out to its very edges."""


class RegressorValues(NamedTuple):
    """At n places: the `fixed` columns, and the value of each input surface, by name.

    `variance` is that of the covariate about its value.
    """

    fixed: Array
    inputs: Mapping[str, Array]
    variance: Array

    @property
    def table(self) -> Array:
        """All of them side by side."""
        return np.column_stack([self.fixed, *self.inputs.values(), self.variance])

    def with_measured(
        self, measured: Array | None, name: str = COVARIATE_SURFACE
    ) -> "RegressorValues":
        """With one input as it was measured, wherever that is not NaN."""
        if measured is None:
            return self
        unknown = np.isnan(measured)
        values = np.where(unknown, self.inputs[name], measured)
        inputs = {**self.inputs, name: values}
        return RegressorValues(self.fixed, inputs, self.variance * unknown)

    def data(
        self, family: Family, sites: Array, response: Response, random: Sequence[str] = ()
    ) -> Data:
        """With the response as given, at `sites` in the plane. `random` names its `levels`."""
        working = replace(response, values=family.working(response.values))
        effects = intercepts(random, response.levels)
        elapsed = None if response.times is None else response.times - response.times.mean()
        return Data(
            family, sites, working, self.fixed, self.inputs, random=effects, elapsed=elapsed
        )


@dataclass(frozen=True, eq=False)
class Regressors:
    """What the response is regressed on."""

    adjustments: Adjustments
    surfaces: Mapping[str, Surface]

    @property
    def width(self) -> int:
        """Of the `table` of their values."""
        return len(self.adjustments.columns) + len(self.surfaces) + 2

    def valid(self, places: Places) -> Array:
        each = (surface.valid(places) for surface in self.surfaces.values())
        return np.all([self.adjustments.valid(places), *each], axis=0)

    def at(self, places: Places, strides: Mapping[str, int] | None = None) -> RegressorValues:
        """Surfaces are at their posterior means. A recorded column needs the sites themselves."""
        distinct = places
        site: Array | slice = slice(None)
        if places.cells is None and len(places):  # A site may have many rows.
            first, site = combinations(places.xy.T)
            distinct = replace(places, xy=places.xy[first])
        moments = {
            name: surface.mean_and_variance(distinct, strides[name] if strides else 1)
            for name, surface in self.surfaces.items()
        }
        variance = moments[COVARIATE_SURFACE][1][site] if moments else np.zeros(len(places))
        means = {name: mean[site] for name, (mean, _) in moments.items()}
        return RegressorValues(self.adjustments.design(places, at_sites=True), means, variance)

    def from_table(self, table: Array) -> RegressorValues:
        fixed, means = np.split(table[:, :-1], [1 + len(self.adjustments.columns)], axis=1)
        return RegressorValues(fixed, dict(zip(self.surfaces, means.T, strict=True)), table[:, -1])


@dataclass(frozen=True, eq=False)
class PatternCells:
    """The cells of `grid` that a pattern is counted in: `index` has the (row, column) of each."""

    grid: Grid
    index: Array
    regressors: RegressorValues
    area: Array
    """Of the ground in each cell that is in the window, valid and searched."""
    effort: Array
    """The mean over that ground."""
    share: float
    """How much of the window has valid cells."""
    unsearched: float
    """How much of that has no effort."""

    @property
    def exposure(self) -> Array:
        """The count expected in each cell, for each unit of intensity."""
        return self.area * self.effort

    def scattered(self, counts: Array, rng: np.random.Generator) -> Array:
        """So many points in each cell, placed at random within it."""
        cells = self.index.repeat(counts.astype(int), axis=0)
        row, column = (cells + rng.random(cells.shape)).T
        return np.c_[self.grid.west + column * self.grid.dx, self.grid.north - row * self.grid.dy]

    def counts(self, xy: Array) -> Array:
        """A point on the very edge of the cells goes to the nearest."""
        number = np.full(self.grid.shape, -1)
        number[tuple(self.index.T)] = np.arange(len(self.index))
        held = number[tuple(self.grid.cell(xy).clip(0, np.subtract(self.grid.shape, 1)).T)]
        if (held < 0).any():
            strays = self.grid.index(xy[held < 0]) + np.array([1e-3, 2e-3])
            held[held < 0] = KDTree(self.index).query(strays)[1]
        return np.bincount(held, minlength=len(self.index)).astype(float)

    def spread(self, values: Array) -> Array:
        """Values (..., cells) laid out on the grid, with 0 elsewhere."""
        full = np.zeros((*values.shape[:-1], *self.grid.shape))
        full[..., self.index[:, 0], self.index[:, 1]] = values
        return full

    def data(self, family: Family, frame: Frame, xy: Array) -> Data:
        sites = frame.to_plane(Places.on(frame, self.grid, self.index).xy)
        spacing = np.array(frame.cell_size(self.grid))
        data = self.regressors.data(family, sites, Response(self.counts(xy), self.exposure))
        return replace(data, spacing=spacing, area=self.area)


def pattern_cells(
    frame: Frame, grid: Grid, window: Area, regressors: Regressors, survey: Survey
) -> PatternCells:
    """Each cell's area inside the window, its effort, and the regressors' mean by both."""
    rows, columns = grid.covering(window.bounds)
    part, origin = grid.window(rows, columns), np.array([rows.start, columns.start])
    factor = int(np.ceil(np.sqrt(part.size / MOST_CELLS)))
    coarse = part.rescaled(factor * part.dx, factor * part.dy)
    strides = {name: surface.stride(frame, grid) for name, surface in regressors.surfaces.items()}
    # The area, then the regressors summed by exposure. The first of them is 1.
    sums, valid_cells, unsearched = np.zeros((coarse.size, 1 + regressors.width)), 0.0, 0.0
    corners = cells_of(*(np.arange(0, side, _BLOCK) for side in part.shape))
    with task("Measuring the window", len(corners)) as advance:
        for corner in corners:
            block = part.window(*map(slice, corner, np.minimum(corner + _BLOCK, part.shape)))
            inside = coverage(window, block)
            if inside.any():
                places = Places.on(frame, grid, np.argwhere(inside) + corner + origin)
                share, values = _by_cell(places, regressors, strides, inside > 0)
                share = np.minimum(share, inside[inside > 0])
                surveyed, effort = survey.at(places)
                valid_cells += share.sum()
                unsearched += share[~survey.reached(places)].sum()
                area = np.minimum(share, surveyed) * places.geodetic(frame.area_scale)
                area *= grid.dx * grid.dy
                assert places.cells is not None
                square = (places.cells - origin) // factor @ [coarse.shape[1], 1]
                np.add.at(sums, square, np.column_stack([area, values * (area * effort)[:, None]]))
            advance()
    used = np.flatnonzero(sums[:, 1])
    if len(used) < _FEWEST_CELLS:
        kind = "valid cells" if survey.searched is None else "valid cells with any effort"
        raise GeogradError(
            f"The window holds fewer than {_FEWEST_CELLS} {kind}. Give a finer resolution."
        )
    if factor > 1:
        note(f"The points were counted in squares of {factor} x {factor} cells.")
    index = np.column_stack(np.divmod(used, coarse.shape[1]))
    area, exposure = sums[used, :2].T
    means = regressors.from_table(sums[used, 1:] / exposure[:, None])
    share = valid_cells * grid.dx * grid.dy / window.area
    return PatternCells(
        coarse, index, means, area, exposure / area, share, unsearched / valid_cells
    )


def _by_cell(
    places: Places, regressors: Regressors, strides: Mapping[str, int], layout: Array
) -> tuple[Array, Array]:
    """The share of each cell that has regressors, and a row of them: 0 where it has none.

    The cells are those that are true in `layout`. Each is judged by its centre, unless that has no
    value and a neighbour's has: then the edge of a raster or a polygon may run through it.
    """
    assert places.grid is not None
    valid = regressors.valid(places)
    share, rows = valid.astype(float), np.zeros((len(places), regressors.width))
    if not valid.any():
        return share, rows
    rows[valid] = regressors.at(places.only(valid), strides).table
    beside = np.zeros_like(layout)
    beside[layout] = valid
    cut = np.flatnonzero(ndimage.binary_dilation(beside, np.ones((3, 3)))[layout] & ~valid)
    xy = places.xy[cut, None] + _PROBES * [places.grid.dx, places.grid.dy]
    probes = Places(places.frame, xy.reshape(-1, 2))
    if len(cut) and (usable := regressors.valid(probes)).any():
        cell = cut.repeat(len(_PROBES))[usable]
        counts = np.bincount(cell, minlength=len(places))
        np.add.at(rows, cell, regressors.at(probes.only(usable)).table / counts[cell, None])
        share += counts / len(_PROBES)
    return share, rows


def without_copies(data: Data, name: str, exact: bool) -> Data:
    """The data less repeated rows, where the repeats could only say that there is no noise."""
    rows = distinct_rows(data, name, exact)
    return data if len(rows) == len(data.sites) else data.only(rows)


def _counts_are_copies(data: Data, first: Array, site: Array, name: str) -> bool:
    """Whether the rows at each place agree, and are too many to agree by chance (one in a million).

    Taken as separate visits they would call for a field strong enough to settle every outcome, and
    the covariate's effect would be scaled up with it.
    """
    if any((column != column[first][site]).any() for column in data.response.columns.values()):
        return False
    if (data.fixed != data.fixed[first][site]).any():  # Another year, say, or another observer.
        return False
    repeated = np.bincount(site) > 1
    shares = np.unique(data.values[first][repeated], return_counts=True)[1] / repeated.sum()
    extra = len(site) - len(first)
    if repeated.sum() < 10 or (shares @ shares) ** extra > 1e-6:
        return False
    warn(
        f"{extra:,} rows repeat a site and its {name} exactly, and were counted once. If they are "
        "separate visits, add them up by site, and give the visits as the trials or the exposure."
    )
    return True


def distinct_rows(data: Data, name: str, exact: bool) -> Array:
    """The rows that `without_copies` keeps. If `exact`, the nugget is known to be 0."""
    keys = data.sites[:, 0] + 1j * data.sites[:, 1]
    _, first, site = np.unique(keys, return_index=True, return_inverse=True)
    if len(first) == len(keys):
        return np.arange(len(keys))
    if "tau2" not in data.family.parameters:
        return (
            np.sort(first) if _counts_are_copies(data, first, site, name) else np.arange(len(keys))
        )
    repeated = [data.values] if data.elapsed is None else [data.values, data.elapsed]
    if all((column == column[first][site]).all() for column in repeated):
        note(
            f"{len(keys) - len(first):,} exact repeats of a site and its {name} were counted once."
        )
        return np.sort(first)
    if exact:
        raise GeogradError(
            f"Some sites have several different values of {name}, which a nugget of 0 rules out. "
            "Leave the nugget to be estimated, or average the repeats."
        )
    return np.arange(len(keys))
