"""How many ranges the data support, and whether they support anisotropy.

A score test at the mode of the kernel in hand screens every addition at once, for the cost of a
few evaluations. Only an addition that passes is fitted, and it is kept if the likelihood rises by
enough. So a surface that has one isotropic range pays for the screen alone.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from geograd.common.aliases import Array
from geograd.common.errors import note
from geograd.common.progress import Advance
from geograd.gp.kernels import KernelForm
from geograd.gp.kernels.anisotropy import VECTOR_SD, from_vector
from geograd.gp.solvers.dense import DENSE_SITES
from geograd.inference import planning
from geograd.inference.parameters import Theta
from geograd.inference.planning import Plan, Start, climb, plan, refined, remodelled, sampled
from geograd.inference.problem import Problem
from geograd.inference.scoring import NUDGE, expand

_WORTH_FITTING = {"range": 1.2, "anisotropy": 2.5}
"""The rise in log likelihood that the screen must promise. Chance gives each about one time in ten.
A further range often brings three times its promise, which is for a decay that is only a guess."""
_WORTH_KEEPING = {"range": 3.0, "anisotropy": 4.0}
"""The rise that an addition must bring. Chance gives each about one time in fifty."""
_TOLL, _COSTLY = 2.0, 0.015
"""Where an evaluation on a lattice takes so many seconds, a promise must be this many times
higher. So must the rise from a further range, which doubles the time of the whole fit."""
_LEAST_SHORTENING = 1.25
"""It must also shorten the shortest range by this factor, or it would hardly change a gradient."""
_LEAST_RATIO = 1.15
"""Less anisotropy changes no map visibly, and a lattice's own rows and columns can mimic it."""
_SHORTER, _LONGER = (3.0,), (4.0, 12.0)
"""The factors beyond the ranges in hand at which a further one is looked for."""
_LEAST_SIGNAL = 2.0
"""A field is seen, and not merely felt as noise, if its longest waves are twice the noise's."""
_MANY = 20_000
"""Fitting so many measurements costs more than fitting a sample of them twice."""
_BOLDEST = 0.7
"""A larger fit starts no further than this, in any coordinate, from the mode in hand."""

Values = dict[str, float]


class Fitted(NamedTuple):
    problem: Problem
    plan: Plan


class _Addition(NamedTuple):
    """A larger form, the rise that it promises, and where its fit should start."""

    form: KernelForm
    promise: float
    values: Values

    @property
    def theta(self) -> Theta:
        return Theta(self.form.build(self.values), self.values)


def first_plan(problem: Problem, advance: Advance) -> Plan:
    """The plan of the form that is asked for, which is built up from one isotropic range."""
    form = problem.form
    if form.is_simple or not set(form.names) & set(problem.parameters.free):
        return plan(problem, advance)
    ordered = {*form.variances, *form.decays, "ratio", "bearing"}
    priors = {name: prior for name, prior in problem.priors.items() if name not in ordered}
    simple = replace(problem, form=replace(form, ranges=1, anisotropic=False), priors=priors)
    trial = _trial(simple, None, advance)
    while trial.problem.form != form:
        addition = max(_screen(trial, form), key=lambda addition: addition.promise)
        larger = problem if addition.form == form else replace(simple, form=addition.form)
        trial = _settled(_fitted(larger, addition.values, trial, advance), advance)
    return _final(trial, advance).plan


def select_kernel(problem: Problem, in_hand: Callable[[], Plan], advance: Advance) -> Fitted:
    """With the ranges and anisotropy, up to ``problem.richest``, that the evidence supports.

    `in_hand` gives the problem's own plan. Many measurements need it only if nothing is added.
    """
    if problem.richest in (None, problem.form):
        return Fitted(problem, in_hand())
    is_many = _is_sampled(problem) and len(problem.data.sites) > _MANY
    is_cold = is_many and problem.form.is_simple and not problem.weighed
    earlier = None if is_cold else in_hand()
    # Data with no noise and no field leave nothing to test, and need no richer kernel.
    with suppress(np.linalg.LinAlgError):
        first = trial = _trial(problem, earlier, advance)
        while (larger := _grown(trial, advance)) is not None:
            trial = _settled(larger, advance)
        if trial is not first:
            return _final(trial, advance)
    return Fitted(problem, in_hand())


def prune_kernel(problem: Problem, earlier: Plan, least: KernelForm, advance: Advance) -> Fitted:
    """Without any range or anisotropy, beyond `least`, that has lost its support."""
    if problem.form == least:
        return Fitted(problem, earlier)
    first = trial = _trial(problem, earlier, advance)
    while (smaller := _shrunk(trial, least, advance)) is not None:
        trial = smaller
    return Fitted(problem, earlier) if trial is first else _final(trial, advance)


def _is_sampled(problem: Problem) -> bool:
    """Whether kernels are compared on a sample, which unlike a lattice hides no short range."""
    return problem.data.family.is_normal and len(problem.data.sites) > DENSE_SITES


