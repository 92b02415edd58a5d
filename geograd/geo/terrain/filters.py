"""Gradients and Gaussian averages of a window of cells. Voids and edges leave a plane a plane.

Arrays are (rows, columns), with NaN for voids. A leading axis of 2 is down, then across.
"""

import math

import numpy as np
from scipy import ndimage

from geograd.common.aliases import Array
from geograd.geo.cells import change_per_cell

# Weights are cut off at this many sds, which loses under 1e-4 of them.
_TRUNCATE = 4.0
# The ratio of neighbouring widths on the ladder of `_smoothed`. A blend of two Gaussians this
# alike is within 1% of one Gaussian.
_RUNG = 1.1


def horn_gradient(heights: Array) -> Array:
    """The change in height for each cell down and across, (2, rows, columns).

    Horn's (1981) rule: the central differences of three neighbouring lines, weighted 1, 2, 1.
    A difference is one-sided beside a void, and a line that has none is left out.
    """
    gradient = []
    for axis in (0, 1):
        change = change_per_cell(heights, axis)
        known = np.isfinite(change)
        total, weight = (
            ndimage.correlate1d(part, [1.0, 2.0, 1.0], 1 - axis, mode="constant")
            for part in (np.where(known, change, 0), known.astype(float))
        )
        gradient.append(np.where(np.isfinite(heights), _ratio(total, weight), np.nan))
    return np.array(gradient)


def reach(sd: float) -> int:
    """How many cells away a Gaussian average of that sd, in cells, can have weight."""
    return math.ceil(_TRUNCATE * _RUNG * sd) + 1


class GaussianWeights:
    """Averages over the valid cells about each cell of a window, void or not.

    `sds` are the sds about each cell, in cells, (2, rows, columns). `central` are the two at the
    centre of the whole raster, from which every window builds the same kernels.
    """

    def __init__(self, sds: Array, central: Array) -> None:
        self._sds, self._central = sds, central

    def mean(self, fields: Array) -> Array:
        """sum(w f) / sum(w) for each of (k, rows, columns) fields, where all of them are known."""
        known = np.isfinite(fields.sum(axis=0))
        sums = np.concatenate([known[None], np.where(known, fields, 0)])
        for axis in (0, 1):
            sums = _smoothed(sums, self._sds[axis], self._central[axis], axis + 1)
        return _ratio(sums[1:], sums[0])

    def centred_mean(self, heights: Array) -> Array:
        """The mean height, carried from the weights' centroid c to the cell s itself.

        That is ``mean(z) + mean(grad z) . (s - c)``. Away from voids and edges, c is s.
        """
        places = np.indices(heights.shape)
        means = self.mean(np.concatenate([heights[None], places]))
        tilt = np.nan_to_num(self.mean(horn_gradient(heights)))
        return means[0] + (tilt * (places - means[1:])).sum(axis=0)


def _smoothed(fields: Array, sds: Array, central: float, axis: int) -> Array:
    """A Gaussian filter along one axis, whose sd differs from cell to cell.

    The fields are filtered at a ladder of sds, ``central * _RUNG**k``. Each cell blends the two
    rungs about its own sd, in the proportion that gives its variance.
    """
    # The slack keeps an sd that equals the central one, up to rounding, on its rung.
    below = np.floor(np.log(sds / central) / math.log(_RUNG) + 1e-9)
    upper_share = ((sds / (central * _RUNG**below)) ** 2 - 1) / (_RUNG**2 - 1)
    result = np.zeros(fields.shape)
    for rung in range(int(below.min()), int(below.max()) + 2):
        share = (below == rung) * (1 - upper_share) + (below == rung - 1) * upper_share
        if share.max() > 1e-6:
            sd = central * _RUNG**rung
            result += share * ndimage.gaussian_filter1d(
                fields, sd, axis, mode="constant", truncate=_TRUNCATE
            )
    return result


def _ratio(total: Array, weight: Array) -> Array:
    return total / np.where(weight > 0, weight, np.nan)


def bilinear(values: Array, rows: Array, columns: Array) -> Array:
    """The last two axes of `values` at fractional rows and columns, which lie within them."""
    for axis, at in ((-2, rows), (-1, columns)):
        before, after = (values.take(end(at).astype(int), axis) for end in (np.floor, np.ceil))
        values = before + (after - before) * (at % 1).reshape(-1, *[1] * (-1 - axis))
    return values
