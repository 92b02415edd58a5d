"""A point pattern: the log-Gaussian Cox process, as Poisson counts in small cells."""

from geograd.families.base import Family
from geograd.families.poisson import Poisson


class PointPattern(Poisson):
    name = "lgcp"
    title = "Point pattern"
    method = "The points were modelled as a log-Gaussian Cox process, with a log intensity equal to"
    units = "points per {area}"
    is_pattern = True

    def surface_name(self, name: str, linked: bool) -> str:
        return Family.surface_name(self, "point density", linked)

    def column_name(self, column: str, linked: bool, event: str, sizes: str | None) -> str:
        return self.surface_name(column, linked)
