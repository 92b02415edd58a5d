"""
Warmer nights, moving uphill
============================

Did March nights in Colorado grow warmer from 1960 to 1997, and how fast did a given temperature
climb? Writes case-warming.png. The station records are from Nychka and co-authors, through R's
fields. They are not homogenised, so they are no climate record.
"""

import matplotlib.pyplot as plt
import r_data  # beside this script

import geograd

records, dem = r_data.colorado_years(month=3, first=1960, last=1997), r_data.colorado()[1]
fit = geograd.fit(records, "tmin", covariate=dem, time="year")
trend = 10 * fit.summary().loc["beta_t", ["median", "lower", "upper"]]
print("On average {:.2f} °C a decade ({:.2f} to {:.2f})".format(*trend))

maps = fit.maps(["trend", "p_trend_positive", "vertical_velocity", "support"], scale="auto")
supported = maps.where(maps.support == 1)
for name in ("trend", "vertical_velocity"):
    low, middle, high = 10 * supported[name].quantile([0.1, 0.5, 0.9]).values
    print(f"{name}, a decade: {middle:.3g} at a typical place, {low:.3g} to {high:.3g} on 80%")
clear = float((maps.p_trend_positive > 0.975).where(maps.support == 1).mean())
print(f"The warming is clear on {clear:.0%} of the area.")

named = fit.named(response_name="March minimum", response_units="°C")
maps.spgrad.plot(named, ["trend", "p_trend_positive", "vertical_velocity"])
plt.savefig("case-warming.png")
