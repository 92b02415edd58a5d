"""The columns H of a latent model's design, taken as data on its field and random effects."""

from functools import partial

import numpy as np

from geograd.common.aliases import Array
from geograd.gp.solvers.base import Conditioned, Factored, Observations
from geograd.inference.cross_products import Homogeneous, batches
from geograd.inference.elimination import FieldAlone, Latent


class Columns:
    """`values` is H (n, p), and `usual` is as in `Homogeneous`. The symbols are those of `Joint`.

    Rows in groups are first reduced to their sums. Other rows are taken a few columns at a time,
    since their sums would be as large as H.
    """

    def __init__(self, latent: Latent, values: Array, usual: Array | float) -> None:
        self._latent, self._values = latent, values
        self._products = Homogeneous(partial(_products, latent, values), usual)

    def kriged(self, given: Conditioned, precision: Array) -> tuple[Array, Array]:
        """The second of the `halves` of ``H'W``, from which G' follows, and ``H'W R`` (p, p)."""
        latent = self._latent
        if not isinstance(latent, FieldAlone):
            gram, sums = self._products(precision)
            solved = latent.solve_summed(given, sums)
            return solved, gram - sums @ latent.at_groups(solved).T
        grams, both = [], []
        for batch in batches(*self._values.T.shape):
            weighted = self._values.T[batch] * precision
            grams.append(weighted @ self._values)
            both.append(halves(latent, given, weighted))
        left, right = both[0] if len(both) == 1 else map(np.vstack, zip(*both, strict=True))
        return right, np.vstack(grams) - left @ right.T

    def observations(self, given: Conditioned, precision: Array, natural: Array) -> Observations:
        """Data on w: those of ``W y``, which is `natural`, and then each column."""
        latent, parts = self._latent, list[Observations]()
        if not isinstance(latent, FieldAlone):
            sums = np.vstack([latent.summed(natural), self._products(precision)[1]])
            return latent.observations_summed(given, sums)
        for batch in batches(*self._values.T.shape):
            weighted = self._values.T[batch] * precision
            parts.append(given.observations(weighted if parts else np.vstack([natural, weighted])))
        return parts[0]._replace(values=np.hstack([part.values for part in parts]))


def halves(latent: Latent, given: Conditioned, rows: Array) -> tuple[Array, Array]:
    """Two linear functions of rows v (k, n), whose product is ``v A S A' v'``.

    The second is a solve that is not yet `finished`, if the solver can stop halfway.
    """
    if isinstance(given, Factored):
        white = given.whitened(rows)
        return white, white
    return latent.at_nodes(rows), given.solve(rows)


def finished(given: Conditioned, half: Array) -> Array:
    """``S A' v`` (k, m), from the second of the `halves`. It may overwrite that."""
    return given.unwhitened(half) if isinstance(given, Factored) else half


def _products(latent: Latent, values: Array, precision: Array) -> tuple[Array, Array]:
    """``H'W H``, and the sums of ``H'W``."""
    grams, sums = [], []
    for batch in batches(*values.T.shape):
        weighted = values.T[batch] * precision
        grams.append(weighted @ values)
        sums.append(latent.summed(weighted))
    return np.vstack(grams), np.vstack(sums)
