"""The gradient of a raster by itself, on whole windows of its own cells.

`evaluate` gives the same values. But it locates each place and checks it against every input,
which for a raster alone is a third of the work.
"""

import numpy as np

from geograd.common.aliases import Array
from geograd.common.threads import serial_blas
from geograd.fitting.analysis import Analysis
from geograd.fitting.surfaces import RasterSurface, layers
from geograd.geo.grid import Grid
from geograd.mapping.evaluation import Request
from geograd.quantities.definitions import COVARIATE
from geograd.quantities.summaries import NormalSummaries

_RUN = 2**16
"""Cells summarised at a time. With fewer, threads spend their time waiting for the interpreter."""


def on_own_cells(analysis: Analysis, request: Request, grid: Grid) -> bool:
    """Whether the raster is the only input, and its gradients need no turning to east and north."""
    surface = analysis.covariate
    return (
        isinstance(surface, RasterSurface)
        and analysis.response is None
        and analysis.window is None
        and not surface.adjustments.sources
        and analysis.frame.is_flat
        and grid == surface.raster.grid
        and not request.scale
        and set(request.quantities) <= set(COVARIATE)
    )


def fill_window(
    analysis: Analysis, request: Request, rows: Array, columns: Array, result: Array
) -> None:
    """Fill `result`, which is (variables, rows, columns), for unbroken runs of rows and columns."""
    surface = analysis.covariate
    assert isinstance(surface, RasterSurface)
    read = layers(surface.raster, surface.adjustments, analysis.frame)
    down, across = (slice(int(index[0]), int(index[-1]) + 1) for index in (rows, columns))
    with serial_blas:
        planes = np.moveaxis(surface.stencil.on_cells(read, down, across), -1, 0)
    step = max(_RUN // result.shape[2], 1)
    for start in range(0, result.shape[1], step):
        part = result[:, start : start + step]
        table = planes[:, start : start + step].reshape(len(planes), -1)
        void = np.isnan(table[0])
        table = np.where(void, 0, table) if void.any() else table
        summaries = NormalSummaries(table[:3], table[3:], request.level)
        for name, limits in zip(request.quantities, np.split(part, len(part) // 3), strict=True):
            limits[:] = summaries.part(name.removeprefix("covariate")).reshape(limits.shape)
        if void.any():
            part[:, void.reshape(part.shape[1:])] = np.nan
