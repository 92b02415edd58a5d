"""Each year's own departure from the long-term surface, as blocks of random effects.

    a_t + e_t(s) = sum over blocks g of  H(s) D_g b_gt,    b_gt ~ N(0, sigma2[g] I)

H holds the columns of the trend in time, and D_g picks a few directions among their coefficients.
So a year's departure is a shift of those coefficients, and maps of it need nothing new.

    year            a_t
    year:effect     a slope in the standardised X
    year:region     the two broadest spatial patterns, which are nearly planes
    year:patch      the next few patterns
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from geograd.common.aliases import Array
from geograd.inference.posterior import Posterior
from geograd.inference.problem import Data
from geograd.inference.random_effects import RandomEffect
from geograd.terms import Term, Trend
from geograd.terms.rates import BROAD_PATTERNS, LinearTrend, VaryingTrend

YEARLY = ("year", "year:effect", "year:region", "year:patch")


def directions(trend: Trend, covariate_sd: float | None) -> dict[str, Array]:
    """D_g for each block that the trend allows: (trend.size, coefficients a year)."""
    field = trend["v"]
    assert isinstance(field, VaryingTrend)
    broad, patchy = np.split(field.patterns, [BROAD_PATTERNS], axis=1)
    slope = np.array([[1 / covariate_sd]]) if covariate_sd else np.empty((1, 0))
    line = next((term.name for term in trend.terms if isinstance(term, LinearTrend)), "")
    parts = ("beta_t", np.ones((1, 1))), (line, slope), ("v", broad), ("v", patchy)
    blocks = {}
    for name, (term, weights) in zip(YEARLY, parts, strict=True):
        if weights.size:
            blocks[name] = np.zeros((trend.size, weights.shape[1]))
            blocks[name][trend.span(term)] = weights
    return blocks


def with_yearly_effects(data: Data, terms: tuple[Term, ...], covariate_sd: float | None) -> Data:
    """The levels of each block run through one year's coefficients, and then the next year's."""
    if data.response.years is None:
        return data
    trend = Trend(0, tuple(term for term in terms if term.is_rate))
    columns = trend.design(data.fixed[:, :0], data.inputs, data.sites)
    year, effects = np.unique(data.response.years, return_inverse=True)[1], []
    for name, weights in directions(trend, covariate_sd).items():
        rows, each = len(year), weights.shape[1]
        levels, starts = year[:, None] * each + np.arange(each), each * np.arange(rows + 1)
        design = (columns @ weights).ravel(), levels.ravel(), starts
        effects.append(RandomEffect(name, sparse.csr_array(design, (rows, levels.max() + 1))))
    return replace(data, random=(*data.random, *effects))


def at_mean_time(posterior: Posterior) -> Posterior:
    """From the coefficients as they were fitted to those of the mean year, and their rates."""
    if not (is_rate := posterior.trend.is_rate).any():
        return posterior
    return replace(
        posterior,
        ensemble=posterior.ensemble * ~is_rate,
        rates=posterior.ensemble * is_rate,
        random={name: draws for name, draws in posterior.random.items() if name not in YEARLY},
        yearly={name: draws for name, draws in posterior.random.items() if name in YEARLY},
    )


def departure(posterior: Posterior, year: int, covariate_sd: float | None) -> Array:
    """What the surveyed year of that number adds to the ensemble: (draws, coefficients)."""
    total = np.zeros_like(posterior.ensemble)
    for name, weights in directions(posterior.trend, covariate_sd).items():
        each = weights.shape[1]
        draws = posterior.yearly[name][:, year * each : (year + 1) * each]
        if draws.size:  # They are not kept for hundreds of years, or where each has one site.
            total += draws @ weights.T
    return total
