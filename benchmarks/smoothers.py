"""The peers of the curved and varying effects: a GAM by mgcv, and GWR by mgwr."""

import importlib.util
import shutil
import subprocess
import tempfile
from collections.abc import Collection
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.worlds import CELL, World

_TERMS = {
    "linear": "h",
    "curved": "s(h, k=12)",
    "varying": "s(x, y, by=h, k=30)",
    "both": "s(h, k=12) + s(x, y, by=h, k=30)",
}
_FAMILIES = {"gaussian": "gaussian", "probit": 'binomial("probit")', "tweedie": "tw()"}
_FAMILIES |= {"lognormal": "cnorm()"}
_SCRIPT = """
suppressMessages(library(mgcv))
sites <- read.csv("sites.csv"); up <- read.csv("up.csv"); down <- read.csv("down.csv")
for (name in grep("^group", names(sites), value=TRUE)) {{
  sites[[name]] <- factor(sites[[name]]); up[[name]] <- down[[name]] <- sites[[name]][1]
}}
model <- {fitter}({response} ~ {terms} + s(x, y, k=100), data=sites, family={family}, {method})
columns <- function(at) predict(model, at, type="lpmatrix", discrete=FALSE)
change <- columns(up) - columns(down)
sd <- sqrt(rowSums((change %*% model$Vp) * change))
write.csv(data.frame(mean=change %*% coef(model), sd=sd), "change.csv")
"""


@cache
def missing(peer: str) -> str | None:
    """Why a peer cannot be run, if it cannot."""
    if peer == "mgwr":
        return None if importlib.util.find_spec("mgwr") else "needs `pip install mgwr`"
    command = ["Rscript", "-e", "library(mgcv)"]
    if shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode:
        return None
    return "needs R with mgcv (Debian's r-cran-mgcv)"


def _cells(world: World) -> pd.DataFrame:
    x, y = np.meshgrid(world.dem.x, world.dem.y)
    return pd.DataFrame({"x": x.ravel(), "y": y.ravel(), "h": world.dem.values.ravel()})


def _sites(world: World) -> pd.DataFrame:
    points = world.points
    if "response" in points:
        x, y = points.geometry.x, points.geometry.y
        table = pd.DataFrame({"x": x, "y": y, "h": points.height, "z": points.response})
        return table.assign(below=points.below.astype(int)) if "below" in points else table
    # A pattern is counted in the same cells that geograd counts it in.
    edges = [
        np.append(axis - CELL / 2, axis[-1] + CELL / 2)
        for axis in (world.dem.y.values[::-1], world.dem.x.values)
    ]
    counts = np.histogram2d(points.geometry.y, points.geometry.x, edges)[0][::-1]
    return _cells(world).assign(z=counts.ravel())


def gam_sensitivity(
    world: World, family: str, form: str, scored: np.ndarray, random: Collection[str] = ()
) -> np.ndarray:
    """Its estimate and 95% limits at the scored cells. It is given the true slopes and terms."""
    cells, gradient = _cells(world)[scored.ravel()], world.gradient[:, scored]
    # The step uphill that gains a tenth of a metre.
    step = 0.1 * np.column_stack([*gradient / (gradient**2).sum(axis=0), np.ones(len(cells))])
    groups = {f"group{i}": world.points[name] for i, name in enumerate(random)}
    sites = _sites(world).assign(**groups)
    terms = _TERMS[form] + "".join(f' + s({name}, bs="re")' for name in groups)
    ends = cells + step / 2, cells - step / 2
    return gam_changes(sites, terms, family, *ends) / 0.1


def gam_changes(
    sites: pd.DataFrame, terms: str, family: str, up: pd.DataFrame, down: pd.DataFrame
) -> np.ndarray:
    """The change in Z from each row of `down` to that of `up`: its estimate and 95% limits."""
    fitter, method = ("bam", "discrete=TRUE") if len(sites) > 5000 else ("gam", 'method="REML"')
    if 'bs="re"' in terms:  # With hundreds of levels, gam takes many times as long.
        fitter, method = "bam", 'method="fREML"'
    # To cnorm, a second column of -Inf means that the value lies below the first.
    response = "cbind(log(z), ifelse(below, -Inf, log(z)))" if "below" in sites else "z"
    script = _SCRIPT.format(
        response=response,
        fitter=fitter,
        method=method,
        terms=terms,
        family=_FAMILIES.get(family, "poisson"),
    )
    with tempfile.TemporaryDirectory() as name:
        folder, centre = Path(name), up.mean()
        for stem, table in {"sites": sites, "up": up, "down": down}.items():
            table.assign(**(table[centre.index] - centre)).to_csv(folder / f"{stem}.csv")
        (folder / "fit.R").write_text(script)
        subprocess.run(["Rscript", "fit.R"], cwd=folder, check=True, capture_output=True)
        mean, sd = pd.read_csv(folder / "change.csv")[["mean", "sd"]].to_numpy().T
    return np.array([mean, mean - 1.96 * sd, mean + 1.96 * sd])


def gwr_effect(world: World, scored: np.ndarray) -> np.ndarray:
    """GWR's local coefficient of height for measured data, with its bandwidth chosen by AICc."""
    from mgwr.gwr import GWR
    from mgwr.sel_bw import Sel_BW

    sites, cells = _sites(world), _cells(world)[scored.ravel()]
    data = sites[["x", "y"]].to_numpy(), sites[["z"]].to_numpy(), sites[["h"]].to_numpy()
    bandwidth = Sel_BW(*data, n_jobs=1).search()
    # mgwr predicts at no more places at a time than it has sites.
    parts = (cells[start : start + len(sites)] for start in range(0, len(cells), len(sites)))
    return np.concatenate(
        [
            GWR(*data, bandwidth, n_jobs=1)
            .predict(part[["x", "y"]].to_numpy(), part[["h"]].to_numpy(), 1.0, np.zeros(len(sites)))
            .params[:, 1]
            for part in parts
        ]
    )
