"""Each predictor's share of the gradient over the supported area, and its average effect."""

from typing import Any

import numpy as np
import pandas as pd

from geograd.common.errors import GeogradError
from geograd.common.threads import serial_blas
from geograd.derived.sampled import supported_cells
from geograd.fitting.analysis import Analysis
from geograd.inference.posterior import DRAWS
from geograd.mapping.evaluator import Evaluator
from geograd.mapping.request import Request
from geograd.mapping.shares import part_names, share_draws
from geograd.quantities.summaries import quantiles
from geograd.terms import Linear

_PLACES = 900
"""Evenly spaced cells that stand for the area. They give a mean share to about 0.01."""

_LEVEL = 0.95


def importance(analysis: Analysis, scale: Any = "auto") -> pd.DataFrame:
    """A share is averaged over the area in each joint draw, so its interval is that of the mean."""
    names, request = part_names(analysis), Request.checked(analysis, "response", scale=scale)
    with serial_blas:
        xy = supported_cells(analysis, _PLACES, _PLACES // 2).xy
    if not len(xy):
        raise GeogradError("The data support no cell of the map. Fit with a finer resolution.")
    evaluator = Evaluator.of(analysis, request)
    draws = evaluator.joint_draws(xy, 2 * DRAWS, analysis.seed, exact=False)
    shares = np.nanmean(share_draws(analysis, draws.model), axis=1)
    mean, (_, lower, upper) = shares.mean(axis=1), quantiles(shares, _LEVEL)
    # Every other term's slope averages 0 over the data, so the line's is the average effect.
    posterior = analysis.surfaces["response"].posterior
    slopes = posterior.coefficients.reshape(-1, posterior.coefficients.shape[-1])
    steps = [
        slopes[:, posterior.trend.span(Linear.name_on(key)).start] * (record.sd or np.nan)
        for key, record in analysis.metadata.inputs.items()
    ]
    tail = (1 - _LEVEL) / 2
    effects = np.c_[np.quantile(steps, [0.5, tail, 1 - tail], axis=1), np.full(3, np.nan)]
    columns = [name + end for name in ("share", "effect") for end in ("", "_lower", "_upper")]
    rows = np.vstack([mean, lower, upper, effects]).T
    table = pd.DataFrame(rows, pd.Index(names, name="predictor"), columns)
    table.attrs = {**analysis.attrs, "level": _LEVEL, "scale": request.scale}
    return table
