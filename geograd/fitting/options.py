"""The options of a fit, checked before any work is done."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from types import SimpleNamespace
from typing import Any

import numpy as np

from geograd.common.errors import GeogradError, note
from geograd.common.priors import POSITIVE_ENDINGS, check_parameter
from geograd.families import Family
from geograd.fitting.arguments import FitArguments
from geograd.fitting.detail import DETAIL_PARAMETERS, check_detail
from geograd.fitting.effects import check_effect
from geograd.fitting.ranges import check_anisotropy, check_ranges
from geograd.gp.kernels import DEFAULT_FORM, KERNELS, KernelForm
from geograd.terms import Linear

METHODS = ("auto", "mcmc")


def coefficient_names(surface: str, adjusted: list[str], inputs: Sequence[str] = ()) -> list[str]:
    """What users call the intercept, the `adjusted` columns, and the slope on each input."""
    intercept, letter = ("alpha0", "x") if surface == "covariate" else ("beta0", "y")
    gammas = (f"gamma_{letter}[{label}]" for label in adjusted)
    return [intercept, *gammas, *map(Linear.name_on, inputs)]


def parameter_labels(surface: str, family: Family, form: KernelForm) -> dict[str, str]:
    """What users call each parameter of a surface's kernel and family."""
    letter, suffix = ("x", "_x") if surface == "covariate" else ("y", "")
    labels = {name: form.label(name, letter) for name in form.names}
    return labels | {name: name + suffix for name in family.parameters}


@dataclass(frozen=True)
class Options:
    """Each prior is a float, a frozen distribution or ``"min_contrast"``.

    `kernel` is the response's, by its name in `KERNELS`. No public keyword sets it.
    """

    resolution: float | None
    priors: Mapping[str, Any]
    method: str
    seed: int
    effect: str = "auto"
    ranges: int | str = "auto"
    anisotropy: bool | str = "auto"
    detail: bool | str = "auto"
    kernel: str = DEFAULT_FORM.base.name

    @property
    def simple_form(self) -> KernelForm:
        """That of the response's kernel with one isotropic range."""
        return KernelForm(KERNELS[self.kernel])

    @classmethod
    def checked(cls, given: FitArguments) -> "Options":
        method, priors = given.method, given.priors
        if method not in METHODS:
            raise GeogradError(
                f'method must be "auto" or "mcmc", not {method!r}. "auto" picks the solver by size.'
            )
        if priors is not None and not isinstance(priors, Mapping):
            raise GeogradError('priors must be a dict by parameter name, such as {"phi_y": 0.1}.')
        return cls(
            priors={str(name): _prior(str(name), value) for name, value in (priors or {}).items()},
            resolution=None
            if given.resolution is None
            else positive("resolution", given.resolution),
            method=method,
            effect=check_effect(given.effect),
            ranges=check_ranges(given.ranges),
            anisotropy=check_anisotropy(given.anisotropy),
            detail=check_detail(given.detail),
            seed=whole("seed", given.seed, 0),
            kernel=given.kernel,
        )

    def require_known(self, names: list[str]) -> None:
        for name in self.priors:
            if name not in names:
                raise GeogradError(
                    f"This model has no parameter {name!r} to put a prior on. "
                    f"Its parameters are {', '.join(names)}."
                )

    def priors_of(self, labels: Mapping[str, str]) -> dict[str, Any]:
        """The priors given for some parameters, under the names that inference uses."""
        names = labels.items()
        return {short: self.priors[name] for short, name in names if name in self.priors}

    def as_json(self, **others: Any) -> str:
        priors = {name: _described(prior) for name, prior in self.priors.items()}
        public = {name: value for name, value in vars(self).items() if name != "kernel"}
        return json.dumps(others | public | {"priors": priors}, ensure_ascii=False)


def positive(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise GeogradError(f"{name} must be a positive number of metres, not {value!r}.")
    return float(value)


def whole(name: str, value: Any, least: int) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) < 2**63
    ):
        raise GeogradError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def _prior(name: str, value: Any) -> Any:
    if isinstance(value, Real):
        return check_parameter(name, value)
    if name == "phi_y" and isinstance(value, str) and value == "min_contrast":
        return value
    if hasattr(value, "icdf") and not isinstance(value, type):
        value = _as_frozen(value)
    if not hasattr(getattr(value, "dist", None), "pdf"):
        raise GeogradError(
            f"The prior of {name} must be a number or a frozen continuous distribution, such as "
            f"scipy.stats.gamma(2, scale=0.1), not {value!r}."
        )
    if np.shape(value.ppf(0.5)) or not np.isfinite(value.ppf(0.5)):
        raise GeogradError(
            f"The prior of {name} is no distribution of one number: check its arguments."
        )
    if name.startswith("nu") and value.support()[0] < 1:
        raise GeogradError(
            f"The prior of {name} allows values of 1 or less, and a surface that rough has no "
            "gradient. Use one that starts at 1 or above, such as scipy.stats.uniform(1, 1)."
        )
    low, high = value.support()
    if name in DETAIL_PARAMETERS and (low < 0 or (name == "detail_share" and high > 1)):
        raise GeogradError(
            f"The prior of {name} allows values from {low:g} to {high:g}, which it cannot all "
            "take. A share lies from 0 to 1, and a variance or a range above 0."
        )
    if name.endswith("_power") and not 1 <= low < high <= 2:
        raise GeogradError(
            f"{name} lies between 1 and 2, but its prior does not. Use one that does, such as "
            "scipy.stats.uniform(1.1, 0.8)."
        )
    is_positive = name.startswith(("sigma2", "phi", "tau2")) or name.endswith(POSITIVE_ENDINGS)
    if is_positive and value.support()[0] < 0:
        if value.sf(0) < 1e-6:
            raise GeogradError(f"{name} is positive, but its prior is not. Give another.")
        note(f"The prior of {name} was cut off at 0.")
    if name.startswith("ratio") and value.support()[0] < 1:
        if value.sf(1) < 1e-6:
            raise GeogradError(f"{name} is 1 or more, but its prior is not. Give another.")
        note(f"The prior of {name} was cut off at 1.")
    return value


def _as_frozen(variable: Any) -> Any:
    """One of scipy's newer random variables, under the older names."""
    return SimpleNamespace(
        dist=SimpleNamespace(name=str(variable), pdf=variable.pdf),
        args=None,
        logpdf=variable.logpdf,
        support=variable.support,
        ppf=variable.icdf,
        sf=variable.ccdf,
        isf=variable.iccdf,
    )


def _described(prior: Any) -> float | str:
    if isinstance(prior, float | str):
        return prior
    if prior.args is None:
        return str(prior.dist.name)
    arguments = [*map(str, prior.args), *(f"{key}={value}" for key, value in prior.kwds.items())]
    return f"{prior.dist.name}({', '.join(arguments)})"
