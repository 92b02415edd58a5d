"""Sums over blocks of cells, gathered at the nodes of a mesh that is finer than the weights."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geograd.common.aliases import Array
from geograd.mapping.averaging.study_area import MASK_SIDE, Box, StudyArea
from geograd.mapping.averaging.surface import ORDER, AveragedSurface, Block, Tables
from geograd.quantities.chain_rule import chain_rule, transformed
from geograd.terms import CONSTANT_SURFACE, Contribution, Linear

_CELL_BYTES = 24e6
"""The most that a block's tables may take at its cells. At its nodes, it is a quarter of that."""

Sums = dict[tuple[str, str], Array]
"""Tables (rows, columns, ...) by surface and kind, and the number of valid cells under `COUNT`.

Beside its own kinds, an input has "effect": the columns of dZ/dX, and of its derivative in X if X
is uncertain.
"""

COUNT = ("", "count")


@dataclass(frozen=True, eq=False)
class BlockSums:
    """Nodes are `spacing` cells apart."""

    area: StudyArea
    surfaces: Mapping[str, AveragedSurface]
    spacing: Array

    @cached_property
    def _inputs(self) -> tuple[str, ...]:
        """Those whose terms are summed."""
        return self.area.analysis.trend.inputs if "response" in self.surfaces else ()

    @cached_property
    def bytes_per_place(self) -> int:
        """About 100 for a raster's tables, and an effect's columns for each further input."""
        further = sum(100 + 16 * self.area.analysis.trend.size for _ in self._inputs[1:])
        return 100 + further + sum(surface.table_bytes[0] for surface in self.surfaces.values())

    @cached_property
    def side(self) -> int:
        """Of a block, in cells: a power of two, so that blocks nest in the squares of the mask."""
        cells = _CELL_BYTES * min(1, self.spacing.prod() / 4) / self.bytes_per_place
        return int(min(2 ** int(np.log2(cells) / 2), MASK_SIDE))

    @cached_property
    def _margin(self) -> Array:
        return np.where(self.spacing > 1, ORDER // 2, 0)

    def nodes(self, cells: Box) -> Box:
        """Those that some cells are shared among."""
        nodes = Box.of(cells.low // self.spacing, (cells.high - 1) // self.spacing + 1)
        return nodes.grown(self._margin)

    def cells(self, nodes: Box) -> Box:
        """Those that have a share in some nodes."""
        nodes = nodes.grown(self._margin)
        return Box.of(nodes.low * self.spacing, nodes.high * self.spacing)

    def of(self, cells: Box) -> Sums:
        """The sums at `nodes(cells)`. There are none if no cell is valid."""
        if not self.area.valid(cells).any():
            return {}
        block = Block(self.area, cells, self.nodes(cells), self.spacing)
        at_cells, sums = {}, {COUNT: block.summed(np.ones(len(block.places)))}
        for name, surface in self.surfaces.items():
            at_cells[name], at_nodes = surface.block_tables(block)
            sums |= {(name, kind): table for kind, table in at_nodes.items()}
        for name in self._inputs:
            at_cells[name] |= self._add_terms(name, block, at_cells)
        if "response" in self.surfaces and CONSTANT_SURFACE in self.area.analysis.trend.arguments:
            self._add_terms_of_place(block, at_cells["response"]["design"])
        for name, tables in at_cells.items():
            sums |= {(name, kind): block.summed(table) for kind, table in tables.items()}
        return sums

    def _add_terms_of_place(self, block: Block, design: Array) -> None:
        trend, places = self.area.analysis.trend, block.places
        at = CONSTANT_SURFACE, np.ones(len(places)), places.geodetic(places.frame.to_plane)
        gradients = transformed(trend.spatial_gradients(*at), places.gradient_transform())
        terms = Contribution(trend.columns(*at), np.zeros(()), gradients)
        chain_rule({"response": design.swapaxes(0, 1)}, {CONSTANT_SURFACE: terms})

    def _add_terms(self, name: str, block: Block, at_cells: Mapping[str, Tables]) -> Tables:
        """Adds the expectation of an input's terms to Z's design, and gives its effect's tables."""
        analysis, surface, places = self.area.analysis, self.surfaces[name], block.places
        trend, design = analysis.trend, at_cells["response"]["design"].swapaxes(0, 1)
        xy, transform = places.geodetic(places.frame.to_plane), places.gradient_transform()
        is_linear = all(type(term) is Linear for term in trend.terms_on(name))
        values, effects = surface.input_values(block, at_cells[name], is_linear), []
        for x in values:
            gradients = transformed(trend.spatial_gradients(name, x[0], xy), transform)
            columns = trend.columns(name, x[0], xy), trend.effects(name, x[0], xy), gradients
            terms = Contribution(*(np.divide(each, len(values), out=each) for each in columns))
            chain_rule({"response": design, name: x[..., None]}, {name: terms})
            effects.append(terms.effect)
        if len(values) > 1:
            sd = (values[1][0] - values[0][0])[:, None] / 2
            effects = [effects[0] + effects[1], (effects[1] - effects[0]) / sd]
        tables = {"effect": np.stack(effects, axis=1)}
        if is_linear:
            return tables
        typical = effects[0] @ analysis.surfaces["response"].posterior.ensemble.mean(axis=0)
        return tables | surface.effect_tables(typical, at_cells[name])
