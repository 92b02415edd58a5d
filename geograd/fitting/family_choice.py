"""``family="auto"``: the family that best predicts each site from the others.

Each candidate is fitted with straight lines and one range, to the mode of its parameters. One
range matters: with a second, a Poisson fit would take overdispersion for fine detail, and tie.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from geograd.common.aliases import Array
from geograd.common.columns import Column
from geograd.common.errors import GeogradError, collected, recording
from geograd.common.progress import Advance, task
from geograd.common.threads import serial_blas
from geograd.families import Family
from geograd.families.predictive import Predictive
from geograd.fitting.response_data import response_data
from geograd.fitting.sizes import checked_sites, sizes_at
from geograd.fitting.study import Study
from geograd.geo.points import Sites
from geograd.gp.numerics.partition import partition
from geograd.inference.left_out import TILE, LeftOut, spread_of
from geograd.inference.problem import Data, Problem
from geograd.inference.solver_choice import first_fit

_TILES = 3
"""Parameters are estimated on so many tiles of sites, which keep the spacing of the data."""
_MOST_GROUPS = 4
"""All groups get one family, so that their maps can be compared. The largest choose it."""
_TIE, _TIE_PER_SITE = 4.0, 0.01
"""Total log scores this close are a tie. Chance gives a needless parameter such a gain about once
in 200, and a gain per site of a hundredth is that of errors which are 1% smaller."""


def choose_family(study: Study, groups: Sequence[Sites]) -> Study:
    """The study with the family that was picked, if one is to be. `groups` come largest first."""
    if not study.candidates:
        return study
    allowed = [family for family in study.candidates if _allows(family, study)]
    totals, count = dict.fromkeys(allowed, 0.0), 0
    if len(allowed) > 1:
        totals, count = _total_scores(study, allowed, groups[:_MOST_GROUPS])
    tie = min(totals.values()) + max(_TIE, _TIE_PER_SITE * count)
    tied = [family for family in allowed if totals[family] <= tie]
    picked = min(tied, key=lambda family: (len(family.parameters), totals[family]))
    means = {f.name: totals[f] / count for f in sorted(allowed, key=totals.__getitem__) if count}
    with recording() as notes:
        if picked.is_discrete and len(allowed) > 1:  # Counts have warnings of their own.
            checked_sites(study.sites, picked, study.sizes)
    verdict = _verdict(picked, means)
    return replace(
        study,
        family=picked,
        candidates=(),
        family_choice=verdict,
        notes=(*study.notes, verdict, *notes),
    )


def _allows(family: Family, study: Study) -> bool:
    sites, sizes = study.sites, sizes_at(study.sites, study.sizes)
    if sites.values is not None:
        column = Column(str(sites.column), sites.values, sites.table.index, sites.binary)
        try:
            family.check(column, np.ones(len(sites.xy)) if sizes is None else sizes)
        except GeogradError:
            return False
    return True


def _total_scores(
    study: Study, families: Sequence[Family], groups: Sequence[Sites]
) -> tuple[dict[Family, float], int]:
    """The sum of each family's log scores, and how many sites were scored."""
    totals, count = dict.fromkeys(families, 0.0), 0
    with task("Choosing the family", 60 * len(families) * len(groups)) as advance, serial_blas:
        for sites in groups:
            # The fit itself will give any warning or refusal.
            with collected(), suppress(GeogradError):
                data = response_data(study, sites).data
                scores = [_log_scores(family, data, advance) for family in families]
                count += max(map(len, scores))
                for family, each in zip(families, scores, strict=True):
                    totals[family] += np.nan_to_num(each.sum(), nan=np.inf, posinf=np.inf)
    return totals, count


def _log_scores(family: Family, given: Data, advance: Advance) -> Array:
    """Minus the log of each site's leave-one-out density. `given` has the values as they are."""
    working = replace(given.response, values=family.working(given.values))
    data = replace(given, family=family, response=working)
    problem = Problem(data, data.straight_lines(), {}, {})
    rows = np.concatenate(spread_of(partition(data.sites, TILE).groups, _TILES))
    pilot = problem if len(data.sites) <= _TILES * TILE else replace(problem, data=data.only(rows))
    try:
        with np.errstate(all="ignore"):
            values = {name: float(v) for name, v in first_fit(pilot, advance).theta.values.items()}
            left_out = LeftOut.of(replace(problem, priors=values), given.response)
            return _comparable(left_out.predictive)
    except np.linalg.LinAlgError:
        return np.array([np.inf])


def _comparable(predictive: Predictive) -> Array:
    """Log scores that can be set beside those of a family with a probability at whole numbers or 0.

    A continuous family gets the probability of rounding to that value. From a million on, that is
    its density.
    """
    values, scores = predictive.observed, predictive.log_score()
    if predictive.family.is_discrete or predictive.response.censored is not None:
        return scores
    if (values == np.rint(values)).all():
        half = 0.5 * (np.abs(values) < 1e6)
    elif values.min() == 0:
        half = values[values > 0].min() / 2 * (values == 0)
    else:
        return scores
    return np.where(half > 0, predictive.rounded_log_score(values - half, values + half), scores)


def _verdict(picked: Family, means: Mapping[str, float]) -> str:
    """What was picked and why. `means` are the mean log scores, best first."""
    opening = f'family="auto" picked "{picked.name}"'
    if not means:
        return f"{opening}, the only family that suits these data."
    why = "which predicts held-out sites best"
    if picked.name != next(iter(means)):
        why = "the simplest of those that predict held-out sites about equally well"
    scores = ", ".join(
        f"{name} {score:.3f}" if np.isfinite(score) else f"{name} could not be fitted"
        for name, score in means.items()
    )
    return f"{opening}, {why}. The mean leave-one-out log scores, best first, are: {scores}."
