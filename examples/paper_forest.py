"""Section 5 of the paper: two tree species against elevation known only at points.

Prints its tables and writes its figures to paper-forest.png. With no arguments the forest is
simulated from the paper's estimates. Your own needs a projected CRS.
"""

import argparse

import geopandas as gpd
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

import geograd
from geograd.simulation.demo import forest  # that of `geograd demo`; not a public name

SOUTHEAST = (0.8508, -0.5255)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("files", nargs="*", metavar="FILE", help="trees, elevation points and window")
parser.add_argument("--species-column", default="species")
parser.add_argument("--elevation-column", default="elevation")
parser.add_argument("--species", nargs=2, help="by default the two commonest")
parser.add_argument("--elevations", type=int, default=5654, help="how many to simulate")
arguments = parser.parse_args()
column = arguments.elevation_column

if len(arguments.files) == 3:
    trees, heights = map(geograd.read_points, arguments.files[:2])
    window = gpd.read_file(arguments.files[2])
elif arguments.files:
    parser.error("give three files, or none")
else:
    dem, trees, window = forest()
    cells = dem.to_dataframe(column).reset_index()
    cells = gpd.GeoDataFrame(cells, geometry=gpd.points_from_xy(cells.x, cells.y), crs=trees.crs)
    heights = cells[cells.within(window.union_all())].sample(arguments.elevations, random_state=0)

labels = trees[arguments.species_column]
names = arguments.species or sorted(labels.value_counts().index[:2])
priors = dict.fromkeys(["beta0_centred", "beta1"], stats.norm(0, 10))
priors |= {"sigma2_y": stats.invgamma(2, scale=0.1), "phi_y": "min_contrast"}
if not arguments.files:
    priors["tau2_x"] = 0  # as in the paper; real heights have errors, so theirs is estimated
options = {"covariate": (heights, column), "window": window, "resolution": 2.5, "priors": priors}
fits = {name: geograd.fit(trees[labels == name], **options) for name in names}

tables = {"elevation": fits[names[0]].summary().loc[["alpha0", "sigma2_x", "phi_x"]]}
tables |= {
    name: fit.summary().loc[["beta0_centred", "beta1", "sigma2_y", "phi_y"]]
    for name, fit in fits.items()
}
print(pd.concat(tables)[["lower", "mean", "upper"]].round(4))

figure = Figure((16, 6.5), layout="constrained")
for panels, (name, fit) in zip(figure.subplots(2, 4), fits.items(), strict=True):
    maps = fit.maps(["covariate", "response", "sensitivity", "discrepancy"], direction=SOUTHEAST)
    maps.covariate.plot(ax=panels[0], cbar_kwargs={"label": "elevation"})
    fit.points.plot(ax=panels[0], color="black", markersize=2)
    maps.response.plot(ax=panels[1], cmap="YlGn", cbar_kwargs={"label": "trees per m²"})
    label = {"label": "trees per m², per unit of elevation"}
    maps.sensitivity.plot(ax=panels[2], center=0, robust=True, cbar_kwargs=label)
    maps.discrepancy.plot(ax=panels[3], cmap="PuOr", vmin=0, vmax=2, cbar_kwargs={"label": ""})
    titles = ["trees", "intensity", "sensitivity, southeast", "discrepancy"]
    for panel, title in zip(panels, titles, strict=True):
        panel.set(title=f"{name}: {title}", aspect=1, xticks=[], yticks=[], xlabel="", ylabel="")
figure.suptitle("Posterior medians" + ("" if arguments.files else ", on a simulated forest"))
figure.savefig("paper-forest.png", dpi=100)
