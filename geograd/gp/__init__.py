"""Gaussian processes on arrays: nothing here knows of a CRS, a file or a likelihood.

- `kernels`: the covariance K of a stationary process w, and those of its gradient.
- `solvers`: w given noisy values at the sites, for fitting. Dense, Vecchia's, or on a lattice.
- `fields`: w and its gradient at new places, for mapping, and unconditional simulation.
- `numerics`: linear algebra, interpolation and spatial trees that the others share.

Throughout, places are arrays (n, 2) of x and y in a plane. *Sites* are the places with data,
*targets* are those to predict at, and *nodes* are those at which a solver holds w. Several vectors
are passed as the rows of one array. In equations, ``A'`` is the transpose of A.
"""
