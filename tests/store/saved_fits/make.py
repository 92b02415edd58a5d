"""Writes a small fit of simulated data for each family, and some cells of its maps.

Between them they use every part of the format. Run it once for each new format version. The files
of a released format are never made again.
"""

import warnings
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

import geograd
from geograd.store.fits import FORMAT

folder = Path(__file__).parent / f"format{FORMAT}"
folder.mkdir()
warnings.simplefilter("ignore", geograd.GeogradWarning)
priors = {"alpha0": 0, "phi_x": 0.005, "tau2_x": 0.001, "phi_y": 0.005, "sigma2_y": 0.5}
levels = {"lgcp": -9, "gaussian": 3, "probit": 0, "poisson": 1}
levels |= {"lognormal": 0, "student": 0, "negbin": 2, "binomial": 0, "tweedie": 0}
halves = [shapely.box(west, 4e6, west + 500, 4.001e6) for west in (5e5, 5.005e5)]
soils = gpd.GeoDataFrame({"soil": ["clay", "sand"]}, geometry=halves, crs=32617)
for family, beta0 in levels.items():
    data = geograd.simulate(
        None if family == "lgcp" else 30,
        family=family,
        window=(5e5, 4e6, 5.01e5, 4.001e6),
        crs=32617,
        resolution=100,
        beta0=beta0,
        **priors,
    )
    dem, points = data.covariate, data.points
    points["observer"] = np.resize(["a", "b"], len(points))
    points["hours"] = np.resize([1.0, 2.0, 3.0], len(points))
    points["plot"] = np.arange(len(points)) // 3
    points["year"] = np.resize([2001, 2004, 2010, 2012, 2015], len(points))
    points["is_limit"] = np.arange(len(points)) % 7 == 0
    rows, columns = np.indices(dem.shape)
    options = {
        "lgcp": {"window": data.window, "exposure": dem.copy(data=1 + rows / 10)},
        "gaussian": {"adjust": {"stripe": dem.copy(data=rows % 2 == 0)}, "effect": "curved"},
        "probit": {"covariate": "covariate", "resolution": 100},
        "poisson": {"window": data.window.buffer(-100), "exposure": "hours", "random": "plot"},
        "lognormal": {"effect": "both", "censored": "is_limit"},
        "student": {"adjust": {"observer": "observer", "soil": (soils, "soil")}},
        "negbin": {"ranges": 2, "anisotropy": True, "detail": True},
        "binomial": {
            "trials": "trials",
            "predictors": {"moisture": dem.copy(data=np.sin(rows / 3) + np.cos(columns / 2))},
        },
        "tweedie": {"time": "year"},
    }[family]
    response = None if family == "lgcp" else "response"
    fit = geograd.fit(
        points, response, family=family, priors=priors, **{"covariate": dem} | options
    )
    fit.save(folder / f"{family}.nc")
    names = ["response", "response_dx", "covariate_dy", "sensitivity", "discrepancy"]
    names += ["trend"] if "time" in options else []
    maps = fit.maps([*names, "effect", "support"]).drop_vars("spatial_ref")
    maps.to_dataframe().dropna()[::7].to_csv(folder / f"{family}.csv", float_format="%.8g")
