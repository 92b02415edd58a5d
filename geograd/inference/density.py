"""The posterior density of a model's covariance parameters."""

from typing import NamedTuple

import numpy as np

from geograd.common.aliases import Array
from geograd.common.progress import Advance
from geograd.common.threads import imap
from geograd.families.likelihood import PseudoData
from geograd.inference.model import Evidence, Model
from geograd.inference.parameters import Parameters

THREADED_COST = 2e-3
"""The cost of an evaluation, in seconds, that repays handing it to a thread."""
_REACH = 2.0
"""In any coordinate, the farthest that a tangent is followed: the longest step of a search."""


class Tangent(NamedTuple):
    """The `pseudo_data` at the coordinates `origin`, and the `slopes` (free, n) of their mean."""

    origin: Array
    pseudo_data: PseudoData
    slopes: Array

    def at(self, u: Array) -> PseudoData:
        mean = self.pseudo_data.mean + (u - self.origin) @ self.slopes
        return self.pseudo_data._replace(mean=mean)


class Density:
    """``log p(y | theta) + log p(theta)``, in the unbounded coordinates of `parameters`.

    It is minus infinity where a factorisation fails. Each evaluation calls `advance`. It starts
    from the `pseudo_data` of the best point so far, or from a `tangent` nearby that scores gave.
    """

    def __init__(
        self,
        model: Model,
        parameters: Parameters,
        advance: Advance,
        pseudo_data: PseudoData | None = None,
        tangent: Tangent | None = None,
    ) -> None:
        self.model, self.parameters, self.advance = model, parameters, advance
        self.pseudo_data, self._best = pseudo_data, -np.inf
        self.tangent = tangent

    @property
    def cost(self) -> float:
        """Roughly the seconds that one evaluation takes."""
        return self.model.cost * self.parameters.form.ranges

    def __call__(self, points: Array) -> Array:
        """At each row of `points`, (k, parameters)."""
        run = imap if self.cost > THREADED_COST and len(points) > 1 else map
        best = self.pseudo_data
        results = run(lambda u: self._evaluate(u, best), points)
        return np.array([self._recorded(*result)[0] for result in results])

    def at(self, u: Array) -> tuple[float, Evidence | None]:
        """The value at one point, and the evidence if it could be found."""
        return self._recorded(*self._evaluate(u, self.pseudo_data))

    def _recorded(self, value: float, evidence: Evidence | None) -> tuple[float, Evidence | None]:
        if evidence is not None and value > self._best:
            self._best, self.pseudo_data = value, evidence.pseudo_data
        self.advance()
        return value, evidence

    def _evaluate(self, u: Array, start: PseudoData | None) -> tuple[float, Evidence | None]:
        if self.tangent is not None and np.abs(u - self.tangent.origin).max(initial=0) <= _REACH:
            start = self.tangent.at(u)
        try:
            with np.errstate(all="ignore"):
                evidence = self.model.evidence(self.parameters.theta(u), start)
                value = evidence.log + float(self.parameters.log_prior(u))
                value += self.model.regression.log_correction(evidence.mean, evidence.covariance)
        except np.linalg.LinAlgError:
            return -np.inf, None
        return (value, evidence) if np.isfinite(value) else (-np.inf, None)
