"""Medians and intervals of the quantities, from draws or from a normal distribution."""

from functools import lru_cache
from numbers import Real

import numpy as np
from scipy import special

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.quantities.chain_rule import SurfaceDraws
from geograd.quantities.definitions import PROBABILITIES, Draws

_SIGNALS, _ANGLES, _SHAPES, _NARROWEST = 48, 16, 9, 0.1
"""The steps of the table of `_ellipse`, which is good to three digits, and its least ratio."""

_SIGNED = {"p_positive": "ratio", "p_effect_positive": "effect", "p_trend_positive": "rate"}
"""What each probability is of, among the properties of `Draws`."""

EXTREME = 0.996
"""Above this level, the ends of an interval lie beyond the outermost of 256 draws."""


def check_level(level: object) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise GeogradError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def quantiles(draws: Array, level: float, weights: Array | None = None) -> Array:
    """The median, lower and upper limit along the last axis, which may be sorted in place.

    `weights`, which sum to 1, are those of draws that are not equally likely.
    """
    if weights is not None:
        order = draws.argsort(axis=-1)
        ordered = weights[order]
        # Each tail is summed from its own end, or a tiny one would be lost in rounding.
        below, above = ordered.cumsum(axis=-1), ordered[..., ::-1].cumsum(axis=-1)
        tail, last = (1 - level) / 2, draws.shape[-1] - 1
        ranks = (below < 0.5).sum(-1), (below < tail).sum(-1), last - (above < tail).sum(-1)
        picked = np.take_along_axis(order, np.stack(ranks, axis=-1), axis=-1)
        return np.moveaxis(np.take_along_axis(draws, picked, axis=-1), -1, 0)
    draws.sort(axis=-1)
    below, share = _positions(draws.shape[-1], level)
    low = draws[..., below]
    return np.moveaxis(low + (draws[..., below + 1] - low) * share, -1, 0)


@lru_cache(maxsize=16)
def _positions(count: int, level: float) -> tuple[Array, Array]:
    # Each of these evenly spread draws stands for the middle of its share of the probability.
    position = np.clip(np.array([1, 1 - level, 1 + level]) / 2 * count - 0.5, 0, count - 1)
    below = np.minimum(position.astype(int), count - 2)
    return below, position - below


def summarise(draws: Draws, name: str, level: float, weights: Array | None = None) -> Array:
    """A row for the quantity and for each of its companions."""
    if name in PROBABILITIES:
        change = getattr(draws, _SIGNED[name])
        return np.count_nonzero(change > 0, axis=-1)[None] / change.shape[-1]
    if name in ("response", "covariate"):
        surface = draws.surface(name)[0]
        return surface.link.response(quantiles(surface.z.copy(), level, weights))
    if name.endswith("_bearing"):
        heading, angles = _angles(draws.surface(name)[0], level, weights)
        return _degrees(heading + angles)
    return quantiles(draws[name], level, weights)


def _angles(surface: SurfaceDraws, level: float, weights: Array | None) -> tuple[Array, Array]:
    """The bearing of the mean gradient, and quantiles of the clockwise angle from it."""
    heading = np.arctan2(surface.east.sum(axis=-1), surface.north.sum(axis=-1))
    east, north = np.sin(heading)[..., None], np.cos(heading)[..., None]
    along, across = east * surface.east + north * surface.north, north * surface.east
    across -= east * surface.north
    along += surface.slope
    # The tangent of half the angle sorts as the angle does, at a fraction of the cost.
    across /= np.maximum(along, 1e-7 * surface.slope, out=along)
    return heading, 2 * np.arctan(quantiles(across, level, weights))


def _degrees(radians: Array) -> Array:
    degrees = np.multiply(radians, 180 / np.pi).astype(np.float32, copy=False)
    circles = np.floor(degrees / 360)
    degrees -= np.multiply(circles, 360, out=circles)
    degrees[degrees >= 360] = 0
    return degrees


