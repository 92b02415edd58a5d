"""What averaging needs from each kind of surface, and the blocks of cells that it is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geograd.common.aliases import Array
from geograd.geo.places import cells_of
from geograd.mapping.averaging.smoother import Smoother
from geograd.mapping.averaging.study_area import Box, StudyArea, along_both, interpolation

ORDER = 6
"""Of the interpolation. With nodes half an sd apart, it follows a Gaussian to 1 part in 1,000."""

Tables = dict[str, Array]
"""One surface's arrays, by kind. Each class of surface says which kinds it makes."""


class Block:
    """Some `cells` of the study area, and how they are shared among the `nodes` of a mesh.

    Each cell is shared by the transpose of polynomial interpolation. A sum of the nodes under any
    smooth weights then equals the same sum of the cells, edges and voids included.
    """

    def __init__(self, area: StudyArea, cells: Box, nodes: Box, spacing: Array) -> None:
        self.cells, self.valid_around = cells, area.valid(cells.grown(1))
        self.valid = self.valid_around[1:-1, 1:-1]
        self.places = area.places(cells_of(*cells.axes)).only(self.valid.ravel())
        axes = zip(cells.axes, spacing, nodes.low, nodes.shape, strict=True)
        self._down, self._across = (
            interpolation(along / step, first, count, ORDER).T for along, step, first, count in axes
        )

    def summed(self, table: Array) -> Array:
        """(valid cells, ...) as sums at the nodes: (rows, columns, ...)."""
        whole = table
        if not self.valid.all():
            whole = np.zeros((self.valid.size, *table.shape[1:]))
            whole[self.valid.ravel()] = table
        whole = whole.reshape(*self.cells.shape, *table.shape[1:])
        return along_both(self._down, self._across, whole)

    def summed_from(self, down: Array, across: Array, values: Array) -> Array:
        """The same, for values on a lattice and the two matrices that take them to the cells."""
        if self.valid.all():
            return along_both(self._down @ down, self._across @ across, values)
        at_cells = along_both(down, across, values)
        at_cells[~self.valid] = 0
        return along_both(self._down, self._across, at_cells)


class EffectMoments(NamedTuple):
    """The mean and the variance of an input's effect under the weights: (places, parts or 1).

    The `mean` is `None` where it is simply the averaged effect.
    """

    mean: Array | None
    variance: Array


@dataclass(frozen=True, eq=False)
class AveragedSurface(ABC):
    """One surface under weights of `sd` metres. Its methods are in the order of their use."""

    area: StudyArea
    sd: float
    parts: int

    @property
    def table_bytes(self) -> tuple[int, int]:
        """What its sums take for each cell or node, and what its members' means take."""
        return 0, 0

    def prepare(self) -> None:  # noqa: B027
        """Makes whatever holds shared tables, before threads race to make one each."""

    @abstractmethod
    def block_tables(self, block: Block) -> tuple[Tables, Tables]:
        """Tables at the valid cells of a block, and others that are already summed at its nodes.

        Among the first is "design" (cells, 3, columns), for the value and the two slopes.
        """

    @abstractmethod
    def input_values(self, block: Block, at_cells: Tables, is_linear: bool) -> list[Array]:
        """Values and slopes (3, cells), over which a term's mean is its expectation."""

    @abstractmethod
    def effect_tables(self, effect: Array, at_cells: Tables) -> Tables:
        """Further tables for `effect_moments`, given an effect that differs between the cells."""

    @abstractmethod
    def member_means(self, sums: Tables, smoother: Smoother, dtype: type) -> Array:
        """At the nodes of a tile: (rows, columns, parts, members, or 1 if all are the same)."""

    @abstractmethod
    def error_tables(self, sums: Tables, smoother: Smoother, effect: Array | None) -> Tables:
        """At those nodes, what `error_roots` and `effect_moments` are given at the places."""

    @abstractmethod
    def error_roots(self, positions: Array, tables: Tables) -> Array:
        """Roots of the covariances of the errors: (places, roots, parts, parts)."""

    @abstractmethod
    def effect_moments(self, tables: Tables) -> EffectMoments | None:
        """`None` if the effect is the same everywhere."""

    def roots_of(self, members: Array | slice) -> tuple[Array, Array | None]:
        """The number of the root that each member takes, and any factors (parts, members) on it."""
        return np.zeros(1, int), None

    @abstractmethod
    def correlation(self, positions: Array) -> tuple[Callable[[Array], Array], float]:
        """That of the whitened errors, and its reach in metres, as for `correlated_normals`."""

    def cells_read(self, cells: Box) -> Box:
        """Those whose validity the roots in some cells depend on."""
        return cells
