"""The kind of kernel that a surface is fitted with, before its parameters have values."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.common.priors import Prior
from geograd.gp.kernels.anisotropy import BEARING_PRIOR, RATIO_PRIOR
from geograd.gp.kernels.base import Kernel
from geograd.gp.kernels.composed import Stretched, Summed

_SUFFIXES = ("", "_2", "_3")
MOST_RANGES = len(_SUFFIXES)
_RANGE_RATIO = 4.0
"""The factor between the prior medians of neighbouring ranges. Closer ones are hard to tell."""


@dataclass(frozen=True)
class KernelForm:
    """Names the parameters of a surface's kernel, gives their priors, and builds it from them.

    The kernel is a sum of `ranges` kernels of the class `base`. Each has a variance and a decay
    (``sigma2`` and ``phi``, then ``sigma2_2`` and so on), and they share all else. If
    `anisotropic`, that includes a ``ratio`` and a ``bearing``.

    `compass` has the angles of north and of east, in degrees clockwise from the plane's y axis.
    """

    base: type[Kernel]
    ranges: int = 1
    anisotropic: bool = False
    compass: tuple[float, float] = (0.0, 90.0)

    @property
    def variances(self) -> list[str]:
        """The name of each range's variance, shortest range first."""
        return [f"sigma2{suffix}" for suffix in _SUFFIXES[: self.ranges]]

    @property
    def decays(self) -> list[str]:
        """The name of each range's decay, shortest range first."""
        return [f"phi{suffix}" for suffix in _SUFFIXES[: self.ranges]]

    @property
    def names(self) -> tuple[str, ...]:
        longer = [name for pair in self._pairs[1:] for name in pair]
        return (*self.base.parameter_names(), *longer, *["ratio", "bearing"] * self.anisotropic)

    @property
    def is_simple(self) -> bool:
        """Whether it has one isotropic range, as in the paper."""
        return self.ranges == 1 and not self.anisotropic

    @property
    def _pairs(self) -> list[tuple[str, str]]:
        return list(zip(self.variances, self.decays, strict=True))

    @property
    def _shared(self) -> tuple[str, ...]:
        return self.base.parameter_names()[2:]

    def label(self, name: str, letter: str) -> str:
        """What users call a parameter of the surface `letter`, which is "x" or "y"."""
        if name.endswith(_SUFFIXES[1:]):
            return f"{name[:-1]}{letter}{name[-1]}"
        return f"{name}_{letter}"

    def require_order(self, earlier: str, later: str, holds: bool) -> None:
        """Refuse two of the response's decays, by name, unless their order `holds`."""
        if not holds:
            raise GeogradError(
                "The fields are ordered from the shortest range to the longest, so "
                f"{self.label(earlier, 'y')} must be above {self.label(later, 'y')}. Swap them."
            )

    def priors(self, sd: float, extent: float) -> dict[str, Prior | float]:
        """The ranges share the variance that one would have, and straddle its range."""
        priors: dict[str, Prior | float] = {}
        for position, (variance, decay) in enumerate(self._pairs):
            stretch = _RANGE_RATIO ** (position - (self.ranges - 1) / 2)
            alone = self.base.default_priors(sd / np.sqrt(self.ranges), extent * stretch)
            priors = alone | priors | {variance: alone["sigma2"], decay: alone["phi"]}
        priors |= {"ratio": RATIO_PRIOR, "bearing": BEARING_PRIOR}
        return {name: priors[name] for name in self.names}

    def build(self, values: Mapping[str, float]) -> Kernel:
        """The kernel with these values of the parameters in `names`."""
        shared = [values[name] for name in self._shared]
        parts = tuple(self.base(values[a], values[b], *shared) for a, b in self._pairs)
        kernel = parts[0] if len(parts) == 1 else Summed(parts)
        if not self.anisotropic:
            return kernel
        return Stretched(
            kernel, values["ratio"], self.compass[0] + self._handedness * values["bearing"]
        )

    @property
    def _handedness(self) -> float:
        """1, or -1 where the plane is the map's mirror image."""
        return float(np.sign(np.sin(np.radians(self.compass[1] - self.compass[0]))))

    def flatten(self, kernel: Kernel) -> list[float]:
        """The values that `build` took, in the order of `names`."""
        first, *longer = kernel.isotropic.parts
        values = [getattr(first, name) for name in self.base.parameter_names()]
        values += [value for part in longer for value in (part.sigma2, part.phi)]
        if isinstance(kernel, Stretched):
            values += [kernel.ratio, self._handedness * (kernel.angle - self.compass[0])]
        return values

    def typical(self, draws: Mapping[str, Array]) -> Kernel:
        """One kernel to stand for posterior draws of the parameters."""
        if self.is_simple:
            return self.base.typical(draws)
        return self.build({name: float(np.median(draws[name])) for name in self.names})

    def guess(self, variance: float, reach: float) -> dict[str, float]:
        """Values that give about this variance, and this practical range to the shortest."""
        priors = self.base.default_priors(1.0, 1.0)
        usual = {name: np.array(getattr(p, "typical", p)) for name, p in priors.items()}
        decay = float(self.base.practical_range(usual) * usual["phi"]) / reach
        decays = {name: decay / _RANGE_RATIO**position for position, name in enumerate(self.decays)}
        return dict.fromkeys(self.variances, variance / self.ranges) | decays

    def reported(self, draws: Mapping[str, Array]) -> dict[str, Array]:
        """The rows of a summary: the parameters, with the practical range after each decay."""
        shared = {name: draws[name] for name in self._shared}
        rows: dict[str, Array] = {}
        for suffix, (variance, decay) in zip(_SUFFIXES, self._pairs, strict=False):
            reach = self.base.practical_range(
                shared | {"sigma2": draws[variance], "phi": draws[decay]}
            )
            rows |= {variance: draws[variance], decay: draws[decay], f"range{suffix}": reach}
            rows |= shared
        return rows | {name: draws[name] for name in self.names}
