"""Ways of conditioning a process w on noisy values at n sites.

For a Gaussian response, only the marginal likelihood is needed:

- `vecchia`: exact up to `DENSE_SITES` sites, and Vecchia's approximation in O(n) beyond.
- `vecchia_batch`: the terms that its blocks add, and their derivatives.

For any other, the posterior of w is needed too. `base` has the interface, `Solver`:

- `dense`: exact, in O(n^3).
- `hierarchical`: a hierarchical Vecchia approximation, in O(n^2).
- `banded`: w on a lattice, interpolated to the sites. It is built from three modules:
- `lattice`: the lattice, the banded prior precision of w on it, and selected inversion.
- `low_rank`: a spline basis for the long-range part of w, which a band cannot hold.
- `factor`: the posterior covariance, as a banded factor with a low-rank update.
"""