def _trial(problem: Problem, earlier: Plan | None, advance: Advance) -> Fitted:
    """The fit on which kernels are compared."""
    if not _is_sampled(problem):
        return Fitted(problem, earlier or plan(problem, advance))
    start = None if earlier is None else Start(earlier.theta.values)
    return Fitted(problem, climb(problem, sampled(problem), advance, start))


def _settled(trial: Fitted, advance: Advance) -> Fitted:
    return trial._replace(plan=refined(*trial, advance))


def _final(trial: Fitted, advance: Advance) -> Fitted:
    if not _is_sampled(trial.problem):
        return trial
    return trial._replace(plan=plan(trial.problem, advance, trial.plan.start))


def _fitted(
    problem: Problem,
    values: Values,
    earlier: Fitted,
    advance: Advance,
    give_up: Callable[[Theta], bool] | None = None,
) -> Fitted:
    """Another kernel on the same solver, so that the two likelihoods can be compared."""
    density = earlier.plan.density
    model = density.model if _is_sampled(problem) else remodelled(problem, earlier.plan)
    climbed = climb(problem, model, advance, Start(values, density.sites), give_up)
    return Fitted(problem, replace(climbed, lattice=earlier.plan.lattice))


def _log_likelihood(fitted: Fitted) -> float:
    """At the highest point that the climb tried."""
    peak = fitted.plan.peak
    best = peak.values.argmax()
    return float(peak.values[best] - fitted.problem.parameters.log_prior(peak.points[best]))


def _grown(trial: Fitted, advance: Advance) -> Fitted | None:
    assert trial.problem.richest is not None
    tried, is_noise = set(), _noise_test(trial)
    for addition in sorted(_screen(trial, trial.problem.richest), key=lambda a: -a.promise):
        adds_range = addition.form.ranges > trial.problem.form.ranges
        if addition.promise < _WORTH_FITTING["range" if adds_range else "anisotropy"] * _toll(
            trial
        ):
            continue
        give_up = is_noise if adds_range else None
        if addition.form in tried:
            continue
        if give_up and give_up(addition.theta):
            _tell_of_noise(addition.promise)
            continue
        tried.add(addition.form)
        try:
            problem = replace(trial.problem, form=addition.form)
            larger = _fitted(problem, addition.values, trial, advance, give_up)
        except np.linalg.LinAlgError:
            continue
        if give_up and give_up(larger.plan.theta):
            _tell_of_noise(_log_likelihood(larger) - _log_likelihood(trial))
        elif _is_better(larger, trial):
            return larger
    return None


def _tell_of_noise(rise: float) -> None:
    if rise > _TOLL * _WORTH_KEEPING["range"]:
        note(
            "The data also vary in patches too small or too faint to map. Those were left out of "
            "the model, so intervals may be somewhat narrow. To take them in, ask for more ranges "
            "(--ranges)."
        )


def _noise_test(trial: Fitted) -> Callable[[Theta], bool] | None:
    """Tells whether a kernel's shortest range is too fine or too faint for the data to follow.

    Such a field is noise in all but name, and its gradient, which is all prior, would swamp every
    map. There is no test if the kernel in hand fails it: a longer range can then only help.
    """
    data, theta = trial.problem.data, trial.plan.theta
    side = max(theta.kernel.parts[0].distance_at(0.05) / 2, data.finest_range)
    density = planning.precision_density(data.sites, planning.precision_at_sites(*trial), side)

    def is_noise(other: Theta) -> bool:
        shortest = other.kernel.parts[0]
        # Precision changes with a normal family's nugget, which a short range takes over.
        sharper = theta.tau2 / other.tau2 if data.family.is_normal and other.tau2 else 1.0
        is_faint = planning.signal_to_noise(shortest, density * sharper) < _LEAST_SIGNAL
        return is_faint or shortest.distance_at(0.05) < data.finest_range

    return None if is_noise(theta) else is_noise


def _shrunk(trial: Fitted, least: KernelForm, advance: Advance) -> Fitted | None:
    form, values = trial.problem.form, dict(trial.plan.theta.values)
    options = []
    if form.anisotropic and not least.anisotropic:
        options.append((replace(form, anisotropic=False), values))
    if form.ranges > least.ranges:
        # The two nearest ranges become one.
        pairs = _pairs(form, values)
        at = int(np.diff(np.log(pairs[:, 1])).argmax())
        variances, decays = pairs[at : at + 2].T
        merged = variances.sum(), np.exp(np.average(np.log(decays), weights=variances**0.5))
        fewer = replace(form, ranges=form.ranges - 1)
        options.append((fewer, _with_pairs(fewer, values, [*pairs[:at], merged, *pairs[at + 2 :]])))
    for simpler, start in options:
        smaller = _fitted(replace(trial.problem, form=simpler), start, trial, advance)
        if not _is_better(trial, smaller):
            return smaller
    return None


