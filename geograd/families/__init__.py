"""The families of response. A new one is a module here, and an entry in `FAMILIES`."""

from typing import Any

from geograd.common.errors import GeogradError
from geograd.families.base import Family
from geograd.families.binomial import Binomial
from geograd.families.censored import CensoredGaussian, CensoredLognormal
from geograd.families.gaussian import Gaussian
from geograd.families.lognormal import Lognormal
from geograd.families.negbin import NegativeBinomial
from geograd.families.pattern import PointPattern
from geograd.families.poisson import Poisson
from geograd.families.probit import Probit
from geograd.families.student import Student
from geograd.families.tweedie import Tweedie

__all__ = [
    "AUTO",
    "CENSORED",
    "FAMILIES",
    "GAUSSIAN",
    "Family",
    "as_family",
    "candidate_families",
    "default_family",
    "require_keywords",
    "with_censoring",
]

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
        Tweedie(),
    )
}

CENSORED: dict[str, Family] = {
    family.name: family for family in (CensoredGaussian(), CensoredLognormal())
}
"""What stands for a family of that name when some values are censored."""

AUTO = "auto"
"""In place of a family's name, it asks for the one that predicts best."""


def as_family(family: Any) -> Family:
    """The family of that name. A `Family` stands for itself, and need not be registered."""
    if isinstance(family, Family):
        return family
    if not isinstance(family, str) or family not in FAMILIES:
        raise GeogradError(
            f"Unknown family {family!r}: family must be one of {', '.join(FAMILIES)}, "
            f"or in a fit {AUTO}."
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


def with_censoring(family: Family) -> Family:
    """The same family, for a response with censored values."""
    if family.name not in CENSORED:
        named = " or ".join(f'family="{name}"' for name in CENSORED)
        raise GeogradError(
            f'censored is for {named}, but this family is "{family.name}". Name one of those, or '
            "leave censored out."
        )
    return CENSORED[family.name]


def candidate_families(default: Family, trials: bool, exposure: bool) -> tuple[Family, ...]:
    """Those among which `AUTO` picks. The first allows any values that the others do."""
    if default.is_pattern or default.has_classes:
        return (default,)
    suited = [f for f in FAMILIES.values() if not (f.is_pattern or f.has_classes)]
    if trials or exposure:
        suited = [f for f in suited if f.size_keyword == ("trials" if trials else "exposure")]
    else:
        suited = [f for f in suited if not f.needs_sizes]
    return tuple(sorted(suited, key=lambda family: family.is_discrete))


def default_family(has_response: bool, two_classes: bool) -> Family:
    """The family of a fit that names none."""
    if not has_response:
        return FAMILIES[PointPattern.name]
    return FAMILIES[Probit.name] if two_classes else GAUSSIAN
