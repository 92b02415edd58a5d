"""
Which predictor drives the gradient where
=========================================

Is it height, steepness or the way the ground faces that governs the density of *Beilschmiedia
pendula*? Writes case-drivers.png. The data are from Hubbell, Foster and Condit's plot on Barro
Colorado Island, through R's spatstat.data.
"""

import matplotlib.pyplot as plt
import r_data  # beside this script

import geograd  # noqa: F401  (adds `.spgrad` to rasters)

trees, dem, plot = r_data.bei()
terrain = dem.spgrad.terrain(["slope", "northness"])
fit = dem.spgrad.fit(trees, window=plot, resolution=20, predictors=dict(terrain))
importance = fit.importance()
print(importance.round(2).to_string())

figure, (left, right) = plt.subplots(
    1, 2, figsize=(11, 3.4), width_ratios=[3, 5], layout="constrained"
)
curve = 10_000 * fit.focus("slope").curve()
left.plot(curve.partial)
left.fill_between(curve.index, curve.partial_lower, curve.partial_upper, alpha=0.25)
left.set(xlabel="slope, degrees", ylabel="trees per hectare, all else fixed")

shares = fit.shares(scale="auto")
shares.share.sel(predictor="slope").plot(ax=right, vmin=0, cbar_kwargs={"label": "share"})
right.set(title="The share of the gradient that is due to slope", xlabel="", ylabel="", aspect=1)
figure.savefig("case-drivers.png")
