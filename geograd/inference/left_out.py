"""Each site predicted from the others. Many sites are cut into tiles, and predicted within those.

A prediction from one tile is as well calibrated as one from every site, and only a little wider.
A row's random intercepts are known as far as the other rows of their levels tell.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geograd.common.aliases import Array
from geograd.families.base import Predictive
from geograd.families.likelihood import PseudoData, cavity
from geograd.families.response import Response
from geograd.gp.numerics.partition import partition
from geograd.gp.solvers.dense import DENSE_SITES, DenseSolver
from geograd.inference.latent import LatentModel
from geograd.inference.parameters import Theta
from geograd.inference.problem import Data, Problem

TILE = 160
"""The most sites in a tile: few are then at an edge, and one takes about a millisecond."""
_MOST_TILES = 100
"""So that a pass over the tiles takes about a tenth of a second, however many sites there are."""


@dataclass(frozen=True, eq=False)
class LeftOut:
    """The sites of `tiles`, under a problem whose parameters are all fixed.

    `observed` has the response at all the problem's sites, as the user gave them.
    """

    problem: Problem
    observed: Response
    tiles: list[Array]

    @classmethod
    def of(cls, problem: Problem, observed: Response) -> "LeftOut":
        """Every site, or beyond about 10,000 a spread of the tiles."""
        tiles = tiles_of(problem.data)
        return cls(problem, observed, spread_of(tiles, _MOST_TILES))

    def suspects(self) -> "LeftOut":
        """The same if it has every site. Else the tiles whose values stand out most."""
        data = self.problem.data
        if len(self.rows) == len(data.sites):
            return self
        tiles, rates = tiles_of(data), data.values / data.weights
        reach = [np.abs(rates[tile] - np.median(rates[tile])).max() for tile in tiles]
        return replace(self, tiles=[tiles[i] for i in np.argsort(reach)[-_MOST_TILES:]])

    def without(self, rows: Array) -> "LeftOut":
        if not len(rows):
            return self
        return replace(self, tiles=[tile[~np.isin(tile, rows)] for tile in self.tiles])

    @cached_property
    def rows(self) -> Array:
        return np.concatenate(self.tiles)

    @cached_property
    def theta(self) -> Theta:
        theta = self.problem.parameters.theta(np.empty(0))
        if "tau2" not in self.problem.data.family.parameters:
            return theta
        # The cavity divides by the noise, so there must be a little.
        noise = max(theta.tau2, 1e-7 * theta.kernel.sigma2)
        return theta._replace(values={**theta.values, "tau2": noise})

    @cached_property
    def sites(self) -> PseudoData:
        parts = []
        for tile in self.tiles:
            part = replace(self.problem, data=self.problem.data.only(tile))
            model = LatentModel(part, DenseSolver(part.data.places))
            parts.append(model.conditioned(self.theta)[1])
        return PseudoData(*map(np.concatenate, zip(*(part[:4] for part in parts), strict=True)))

    @cached_property
    def predictive(self) -> Predictive:
        data, rows = self.problem.data, self.rows
        mean, variance = cavity(self.sites)
        return data.family.predictive(
            data.family, self.observed.only(rows), mean, variance, self.theta.values
        )


def tiles_of(data: Data) -> list[Array]:
    count = len(data.sites)
    if len(data.places) <= DENSE_SITES and count <= TILE * _MOST_TILES:
        return [np.arange(count)]
    return partition(data.sites, TILE).groups


def spread_of(tiles: list[Array], most: int) -> list[Array]:
    """At most so many, from all over the area."""
    return tiles[:: -(-len(tiles) // most)]
