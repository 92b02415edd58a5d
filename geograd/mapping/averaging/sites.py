"""What the data of a field can resolve, and its posterior mean without the cost of a variance."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np
from scipy import linalg, special
from scipy.spatial import KDTree

from geograd.common.aliases import Array
from geograd.gp.fields.field import Field
from geograd.gp.fields.functionals import DenseSums
from geograd.gp.fields.spectrum import OnCells
from geograd.gp.numerics import moments
from geograd.gp.solvers.base import JITTER
from geograd.gp.solvers.dense import DENSE_SITES
from geograd.mapping.averaging.kept import Kept

_NEIGHBOURS = 8
"""The density of data at a place is judged by this many sites, which gives it to about a third."""

_PROBES = 256
"""Sites that stand for all of them, where only a typical value is wanted."""


class SiteSummary:
    """The sites of a field that carry any information, with those at one place joined.

    It holds no reference to the field, so that it is dropped with it.
    """

    def __init__(self, field: Field) -> None:
        self.kernels, self.central = field.kernels, field.central
        sigma2 = np.array([[kernel.sigma2] for kernel in field.kernels])
        self.seen = (field.noise * 1e-11 < sigma2).any(axis=0)
        sites = field.sites[self.seen]
        places, rows = np.unique(sites[:, 0] + 1j * sites[:, 1], return_inverse=True)
        self.xy = np.column_stack([places.real, places.imag])
        self.precision = np.array(
            [np.bincount(rows, 1 / noise) for noise in field.noise[:, self.seen] + JITTER * sigma2]
        )
        self.tree = KDTree(self.xy, balanced_tree=False, compact_nodes=False)
        self.probes = self.xy[np.linspace(0, len(self.xy) - 1, _PROBES).astype(int)]
        self._finest = 0.0 if field.lattice is None else min(field.lattice.spacing)
        self.kept = Kept(60e6)
        """Tables that serve every scale."""

    def density(self, xy: Array, component: int) -> tuple[Array, Array]:
        """Round each place, the precision of the data per unit area, and the sites' spacing.

        Even exact data leave the waves that are shorter than their spacing unknown. That is
        counted as noise.
        """
        count = min(_NEIGHBOURS, len(self.xy))
        distance, nearest = self.tree.query(xy, np.arange(count) + 1)
        area = np.pi * distance[:, -1] ** 2 + 1e-300
        spacing = np.sqrt(area / count)
        unseen = OnCells(self.kernels[component]).spectrum(2.5 / spacing, np.zeros(1))
        return 1 / (area / self.precision[component, nearest].sum(axis=1) + unseen), spacing

    @cached_property
    def detail(self) -> float:
        """A spacing that follows the posterior: about one over the frequency of the finest waves
        that either the data see or the prior holds in strength."""
        kernel = OnCells(self.kernels[self.central])
        decays, directions = np.linalg.eigh(kernel.decays[0])
        frequencies = 1.2 * np.sqrt(decays[-1]) * 1.1 ** np.arange(120)
        power = kernel.spectrum(*np.outer(directions[:, -1], frequencies))
        # The better sampled quarter of the sites decides.
        precision = np.quantile(self.density(self.probes, self.central)[0], 0.75)
        seen = frequencies[max(np.count_nonzero(power * precision > 1) - 1, 0)]
        return max(1 / seen, self._finest)


_SUMMARIES: WeakKeyDictionary[Field, SiteSummary] = WeakKeyDictionary()


def summary_of(field: Field) -> SiteSummary:
    if field not in _SUMMARIES:
        _SUMMARIES[field] = SiteSummary(field)
    return _SUMMARIES[field]


def data_precision(field: Field, xy: Array) -> Array:
    """The precision of the data per unit area round each place.

    After MCMC the field holds draws of w in place of data. The precision is then the one that
    would leave a difference across one decay length as uncertain as it is in those draws.
    """
    summary, (_, columns, each) = summary_of(field), field.loadings.shape
    if columns != each or not np.array_equal(field.loadings[0], np.eye(each)):
        return summary.density(xy, field.central)[0]
    kernel = OnCells(field.kernels[field.central])
    length = np.linalg.det(kernel.decays[0]) ** -0.25
    tree = KDTree(field.sites)
    first = tree.query(xy)[1]
    # Towards the middle of the sites, and never the first site again.
    inwards = field.sites.mean(axis=0) - xy + 1e-9 * length
    second = tree.query(xy + length * inwards / np.hypot(*inwards.T)[:, None], 2)[1]
    second = np.where(second[:, 0] == first, second[:, 1], second[:, 0])
    variance = (field.values[:, first] - field.values[:, second]).var(axis=(0, 2))
    lags = np.hypot(*(field.sites[first] - field.sites[second]).T)
    frequencies = 1.1 ** np.arange(-40, 60) / length
    power = np.sqrt(
        kernel.spectrum(frequencies, np.zeros(1)) * kernel.spectrum(np.zeros(1), frequencies)
    )
    precisions = 2.0 ** np.arange(-6, 30) / power[0]
    rings = (1 - special.j0(np.outer(lags, frequencies))) * frequencies**2 * np.log(1.1) / np.pi
    expected = rings @ (power / (1 + precisions[:, None] * power)).T
    logs = [
        np.interp(-v, -row, np.log(precisions)) for v, row in zip(variance, expected, strict=True)
    ]
    return np.minimum(np.exp(logs), summary.density(xy, field.central)[0])


def mean_loadings(field: Field) -> Array:
    """What takes the columns of `field_means` to the members: (components, columns, members)."""
    components, columns, each = field.loadings.shape
    return field.loadings if columns <= each else np.tile(np.eye(each), (components, 1, 1))


def field_means(field: Field, xy: Array) -> Array:
    """Means of (w, w_x, w_y) at places in the plane: (places, 3, components, columns).

    Where the data have more columns than a component has members, the members are the columns.
    """
    summary, (components, columns, each) = summary_of(field), field.loadings.shape
    sites = field.sites[summary.seen]
    if field.lattice is not None or len(sites) > DENSE_SITES:
        means = moments.means(field.moments(xy)).transpose(1, 0, 2, 3).astype(np.float32)
        if columns > each:
            means = means.reshape(components, -1, columns) @ field.loadings.astype(np.float32)
        return means.reshape(components, len(xy), 3, -1).transpose(1, 2, 0, 3)

    def solved(k: int) -> Array:
        factor = DenseSums.factorised(
            OnCells(field.kernels[k]), sites, field.noise[k, summary.seen]
        )
        values = field.values[k, summary.seen]
        values = values @ field.loadings[k] if columns > each else values
        return linalg.cho_solve((factor.T, True), values, check_finite=False)

    weights = summary.kept.get("weights", lambda: np.array([solved(k) for k in range(components)]))
    means = np.empty((len(xy), 3, components, weights.shape[-1]), np.float32)
    # Few enough covariances at a time to stay in the processor's cache.
    step = 30_000 // len(sites)
    for start in range(0, len(xy), step):
        run = slice(start, start + step)
        for k, kernel in enumerate(field.kernels):
            towards = kernel.cross_covariance(xy[run], sites).reshape(-1, len(sites))
            means[run, :, k] = (towards @ weights[k]).reshape(-1, 3, weights.shape[-1])
    return means
