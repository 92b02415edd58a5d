"""The fine lattice under a simulated raster, and the placing of points on it."""

from dataclasses import dataclass

import numpy as np
import shapely

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.geo.grid import Grid
from geograd.gp.fields.realisations import lattice_field
from geograd.gp.kernels import Kernel

# Each keeps an array of a simulation under 200 MB. More is usually a slip in the units.
MOST_NODES = 16_000_000
MOST_POINTS = 10_000_000


@dataclass(frozen=True)
class FineGrid:
    """A grid's cells, each cut `parts` by `parts`. With `parts` odd, cell centres are nodes."""

    grid: Grid
    resolution: float
    parts: int
    window: shapely.Geometry

    def __post_init__(self) -> None:
        if self.grid.size * self.parts**2 > MOST_NODES:
            raise GeogradError(
                f"This simulation needs {self.grid.size * self.parts**2:,} lattice nodes and the"
                f" limit is {MOST_NODES:,}. Use a coarser resolution or fewer points."
            )

    @property
    def nodes(self) -> Grid:
        grid, parts = self.grid, self.parts
        shape = (grid.shape[0] * parts, grid.shape[1] * parts)
        return Grid(grid.crs, grid.west, grid.north, grid.dx / parts, grid.dy / parts, shape)

    @property
    def step(self) -> float:
        """The ground distance between nodes."""
        return self.resolution / self.parts

    def draw(self, kernel: Kernel, rng: np.random.Generator) -> Array:
        """(w, w_x, w_y) at the nodes."""
        return lattice_field(kernel, self.nodes.shape, (self.step, self.step)).draw(rng)

    def at_centres(self, values: Array) -> Array:
        """The values at the centres of the grid's own cells."""
        centres = slice(self.parts // 2, None, self.parts)
        return values[..., centres, centres].copy()

    def inside(self) -> Array:
        """Whether each node is in the window."""
        return shapely.contains_xy(self.window, self.nodes.x, self.nodes.y[:, None])

    def sites(self, count: int, surfaces: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Distinct random nodes in the window, and the surfaces there."""
        candidates = np.flatnonzero(self.inside())
        if len(candidates) < count:
            raise GeogradError(f"The window is too thin for {count} sites. Use a finer resolution.")
        row, column = np.unravel_index(rng.choice(candidates, count, False), self.nodes.shape)
        return np.c_[self.nodes.x[column], self.nodes.y[row]], surfaces[..., row, column]

    def pattern(
        self, surfaces: Array, rng: np.random.Generator, effort: Array | float = 1.0
    ) -> tuple[Array, Array]:
        """Poisson points in the window, of log intensity ``surfaces[-1]``, and the surfaces there.

        Around each node a surface is its tangent plane, so points follow the gradient within
        cells as well as between them. `effort` thins them, node by node.
        """
        nodes, (z, *slopes) = self.nodes, surfaces[-1]
        rises = np.array(slopes) * self.step
        with np.errstate(over="ignore"):
            expected = np.exp(z) * self.step**2 * np.prod(np.sinh(rises / 2) / (rises / 2), axis=0)
            expected *= effort
        if not expected.sum() <= MOST_POINTS:
            raise GeogradError(
                f"These parameters give about {expected.sum():.3g} points and the limit is"
                f" {MOST_POINTS:,}. Lower beta0: the intensity is per square metre."
            )
        owners = np.repeat(np.arange(nodes.size), rng.poisson(expected).ravel())
        row, column = np.unravel_index(rng.permutation(owners), nodes.shape)
        rise = rises[:, row, column]
        offset = np.log1p(rng.random(rise.shape) * np.expm1(rise)) / rise - 0.5
        xy = np.c_[nodes.x[column] + offset[0] * nodes.dx, nodes.y[row] + offset[1] * nodes.dy]
        there = surfaces[..., row, column]
        there[:, 0] += self.step * np.sum(there[:, 1:] * offset, axis=1)
        kept = shapely.contains_xy(self.window, *xy.T)
        return xy[kept], there[..., kept]
