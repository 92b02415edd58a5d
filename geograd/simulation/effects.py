"""The true curve f and varying slope b of a simulation.

They are drawn from their Matérn processes in full detail, where a fit holds them at a few knots.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.interpolate import CubicSpline

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.common.priors import check_parameter
from geograd.gp.kernels.matern import Matern, range_factor
from geograd.terms import EFFECTS

# Between this many values of X, a spline follows any curve that data could show.
_CURVE_NODES = 300


def effect_defaults(effect: Any, given: Mapping[str, Any], side: float) -> dict[str, float]:
    """The parameters of the terms that `effect` or `given` asks for, at their defaults."""
    if effect is not None and (not isinstance(effect, str) or effect not in EFFECTS):
        raise GeogradError(f"effect must be one of {', '.join(EFFECTS)}, not {effect!r}.")
    variance = check_parameter("sigma2_x", given.get("sigma2_x", 1.0))
    defaults = {
        "f": {"sigma2_f": 1.0, "phi_f": 1.2 / variance**0.5},
        "b": {"sigma2_b": 0.25 / variance, "phi_b": float(range_factor(1.5)) / side},
    }
    named = [term for term, values in defaults.items() if values.keys() & given.keys()]
    terms = named if effect is None else EFFECTS[effect]
    return {name: value for term in terms for name, value in defaults[term].items()}


def slope_kernel(values: Mapping[str, float]) -> Matern | None:
    """That of b, if there is one."""
    return Matern(values["sigma2_b"], values["phi_b"]) if "sigma2_b" in values else None


@dataclass(frozen=True)
class TrueEffect:
    """The covariate's part in Z. f, its slope and b average 0 over the sampled ground."""

    beta1: float
    curve: CubicSpline | None
    mean_x: float

    @classmethod
    def drawn(
        cls, values: Mapping[str, float], x: Array, sampled: Any, rng: np.random.Generator
    ) -> Self:
        """For the covariate `x`, of which ``x[sampled]`` is on the sampled ground."""
        seen, curve = x[sampled], None
        if "sigma2_f" in values:
            reach = max(float(np.ptp(x)), 1e-6) / 20
            nodes = np.linspace(x.min() - reach, x.max() + reach, _CURVE_NODES)
            covariance = Matern(1.0, values["phi_f"], 2.5)(np.abs(nodes[:, None] - nodes))
            # Dropping the modes that are mere rounding keeps the curve smooth, as jitter would not.
            strengths, modes = np.linalg.eigh(covariance)
            sds = np.sqrt(
                values["sigma2_f"] * np.where(strengths > 1e-13 * strengths[-1], strengths, 0)
            )
            heights = (modes * sds) @ modes.T @ rng.standard_normal(len(nodes))
            free = CubicSpline(nodes, heights)
            line = free(seen).mean() + free(seen, 1).mean() * (nodes - seen.mean())
            curve = CubicSpline(nodes, heights - line)
        return cls(values["beta1"], curve, float(seen.mean()))

    def slope(self, x: Array, b: Array | None) -> Array:
        """dZ/dX at a fixed place, from the values of X and of b."""
        bend = np.zeros_like(x) if self.curve is None else self.curve(x, 1)
        return self.beta1 + bend + (0 if b is None else b)

    def add(self, z: Array, x: Array, b: Array | None) -> None:
        """Adds the terms to Z. Each argument is (value, dx, dy) by place."""
        z += self.beta1 * x
        if self.curve is not None:
            z[0] += self.curve(x[0])
            z[1:] += self.curve(x[0], 1) * x[1:]
        if b is not None:
            z += b * (x[0] - self.mean_x)
            z[1:] += b[0] * x[1:]
