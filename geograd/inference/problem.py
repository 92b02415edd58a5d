"""One surface to be fitted: its data and its priors, with defaults that scale with the data."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from geograd.common.aliases import Array
from geograd.common.priors import Prior
from geograd.families import Family
from geograd.families.response import Response
from geograd.gp.kernels import DEFAULT_FORM, KernelForm
from geograd.gp.solvers.vecchia import Blocks
from geograd.inference.parameters import Parameters
from geograd.inference.quadrature import NormalPrior
from geograd.inference.regression import Regression
from geograd.inference.smoothing import TermGrid
from geograd.terms import COVARIATE_SURFACE, DesignPoints, Linear, Term, Trend

_LEAST = {"nu": 1.0, "ratio": 1.0, "bearing": -360.0}
"""Where a given prior is cut off, for the parameters that are not simply positive."""


@dataclass(frozen=True, eq=False)
class Data:
    """A family's working values at sites, with the fixed columns and the covariate there.

    The first of the `fixed` columns is all ones, and the others are adjustments.

    A point pattern comes as counts in cells of `spacing`, each with its `area`, and that times
    the survey's effort as `exposure`.
    A raster's cells come in `blocks`. The nugget is known to be at least `least_noise`.
    """

    family: Family
    sites: Array
    response: Response
    fixed: Array
    inputs: Mapping[str, Array] = field(default_factory=dict)
    spacing: Array | None = None
    blocks: Blocks | None = None
    least_noise: float = 0.0
    area: Array | None = None

    @cached_property
    def extent(self) -> float:
        return float(np.hypot(*np.ptp(self.sites, axis=0)))

    @cached_property
    def finest_range(self) -> float:
        """The shortest that the data resolve: twice the gap to a fairly near neighbour."""
        if self.spacing is not None:
            return 2 * float(self.spacing.max())
        gaps = KDTree(self.sites).query(self.sites[:: 1 + len(self.sites) // 2000], [2])[0]
        return 2 * float(np.quantile(gaps[gaps > 0], 0.4)) if gaps.any() else 0.0

    @property
    def weights(self) -> Array:
        return self.response.weights

    @property
    def values(self) -> Array:
        return self.response.values

    @property
    def covariate(self) -> Array | None:
        return self.inputs.get(COVARIATE_SURFACE)

    @property
    def shares(self) -> Array:
        """Of the sampled ground: equal among sites, however large, and by area among cells."""
        weights = self.weights if self.family.is_pattern else np.ones(len(self.sites))
        weights = weights if self.area is None else self.area
        return weights / weights.sum()

    def design_points(self, surface: str) -> DesignPoints:
        return DesignPoints(surface, self.sites, self.inputs[surface], self.shares)

    def only(self, rows: Array) -> "Data":
        """Some of the measured sites."""
        inputs = {name: values[rows] for name, values in self.inputs.items()}
        return Data(
            self.family, self.sites[rows], self.response.only(rows), self.fixed[rows], inputs
        )

    def straight_line(self) -> tuple[Term, ...]:
        """The terms of the paper's model."""
        return tuple(Linear.construct(self.design_points(name)) for name in self.inputs)


