"""The functional at a scale: each surface and its gradient, averaged under Gaussian weights.

For a place s, and the valid cells u of the study area (`study_area`),

    average of f = sum of G(u - s) f(u) / sum of G(u - s),

where f is a surface or one of its slopes. The second derivatives are those of the averaged slopes.

This is linear in f. So each member of the ensemble has an averaged mean, and about it a normal
error whose covariance does not depend on the data's values.

- Means: the cells are summed onto a coarser mesh (`block_sums`), smoothed there (`smoother`,
  `mesh`), and interpolated to the places.
- Errors: each kind of `surface` has its own way. A `raster` takes them from its spectrum. A `field`
  known from points sums its posterior over a lattice (`field_errors`, `quadrature`).

`gaussian_averages` joins the two into draws, and `scales` says which scales may be asked for.
"""
