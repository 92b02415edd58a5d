"""The data against the covariate, with no model: what a fitted curve should be held against."""

import math
from typing import NamedTuple

import numpy as np

from geograd.common.aliases import Array
from geograd.fitting.analysis import Analysis
from geograd.geo.narrow import in_cells, shares_inside
from geograd.geo.places import Places, cells_of

# Enough bands to show a hump, and enough sites in each for a steady mean.
_MOST_BANDS, _SITES_IN_BAND = 16, 10
# A pattern's area is measured on about this many cells, which gives a band's to a few percent.
_CELLS = 20_000
# More sites than this change no band's mean visibly, and would only blot a figure.
_MOST_SITES = 20_000


class Scatter(NamedTuple):
    """Values `y`, on the scale of the response, at values `x` of the covariate."""

    x: Array
    y: Array


def site_values(analysis: Analysis) -> Scatter | None:
    """Each site's value, per trial or unit of exposure. A pattern has none."""
    assert analysis.observed is not None
    rates, rows = analysis.observed.rates, _rows(analysis)
    return None if rates is None else Scatter(_covariate(analysis, rows), rates[rows])


def holds_counts(analysis: Analysis) -> bool:
    """Whether the values are whole numbers that come near 0 and never pass it.

    Far from 0, whole numbers are as likely to be rounded measurements, and a normal fits them.
    """
    values = None if analysis.observed is None else analysis.observed.values
    if values is None or (values != np.rint(values)).any():
        return False
    return bool(0 <= values.min() < values.std())


def band_means(analysis: Analysis) -> Scatter:
    """The mean response in bands of the covariate that hold equal shares of the sampled ground.

    For a pattern it is the points in a band over the band's area.
    """
    observed, rows = analysis.observed, _rows(analysis)
    assert observed is not None
    x = _covariate(analysis, rows)
    if observed.values is None:
        ground, sizes = _surveyed(analysis)
        totals = np.full(len(x), len(observed.xy) / len(x))
    else:
        ground, totals = x, observed.values[rows]
        sizes = np.ones(len(x)) if observed.sizes is None else observed.sizes[rows]
    count = int(np.clip(len(x) // _SITES_IN_BAND, 2, _MOST_BANDS))
    edges = np.unique(np.quantile(ground, np.arange(1, count) / count))

    def summed(at: Array, amounts: Array) -> Array:
        return np.bincount(np.searchsorted(edges, at), amounts, len(edges) + 1)

    size = summed(ground, sizes)
    held = size > 0
    return Scatter(
        *(sums[held] / size[held] for sums in (summed(ground, ground * sizes), summed(x, totals)))
    )


def _rows(analysis: Analysis) -> slice:
    assert analysis.observed is not None
    return slice(None, None, math.ceil(len(analysis.observed.xy) / _MOST_SITES))


def _covariate(analysis: Analysis, rows: slice) -> Array:
    assert analysis.observed is not None and analysis.covariate is not None
    values = analysis.covariate.values_at(Places(analysis.frame, analysis.observed.xy[rows]))
    return analysis.observed.as_measured(values, rows)


def _surveyed(analysis: Analysis) -> tuple[Array, Array]:
    """The covariate at evenly spaced cells of a pattern's ground, and their area times effort."""
    grid, window, frame = analysis.grid, analysis.window, analysis.frame
    assert window is not None and analysis.observed is not None and analysis.covariate is not None
    step = math.ceil(math.sqrt(window.area / (grid.dx * grid.dy) / _CELLS))
    spans = grid.covering(window.bounds)
    cells = cells_of(*(np.arange(span.start + step // 2, span.stop, step) for span in spans))
    places = Places(frame, Places.on(frame, grid, cells).xy)
    places = places.only(analysis.valid(places))
    share, effort = analysis.observed.survey.at(places)
    cut = in_cells(analysis.narrow, grid, places.xy)
    share[cut] = np.minimum(share[cut], shares_inside(window, grid, places.xy[cut]))
    area = step**2 * grid.dx * grid.dy * frame.area_scale(places.xy) * share * effort
    return analysis.covariate.values_at(places), area
