"""Warnings about a fit that ran, but should be read with care."""

import numpy as np

from geograd.common.aliases import Array
from geograd.common.errors import note, warn
from geograd.inference.diagnostics import effective_size, r_hat
from geograd.inference.posterior import Posterior
from geograd.inference.problem import Data, Problem

_R_HAT, _EFFECTIVE = 1.05, 100
"""Loose, to warn only of chains that mislead: 100 draws give a mean to a tenth of an sd."""


def about_window(share: float) -> None:
    if share < 0.999:
        (warn if share < 0.95 else note)(
            f"{1 - share:.1%} of the window has no valid raster cells, and was left out of the "
            "surveyed area."
        )


def about_range(problem: Problem, posterior: Posterior, surface: str, name: str, unit: str) -> None:
    if "phi" not in problem.parameters.free:
        return
    parameter = problem.form.label("phi", "x" if surface == "covariate" else "y")
    data, prior = problem.data, problem.parameters.free["phi"]
    medians = {key: np.median(draws) for key, draws in posterior.parameters.items()}
    phi, reach = float(medians["phi"]), float(problem.form.reported(medians)["range"])
    length, word = (reach, "m") if reach < 1000 else (reach / 1000, "km")
    length, word = (length, word) if unit == "m" else (reach, "map units")
    rounded = f"{float(f'{length:.2g}'):,.10g} {word}"
    if reach < data.finest_range:
        warn(
            f"The range of {name}, about {rounded}, is as short as the data can resolve, so its "
            "gradients rest largely on the prior. Denser data or a finer resolution would help."
        )
    # The cells of a raster fix its gradients however long its range is.
    elif reach > 2 * data.extent and data.blocks is None:
        warn(
            f"The range of {name}, about {rounded}, is longer than the data can resolve. Gradients "
            f"inside the area hold, but not {parameter} itself or anything far outside."
        )
    elif np.isfinite(prior.high) and (phi > 0.95 * prior.high or phi < 1.05 * prior.low):
        warn(
            f"The data push the range of {name} to the edge of the prior of {parameter}. Widen it."
        )


def about_chains(problem: Problem, posterior: Posterior, name: str) -> None:
    names = [
        *problem.parameters.free,
        *(name for term in problem.terms for name in term.parameters),
    ]
    traces = [posterior.parameters[name] for name in names if np.ptp(posterior.parameters[name])]
    named = posterior.coefficients[..., : len(problem.regression.prior)]
    traces += [trace for trace in np.moveaxis(named, -1, 0) if np.ptp(trace)]
    worst = max(map(r_hat, traces), default=1.0)
    fewest = min(map(effective_size, traces), default=np.inf)
    if worst > _R_HAT or fewest < _EFFECTIVE:
        warn(
            f"The chains of {name} mixed poorly: R-hat up to {worst:.2f}, effective sample "
            f'size down to {fewest:.0f}. Give firmer priors, or use method="auto".'
        )


def about_prediction(posterior: Posterior, variance: float, name: str) -> None:
    """The regression takes the covariate at its posterior mean. Say when that matters."""
    variances = [*posterior.form.variances, "tau2"]
    unexplained = sum(np.mean(posterior.parameters[variance]) for variance in variances)
    share = np.mean(posterior.beta1**2) * variance / unexplained
    if share > 0.1:
        warn(
            f"{name} is uncertain where the response was observed, enough to cause "
            f"{min(share, 1):.0%} of the unexplained variance. The fit counts that as the "
            "response's own variation, so sensitivities may be too weak. Measure it nearer the "
            "sites, or use a finer raster."
        )


def about_nugget(data: Data, measured: Array, name: str) -> None:
    """`measured` is the covariate at the response's own sites, before its noise was smoothed away.

    Noise says nothing of the response. If the response follows it, it was detail and not noise.
    """
    assert data.covariate is not None
    design = np.column_stack([data.fixed, data.covariate])
    residuals = np.column_stack([data.values, measured - data.covariate])
    residuals -= design @ np.linalg.lstsq(design, residuals)[0]
    if (
        len(residuals) < 20
        or residuals[:, 1].std() < 0.02 * measured.std()
        or not residuals[:, 0].any()
    ):
        return
    # Four standard errors, which chance gives once in 15,000 fits.
    if abs(np.corrcoef(residuals.T)[0, 1]) * np.sqrt(len(residuals)) > 4:
        warn(
            f"Part of the variation in {name} between sites was taken for measurement error, but "
            "the response follows that part too, so the effect may be overstated. If it was "
            'measured exactly, give priors={"tau2_x": 0} (--prior tau2_x=0), or use a raster.'
        )
