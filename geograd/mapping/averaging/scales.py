"""Which scales may be asked for, and the finest that the data resolve."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.fitting.analysis import Analysis
from geograd.fitting.surfaces import RasterSurface, Surface
from geograd.gp.fields.spectrum import OnCells, unresolved
from geograd.mapping.averaging.sites import data_precision, summary_of

SDS_PER_SCALE = float(np.sqrt(8 * np.log(2)))
"""A Gaussian's width at half its height, in sds."""

_UNRESOLVED = 0.2
"""The share of the gradient's variance that may stay unknown. Its error is under half its size."""

_PLACES = 0.8
"""The share of the sampled places at which that must hold. A pattern's thin ground counts too."""

_ACROSS = 4
"""The automatic scale fits at least this often across the map, so that there is still a map."""


def cell_width(analysis: Analysis) -> float:
    """The longer side of a cell of the analysis grid, in metres."""
    return max(analysis.frame.cell_size(analysis.grid))


def widest_scale(analysis: Analysis) -> float:
    """The longer side of the analysis grid, in metres."""
    return float(_sides(analysis).max())


def checked_scale(analysis: Analysis, scale: Any) -> float:
    """The scale in metres, with 0 for a point."""
    if scale is None:
        return 0.0
    if is_auto(scale):
        return auto_scale(analysis)
    unit = "metres" if analysis.frame.unit == "m" else "map units"
    if isinstance(scale, bool) or not isinstance(scale, Real) or not float(scale) > 0:
        raise GeogradError(
            f'scale must be a positive width in {unit}, or "auto", not {scale!r}. Leave it out '
            "for the values at a point."
        )
    # The slack lets through a width that is given as the map's own, whatever the projection.
    if float(scale) > 1.005 * (widest := widest_scale(analysis)):
        raise GeogradError(
            f"A scale of {float(scale):,.6g} {unit} is wider than the map, which is "
            f'{widest:,.6g} {unit} across. Give a smaller scale, or "auto".'
        )
    return float(scale)


def is_auto(scale: Any) -> bool:
    return isinstance(scale, str) and scale.strip().lower() == "auto"


def auto_scale(analysis: Analysis) -> float:
    """The finest scale at which the data explain four fifths of the gradient's variance.

    Both variances come from the fitted spectra and the density of the data, and the rule must hold
    at four sampled places in five. No map is made, so no sign is seen.
    The result is at least `cell_width`.
    """
    cell = cell_width(analysis)
    broadest = max(float(np.sqrt(_sides(analysis).prod())) / _ACROSS, cell)
    share = _UnknownShare(analysis)
    if share(cell) <= _UNRESOLVED:
        return cell
    fine, broad = cell, broadest
    while broad > 1.03 * fine:
        middle = float(np.sqrt(fine * broad))
        fine, broad = (fine, middle) if share(middle) <= _UNRESOLVED else (middle, broad)
    return _rounded(broad, cell)


def shared_auto_scale(analyses: Iterable[Analysis]) -> float:
    """One scale for several fits on one grid: the median of their own."""
    every = list(analyses)
    scales = np.log([auto_scale(analysis) for analysis in every])
    return _rounded(float(np.exp(np.median(scales))), cell_width(every[0]))


def _rounded(scale: float, cell: float) -> float:
    return cell if scale < 1.05 * cell else float(f"{scale:.2g}")


def _sides(analysis: Analysis) -> Array:
    return np.multiply(analysis.frame.cell_size(analysis.grid), analysis.grid.shape[::-1])


class _UnknownShare:
    """The share of the variance of Z's averaged gradient that is unknown, as a function of scale.

    For a raster alone it is that of X.
    """

    def __init__(self, analysis: Analysis) -> None:
        main = analysis.response or analysis.covariate
        assert main is not None
        self._places = np.zeros((1, 2))
        if analysis.response is not None:
            self._places = summary_of(analysis.response.posterior.field).probes[::2]
        self._main, self._covariate = self._seen(main), None
        if analysis.response is not None and analysis.covariate is not None:
            self._covariate, count = self._seen(analysis.covariate), len(self._places)
            # Values of X across its sampled spread stand in for those at the places, in a
            # scrambled order. So no raster is read.
            levels = (0.5 + np.arange(count) * 27 % count) / count
            spread = analysis.attrs["covariate_sd"] * special.ndtri(levels)
            columns = analysis.trend.effects(
                "covariate", analysis.covariate_mean + spread, self._places
            )
            effects = columns @ analysis.response.posterior.ensemble.mean(axis=0)
            # Pooled, since the level top of a well-known hump is not unresolved ground.
            self._squared_effect = np.mean(effects**2)

    def _seen(self, surface: Surface) -> tuple[OnCells, Array]:
        """The kernel, and the precision per unit area of no data and of those at each place."""
        if isinstance(surface, RasterSurface):
            stencil = surface.stencil
            kernel, area = OnCells(stencil.kernel), np.prod(stencil.spacing)
            unseen = kernel.spectrum(np.array([np.pi / max(stencil.spacing)]), np.zeros(1))
            return kernel, np.r_[0, 1 / (stencil.noise * area + unseen)]
        field = surface.posterior.field
        precision = data_precision(field, self._places)
        return OnCells(field.kernels[field.central]), np.r_[0, precision]

    def __call__(self, scale: float) -> float:
        sds = np.full(2, scale / SDS_PER_SCALE)
        total, unknown = np.split(unresolved(self._main[0], sds, self._main[1])[1], [1])
        if self._covariate is not None:
            of_x, left = np.split(unresolved(self._covariate[0], sds, self._covariate[1])[1], [1])
            total = total + self._squared_effect * of_x
            unknown = unknown + self._squared_effect * left
        return float(np.quantile(unknown / total, _PLACES))
