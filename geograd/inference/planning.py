"""Chooses the solver by size and by what the data can resolve, and finds the mode with it."""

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
from geograd.gp.numerics.clusters import Clusters, find_clusters
from geograd.gp.solvers.banded import BandedSolver
from geograd.gp.solvers.dense import DENSE_SITES, DenseSolver
from geograd.gp.solvers.lattice import Lattice
from geograd.inference.density import Density
from geograd.inference.gaussian import GaussianModel
from geograd.inference.integration import Peak, find_peak
from geograd.inference.latent import LatentModel
from geograd.inference.model import Model
from geograd.inference.parameters import Theta
from geograd.inference.problem import Problem
from geograd.inference.scoring import score_peak

MOST_NODES = 250_000
"""One factorisation of so many takes about two seconds and 600 MB."""
_PILOT_NODES, _PILOT_SITES = 900, 4000
"""A first fit of this size takes about a second, and places the mode within a step or two."""
_PATCHES = 8
"""A sample of measurements has this many patches with every site, which show the shortest lags."""
_COSTLY = 0.01
"""The seconds for an evaluation beyond which Fisher scoring is quicker than second differences."""


class Start(NamedTuple):
    """Where to climb from: values of the parameters, pseudo-data, and the peak if it is theirs."""

    values: Mapping[str, float]
    sites: PseudoData | None = None
    peak: Peak | None = None


@dataclass(frozen=True)
class Plan:
    """A model on the solver chosen for it, and the peak of its density."""

    density: Density
    peak: Peak
    lattice: Lattice | None = None

    @property
    def theta(self) -> Theta:
        return self.density.parameters.theta(self.peak.mode)

    @property
    def start(self) -> Start:
        """For a problem with the same parameters."""
        return Start(self.theta.values, self.density.sites, self.peak)

    def of(self, problem: Problem) -> "Plan":
        """The same solver and peak, for a problem with much the same posterior."""
        model, earlier = remodelled(problem, self), self.density
        return replace(
            self, density=Density(model, problem.parameters, earlier.advance, earlier.sites)
        )


def plan(problem: Problem, advance: Advance, start: Start | None = None) -> Plan:
    return _Planner(problem, advance).choose(start)


def remodelled(problem: Problem, earlier: Plan) -> Model:
    """The model of a problem with other terms or priors, on the solver of an earlier plan."""
    data, model = problem.data, earlier.density.model
    if isinstance(model, LatentModel):
        return LatentModel(data, model.solver, problem.regression)
    likely = earlier.theta.kernel
    return GaussianModel(data.sites, data.values, problem.regression, data.blocks, likely=likely)


def replan(problem: Problem, earlier: Plan, advance: Advance) -> Plan:
    """The plan of a problem that differs from an earlier one in its terms alone."""
    if earlier.lattice is None and len(problem.data.sites) > _PILOT_SITES:
        # With less left for the field to explain, a cheaper solver may do.
        return plan(problem, advance, earlier.start)
    climbed = climb(problem, remodelled(problem, earlier), advance, earlier.start)
    return replace(climbed, lattice=earlier.lattice)


def refined(problem: Problem, earlier: Plan, advance: Advance) -> Plan:
    """The same plan, or one on a finer lattice if its kernel has come to need that."""
    if earlier.lattice is None:
        return earlier
    return _Planner(problem, advance).followed(earlier)


