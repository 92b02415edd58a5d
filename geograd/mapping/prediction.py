"""The response alone at many points, in closed form: plain kriging.

Many sites fix the covariance parameters, which leaves one component. With no covariate, Z at a
place is then normal. It needs neither gradients nor draws, which are most of the work.
"""

import numpy as np
from scipy import special

from geograd.common.aliases import Array
from geograd.common.threads import serial_blas
from geograd.fitting.analysis import Analysis
from geograd.geo.places import Places
from geograd.mapping.evaluation import Request


def is_plain_prediction(analysis: Analysis, request: Request) -> bool:
    """Whether `predicted` serves. Exact kriging is of so few sites that it would gain nothing."""
    if request.quantities != ("response",) or request.scale:
        return False
    if analysis.response is None or analysis.covariate is not None:
        return False
    field = analysis.response.posterior.field
    return len(field.kernels) == 1 and field.lattice is None and not field.scattered.exact


def predicted(analysis: Analysis, request: Request, places: Places) -> Array:
    """The median and the limits, as `evaluate` gives them."""
    result, valid = np.full((3, len(places)), np.nan), analysis.valid(places)
    if not valid.any():
        return result
    assert analysis.response is not None
    places, posterior = places.only(valid), analysis.response.posterior
    with serial_blas:
        table = posterior.field.scattered.values(places.frame.to_plane(places.xy))[:, 0]
    design = posterior.trend.baseline(analysis.response.adjustments.design(places))
    # Given the coefficients, the mean is these terms times those draws.
    terms = np.hstack([table[:, :-1], design])
    draws = np.vstack([posterior.field.loadings[0], posterior.ensemble.T])
    centre = draws.mean(axis=1)
    root = np.linalg.qr(draws.T - centre, mode="r") / np.sqrt(draws.shape[1])
    variance = np.maximum(table[:, -1], 0) + np.square(terms @ root.T).sum(axis=1)
    reach = special.ndtri((1 + request.level) / 2) * np.sqrt(variance)
    z = terms @ centre + np.outer([0, -1, 1], reach)
    result[:, valid] = z if request.link else analysis.family.link.response(z)
    return result
