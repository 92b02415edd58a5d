"""The mode of the covariance parameters' posterior, and its curvature there.

`newton` takes second differences of the density, whose number grows as the square of the number of
parameters. `fisher_scoring` gets the information matrix with the gradient, for little more than one
evaluation, as Guinness (2019, arXiv:1905.08374) does for Vecchia's likelihood.
"""

from collections.abc import Callable, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy import special

from geograd.common.aliases import Array
from geograd.inference.density import Density, Tangent
from geograd.inference.model import Evidence
from geograd.inference.parameters import Theta

LogDensity = Callable[[Array], Array]
"""Takes points (k, parameters), and gives k values."""

STEP = 1e-3
"""A change of coordinate to which covariances respond linearly, yet well above rounding."""
LEAST_CURVATURE = 0.4
"""A flat direction is taken to have an sd of 1.6, about that of the default priors."""
_CLOSE, _CLOSE_IF_COSTLY, _COSTLY = 0.3, 2.0, 0.05
"""A step that promises a smaller rise than the first is the last. Where an evaluation takes so
many seconds the second serves: such a step is two sds long, and ends within half an sd."""
_MOST_STEPS = 40
"""A search takes two to six. Many more mean a ridge, along which further steps gain nothing."""


class Optimum(NamedTuple):
    """A mode, a square root of the covariance there, and every point tried with its log density."""

    mode: Array
    root: Array
    points: Array
    values: Array


def newton(density: LogDensity, starts: Array, root: Array | None = None) -> Optimum:
    """`root` is a first guess at that of the result."""
    return _from_starts(density, starts, lambda some, values: _newton(density, some, values, root))


def scoring_from(density: Density, starts: Array) -> Optimum:
    """As `newton`, by Fisher scoring."""
    return _from_starts(
        density, starts, lambda some, values: fisher_scoring(density, some[values.argmax()])
    )


def _from_starts(
    density: LogDensity, starts: Array, search: Callable[[Array, Array], Optimum]
) -> Optimum:
    """Searches from the best of `starts`, and from another if that hints at a second mode.

    Noise and a field of very short range look alike, which can give two. The result then has the
    covariance of their mixture. `search` takes some starts and the density there.
    """
    values = density(starts)
    if not np.isfinite(values).any():
        raise np.linalg.LinAlgError("the density is zero at every starting point")
    first = search(starts, values)
    sds_away = np.linalg.norm(np.linalg.solve(first.root, (starts - first.mode).T), axis=0)
    rivals = (sds_away > 4) & (values > first.values.max() - 6)
    if not rivals.any():
        return first
    both = first, search(starts[rivals], values[rivals])
    weights = special.softmax([one.values.max() + np.linalg.slogdet(one.root)[1] for one in both])
    gap = both[0].mode - both[1].mode
    within = sum(weight * one.root @ one.root.T for weight, one in zip(weights, both, strict=True))
    return Optimum(
        both[int(weights[1] >= weights[0])].mode,
        np.linalg.cholesky(within + weights.prod() * np.outer(gap, gap)),
        np.vstack([one.points for one in both]),
        np.concatenate([one.values for one in both]),
    )


def _newton(density: LogDensity, starts: Array, at_starts: Array, root: Array | None) -> Optimum:
    """Steps of ``-H^-1 g`` within a trust region. g and H are differences about one sd wide."""
    points, values = [starts], [at_starts]
    mode, best, size = starts[at_starts.argmax()], at_starts.max(), starts.shape[1]
    root, trust = 0.1 * np.eye(size) if root is None else root, 1.0
    axes = np.eye(size)
    design = np.vstack([axes, -axes, *[(a + b) / 2 for a, b in combinations(axes, 2)]]) / 2
    for done in range(_MOST_STEPS if size else 0):
        points.append(mode + design @ root.T)
        values.append(density(points[-1]))
        if not np.isfinite(values[-1]).all():
            root = root / 4
            continue
        if done and values[-1].max() < best - 1:
            # A latent model's evidence depends a little on its warm start, so `best` may be
            # stale. Left so, it would pass for curvature, and shrink the differences to nothing.
            again = density(mode[None])[0]
            best = again if np.isfinite(again) else best
        gradient, hessian = _quadratic_through(design, values[-1] - best, root)
        curvatures, axes = np.linalg.eigh(-hessian)
        covariance = (axes / np.clip(np.abs(curvatures), LEAST_CURVATURE, 1e8)) @ axes.T
        step, earlier, root = covariance @ gradient, root, np.linalg.cholesky(covariance)
        is_stable = np.abs(np.log(np.linalg.svd(np.linalg.solve(earlier, root))[1])).max() < 1.5
        expected_rise = gradient @ step / 2
        step *= min(1, trust / max(np.abs(step).max(), 1e-12))
        if is_stable and expected_rise < _CLOSE:
            mode = mode + step
            break
        points.append(mode + np.outer([1, 0.4], step))
        values.append(density(points[-1]))
        tried, at_tried = np.vstack(points[-2:]), np.concatenate(values[-2:])
        rise = at_tried.max() - best
        if rise > 0:
            mode, best = tried[at_tried.argmax()], at_tried.max()
        trust = min(2 * trust, 3) if values[-1][0] >= best else np.abs(step).max() / 2
        if is_stable and rise < 0.02:
            break
    return Optimum(mode, root, np.vstack(points), np.concatenate(values))


