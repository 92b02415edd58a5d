"""From a fitted analysis to maps, values at places, draws, and sums over lines and polygons.

Everything takes one path, which `evaluator.Evaluator` runs for a `request.Request`:

1. A linear *functional* of each surface is centred on each place: its value at the point
   (`point_values`), or its Gaussian average at a scale (`averaging`). In each member of the
   posterior's ensemble the result is normal, and the functional gives its moments. `functional`
   has the interface.
2. Standard normals turn the moments into draws (`variates`). For maps, every place shares the same
   normals, which is right at each place and keeps the maps smooth. For joint draws, the functional
   correlates them between places.
3. The chain rule (`geograd.quantities.chain_rule`) adds the terms of the input surfaces to Z and
   its gradient, and takes both through the link.
4. The quantities are functions of those draws (`geograd.quantities.definitions`), and their
   intervals are quantiles (`geograd.quantities.summaries`).

A line or a polygon is a weighted sum over places. Its interval is the quantiles of that sum in
joint draws (`weighted_sums`). Polygons of many cells take a fast path (`cell_draws`).

Where a quantity is exactly normal, the evaluator takes a closed form in place of steps 2 and 3.
Tests hold each closed form to the draws. The response curve needs Z alone, at thousands of places,
and takes the fast path of step 2 that leaves out the gradient (`geograd.gp.fields.joint`).

`maps` makes a Dataset, block by block (`mapper`): at once, on demand (`lazy`) or under dask
(`chunked`). `tables` makes those of `Fit.at` and `Fit.sample`, and `labels` names the variables.
"""
