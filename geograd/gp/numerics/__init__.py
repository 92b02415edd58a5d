"""Linear algebra, interpolation and spatial trees that the solvers and the fields share.

- `lapack`: dense and banded Cholesky factors and triangular solves that run in threads.
- `interpolation`: Lagrange interpolation from a lattice, as a sparse matrix.
- `moments`: the array layout of the means and covariances of a value and its gradient.
- `partition`: k-d trees, to cut sites into blocks and to group distant ones.
- `clusters`: finds study areas that lie far apart, so that each can have its own lattice.
"""

LARGE_ARRAY = 25_000_000
"""The most doubles (200 MB) that a cache holds. Past it they are recomputed, or kept as singles."""