@dataclass(frozen=True, eq=False)
class Problem:
    """Priors are frozen distributions or numbers; what is left out gets its default.

    `priors` is by the name of a parameter and `coefficient_priors` by column. A prior on the
    intercept applies where the other columns equal `anchor`.

    `candidates` are smooth terms that the model lacks. The evidence for each is weighed, and if
    `may_grow` those that have enough are added. `weighed` holds what that has shown of the terms'
    parameters, which are then integrated out. If `explicit`, they are explored like the others.
    Likewise the kernel's `form` may grow towards `richest`.
    """

    data: Data
    terms: tuple[Term, ...]
    priors: Mapping[str, Any]
    coefficient_priors: Mapping[int, Any]
    anchor: Array | None = None
    form: KernelForm = DEFAULT_FORM
    candidates: tuple[Term, ...] = ()
    may_grow: bool = False
    weighed: tuple[TermGrid, ...] = ()
    explicit: bool = False
    richest: KernelForm | None = None

    @cached_property
    def trend(self) -> Trend:
        return Trend(self.data.fixed.shape[1], self.terms)

    def design(self, data: Data) -> Array:
        """The columns of the trend, at the sites of these or other data."""
        return self.trend.design(data.fixed, data.inputs, data.sites)

    @cached_property
    def scale(self) -> float:
        """A typical size for the variation in Z."""
        return self.data.family.scale(self.data.values)

    @cached_property
    def parameters(self) -> Parameters:
        data = self.data
        priors = self.form.priors(self.scale * data.family.field_sd, data.extent) | {"tau2": 0.0}
        priors |= data.family.priors(self.scale, data.least_noise)
        priors = self._overridden(priors)
        for term in self.terms if self.explicit else ():
            priors |= self._term_priors(term)
        return Parameters(priors, self.form)

    def _overridden(self, defaults: Mapping[str, Prior | float]) -> dict[str, Prior | float]:
        priors = dict(defaults)
        for name in defaults.keys() & self.priors.keys():
            given, least = self.priors[name], _LEAST.get(name, 0.0)
            priors[name] = given if isinstance(given, float) else Prior.from_scipy(given, least)
        return priors

    def _term_priors(self, term: Term) -> dict[str, Prior | float]:
        return self._overridden(
            dict(zip(term.parameters, term.priors(self.scale, self.data.extent), strict=True))
        )

    @cached_property
    def grids(self) -> tuple[TermGrid, ...]:
        """One for each smooth term."""
        known = {grid.term.name: grid for grid in self.weighed}
        return tuple(
            known.get(term.name) or TermGrid.of(term, self._term_priors(term))
            for term in self.terms
            if term.parameters
        )

    @cached_property
    def regression(self) -> Regression:
        data, design = self.data, self.design(self.data)
        shares = data.shares
        plain = design[:, 1 : design.shape[1] - sum(grid.term.size for grid in self.grids)]
        centres = shares @ plain
        spreads = np.sqrt(shares @ (plain - centres) ** 2)
        level, level_sd, width = data.family.coefficient_priors(data.response)
        priors = [NormalPrior(level, level_sd)]
        priors += [NormalPrior(0.0, width / (spread or 1)) for spread in spreads]
        for column, given in self.coefficient_priors.items():
            priors[column] = NormalPrior(given, 0.0) if isinstance(given, float) else given
        anchor = (
            centres if self.anchor is None else np.append(self.anchor, centres[len(self.anchor) :])
        )
        return Regression(
            design, priors, anchor, self.grids, bool(self.weighed) and not self.explicit
        )

    def starts(self) -> Array:
        """Coordinates from which to look for the mode: a few ranges and nuggets."""
        data, variance, shares = self.data, 0.7 * self.scale**2, [0.0]
        if "tau2" in data.family.parameters:
            columns = (
                Trend(data.fixed.shape[1], data.straight_line())
                .design(data.fixed, data.inputs, data.sites)
                .copy()
            )
            columns[:, 1:] -= columns[:, 1:].mean(axis=0)
            values = data.family.tamed(data.values)
            residuals = values - columns @ np.linalg.lstsq(columns, values)[0]
            variance, shares = max(residuals.var(), 1e-10 * self.scale**2), [0.003, 0.3, 0.9]
        guesses = [
            self.form.guess(variance * (1 - share), data.extent / parts)
            | {"tau2": variance * share + 1.5 * data.least_noise}
            for parts in (1.5, 5, 16, 50)
            for share in shares
        ]
        starts = np.array([self.parameters.coordinates(guess) for guess in guesses])
        return np.unique(starts, axis=0) if starts.shape[1] else starts[:1]
