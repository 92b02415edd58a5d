"""The terms of Z that involve an input surface, such as elevation.

To add one, subclass `Term` in a module here, and list it in `TERMS`. Fits, maps and saved files
need nothing more. `Trend` lays out the coefficients of all the terms of a model.
"""

from geograd.terms.base import CONSTANT_SURFACE, COVARIATE_SURFACE, Contribution, DesignPoints, Term
from geograd.terms.curve import Curve
from geograd.terms.linear import Linear
from geograd.terms.rates import CurvedTrend, LinearTrend, MeanTrend, VaryingTrend
from geograd.terms.trend import Trend
from geograd.terms.varying import Varying

__all__ = [
    "CONSTANT_SURFACE",
    "COVARIATE_SURFACE",
    "EFFECTS",
    "RATE_TERMS",
    "TERMS",
    "Contribution",
    "Curve",
    "DesignPoints",
    "Linear",
    "Term",
    "Trend",
]

TERMS: dict[str, type[Term]] = {term.symbol: term for term in (Linear, Curve, Varying)}
"""By symbol, in the order of their columns."""

RATE_TERMS: dict[str, type[Term]] = {
    term.symbol: term for term in (MeanTrend, LinearTrend, CurvedTrend, VaryingTrend)
}
"""Those that a fit with `time` has too."""

EFFECTS = {"linear": (), "curved": ("f",), "varying": ("b",), "both": ("f", "b")}
"""The terms that each value of the option `effect` adds to the covariate's straight line."""