def _toll(fitted: Fitted) -> float:
    is_costly = fitted.plan.lattice is not None and fitted.plan.density.model.cost > _COSTLY
    return _TOLL if is_costly else 1.0


def _is_better(larger: Fitted, smaller: Fitted) -> bool:
    rise, theta = _log_likelihood(larger) - _log_likelihood(smaller), larger.plan.theta
    if larger.problem.form.ranges == smaller.problem.form.ranges:
        return rise > _WORTH_KEEPING["anisotropy"] and theta.values["ratio"] > _LEAST_RATIO
    is_felt = theta.kernel.phi > _LEAST_SHORTENING * smaller.plan.theta.kernel.phi
    return rise > _WORTH_KEEPING["range"] * _toll(larger) and (is_felt or _toll(larger) == 1)


def _screen(trial: Fitted, richest: KernelForm) -> list[_Addition]:
    """Each addition's efficient score, which allows for refitting the parameters in hand."""
    form, parameters = trial.problem.form, trial.problem.parameters
    mode, density = trial.plan.peak.mode, trial.plan.density
    values = dict(trial.plan.theta.values)
    longer, stretched = replace(form, ranges=form.ranges + 1), replace(form, anisotropic=True)
    decays = _further_decays(trial) if form.ranges < richest.ranges else []
    # The unit of each new variance: one that gives it no steeper gradients than the shortest.
    units = [values["sigma2"] * min(1.0, (values["phi"] / decay) ** 2) for decay in decays]

    def with_range(base: Values, variance: float, decay: float) -> Values:
        return _with_pairs(longer, base, [*_pairs(form, base), (variance, decay)])

    def with_vector(base: Values, vector: Array) -> Values:
        ratio, bearing = from_vector(*vector)
        return base | {"ratio": float(ratio), "bearing": float(bearing)}

    others = [
        (longer, with_range(values, NUDGE * unit, decay))
        for unit, decay in zip(units, decays, strict=True)
    ]
    if richest.anisotropic and not form.anisotropic:
        others += [(stretched, with_vector(values, NUDGE * axis)) for axis in np.eye(2)]
    if not others:
        return []
    evidence = density.at(mode)[1]
    if evidence is None:
        raise np.linalg.LinAlgError("the density is zero at its mode")
    thetas = tuple(Theta(larger.build(nudged), nudged) for larger, nudged in others)
    gradient, curvature = expand(density, mode, evidence, thetas)
    old, new = slice(len(mode)), slice(len(mode), None)
    trade = np.linalg.solve(curvature[old, old] + 0.1 * np.eye(len(mode)), curvature[old, new])
    scores = gradient[new] - gradient[old] @ trade
    information = curvature[new, new] - curvature[new, old] @ trade

    def refitted(columns: slice, step: Array) -> tuple[Values, Array]:
        """The parameters in hand after a step in some new ones, shortened if it is too bold."""
        shift = -trade[:, columns] @ step
        share = min(1.0, _BOLDEST / np.abs(shift).max(initial=1e-12))
        return dict(parameters.theta(mode + share * shift).values), share * step

    additions = []
    for at, (unit, decay) in enumerate(zip(units, decays, strict=True)):
        spread = max(information[at, at], 1e-12)
        # A variance cannot be negative, and a fit of one must start above 0.
        step = np.clip(scores[at : at + 1] / spread, 0.05, 20)
        base, step = refitted(slice(at, at + 1), step)
        start = with_range(base, float(step[0]) * unit, decay)
        additions.append(_Addition(longer, scores[at] * abs(scores[at]) / spread / 2, start))
    if len(others) > len(decays):
        pair = slice(len(decays), None)
        step = np.linalg.solve(information[pair, pair] + np.eye(2) / VECTOR_SD**2, scores[pair])
        start = with_vector(*refitted(pair, step / max(1.0, float(np.linalg.norm(step)))))
        additions.append(_Addition(stretched, scores[pair] @ step / 2, start))
    return additions


def _further_decays(trial: Fitted) -> list[float]:
    """Beyond the decays in hand at either end, and within any wide gap between them."""
    decays = [part.phi for part in trial.plan.theta.kernel.parts]
    between = [np.sqrt(a * b) for a, b in pairwise(decays) if a > _SHORTER[0] ** 2 * b]
    return [decays[0] * f for f in _SHORTER] + between + [decays[-1] / f for f in _LONGER]


def _pairs(form: KernelForm, values: Values) -> Array:
    """A row of variance and decay for each range."""
    return np.array([[values[name] for name in names] for names in (form.variances, form.decays)]).T


def _with_pairs(form: KernelForm, values: Values, pairs: list) -> Values:
    variances, decays = np.array(sorted(pairs, key=lambda pair: -pair[1])).T.tolist()
    return values | dict(zip(form.variances + form.decays, variances + decays, strict=True))
