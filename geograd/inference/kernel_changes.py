"""Kernels one step from a fitted one: with a range more or fewer, and with or without anisotropy.

Each comes with a starting point for its fit. `geograd.inference.selection` decides among them.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from geograd.common.aliases import Array
from geograd.gp.kernels import KernelForm
from geograd.gp.kernels.anisotropy import VECTOR_SD, from_vector
from geograd.inference.optimisation import STEP, score_and_information
from geograd.inference.parameters import Theta
from geograd.inference.solver_choice import ModelFit, precision_per_area, signal_to_noise

_SHORTER, _LONGER = 3.0, (4.0, 12.0)
"""The factors beyond the fitted ranges at which a further one is looked for."""
_LEAST_SIGNAL = 2.0
"""A field can be mapped if its longest waves have this many times the power of the noise."""
_LONGEST_STEP = 0.7
"""A larger fit starts no further than this, in any coordinate, from the fitted mode."""

Values = dict[str, float]


class KernelChange(NamedTuple):
    """Another `form`, where to `start` its fit, and the rise in log likelihood to be expected."""

    form: KernelForm
    start: Values
    expected_rise: float = 0.0

    @property
    def theta(self) -> Theta:
        return Theta(self.form.build(self.start), self.start)


def additions(fit: ModelFit, richest: KernelForm) -> list[KernelChange]:
    """What may be added on the way to `richest`, by Rao's score test, the most promising first.

    One set of scores U and their information I serves all. For new parameters n beside the fitted
    ones f, the efficient score is ``U_n - I_nf I_ff^-1 U_f``, and its information is
    ``I_nn - I_nf I_ff^-1 I_fn``. The expected rise is half the square of the first over the second.
    """
    form, parameters, mode = fit.problem.form, fit.problem.parameters, fit.optimum.mode
    values = dict(fit.theta.values)
    longer, stretched = replace(form, ranges=form.ranges + 1), replace(form, anisotropic=True)
    decays = _further_decays(fit) if form.ranges < richest.ranges else []
    # The unit of each new variance: one that gives it no steeper gradients than the shortest.
    units = [values["sigma2"] * min(1.0, (values["phi"] / decay) ** 2) for decay in decays]

    def with_range(base: Values, variance: float, decay: float) -> Values:
        return _with_ranges(longer, base, [*_ranges(form, base), (variance, decay)])

    def with_anisotropy(base: Values, vector: Array) -> Values:
        ratio, bearing = from_vector(*vector)
        return base | {"ratio": float(ratio), "bearing": float(bearing)}

    nearby = [
        KernelChange(longer, with_range(values, STEP * unit, decay))
        for unit, decay in zip(units, decays, strict=True)
    ]
    if richest.anisotropic and not form.anisotropic:
        nearby += [KernelChange(stretched, with_anisotropy(values, STEP * e)) for e in np.eye(2)]
    if not nearby:
        return []
    evidence = fit.density.at(mode)[1]
    if evidence is None:
        raise np.linalg.LinAlgError("the density is zero at its mode")
    score, full = score_and_information(fit.density, mode, evidence, [n.theta for n in nearby])
    old, new = slice(len(mode)), slice(len(mode), None)
    regression = np.linalg.solve(full[old, old] + 0.1 * np.eye(len(mode)), full[old, new])
    score = score[new] - score[old] @ regression
    information = full[new, new] - full[new, old] @ regression

    def after(columns: slice, step: Array) -> tuple[Values, Array]:
        """The fitted parameters after a step in some new ones, and that step, cut if too long."""
        shift = -regression[:, columns] @ step
        share = min(1.0, _LONGEST_STEP / np.abs(shift).max(initial=1e-12))
        return dict(parameters.theta(mode + share * shift).values), share * step

    changes = []
    for i, (unit, decay) in enumerate(zip(units, decays, strict=True)):
        newton = score[i : i + 1] / max(information[i, i], 1e-12)
        # A variance cannot be negative, and a fit of one must start above 0.
        base, step = after(slice(i, i + 1), np.clip(newton, 0.05, 20))
        start = with_range(base, float(step[0]) * unit, decay)
        changes.append(KernelChange(longer, start, newton[0] * abs(score[i]) / 2))
    if len(nearby) > len(decays):
        pair = slice(len(decays), None)
        step = np.linalg.solve(information[pair, pair] + np.eye(2) / VECTOR_SD**2, score[pair])
        start = with_anisotropy(*after(pair, step / max(1.0, float(np.linalg.norm(step)))))
        changes.append(KernelChange(stretched, start, score[pair] @ step / 2))
    return sorted(changes, key=lambda change: -change.expected_rise)


def removals(fit: ModelFit, least: KernelForm) -> list[KernelChange]:
    """What may be taken away on the way to `least`. Of the ranges, the two nearest are merged."""
    form, values, changes = fit.problem.form, dict(fit.theta.values), []
    if form.anisotropic and not least.anisotropic:
        changes.append(KernelChange(replace(form, anisotropic=False), values))
    if form.ranges > least.ranges:
        pairs, fewer = _ranges(form, values), replace(form, ranges=form.ranges - 1)
        i = int(np.diff(np.log(pairs[:, 1])).argmax())
        variances, decays = pairs[i : i + 2].T
        merged = variances.sum(), np.exp(np.average(np.log(decays), weights=variances**0.5))
        start = _with_ranges(fewer, values, [*pairs[:i], merged, *pairs[i + 2 :]])
        changes.append(KernelChange(fewer, start))
    return changes


class Resolution:
    """Tells whether the data of a fit can follow the shortest range of some kernel.

    A field that they cannot follow has a gradient that is all prior, which would swamp every map.
    """

    def __init__(self, fit: ModelFit) -> None:
        self._data, self._theta = fit.problem.data, fit.theta
        side = max(self._theta.kernel.parts[0].distance_at(0.05) / 2, self._data.finest_range)
        self._precision = precision_per_area(fit, side)

    def is_unresolved(self, theta: Theta) -> bool:
        """Whether that range is too short or too faint, where the fitted one is neither."""
        return self._is_too_fine(theta) and not self._is_too_fine(self._theta)

    def _is_too_fine(self, theta: Theta) -> bool:
        shortest = theta.kernel.parts[0]
        # Precision changes with a normal family's nugget, which a short range takes over.
        is_nugget = self._data.family.is_normal and not self._data.is_grouped
        gain = self._theta.tau2 / theta.tau2 if is_nugget and theta.tau2 else 1.0
        is_faint = signal_to_noise(shortest, self._precision * gain) < _LEAST_SIGNAL
        return is_faint or shortest.distance_at(0.05) < self._data.finest_range


def _further_decays(fit: ModelFit) -> list[float]:
    """Beyond the fitted decays at either end, and within any wide gap between them."""
    decays = [part.phi for part in fit.theta.kernel.parts]
    between = [np.sqrt(a * b) for a, b in pairwise(decays) if a > _SHORTER**2 * b]
    return [decays[0] * _SHORTER, *between, *(decays[-1] / factor for factor in _LONGER)]


def _ranges(form: KernelForm, values: Values) -> Array:
    """A row of variance and decay for each range."""
    return np.array([[values[name] for name in names] for names in (form.variances, form.decays)]).T


def _with_ranges(form: KernelForm, values: Values, pairs: list) -> Values:
    variances, decays = np.array(sorted(pairs, key=lambda pair: -pair[1])).T.tolist()
    return values | dict(zip(form.variances + form.decays, variances + decays, strict=True))
