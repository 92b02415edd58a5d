"""Intervals for an integral or a mean over lines or polygons.

Each shape is a quadrature rule: places s_i with weights a_i. For a function f of the surfaces,

    T = sum over i of a_i f(s_i)

is formed in each posterior draw, and the interval is the quantiles of T. The draws are joint across
the places of a shape, so T has the right variance, and f need not be linear.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from geograd.common.aliases import Array
from geograd.common.progress import task
from geograd.gp.numerics.partition import split_by
from geograd.mapping.evaluator import Evaluator
from geograd.quantities.definitions import Draws
from geograd.quantities.summaries import quantiles
from geograd.quantities.tails import extrapolated, is_extreme

MOST_PLACES = 3000
"""Places that are drawn together, in about 150 MB. No shape should have many more."""
_DRAWS = 1024
"""They place the ends of a 95% interval to about 0.08 sd."""
_ROUNDS = 8
"""At an extreme level, the draws are made this many times over."""

Integrand = Callable[[Draws, Array], Array]
"""Takes draws at some places and the weights there, and gives ``a_i f(s_i)``: (places, draws)."""


class WeightedPlaces(NamedTuple):
    """Valid places `xy` in the frame's CRS, and their `weights`: (places, ...).

    For a polygon they are areas. For a line they are normal vectors, each as long as its step.
    """

    xy: Array
    weights: Array


def weighted_sums(
    evaluator: Evaluator,
    shapes: Sequence[WeightedPlaces],
    integrands: Sequence[Integrand],
    label: str,
) -> Array:
    """The median, lower and upper limit of each sum: (integrands, 3, shapes).

    A shape with no places gets NaN. `label` is that of the progress bar.
    """
    level, seed = evaluator.request.level, evaluator.request.seed
    limits, rounds = (extrapolated, _ROUNDS) if is_extreme(level) else (quantiles, 1)
    result = np.full((len(integrands), 3, len(shapes)), np.nan)
    sizes = np.array([len(shape.xy) for shape in shapes], int)
    # Neighbouring shapes are drawn together, since they share most of the work.
    order = np.array(
        sorted(np.flatnonzero(sizes), key=lambda i: shapes[int(i)].xy.min(0).tolist()), int
    )
    batches = [order[rows] for rows in split_by(sizes[order].cumsum() // MOST_PLACES)]
    with task(label, len(batches)) as advance:
        for batch in batches:
            xy, weights = map(np.concatenate, zip(*(shapes[i] for i in batch), strict=True))
            starts, sums = sizes[batch].cumsum() - sizes[batch], []
            for repeat in range(rounds):
                draws = evaluator.joint_draws(xy, _DRAWS, seed + repeat, exact=False)
                sums.append([np.add.reduceat(f(draws, weights), starts) for f in integrands])
            result[..., batch] = [limits(each, level) for each in np.concatenate(sums, axis=-1)]
            advance()
    return result