def sampled(problem: Problem) -> GaussianModel:
    """The model of no more than some thousands of a normal family's measurements.

    Half are scattered, for the long lags. Half are in patches, for the short ones.
    """
    data, count = problem.data, len(problem.data.sites)
    rows = np.random.default_rng(0).permutation(count)
    if count > _PILOT_SITES:
        centres, half = data.sites[rows[:_PATCHES]], _PILOT_SITES // 2
        tree = KDTree(data.sites, balanced_tree=False)
        rows = np.append(rows[:half], tree.query(centres, half // _PATCHES)[1])
    return GaussianModel(data.sites, data.values, problem.regression, rows=np.unique(rows))


def climb(
    problem: Problem,
    model: Model,
    advance: Advance,
    start: Start | None = None,
    give_up: Callable[[Theta], bool] | None = None,
) -> Plan:
    """By differences for the paper's few parameters, and by Fisher scoring where that pays."""
    parameters, data = problem.parameters, problem.data
    density = Density(model, parameters, advance, None if start is None else start.sites)
    if start is None:
        starts = problem.starts()
        if parameters.free and len(data.sites) > _PILOT_SITES:
            # So many sites leave one sharp mode, which Fisher scoring finds from afar.
            with suppress(np.linalg.LinAlgError):
                return Plan(density, score_peak(density, starts[density(starts).argmax()]))
        return Plan(density, find_peak(density, starts))
    mode = parameters.coordinates(start.values) if start.peak is None else start.peak.mode
    is_costly = model.cost > _COSTLY and len(data.sites) > DENSE_SITES
    if len(mode) and (is_costly or not problem.form.is_simple):
        return Plan(density, score_peak(density, mode, give_up))
    return Plan(density, find_peak(density, mode[None], start.peak and start.peak.root))


def precision_at_sites(problem: Problem, fitted: Plan) -> Array:
    """That of the data, or of the pseudo-data that stand for them."""
    theta, pseudo = fitted.theta, fitted.density.sites
    if problem.data.family.is_normal or pseudo is None:
        return np.full(len(problem.data.sites), 1 / max(theta.tau2, 1e-9 * theta.kernel.sigma2))
    return pseudo.precision


def precision_density(sites: Array, precision: Array, side: float) -> float:
    """The precision in a unit of area, as it is where the data are, over squares of this side."""
    bins = np.floor((sites - sites.min(axis=0)) / side + 0.01).astype(np.int64)
    held = np.bincount(np.unique(bins @ [2**32, 1], return_inverse=True)[1], precision)
    return float(held @ held / held.sum() / side**2)


def signal_to_noise(kernel: Kernel, density: float) -> float:
    """The power of a field's longest waves over that of the noise, for a `precision_density`."""
    return 4 * np.pi * kernel.smoothness * kernel.sigma2 * density / kernel.phi**2


class _Planner:
    def __init__(self, problem: Problem, advance: Advance) -> None:
        self._problem, self._data, self._advance = problem, problem.data, advance
        self._clusters: Clusters | None = None
        if self._data.spacing is None and len(self._data.sites) > DENSE_SITES:
            self._clusters = None if self._data.blocks else find_clusters(self._data.sites)
        sites = self._data.sites
        self._covered = sites if self._clusters is None else self._clusters.superimposed(sites)
        """The sites as a lattice must cover them."""

    def choose(self, start: Start | None) -> Plan:
        data = self._data
        if data.family.is_normal:
            return self._gaussian(start)
        if data.spacing is None and len(data.sites) <= DENSE_SITES:
            return self._dense(start)
        return self.followed(self._on_lattice(self._spacing_for(_PILOT_NODES), start))

    def followed(self, pilot: Plan) -> Plan:
        """On a solver that follows the detail that a latent model's fit on a lattice shows."""
        data = self._data
        most = MOST_NODES if data.spacing is not None else min(MOST_NODES, 10 * len(data.sites))
        finest = self._refined(pilot, most)
        if not self._too_coarse(finest, 0.55):
            return finest
        if data.spacing is None and len(data.sites) <= 3 * DENSE_SITES:
            return self._dense(finest.start)
        warn(
            f"The data hold finer detail than a lattice of {most:,} nodes can follow, so the "
            "gradients are smoother than they should be. Fit smaller areas one at a time."
        )
        return finest

    def _gaussian(self, start: Start | None) -> Plan:
        data, regression = self._data, self._problem.regression
        count = len(data.sites)
        if count <= DENSE_SITES or data.blocks is not None:
            model = GaussianModel(data.sites, data.values, regression, data.blocks)
            return self._climb(model, start)
        pilot = self._climb(sampled(self._problem), start)
        # Sites much denser than the detail that they show are better summed up on a lattice.
        most = min(max(count // 2, min(2 * count, 5000)), 40_000)
        if (wanted := self._wanted(pilot)) > self._spacing_for(most):
            finest = self._refined(self._on_lattice(wanted, pilot.start), most)
            if not self._too_coarse(finest, 0.8):
                return finest
        if count <= _PILOT_SITES and not self._problem.form.anisotropic:
            return pilot
        model = GaussianModel(data.sites, data.values, regression, likely=pilot.theta.kernel)
        # One range that does not fit leans towards the shortest lags, as the pilot cannot.
        if count > 10 * _PILOT_SITES and self._problem.form.ranges == 1:
            pilot = self._climb(model.thinned(), pilot.start)
        return self._climb(model, pilot.start)

    def _climb(self, model: Model, start: Start | None) -> Plan:
        return climb(self._problem, model, self._advance, start)

    def _dense(self, start: Start | None) -> Plan:
        solver = DenseSolver(self._data.sites)
        return self._climb(LatentModel(self._data, solver, self._problem.regression), start)

    def _on_lattice(self, spacing: float, start: Start | None) -> Plan:
        cells = np.zeros(2) if self._data.spacing is None else self._data.spacing
        # Nodes at the very centres of the cells need no interpolation, which is worth a few more.
        lattice = Lattice.around(self._covered, np.where(spacing < 1.25 * cells, cells, spacing))
        solver = BandedSolver(self._data.sites, lattice, self._clusters)
        model = LatentModel(self._data, solver, self._problem.regression)
        return replace(self._climb(model, start), lattice=lattice)

    def _refined(self, coarse: Plan, most: int) -> Plan:
        """Finer lattices, until one follows all the detail that the fit on it shows."""
        finest = self._spacing_for(most)
        while self._too_coarse(coarse, 0.85) and _spacing(coarse) > 1.05 * finest:
            coarse = self._on_lattice(max(0.92 * self._wanted(coarse), finest), coarse.start)
        return coarse

    def _too_coarse(self, fitted: Plan, tolerance: float) -> bool:
        assert fitted.lattice is not None
        spacing = fitted.lattice.reordered(np.array([fitted.lattice.spacing]))[0]
        cells = 0 if self._data.spacing is None else self._data.spacing
        return bool(((tolerance * spacing > self._wanted(fitted)) & (spacing > 1.01 * cells)).any())

    def _spacing_for(self, nodes: int) -> float:
        sides = np.ptp(self._covered, axis=0)
        each = nodes / (1 if self._clusters is None else len(self._clusters.shifts))
        return max(np.sqrt(sides.prod() / each), 13 * sides.max() / each)

    def _wanted(self, fitted: Plan) -> float:
        """The spacing that follows waves up to where signal and noise are equally strong."""
        precision = precision_at_sites(self._problem, fitted)
        return min(self._wanted_by(part, precision) for part in fitted.theta.kernel.parts)

    def _wanted_by(self, kernel: Kernel, precision: Array) -> float:
        sites = self._data.sites
        # Anisotropy shortens the waves along at least one axis of the lattice.
        decay = kernel.phi * np.linalg.norm(kernel.unstretched(np.eye(2)), axis=0).max()
        spacing = widest = min(0.6 / decay, self._spacing_for(_PILOT_NODES))
        least = 0.0 if self._data.spacing is None else self._data.spacing.max()
        for _ in range(3):
            density = precision_density(sites, precision, 3 * max(spacing, least))
            power = signal_to_noise(kernel, density)
            spacing = min(widest, 1.1 / (decay * power ** (1 / (2 * kernel.smoothness + 2))))
        return float(spacing)


def _spacing(fitted: Plan) -> float:
    assert fitted.lattice is not None
    return min(fitted.lattice.spacing)
