"""Joins draws of the two surfaces: the terms of Z at each draw of X, and their gradient."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from geograd.common.aliases import Array
from geograd.fitting.analysis import Analysis
from geograd.geo.places import Places
from geograd.quantities.draws import Local
from geograd.terms import COVARIATE_SURFACE, Trend


@dataclass(frozen=True, eq=False)
class TermsAt:
    """The response's terms at places `xy` in the plane, with coefficients (draws, columns).

    `turn` takes gradients in the plane to east and north, as in `Local`.
    """

    trend: Trend
    coefficients: Array
    xy: Array
    turn: Array | None

    @classmethod
    def of(cls, analysis: Analysis, local: Mapping[str, Local], places: Places) -> "TermsAt | None":
        """`None` unless both surfaces are being drawn."""
        if len(local) < 2:
            return None
        xy = places.geodetic(places.frame.to_plane)
        return cls(analysis.trend, local["response"].ensemble, xy, local["response"].turn)

    def only(self, rows: slice) -> "TermsAt":
        return replace(self, xy=self.xy[rows], turn=None if self.turn is None else self.turn[rows])

    def add(self, z: Array, x: Array) -> Array:
        """Adds the terms to draws (value, east, north) of Z, and returns dZ/dX at a fixed place."""
        value, effect, drift = self.trend.contribution(
            COVARIATE_SURFACE, self.coefficients, x[0], self.xy
        )
        z[0] += value
        z[1:] += effect * x[1:]
        if drift is not None and self.turn is None:
            z[1:] += drift
        elif drift is not None and self.turn is not None:
            turn = self.turn.astype(z.dtype).transpose(2, 1, 0)[..., None]
            z[1:] += turn[0] * drift[0] + turn[1] * drift[1]
        return effect
