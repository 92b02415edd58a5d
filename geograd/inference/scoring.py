"""Fisher scoring: the mode of many covariance parameters, in few steps.

Second differences take a number of evaluations that grows as the square of the number of
parameters. The information matrix comes with the gradient, for little more. Guinness (2019,
arXiv:1905.08374) fits Vecchia's likelihood this way.
"""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np

from geograd.common.aliases import Array
from geograd.inference.density import Density
from geograd.inference.integration import Peak, find_peak
from geograd.inference.model import Evidence
from geograd.inference.parameters import Theta

NUDGE = 1e-3
"""A change of coordinate to which covariances respond linearly, yet well above rounding."""

_LEAST_CURVATURE = 0.4
"""A flat direction is taken to have an sd of 1.6, about that of the default priors."""
_CLOSE, _CLOSE_ENOUGH, _COSTLY = 0.3, 2.0, 0.05
"""A step that promises less than the first, in nats, is the last. Where an evaluation takes so
many seconds the second serves: such a step is two sds long, and ends within half an sd."""
_SLIGHT = 0.04
"""So is one that moves no parameter by over half its sd or this share, however sharp the mode."""
_UNKNOWN = 1.5
"""A parameter with this sd, such as a nugget on its way to 0, may move by a whole one."""
_MOST_STEPS = 25
"""Scoring takes two to six. More means a ridge, along which further steps gain nothing."""


class Quadratic(NamedTuple):
    """The gradient of the log posterior, and the curvature to be expected of it."""

    gradient: Array
    curvature: Array


def expand(
    density: Density, u: Array, evidence: Evidence, others: tuple[Theta, ...] = ()
) -> Quadratic:
    """About u: in its coordinates, and then towards each of `others`, which are a nudge away.

    The likelihood's part is 0 for parameters of a family that are no part of a covariance.
    """
    parameters, size = density.parameters, len(u)
    nudged = [parameters.theta(row) for row in u + NUDGE * np.eye(size)]
    rise, information = density.model.scores(parameters.theta(u), [*nudged, *others], evidence)
    gradient, curvature = rise / NUDGE, information / NUDGE**2
    steps = 10 * NUDGE * np.eye(size)
    corners = {
        (a, b): parameters.log_prior(u + a * steps[:, None] + b * steps)
        for a, b in product((1, -1), repeat=2)
    }
    with np.errstate(invalid="ignore"):
        slope = (corners[1, 1] - corners[-1, -1]).diagonal() / (40 * NUDGE)
        bend = -sum(a * b * value for (a, b), value in corners.items()) / (20 * NUDGE) ** 2
    gradient[:size] += np.nan_to_num(slope, posinf=0, neginf=0)
    curvature[:size, :size] += _at_least(np.nan_to_num(bend, posinf=0, neginf=0), 0.0)
    if not np.isfinite(curvature).all():
        raise np.linalg.LinAlgError("the information is not finite")
    return Quadratic(gradient, curvature)


def score_peak(
    density: Density, start: Array, give_up: Callable[[Theta], bool] | None = None
) -> Peak:
    """The mode, with the spread that the information gives it, or the step at which to give up."""
    height, evidence = density.at(start)
    if evidence is None:
        raise np.linalg.LinAlgError("the density is zero at the starting point")
    mode, trust, points, values = start, 1.0, [start], [height]
    unscored = _unscored(density)
    close = _CLOSE if density.cost < _COSTLY else _CLOSE_ENOUGH
    for _ in range(_MOST_STEPS):
        gradient, curvature = expand(density, mode, evidence)
        for axis in unscored:
            ahead, behind = density(mode + np.outer([0.2, -0.2], np.eye(len(mode))[axis]))
            if np.isfinite(ahead + behind):
                gradient[axis] = (ahead - behind) / 0.4
                curvature[axis, axis] = abs(ahead + behind - 2 * height) / 0.2**2
        curvature = _at_least(curvature, _LEAST_CURVATURE)
        sds = np.sqrt(np.linalg.inv(curvature).diagonal())
        slight = np.maximum(np.where(sds > _UNKNOWN, sds, sds / 2), _SLIGHT)
        for _ in range(3):
            step = _within(trust, gradient, curvature)
            promise = gradient @ step - step @ curvature @ step / 2
            is_last = promise < close or (close > _CLOSE and (np.abs(step) < slight).all())
            if is_last:
                break
            value, there = density.at(mode + step)
            points.append(mode + step)
            values.append(value)
            if there is not None and value > height:
                break
            trust = np.abs(step).max() / 3
        else:
            break
        if is_last:
            mode = mode + step
            break
        assert there is not None
        trust = min(2 * trust, 2) if value - height > promise / 2 else np.abs(step).max()
        mode, height, evidence = mode + step, value, there
        if give_up is not None and give_up(density.parameters.theta(mode)):
            unscored = []
            break
    root = np.linalg.cholesky(np.linalg.inv(curvature))
    if unscored:
        # Only second differences show how those parameters trade off with the others.
        return find_peak(density, mode[None], root)
    return Peak(mode, root, np.array(points), np.array(values))


def _unscored(density: Density) -> list[int]:
    """The coordinates of parameters that the model's scores leave out."""
    scored = {*density.parameters.form.names, *density.model.scored}
    return [axis for axis, name in enumerate(density.parameters.free) if name not in scored]


def _at_least(matrix: Array, least: float) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(values, least) @ axes.T


def _within(trust: float, gradient: Array, curvature: Array) -> Array:
    """Newton's step, damped until no coordinate moves by more than `trust`."""
    damping = 0.0
    while True:
        step = np.linalg.solve(curvature + damping * np.eye(len(gradient)), gradient)
        if np.abs(step).max() <= trust:
            return step
        damping = 1.5 * damping + _LEAST_CURVATURE