def _quadratic_through(design: Array, rise: Array, root: Array) -> tuple[Array, Array]:
    """The gradient and the Hessian of the quadratic that has `rise` at ``design @ root.T``."""
    size, inverse = len(root), np.linalg.inv(root)
    first, second = np.triu_indices(size)
    terms = np.linalg.solve(np.hstack([design, design[:, first] * design[:, second]]), rise)
    hessian = np.zeros((size, size))
    hessian[first, second] = terms[size:]
    return terms[:size] @ inverse, inverse.T @ (hessian + hessian.T) @ inverse


def score_and_information(
    density: Density, u: Array, evidence: Evidence, others: Sequence[Theta] = ()
) -> tuple[Array, Array]:
    """The gradient of the log posterior at u, and its expected curvature.

    They are in the coordinates of u, and then towards each of `others`, which are a `STEP` away.
    """
    parameters, size = density.parameters, len(u)
    nearby = [parameters.theta(row) for row in u + STEP * np.eye(size)]
    scores = density.model.scores(parameters.theta(u), [*nearby, *others], evidence)
    gradient, curvature = scores.rise / STEP, scores.information / STEP**2
    if scores.mode_shifts is not None and evidence.pseudo_data is not None:
        pseudo_data = evidence.pseudo_data._replace(leverage=scores.leverage)
        density.tangent = Tangent(u, pseudo_data, scores.mode_shifts[:size] / STEP)
    steps = 10 * STEP * np.eye(size)
    corners = {
        (a, b): parameters.log_prior(u + a * steps[:, None] + b * steps)
        for a, b in product((1, -1), repeat=2)
    }
    with np.errstate(invalid="ignore"):
        first = (corners[1, 1] - corners[-1, -1]).diagonal() / (40 * STEP)
        second = -sum(a * b * value for (a, b), value in corners.items()) / (20 * STEP) ** 2
    gradient[:size] += np.nan_to_num(first, posinf=0, neginf=0)
    curvature[:size, :size] += _eigenvalues_at_least(np.nan_to_num(second, posinf=0, neginf=0), 0)
    if not np.isfinite(curvature).all():
        raise np.linalg.LinAlgError("the information is not finite")
    return gradient, curvature


def fisher_scoring(
    density: Density, start: Array, give_up: Callable[[Theta], bool] | None = None
) -> Optimum:
    """Steps of ``I^-1 g`` within a trust region, until they are small or `give_up` is true."""
    best, evidence = density.at(start)
    if evidence is None:
        raise np.linalg.LinAlgError("the density is zero at the starting point")
    mode, trust, points, values = start, 1.0, [start], [best]
    is_costly = density.cost >= _COSTLY
    for _ in range(_MOST_STEPS):
        gradient, curvature = score_and_information(density, mode, evidence)
        curvature = _eigenvalues_at_least(curvature, LEAST_CURVATURE)
        # However sharp the mode, half an sd or 4% is a slight move. So is a whole sd of a
        # parameter that the data leave unknown, such as a nugget on its way to 0.
        sds = np.sqrt(np.linalg.inv(curvature).diagonal())
        slight = np.maximum(np.where(sds > 1.5, sds, sds / 2), 0.04) * is_costly
        for _ in range(3):
            step = _damped_step(gradient, curvature, trust)
            expected_rise = gradient @ step - step @ curvature @ step / 2
            is_last = expected_rise < (_CLOSE_IF_COSTLY if is_costly else _CLOSE)
            if is_last := is_last or (np.abs(step) < slight).all():
                break
            value, there = density.at(mode + step)
            points.append(mode + step)
            values.append(value)
            if there is not None and value > best:
                break
            trust = np.abs(step).max() / 3
        else:
            break
        mode = mode + step
        if is_last:
            break
        assert there is not None
        trust = min(2 * trust, 2) if value - best > expected_rise / 2 else np.abs(step).max()
        best, evidence = value, there
        if give_up is not None and give_up(density.parameters.theta(mode)):
            break
    root = np.linalg.cholesky(np.linalg.inv(curvature))
    return Optimum(mode, root, np.array(points), np.array(values))


def _eigenvalues_at_least(matrix: Array, least: float) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return axes * np.maximum(values, least) @ axes.T


def _damped_step(gradient: Array, curvature: Array, trust: float) -> Array:
    """Levenberg's step: damped until no coordinate moves by more than `trust`."""
    damping = 0.0
    while True:
        step = np.linalg.solve(curvature + damping * np.eye(len(gradient)), gradient)
        if np.abs(step).max() <= trust:
            return step
        damping = 1.5 * damping + LEAST_CURVATURE
