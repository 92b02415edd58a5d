"""Two fast paths of the evaluator. Each gives normal moments with less work than a functional."""

from collections.abc import Callable
from functools import partial

import numpy as np

from geograd.common.aliases import Array
from geograd.fitting.analysis import Analysis
from geograd.geo.grid import Grid
from geograd.geo.places import Places
from geograd.mapping.request import Request


def is_plain_kriging(analysis: Analysis, request: Request) -> bool:
    """Whether Z alone is asked for, and is normal: it has no terms, and one component.

    Many sites fix the covariance parameters, which leaves one. With few, there is nothing to gain.
    """
    if request.quantities != ("response",) or request.scale or analysis.trend.terms:
        return False
    field = analysis.surfaces["response"].posterior.field
    return len(field.kernels) == 1 and field.lattice is None and not field.scattered.exact


def kriged(analysis: Analysis, places: Places) -> tuple[Array, Array]:
    """The mean and the variance of Z, each (1, places), with neither gradients nor draws.

    Given the coefficients, Z has the kriging variance v and the mean ``a'b``, where a holds the
    kriged columns and the design, and b their loadings and coefficients. Over the ensemble, its
    variance is ``v + a' cov(b) a``.
    """
    response = analysis.surfaces["response"]
    posterior = response.posterior
    table = posterior.field.scattered.values(places.frame.to_plane(places.xy))[:, 0]
    a = np.hstack([table[:, :-1], posterior.trend.baseline(response.adjustments.design(places))])
    b = np.vstack([posterior.field.loadings[0], posterior.ensemble.T])
    root = np.linalg.qr(b.T - b.mean(axis=1), mode="r") / np.sqrt(b.shape[1])
    variance = np.maximum(table[:, -1], 0) + np.square(a @ root.T).sum(axis=1)
    return (a @ b.mean(axis=1))[None], variance[None]


def raster_reader(
    analysis: Analysis, request: Request, grid: Grid, rows: Array, columns: Array
) -> Callable[[], Array] | None:
    """For a raster alone, on a window of its own cells: what gives the moments (rows, columns, 9).

    No cell is then located and checked against every input, which is a third of the work.
    """
    if list(analysis.surfaces) != ["covariate"] or analysis.window is not None or request.scale:
        return None
    read = analysis.surfaces["covariate"].window_moments(analysis.frame, grid)
    if read is None or not all(len(i) and (np.diff(i) == 1).all() for i in (rows, columns)):
        return None
    return partial(read, *(slice(int(i[0]), int(i[-1]) + 1) for i in (rows, columns)))
