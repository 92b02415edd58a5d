"""The simplest functional: each surface's value and gradient at a point."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from geograd.common.aliases import Array
from geograd.fitting.analysis import Analysis
from geograd.geo.places import Places
from geograd.quantities.chain_rule import ModelDraws, chain_rule, transformed
from geograd.quantities.point_moments import PointMoments, Variates
from geograd.terms import CONSTANT_SURFACE


@dataclass(frozen=True, eq=False)
class PointValues:
    """A `Functional`."""

    analysis: Analysis
    dtype: type

    parts: ClassVar[int] = 3

    def moments(
        self, places: Places, names: Sequence[str], strides: Mapping[str, int]
    ) -> Iterator[tuple[Array, "_AtPoints"]]:
        surfaces = self.analysis.surfaces
        each = {name: surfaces[name].moments(places, strides.get(name, 1)) for name in names}
        yield np.arange(len(places)), _AtPoints(self, each, places)

    def joint_normals(
        self, name: str, places: Places, members: Array, rng: np.random.Generator, exact: bool
    ) -> Array:
        return self.analysis.surfaces[name].joint_normals(places, members, rng, exact)


class _AtPoints:
    """`Moments`. The terms are taken at each draw of their input, so nothing is linearised."""

    def __init__(self, values: PointValues, each: dict[str, PointMoments], places: Places) -> None:
        self._values, self._each = values, each
        self._inputs = values.analysis.trend.arguments if "response" in each else ()
        self._xy = places.geodetic(places.frame.to_plane) if self._inputs else places.xy

    def normal(self, name: str, run: slice) -> tuple[Array, Array]:
        return self._each[name].normal(run)

    def sampler(self, name: str, run: slice, variates: Variates) -> Callable[[slice], Array]:
        return self._each[name].sampler(run, variates, self._values.dtype)

    def combined(self, draws: dict[str, Array], part: slice, members: Array | slice) -> ModelDraws:
        terms, x = {}, {name: parts[0] for name, parts in draws.items()}
        if CONSTANT_SURFACE in self._inputs:
            x[CONSTANT_SURFACE] = np.ones_like(x["response"])
        for name in self._inputs:
            trend, response = self._values.analysis.trend, self._each["response"]
            coefficients = response.ensemble[members]
            term = trend.contribution(name, coefficients, x[name], self._xy[part])
            if term.spatial_gradient is not None and response.transform is not None:
                gradient = transformed(term.spatial_gradient, response.transform[part])
                term = term._replace(spatial_gradient=gradient)
            terms[name] = term
        model, surfaces = chain_rule(draws, terms), self._values.analysis.surfaces
        if not terms or (rates := surfaces["response"].posterior.rates) is None:
            return model
        return model._replace(rates={"response": trend.rate(rates[members], x, self._xy[part])})
