"""Puts a problem on a solver, and finds the mode of its covariance parameters there.

    Data                                     To compare models         For the chosen model
    up to DENSE_SITES sites                  dense                     the same
    more, normal                             Vecchia, on a sample      Vecchia, or a lattice
    more, of another family; any pattern     a lattice                 the same
    a raster's cells                         Vecchia                   the same

Rows that share sites or random effects count by their distinct sites, and if those are many they
are on a lattice in every family.

A lattice is refined until it follows the waves at which signal and noise are equally strong.
Where that would cost more, up to 10,000 sites go to the hierarchical Vecchia solver instead.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from geograd.common.aliases import Array
from geograd.common.errors import warn
from geograd.common.progress import Advance
from geograd.families.likelihood import PseudoData
from geograd.gp.kernels import Kernel
from geograd.gp.numerics.clusters import find_clusters
from geograd.gp.solvers.banded import BandedSolver
from geograd.gp.solvers.dense import DENSE_SITES, DenseSolver
from geograd.gp.solvers.hierarchical import HierarchicalSolver
from geograd.gp.solvers.lattice import SMALLEST, Lattice
from geograd.inference.density import Density, Tangent
from geograd.inference.gaussian import GaussianModel
from geograd.inference.latent import LatentModel
from geograd.inference.model import Model
from geograd.inference.optimisation import Optimum, fisher_scoring, newton, scoring_from
from geograd.inference.parameters import Theta
from geograd.inference.pooled import latent_model
from geograd.inference.problem import Data, Problem

MOST_NODES = 250_000
"""One factorisation of so many takes about two seconds and 600 MB."""
_PILOT_NODES, _PILOT_SITES = 900, 4000
"""A first fit of this size takes about a second, and places the mode within a step or two."""
_HIERARCHICAL_SITES = 10_000
"""One factorisation of so many takes about half a second and 150 MB."""
_PATCHES = 8
"""A sample of measurements has this many patches with every site, which show the shortest lags."""
_SCORING_COST = 0.01
"""The seconds for an evaluation beyond which Fisher scoring is quicker than second differences."""
_MANY_PARAMETERS = 5
"""So it is with this many parameters, whose second differences take 20 evaluations a step."""


class Start(NamedTuple):
    """Where a search starts. `optimum` is set if the parameters are the same ones, and
    `tangent` if the solver is too."""

    values: Mapping[str, float]
    pseudo_data: PseudoData | None = None
    optimum: Optimum | None = None
    tangent: Tangent | None = None


@dataclass(frozen=True)
class ModelFit:
    """A problem, its posterior density on some solver, and the mode of that density."""

    problem: Problem
    density: Density
    optimum: Optimum

    @property
    def model(self) -> Model:
        return self.density.model

    @property
    def theta(self) -> Theta:
        return self.problem.parameters.theta(self.optimum.mode)

    @property
    def log_likelihood(self) -> float:
        """At the highest point that the search tried."""
        best = self.optimum.values.argmax()
        log_prior = self.problem.parameters.log_prior(self.optimum.points[best])
        return float(self.optimum.values[best] - log_prior)

    @property
    def start(self) -> Start:
        return Start(self.theta.values, self.density.pseudo_data, self.optimum)

    def with_priors_of(self, problem: Problem) -> "ModelFit":
        """The same mode, for a problem that has much the same posterior."""
        model, earlier = self.model.for_problem(problem), self.density
        is_same = problem.parameters.free.keys() == self.problem.parameters.free.keys()
        tangent = earlier.tangent if is_same else None
        density = Density(model, problem.parameters, earlier.advance, earlier.pseudo_data, tangent)
        return replace(self, problem=problem, density=density)

    def with_terms_of(self, problem: Problem) -> "ModelFit":
        """A new search on the same solver, for a problem with other terms."""
        start = self.start._replace(tangent=self.density.tangent)
        return find_mode(problem, self.model.for_problem(problem), self.density.advance, start)

    def with_kernel_of(
        self,
        problem: Problem,
        values: Mapping[str, float],
        give_up: Callable[[Theta], bool] | None = None,
    ) -> "ModelFit":
        """The same for another kernel. The two likelihoods can therefore be compared."""
        start = Start(values, self.density.pseudo_data)
        return find_mode(problem, self.model, self.density.advance, start, give_up)


def first_fit(problem: Problem, advance: Advance) -> ModelFit:
    """On the solver that models are compared on."""
    data = problem.data
    if data.family.is_normal and not data.is_grouped:
        return find_mode(problem, GaussianModel(problem, _sample(data)), advance)
    if data.spacing is None and len(data.places) <= DENSE_SITES:
        return find_mode(problem, latent_model(problem, DenseSolver(data.places)), advance)
    lattices = _Lattices(problem, advance)
    return refined(lattices.fit(lattices.spacing_for(_PILOT_NODES), None))


def refined(fit: ModelFit) -> ModelFit:
    """The same fit, or one on a solver of higher resolution, if its lattice is too coarse."""
    if fit.model.lattice is None:
        return fit
    problem, data, advance = fit.problem, fit.problem.data, fit.density.advance
    most = MOST_NODES if data.spacing is not None else min(MOST_NODES, 10 * len(data.places))
    lattices = _Lattices(problem, advance)
    may_be_at_sites = data.spacing is None and len(data.places) <= _HIERARCHICAL_SITES
    if may_be_at_sites:
        # Timed from 1,300 to 5,000 sites, the two solvers cost about the same at this size.
        most = min(most, int(len(data.places) ** 1.5 / 25 / problem.form.ranges**0.5))
    if not may_be_at_sites or 0.85 * lattices.spacing_for(most) <= lattices.wanted_spacing(fit):
        fit = lattices.refined(fit, most)
    if not lattices.is_too_coarse(fit, 0.85 if may_be_at_sites else 0.55):
        return fit
    if may_be_at_sites:
        model = latent_model(problem, HierarchicalSolver(data.places))
        return find_mode(problem, model, advance, fit.start)
    warn(
        f"The data hold finer detail than a lattice of {most:,} nodes can follow, so the "
        "gradients are smoother than they should be. Fit smaller areas one at a time."
    )
    return fit


def final_fit(fit: ModelFit) -> ModelFit:
    """On all the data. Only many normal measurements need more than they have had."""
    problem, data, advance = fit.problem, fit.problem.data, fit.density.advance
    count = len(data.sites)
    if not isinstance(fit.model, GaussianModel) or count <= DENSE_SITES or data.blocks is not None:
        return fit
    # Sites much closer together than the range of the field are better summed up on a lattice.
    lattices, most = _Lattices(problem, advance), min(max(count // 2, min(2 * count, 5000)), 40_000)
    if (wanted := lattices.wanted_spacing(fit)) > lattices.spacing_for(most):
        on_lattice = lattices.refined(lattices.fit(wanted, fit.start), most)
        if not lattices.is_too_coarse(on_lattice, 0.8):
            return on_lattice
    if count <= _PILOT_SITES and not problem.form.anisotropic:
        return fit
    model = GaussianModel(problem, metric=fit.theta.kernel)
    # One range that does not suit the data leans towards the shortest lags, as a sample cannot.
    if count > 10 * _PILOT_SITES and problem.form.ranges == 1:
        fit = find_mode(problem, model.thinned(), advance, fit.start)
    return find_mode(problem, model, advance, fit.start)


def find_mode(
    problem: Problem,
    model: Model,
    advance: Advance,
    start: Start | None = None,
    give_up: Callable[[Theta], bool] | None = None,
) -> ModelFit:
    """By Newton's method for the paper's few parameters, and by Fisher scoring where that pays."""
    parameters, count, family = problem.parameters, len(problem.data.sites), problem.data.family
    known = () if start is None else (start.pseudo_data, start.tangent)
    density = Density(model, parameters, advance, *known)
    has_many = len(parameters.free) >= _MANY_PARAMETERS
    is_latent = not family.is_normal and bool(parameters.free)
    is_slow = is_latent and (model.cost > _SCORING_COST or count > DENSE_SITES)
    if start is None:
        starts = problem.starts()
        if has_many or is_slow or (parameters.free and count > _PILOT_SITES):
            # So many sites leave one sharp mode, which Fisher scoring finds from afar.
            with suppress(np.linalg.LinAlgError):
                return ModelFit(problem, density, scoring_from(density, starts))
        return ModelFit(problem, density, newton(density, starts))
    mode = parameters.coordinates(start.values) if start.optimum is None else start.optimum.mode
    is_costly = model.cost > _SCORING_COST and count > DENSE_SITES
    if len(mode) and (is_costly or is_slow or has_many or not problem.form.is_simple):
        return ModelFit(problem, density, fisher_scoring(density, mode, give_up))
    root = None if start.optimum is None else start.optimum.root
    return ModelFit(problem, density, newton(density, mode[None], root))


def precision_per_area(fit: ModelFit, side: float) -> float:
    """Of the data or pseudo-data, over squares of this side, averaged where the data are."""
    data, theta, pseudo_data = fit.problem.data, fit.theta, fit.density.pseudo_data
    if isinstance(fit.model, LatentModel) and data.is_grouped and pseudo_data is not None:
        precision = fit.model.latent.site_precision(theta, pseudo_data.precision)
    elif data.family.is_normal or pseudo_data is None:
        precision = np.full(len(data.sites), 1 / max(theta.tau2, 1e-9 * theta.kernel.sigma2))
    else:
        precision = pseudo_data.precision
    squares = np.floor((data.places - data.places.min(axis=0)) / side + 0.01).astype(np.int64)
    totals = np.bincount(np.unique(squares @ [2**32, 1], return_inverse=True)[1], precision)
    return float(totals @ totals / totals.sum() / side**2)


def signal_to_noise(kernel: Kernel, precision: float) -> float:
    """The Matérn spectrum at frequency 0, ``4 pi nu sigma2 / phi^2``, over that of the noise."""
    return 4 * np.pi * kernel.smoothness * kernel.sigma2 * precision / kernel.phi**2


def _sample(data: Data) -> Array | None:
    """Some thousands of rows: half scattered, for long lags, and half in patches, for short."""
    if len(data.sites) <= _PILOT_SITES or data.blocks is not None:
        return None
    rows, half = np.random.default_rng(0).permutation(len(data.sites)), _PILOT_SITES // 2
    tree = KDTree(data.sites, balanced_tree=False)
    patches = tree.query(data.sites[rows[:_PATCHES]], half // _PATCHES)[1]
    return np.union1d(rows[:half], patches)


class _Lattices:
    """The lattices that a problem can be fitted on. Distant clusters of sites get one each."""

    def __init__(self, problem: Problem, advance: Advance) -> None:
        self._problem, self._advance, data = problem, advance, problem.data
        self._clusters = find_clusters(data.places) if data.spacing is None else None
        self._cell = np.zeros(2) if data.spacing is None else data.spacing
        self._covered = data.places
        if self._clusters is not None:
            self._covered = self._clusters.superimposed(data.places)

    def fit(self, spacing: float, start: Start | None) -> ModelFit:
        # Nodes at the very centres of the cells need no interpolation, which is worth a few more.
        steps = np.where(spacing < 1.25 * self._cell, self._cell, spacing)
        lattice = Lattice.around(self._covered, steps)
        solver = BandedSolver(self._problem.data.places, lattice, self._clusters)
        return find_mode(self._problem, latent_model(self._problem, solver), self._advance, start)

    def refined(self, fit: ModelFit, most: int) -> ModelFit:
        """Finer lattices, of up to `most` nodes, until one resolves the field fitted on it."""
        finest = self.spacing_for(most)
        while self.is_too_coarse(fit, 0.85) and _spacing(fit).min() > 1.05 * finest:
            fit = self.fit(max(0.92 * self.wanted_spacing(fit), finest), fit.start)
        return fit

    def is_too_coarse(self, fit: ModelFit, tolerance: float) -> bool:
        """Whether the wanted spacing is under this share of the lattice's, and can be had."""
        spacing = _spacing(fit)
        is_coarse = tolerance * spacing > self.wanted_spacing(fit)
        return bool((is_coarse & (spacing > 1.01 * self._cell)).any())

    def spacing_for(self, nodes: int) -> float:
        sides = np.ptp(self._covered, axis=0)
        each = nodes / (1 if self._clusters is None else len(self._clusters.shifts))
        return max(np.sqrt(sides.prod() / each), SMALLEST * sides.max() / each)

    def wanted_spacing(self, fit: ModelFit) -> float:
        """About one over the frequency at which signal and noise are equally strong.

        The spectrum falls as ``(k / phi)^-(2 nu + 2)``, which gives ``k = phi snr^(1/(2 nu + 2))``.
        The noise is judged over a few steps of the lattice, so the two are found in turn.
        """
        spacings = []
        for kernel in fit.theta.kernel.parts:
            # Anisotropy shortens the waves along at least one axis of the lattice.
            decay = kernel.phi * np.linalg.norm(kernel.unstretched(np.eye(2)), axis=0).max()
            spacing = widest = min(0.6 / decay, self.spacing_for(_PILOT_NODES))
            for _ in range(3):
                precision = precision_per_area(fit, 3 * max(spacing, self._cell.max()))
                ratio = signal_to_noise(kernel, precision)
                spacing = min(widest, 1.1 / (decay * ratio ** (1 / (2 * kernel.smoothness + 2))))
            spacings.append(spacing)
        return float(min(spacings))


def _spacing(fit: ModelFit) -> Array:
    """Of a fit's lattice, along x and y."""
    lattice = fit.model.lattice
    assert lattice is not None
    return lattice.reordered(np.array([lattice.spacing]))[0]
