"""Local-linear smoothing of Y on X, with a bandwidth that follows the density of X."""

import numpy as np
from scipy import special

from geograd.common.aliases import Array
from geograd.families.links import Link

# As the sd of Gaussian weights, in sds of X. It flattens a peak one sd wide by 3%.
_BANDWIDTH = 0.25
# Where X is crowded, the weights narrow until they hold this share of the places. It is what
# `_BANDWIDTH` holds at the centre of a normal X, which is therefore smoothed evenly.
_MOST_SHARE = 0.25
# The density of X is taken as constant between this many quantiles.
_QUANTILES = 21
# The weights widen, at most this many times, where they would hold fewer places than this.
_WIDEST, _FEWEST = 4.0, 10.0
# Or under this share of them: cells side by side say little more than one does.
_LEAST_SHARE = 0.005


class Smoother:
    """For places whose covariate is `x`.

    Distance along X is counted in bandwidths: ``u(x)`` is the integral of ``1 / h(x)``, where
    ``h = min(_BANDWIDTH sd(X), _MOST_SHARE / (sqrt(2 pi) density(x)))``. Weights are Gaussian in u,
    and lines are fitted in X, so a straight line is reproduced exactly.
    """

    def __init__(self, x: Array) -> None:
        self._x, levels = x, np.linspace(0, 1, _QUANTILES)
        self._knots, first, ties = np.unique(
            np.quantile(x, levels), return_index=True, return_counts=True
        )
        shares = np.diff(levels[first] + (ties - 1) * levels[1] / 2)
        steps = np.maximum(
            np.diff(self._knots) / (_BANDWIDTH * x.std()), shares * np.sqrt(2 * np.pi) / _MOST_SHARE
        )
        self._u = np.r_[0, np.cumsum(steps)]

    def spaced(self, count: int) -> Array:
        """Values across the range of X, evenly spaced in bandwidths."""
        return np.interp(np.linspace(0, self._u[-1], count), self._u, self._knots)

    def __call__(self, values: Array, y: Array, weights: Array, link: Link) -> Array:
        """The smooth (values, draws) of `y` (places, draws), whose places have these `weights`.

        With the weighted local means m of y and c of X, and the local slope b, the line's height is
        ``m + b (value - c)``. That has less bias at the ends of the data than m, but can pass below
        0 or above a probability of 1. The same step on the scale of the link,
        ``g(z + b (value - c) / g'(z))`` with ``g(z) = m``, cannot, and is equal to first order. The
        shorter of the two steps is taken, and the result is kept within the range of y.
        """
        kernel, offsets = self._kernel(values), (self._x - values[:, None]) / self._x.std()
        moment, weighted = kernel * offsets, weights * y
        total = kernel @ weights
        mean, centre = kernel @ weighted / total, moment @ weights / total
        variance = (moment * offsets) @ weights / total - centre**2
        # Where all the weight is on one value of X, the line is level.
        step = -centre * (moment @ weighted / total - centre * mean) / (variance + 1e-10)
        with np.errstate(all="ignore"):
            z = link.linked(mean)
            linked = link.response(z + step / link.derivative(z)) - mean
        step = np.where(np.abs(linked) < np.abs(step), linked, step)
        return (mean + step).clip(y.min(axis=0), y.max(axis=0))

    def _kernel(self, values: Array) -> Array:
        """(values, places), with rows that sum to 1."""
        places, at = (np.interp(x, self._knots, self._u) for x in (self._x, values))
        offsets = places - at[:, None]
        held = np.exp(-(offsets**2) / 2).sum(axis=1, keepdims=True)
        fewest = max(_FEWEST, _LEAST_SHARE * len(places))
        widening = (1 + (fewest / (held + fewest / _WIDEST)) ** 4) ** 0.25
        return special.softmax(-((offsets / widening) ** 2) / 2, axis=1)
