"""What is asked of an analysis: which quantities, at what scale, and with what intervals."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from geograd.common.aliases import Array
from geograd.common.errors import GeogradError
from geograd.families.links import IDENTITY, Link
from geograd.fitting.analysis import Analysis
from geograd.mapping.averaging.scales import checked_scale
from geograd.mapping.labels import described
from geograd.quantities.definitions import CURVATURE, SUPPORT, chosen, variables
from geograd.quantities.directions import describe, unit_vector
from geograd.quantities.summaries import check_level


@dataclass(frozen=True, eq=False)
class Request:
    """The checked arguments of `Fit.maps` and its kin."""

    quantities: tuple[str, ...]
    direction: Array | None
    """A unit vector, or `None` for uphill."""
    direction_name: str
    on_link_scale: bool
    level: float
    scale: float
    """In metres, and 0 for a point."""
    seed: int

    @classmethod
    def checked(
        cls,
        analysis: Analysis,
        quantities: str | Iterable[str] | None,
        direction: Any = "uphill",
        link: bool = False,
        level: float = 0.95,
        scale: Any = None,
    ) -> "Request":
        names, level = chosen(quantities, analysis.quantities), check_level(level)
        scale = checked_scale(analysis, scale)
        if not scale and (curved := [name for name in names if name in CURVATURE]):
            raise GeogradError(
                f"{curved[0]!r} needs a scale, since the surface is too rough to have a curvature "
                'at a point. Give scale="auto", or a width in metres.'
            )
        vector = unit_vector(direction)
        return cls(names, vector, describe(direction), bool(link), level, scale, analysis.seed)

    @property
    def variables(self) -> list[str]:
        return [variable for name in self.quantities for variable in variables(name)]

    def rows(self, quantity: str) -> slice:
        """Where a quantity and its companions are among the `variables`."""
        first = self.variables.index(quantity)
        return slice(first, first + len(variables(quantity)))

    def surfaces(self, analysis: Analysis) -> tuple[str, ...]:
        """The names of those that the quantities depend on."""
        if all(name.startswith("covariate") or name == SUPPORT for name in self.quantities):
            return tuple(name for name in analysis.inputs if name == "covariate")
        return tuple(analysis.surfaces)

    def link(self, analysis: Analysis) -> Link:
        """What takes Z to the response that is reported."""
        return IDENTITY if self.on_link_scale else analysis.family.link

    def attrs(self, analysis: Analysis) -> dict[str, Any]:
        """The attributes of an output."""
        asked = {"direction": self.direction_name, "link": int(self.on_link_scale)}
        return {**analysis.attrs, **asked, "level": self.level, "scale": self.scale}

    def variable_attrs(self, analysis: Analysis, variable: str) -> dict[str, str]:
        return described(variable, self.attrs(analysis), analysis.family.link)
