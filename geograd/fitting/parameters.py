"""The parameters under the names that users know."""

import numpy as np
import pandas as pd
import xarray as xr

from geograd.common.aliases import Array
from geograd.families import GAUSSIAN
from geograd.fitting.analysis import Analysis
from geograd.fitting.detail import DETAIL_PARAMETERS
from geograd.fitting.options import coefficient_names, parameter_labels
from geograd.gp.kernels import KernelForm
from geograd.inference.diagnostics import effective_size, r_hat
from geograd.inference.random_effects import variance_name


def parameter_draws(analysis: Analysis) -> dict[str, Array]:
    """Draws (chain, draw) of every parameter. The longer chains of the two surfaces are thinned."""
    draws: dict[str, Array] = {}
    for side, surface in (("covariate", analysis.covariate), ("response", analysis.response)):
        if surface is None:
            continue
        posterior = surface.posterior
        names = coefficient_names(side, surface.adjustments.labels, posterior.trend.inputs)
        names += [t.name for t in posterior.trend.terms if t.is_rate and not t.hyperparameters]
        rows = dict(zip(names, np.moveaxis(posterior.coefficients, -1, 0), strict=False))
        if "beta1" in rows:
            centred = rows["beta0"] + rows["beta1"] * analysis.covariate_mean
            rows = {"beta0": rows["beta0"], "beta0_centred": centred, "beta1": rows["beta1"]} | rows
        values, form = posterior.parameters, posterior.form
        family, letter = (GAUSSIAN, "x") if side == "covariate" else (analysis.family, "y")
        of_kernel = {form.label(name, letter): row for name, row in form.reported(values).items()}
        of_first = [form.label(name, letter) for name in KernelForm(form.base).reported(values)]
        rows |= {name: of_kernel[name] for name in of_first}
        labels = parameter_labels(side, family, form)
        rows |= {labels[name]: values[name] for name in family.parameters}
        draws |= rows | ({"expected_points": values["total"]} if "total" in values else {})
        draws |= of_kernel
        draws |= {name: values[name] for term in posterior.trend.terms for name in term.parameters}
        draws |= {name: values[name] for name in DETAIL_PARAMETERS if name in values}
        draws |= {
            name: values[name]
            for name in map(variance_name, [*posterior.random, *posterior.yearly])
        }
    length = min(trace.shape[1] for trace in draws.values())
    return {
        name: trace[:, np.linspace(0, trace.shape[1] - 1, length).round().astype(int)]
        for name, trace in draws.items()
    }


def posterior_dataset(analysis: Analysis) -> xr.Dataset:
    draws = parameter_draws(analysis)
    chains, length = next(iter(draws.values())).shape
    variables = {name: (("chain", "draw"), trace) for name, trace in draws.items()}
    coords = {"chain": np.arange(chains), "draw": np.arange(length)}
    return xr.Dataset(variables, coords, dict(analysis.attrs))


def summary_table(analysis: Analysis) -> pd.DataFrame:
    rows = {}
    for name, trace in parameter_draws(analysis).items():
        lower, median, upper = np.quantile(trace, [0.025, 0.5, 0.975])
        fixed = np.ptp(trace) <= 1e-12 * abs(median)
        mean, sd = (median, 0.0) if fixed else (trace.mean(), trace.std(ddof=1))
        rows[name] = {"mean": mean, "sd": sd, "lower": lower, "median": median, "upper": upper}
        if analysis.metadata.method == "mcmc" and not fixed:
            rows[name] |= {"r_hat": r_hat(trace), "ess": effective_size(trace)}
    columns = ["mean", "sd", "lower", "median", "upper"]
    columns += ["r_hat", "ess"] * (analysis.metadata.method == "mcmc")
    return pd.DataFrame(list(rows.values()), pd.Index(rows, name="parameter"), columns)
