"""The one path from places to summaries or joint draws. The package's docstring outlines it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from geograd.common.aliases import Array
from geograd.common.threads import imap, serial_blas
from geograd.fitting.analysis import Analysis
from geograd.geo.grid import Grid
from geograd.geo.places import Places, cells_of
from geograd.mapping import closed_forms
from geograd.mapping.averaging.gaussian_averages import GaussianAverages
from geograd.mapping.functional import Functional, Moments
from geograd.mapping.point_values import PointValues
from geograd.mapping.request import Request
from geograd.mapping.variates import shared_variates
from geograd.quantities.chain_rule import ModelDraws
from geograd.quantities.definitions import CURVATURE, SUPPORT, Draws
from geograd.quantities.point_moments import Variates
from geograd.quantities.summaries import NormalSummaries, summarise
from geograd.quantities.tails import far_summaries, is_extreme

_NUMBERS = 2**16
"""Values of one quantity that are formed at a time: few enough to stay in the cache."""

_STEPS = 8
"""So many such steps make one job for a thread: some tens of milliseconds of work."""


@dataclass(frozen=True, eq=False)
class Evaluator:
    """Evaluates a `request` at any places, through one `functional` of the surfaces.

    On a map, the moments of each surface in `strides` are interpolated across so many cells.
    """

    request: Request
    functional: Functional
    strides: Mapping[str, int]

    @classmethod
    def of(cls, analysis: Analysis, request: Request, grid: Grid | None = None) -> "Evaluator":
        """For maps on a `grid`. Without one, it takes double precision and more draws."""
        names, dtype = request.surfaces(analysis), np.float64 if grid is None else np.float32
        functional: Functional = PointValues(analysis, dtype)
        if request.scale:
            parts = 6 if set(request.quantities) & set(CURVATURE) else 3
            functional = GaussianAverages(analysis, request.scale, names, parts, dtype).prepared()
            # Only the support is then evaluated at points, and it needs the inputs alone.
            names = tuple(n for n in names if n != "response" and SUPPORT in request.quantities)
        if grid is None:
            return cls(request, functional, {})
        strides = {name: analysis.surfaces[name].stride(analysis.frame, grid) for name in names}
        return cls(request, functional, strides)

    @property
    def analysis(self) -> Analysis:
        return self.functional.analysis

    def summaries(self, places: Places) -> Array:
        """(the request's variables, places), with NaN at places that are not valid."""
        analysis, request = self.analysis, self.request
        result: Array = np.full(
            (len(request.variables), len(places)), np.nan, self.functional.dtype
        )
        valid = analysis.valid(places)
        if not valid.any():
            return result
        places, index = places.only(valid), np.flatnonzero(valid)
        with serial_blas:
            if self._is_precise and closed_forms.is_plain_kriging(analysis, request):
                normal = NormalSummaries(*closed_forms.kriged(analysis, places), request.level)
                result[:, valid] = request.link(analysis).response(normal.part(""))
            elif self._normal or self._drawn:
                length = _STEPS * self._step if self._drawn else _NUMBERS // 4
                for rows, moments in self.functional.moments(places, self._names, self.strides):
                    runs = _slices(slice(0, len(rows)), length)
                    parts = imap(partial(self._summarised, moments), runs)
                    for run, part in zip(runs, parts, strict=True):
                        result[:, run if len(rows) == len(valid) else index[rows[run]]] = part
            if SUPPORT in request.quantities:
                supported = analysis.supported(places, self.strides)
                result[request.rows(SUPPORT), valid] = supported
        return result

    def fill_cells(self, grid: Grid, rows: Array, columns: Array, result: Array) -> None:
        """Writes the `summaries` of cells of a grid into `result` (variables, rows, columns)."""
        read = closed_forms.raster_reader(self.analysis, self.request, grid, rows, columns)
        if read is None:
            places = Places.on(self.analysis.frame, grid, cells_of(rows, columns))
            result[:] = self.summaries(places).reshape(result.shape)
            return
        with serial_blas:
            planes = np.moveaxis(read(), -1, 0)
        for run in _slices(slice(0, len(rows)), max(_NUMBERS // len(columns), 1)):
            table, part = planes[:, run].reshape(len(planes), -1), result[:, run]
            void = np.isnan(table[0])
            table = np.where(void, 0, table) if void.any() else table
            self._fill_normal(table[:3], table[3:], part)
            if void.any():
                part[:, void.reshape(part.shape[1:])] = np.nan

    def joint_draws(self, xy: Array, count: int, seed: int, exact: bool = True) -> Draws:
        """Draws that are joint across some valid places, which may repeat.

        Unless `exact`, all components of a mixture may take the correlations of the central one.
        """
        frame, rng, names = self.analysis.frame, np.random.default_rng(seed), self._names
        distinct, which = np.unique(xy, axis=0, return_inverse=True)
        unique = Places(frame, distinct)

        def variates_of(name: str) -> Variates:
            size = len(self.analysis.surfaces[name].posterior.normals)
            members = rng.permutation(np.resize(rng.permutation(size), count))
            normals = self.functional.joint_normals(name, unique, members, rng, exact)
            return Variates(members, normals[which.ravel()])

        shape, whole = (self.functional.parts, len(xy), count), None
        with serial_blas:
            variates = {name: variates_of(name) for name in names}
            members = variates[names[0]].members
            for rows, moments in self.functional.moments(Places(frame, xy), names, {}):
                run, alone = slice(0, len(rows)), len(rows) == len(xy)
                own = (
                    variates
                    if alone
                    else {n: Variates(m, e[rows]) for n, (m, e) in variates.items()}
                )
                # The normals take as much memory as the draws, so each is dropped once it is used.
                draws = {name: moments.sampler(name, run, own.pop(name))(run) for name in names}
                batch = moments.combined(draws, run, members)
                if alone:
                    return self._quantities(batch)
                whole = whole or self._missing(shape)
                for tables, parts in zip(whole, batch, strict=True):
                    for name, table in tables.items():
                        table[..., rows, :] = parts[name]
        return self._quantities(whole or self._missing(shape))

    def _missing(self, shape: tuple[int, int, int]) -> ModelDraws:
        inputs = self.analysis.trend.inputs if "response" in self._names else ()
        surfaces = {name: np.full(shape, np.nan) for name in self._names}
        changing = ("response",) * (self.analysis.has_time and "response" in self._names)
        effects, rates = ({n: np.full(shape[1:], np.nan) for n in ns} for ns in (inputs, changing))
        return ModelDraws(surfaces, effects, rates)

    def _quantities(self, model: ModelDraws) -> Draws:
        return Draws(model, self.request.link(self.analysis), self.request.direction)

    def _summarised(self, moments: Moments, run: slice) -> Array:
        """(variables, places) for a run of a batch. The row of the support is left at 0."""
        shape = len(self.request.variables), run.stop - run.start
        result: Array = np.zeros(shape, self.functional.dtype)
        if self._normal:
            self._fill_normal(*moments.normal("covariate", run), result)
        if not self._drawn:
            return result
        draw = _sampler(moments, run, self._variates)
        for part in _slices(run, self._step):
            with np.errstate(all="ignore"):
                summaries = self.reduced(self._quantities(draw(part)), list(self._drawn))
            for rows, summary in zip(self._drawn.values(), summaries, strict=True):
                result[rows, part.start - run.start : part.stop - run.start] = summary
        return result

    def reduced(self, draws: Draws, names: list[str]) -> Sequence[Array]:
        """The rows (variables, places) of each named quantity, from its draws."""
        if not is_extreme(level := self.request.level):
            return [summarise(draws, name, level) for name in names]
        components = max(surface.components for surface in self.analysis.surfaces.values())
        return far_summaries(draws, names, level, components)

    def _fill_normal(self, mean: Array, covariance: Array, result: Array) -> None:
        normal = NormalSummaries(mean, covariance, self.request.level)
        for name, rows in self._normal.items():
            result[rows] = normal.part(name.removeprefix("covariate")).reshape(result[rows].shape)

    @property
    def _is_precise(self) -> bool:
        return self.functional.dtype == np.float64

    @cached_property
    def _names(self) -> tuple[str, ...]:
        return self.request.surfaces(self.analysis)

    @cached_property
    def _normal(self) -> dict[str, slice]:
        """The quantities that need no draws, and their rows: those of a normal covariate."""
        covariate, request = self.analysis.covariate, self.request
        names = request.quantities if covariate is not None and covariate.is_normal else ()
        return {name: request.rows(name) for name in names if name.startswith("covariate")}

    @cached_property
    def _drawn(self) -> dict[str, slice]:
        others = (name for name in self.request.quantities if name not in (*self._normal, SUPPORT))
        return {name: self.request.rows(name) for name in others}

    @cached_property
    def _variates(self) -> dict[str, Variates]:
        asked = self.functional.parts, self._is_precise
        return {n: shared_variates(self.analysis, self.request, n, *asked) for n in self._names}

    @property
    def _step(self) -> int:
        """How many places are drawn at a time."""
        return max(_NUMBERS // max(v.normals.shape[1] for v in self._variates.values()), 1)


def _sampler(
    moments: Moments, run: slice, variates: Mapping[str, Variates]
) -> Callable[[slice], ModelDraws]:
    """Gives shared draws of all surfaces for any part of a run. Any response comes first."""
    samplers = {name: moments.sampler(name, run, variates[name]) for name in variates}
    members, normals = next(iter(variates.values()))

    def draw(part: slice) -> ModelDraws:
        draws = {name: sampler(part) for name, sampler in samplers.items()}
        for name, x in draws.items():
            if x.shape[-1] < normals.shape[-1]:  # After MCMC, an input may have fewer members.
                draws[name] = np.tile(x, normals.shape[-1] // x.shape[-1])
        return moments.combined(draws, part, members)

    return draw


def _slices(whole: slice, length: int) -> list[slice]:
    return [slice(i, min(i + length, whole.stop)) for i in range(whole.start, whole.stop, length)]