class NormalSummaries:
    """Summaries of a surface whose value and gradient are normal, without any draws.

    `mean` is (3, places), and `covariance` (6, places) is the upper triangle, row by row. Each may
    have one more row, for the Laplacian.
    """

    def __init__(self, mean: Array, covariance: Array, level: float) -> None:
        self._mean, self._covariance, self._level = mean, covariance, level
        self._polar: tuple[Array, Array] | None = None

    def part(self, suffix: str) -> Array:
        """The median, lower and upper limit: (3, places)."""
        if suffix in ("_slope", "_bearing"):
            self._polar = self._polar or self._looked_up()
            return self._polar[suffix == "_bearing"]
        row, entry = {"": (0, 0), "_dx": (1, 3), "_dy": (2, 5), "_curvature": (3, 6)}[suffix]
        reach = special.ndtri((1 + self._level) / 2) * np.sqrt(self._covariance[entry].clip(min=0))
        return np.array([self._mean[row], self._mean[row] - reach, self._mean[row] + reach])

    def _looked_up(self) -> tuple[Array, Array]:
        """The slope and the bearing, interpolated in the table of `_ellipse`.

        The covariance of the gradient is an ellipse. The quantiles of the gradient's length and
        angle depend only on the ratio of its axes, and on the mean's length and angle in them.
        """
        (east, north), (ee, en, nn) = self._mean[1:3], self._covariance[3:6]
        length, heading = np.sqrt(east * east + north * north), _heading(east, north)
        excess = np.sqrt((nn - ee) ** 2 / 4 + en * en)
        major = np.sqrt(np.maximum((ee + nn) / 2 + excess, 1e-300))
        # The table is good to three digits, so single precision serves for all that it gives.
        signal = np.minimum(length / major, 1e30).astype(np.float32)
        position = _SIGNALS * (signal / (signal + 2))
        oval = np.flatnonzero(excess > 1e-3 * major**2)
        offsets = _interpolated(_ellipse(self._level, _SHAPES)[:, 0], position)
        if len(oval):
            ratio = np.sqrt(np.maximum(1 - 2 * excess[oval] / major[oval] ** 2, _NARROWEST**2))
            angle = (heading[oval] - np.arctan2(2 * en[oval], (nn - ee)[oval]) / 2) / np.pi
            shape = (ratio - _NARROWEST) / (1 - _NARROWEST) * _SHAPES
            angle -= np.floor(angle)
            # Most errors are nearly round, so the narrowest ellipses are seldom worked out.
            first = min(int(shape.min()), _SHAPES - 1)
            table = np.stack([_ellipse(self._level, n) for n in range(first, _SHAPES + 1)], axis=1)
            offsets[:, oval] = _interpolated(
                table, shape - first, 2 * _ANGLES * angle, position[oval]
            )
        slopes = major * offsets[:3]
        slopes += length
        # The rows of the angles, and the one before them, are reused for the bearings.
        bearings = offsets[2:]
        bearings[0] = heading
        bearings[1:] /= 1 + signal
        bearings[1:] += bearings[0]
        return np.maximum(slopes, 0, out=slopes), _degrees(bearings)


def _heading(east: Array, north: Array) -> Array:
    """`np.arctan2(east, north)`, give or take 2 pi, in half the time."""
    with np.errstate(over="ignore"):
        return np.arctan(east / (north + np.copysign(1e-300, north))) + np.pi * np.signbit(north)


def _interpolated(table: Array, *positions: Array) -> Array:
    """Each row of a table, linearly between its entries, at a position along each later axis."""
    flat, first, steps = table.reshape(len(table), -1), np.zeros(len(positions[0]), np.intp), []
    for axis, position in enumerate(positions, 1):
        below = np.minimum(position.astype(np.intp), table.shape[axis] - 2)
        stride = int(np.prod(table.shape[axis + 1 :]))
        first += stride * below
        steps.append((stride, np.subtract(position, below, dtype=np.float32)))

    def along(index: Array, axis: int) -> Array:
        if axis == len(steps):
            return flat.take(index, axis=1, mode="clip")
        stride, share = steps[axis]
        low, high = along(index, axis + 1), along(index + stride, axis + 1)
        high -= low
        high *= share
        return np.add(low, high, out=low)

    return along(first, 0)


@lru_cache(maxsize=4 * (_SHAPES + 1))
def _ellipse(level: float, shape: int) -> Array:
    """Quantiles of the length and the angle of a normal vector whose larger sd is 1.

    `shape` numbers the ratio of its sds. The table is by the angle from its long axis to its mean,
    and the length of its mean. Lengths are less that of the mean, and angles are scaled, so that
    both stay bounded.
    """
    count = np.arange(512)
    radius, spin = np.sqrt(-2 * np.log((count + 0.5) / 512)), count * np.pi * (3 - np.sqrt(5))
    weights = None
    if level > EXTREME:
        # The points fill a disc that reaches well past the limits, and are weighted back.
        count = np.arange(1024)
        radius = np.sqrt(-2 * np.log((1 - level) / 200) * (count + 0.5) / len(count))
        spin, weights = count * np.pi * (3 - np.sqrt(5)), np.tile(np.exp(-(radius**2) / 2), 2)
        weights /= weights.sum()
    minor, major = (np.outer([1, -1], radius * f(spin)).ravel() for f in (np.sin, np.cos))
    share = np.minimum(np.arange(_SIGNALS + 1) / _SIGNALS, 0.998)
    signal = np.maximum(2 * share / (1 - share), 1e-3)
    angle = np.linspace(0, np.pi / 2, _ANGLES + 1)[:, None, None]
    ratio = _NARROWEST + (1 - _NARROWEST) * shape / _SHAPES
    along = (np.cos(angle) * major + np.sin(angle) * ratio * minor).astype(np.float32)
    across = (np.cos(angle) * ratio * minor - np.sin(angle) * major).astype(np.float32)
    along = along + signal[:, None].astype(np.float32)
    length = np.sqrt(along * along + across * across)
    angles = 2 * np.arctan(quantiles(across / np.maximum(length + along, 1e-7), level, weights)[1:])
    table = np.empty((5, 2 * _ANGLES + 1, len(signal)), np.float32)
    acute, obtuse = np.split(table, [_ANGLES + 1], axis=1)
    acute[:3], acute[3:] = quantiles(length, level, weights) - signal, angles * (1 + signal)
    # Past a right angle the picture is mirrored.
    obtuse[:3], obtuse[3:] = acute[:3, -2::-1], -acute[:2:-1, -2::-1]
    if shape == _SHAPES:
        table[:] = table.mean(axis=1, keepdims=True)
    if weights is not None:
        table[0] = _ellipse(0.95, shape)[0]  # Few of the spread points lie near the median.
    return table
