"""Joint draws of Z over the sampled ground: the sites, or a pattern's surveyed area."""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from geograd.common.aliases import Array
from geograd.common.threads import serial_blas
from geograd.fitting.analysis import Analysis
from geograd.fitting.support import covariate_at
from geograd.fitting.surfaces import mean_and_variance
from geograd.geo.places import Places, cells_of
from geograd.gp.fields.field import Field
from geograd.gp.numerics import moments
from geograd.gp.numerics.interpolation import interpolator
from geograd.gp.numerics.partition import partition
from geograd.gp.solvers.banded import BandedSolver
from geograd.gp.solvers.dense import DENSE_SITES, DRAW_JITTER
from geograd.terms import COVARIATE_SURFACE

# Larger ground is thinned to about this many places. A tenth of them fix a mean to 0.07 sd.
_SITES, _CELLS = 2000, 5000
_BLOCK = 500
"""Among many sites, a block of this many is seen in nearly full detail by one kriging."""

_KEPT: WeakKeyDictionary[Analysis, "SampledGround"] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class SampledGround:
    """Places of equal weight, at `xy` in the plane, with the covariate `x` as the fit took it."""

    places: Places
    xy: Array
    x: Array

    @property
    def limits(self) -> tuple[float, float]:
        return float(self.x.min()), float(self.x.max())


def ground_of(analysis: Analysis) -> SampledGround:
    if analysis not in _KEPT:
        assert analysis.covariate is not None
        rng = np.random.default_rng(analysis.attrs["seed"])
        with serial_blas:
            places = _cells(analysis) if analysis.family.is_pattern else _sites(analysis, rng)
            x = mean_and_variance(analysis.covariate.local(places))[0]
        _KEPT[analysis] = SampledGround(places, analysis.frame.to_plane(places.xy), x)
    return _KEPT[analysis]


def ground_draws(analysis: Analysis) -> tuple[Array, Array]:
    """Z (places, members), and each member's mean of all of it but the covariate's terms."""
    assert analysis.response is not None
    ground, posterior = ground_of(analysis), analysis.response.posterior
    fixed = analysis.response.adjustments.design(ground.places)
    with serial_blas:
        rest = _field_draws(
            posterior.field, ground.xy, np.random.default_rng(analysis.attrs["seed"])
        )
        rest += fixed @ posterior.ensemble[:, : fixed.shape[1]].T
        terms = (
            posterior.trend.columns(COVARIATE_SURFACE, ground.x, ground.xy) @ posterior.ensemble.T
        )
    return rest + terms, rest.mean(axis=0)


def _sites(analysis: Analysis, rng: np.random.Generator) -> Places:
    assert analysis.observed is not None and analysis.covariate is not None
    places = Places(analysis.frame, analysis.observed.xy)
    if len(places) <= _SITES:
        return places
    values, chosen = covariate_at(analysis.covariate, places), rng.permutation(len(places))[:_SITES]
    return Places(analysis.frame, places.xy[np.union1d(chosen, [values.argmin(), values.argmax()])])


def _cells(analysis: Analysis) -> Places:
    """Evenly spaced cells of the surveyed area."""
    grid, window = analysis.grid, analysis.window
    assert window is not None
    step = max(round(np.sqrt(window.area / (grid.dx * grid.dy) / _CELLS)), 1)
    while True:
        spans = grid.covering(window.bounds)
        cells = cells_of(*(np.arange(span.start + step // 2, span.stop, step) for span in spans))
        places = Places.on(analysis.frame, grid, cells)
        # Far apart, cells are cheaper to read one by one than by the window round them all.
        places = places if step <= 4 else replace(places, grid=None, cells=None)
        places = places.only(analysis.valid(places))
        places = places.only(analysis.supported(places))
        if step == 1 or len(places) > _CELLS / 4:
            return places
        step //= 2


def _field_draws(field: Field, xy: Array, rng: np.random.Generator) -> Array:
    """(places, members). Every member has its own moments, and the central one's correlations."""
    components, _, each = field.loadings.shape
    pairs = components * each // 2
    if field.lattice is not None:
        table, errors = field.moments(xy), _lattice_errors(field, xy, pairs, rng)
    else:
        table, errors = _kriged(field, xy, pairs, rng)
    mean = moments.means(table)[:, :, 0].transpose(1, 0, 2) @ field.loadings
    sd = np.sqrt(moments.variances(table)[..., 0])
    stretch = (sd / np.maximum(sd[:, [field.central]], 1e-150)).clip(max=3).repeat(each, axis=1)
    errors = np.stack([errors, -errors], axis=-1).reshape(len(xy), -1)
    return mean.transpose(1, 0, 2).reshape(len(xy), -1) + stretch * errors


def _lattice_errors(field: Field, xy: Array, count: int, rng: np.random.Generator) -> Array:
    lattice, central = field.lattice, field.central
    assert lattice is not None
    solver = BandedSolver(lattice.nodes, lattice)
    process = solver.condition(field.kernels[central], 1 / field.noise[central])
    spread = interpolator(lattice.index(xy), lattice.shape, 3)
    # A few at a time, since a lattice may have a quarter of a million nodes.
    sizes = [len(part) for part in np.array_split(np.arange(count), 1 + solver.size // 30_000)]
    whites = (rng.standard_normal((size, solver.size)) for size in sizes)
    return np.hstack([spread @ solver.unstacked(process.apply_root(white)).T for white in whites])


def _kriged(field: Field, xy: Array, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The table of moments, and errors that are joint within compact blocks."""
    kriging, components = field.scattered, range(len(field.kernels))
    table = np.empty((len(xy), len(components), 3 * field.values.shape[-1] + 6))
    errors = np.empty((len(xy), count))
    for rows in partition(xy, DENSE_SITES if kriging.exact else _BLOCK).groups:
        block = xy[rows]
        box = np.concatenate([block.min(axis=0), block.max(axis=0)])
        for component in components:
            seen = kriging.seen_from(box, component)
            table[rows, component] = seen.moments(block)
            if component == field.central:
                explained = seen.explained(block)[:, 0]
                covariance = seen.kernel.between(block, block) - explained @ explained.T
                covariance += DRAW_JITTER * seen.kernel.sigma2 * np.eye(len(block))
                errors[rows] = np.linalg.cholesky(covariance) @ rng.standard_normal(
                    (len(rows), count)
                )
    return table, errors
