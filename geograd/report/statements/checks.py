"""Whether the model suits the data, and what to try if it does not."""

from collections.abc import Mapping

from geograd.checks.outcome import ModelCheck
from geograd.derived.raw import holds_counts
from geograd.families.links import IDENTITY
from geograd.families.negbin import NegativeBinomial
from geograd.fitting.analysis import Analysis
from geograd.plots.labels import counted, listed
from geograd.plots.preview import Group
from geograd.report.statements.statement import CHECK, Statement

_FOR_COUNTS = f'family="{NegativeBinomial.name}"'


def check_statement(
    fits: Mapping[Group, Analysis], checks: Mapping[Group, ModelCheck]
) -> Statement:
    """The verdict, which is a warning if any check failed."""
    passed, passages = all(check.passed for check in checks.values()), []
    if None in checks:
        passages = _verdict(checks[None])
    elif checks:
        passages = _group_verdict(checks)
    are_counts = [fit.family.link is IDENTITY and holds_counts(fit) for fit in fits.values()]
    if any(are_counts) and not any(_FOR_COUNTS in check.advice for check in checks.values()):
        hint = (
            "The values look like counts, and this family lets their maps fall below 0: if they "
            f"are counts, try {_FOR_COUNTS}."
        )
        passages[:1] = [" ".join([*passages[:1], hint])]
    return Statement(CHECK, passages, is_warning=not passed)


def _verdict(check: ModelCheck) -> list[str]:
    if check.passed:
        return ["The model passed its check against the data."]
    verdict = "The model FAILED its check against the data, so treat these results with caution."
    # Where there are scores, the first finding only gives them, and is no reason for the failure.
    reasons = check.findings[check.scores is not None :] or check.findings
    return [" ".join([verdict, *reasons[:1]]), *reasons[1:]]


def _group_verdict(checks: Mapping[Group, ModelCheck]) -> list[str]:
    failed = {str(label): check for label, check in checks.items() if not check.passed}
    schemes = sorted({check.scheme for check in checks.values() if check.scores is not None})
    how = [f"The check was by {' or '.join(schemes)}."] * (0 < len(schemes) <= 2)
    if not failed:
        return ["The model passed its check against the data for every group.", *how]
    verdict = (
        f"The model FAILED its check against the data for {len(failed)} of the "
        f"{counted(len(checks), 'group')}, so treat with caution the results for "
        f"{listed(list(failed))}."
    )
    advised: dict[str, list[str]] = {}
    for label, check in failed.items():
        for option in check.advice:
            advised.setdefault(option, []).append(label)
    remedies = (f"Try {option} for {listed(labels)}." for option, labels in advised.items())
    return [" ".join([verdict, *remedies]), *how]
