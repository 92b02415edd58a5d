"""The families of response. A new one is a module here, and an entry in `FAMILIES`."""

from typing import Any

from geograd.common.errors import GeogradError
from geograd.families.base import Family
from geograd.families.binomial import Binomial
from geograd.families.gaussian import Gaussian
from geograd.families.lognormal import Lognormal
from geograd.families.negbin import NegativeBinomial
from geograd.families.pattern import PointPattern
from geograd.families.poisson import Poisson
from geograd.families.probit import Probit
from geograd.families.student import Student

__all__ = ["FAMILIES", "GAUSSIAN", "Family", "as_family", "default_family", "require_keywords"]

GAUSSIAN = Gaussian()
"""A covariate is always measured."""

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        PointPattern(),
        GAUSSIAN,
        Probit(),
        Poisson(),
        Lognormal(),
        Student(),
        NegativeBinomial(),
        Binomial(),
    )
}


def as_family(family: Any) -> Family:
    """The family of that name. A `Family` stands for itself, and need not be registered."""
    if isinstance(family, Family):
        return family
    if not isinstance(family, str) or family not in FAMILIES:
        raise GeogradError(
            f"Unknown family {family!r}: family must be one of {', '.join(FAMILIES)}."
        )
    return FAMILIES[family]


def require_keywords(family: Family, **given: Any) -> None:
    """Refuse `trials` or `exposure` where the family has no use for it, and name those that do."""
    for keyword, value in given.items():
        if value is None or keyword == family.size_keyword:
            continue
        takers = [other for other in FAMILIES.values() if other.size_keyword == keyword]
        named = " or ".join(f'family="{other.name}"' for other in takers if not other.is_pattern)
        patterns = [f'for a point pattern (family="{o.name}")' for o in takers if o.is_pattern]
        instead = f" It takes {family.size_keyword}." if family.size_keyword else ""
        raise GeogradError(
            f"{keyword} is for {', or '.join([named, *patterns])}, but this family is "
            f'"{family.name}".{instead} Name the right family, or leave {keyword} out.'
        )


def default_family(has_response: bool, two_classes: bool) -> Family:
    """The family of a fit that names none."""
    if not has_response:
        return FAMILIES[PointPattern.name]
    return FAMILIES[Probit.name] if two_classes else GAUSSIAN
