"""The model check of every group."""

from geograd.checks.outcome import ModelCheck
from geograd.checks.validation import require_no_blocks, validate
from geograd.common.errors import GeogradError, warn
from geograd.common.progress import task
from geograd.common.threads import imap
from geograd.derived.groups import Groups, forgetful
from geograd.fitting.analysis import Analysis


def check_group(analysis: Analysis, blocks: int | None = None) -> ModelCheck:
    """One group's check. Since there are many, those that plainly pass do so quickly."""
    return validate(analysis, blocks, quick=True)


def validate_groups(groups: Groups, blocks: int | None = None) -> dict[str, ModelCheck]:
    """By label. A group too small for `blocks` is checked site by site, with a warning."""
    require_no_blocks(next(iter(groups.analyses.values())), blocks)

    def attempt(label: str) -> tuple[ModelCheck, str | None]:
        if blocks is None and label in groups.reviews:
            return groups.reviews[label].check, None
        analysis = groups.analyses[label]
        try:
            return check_group(forgetful(analysis), blocks), None
        except GeogradError as error:
            if blocks is None:
                raise
            return validate(analysis, None), str(error)

    checks = {}
    with task(f"Checking each {groups.by}", len(groups.analyses)) as advance:
        results = imap(attempt, list(groups.analyses))
        for label, (checks[label], reason) in zip(groups.analyses, results, strict=True):
            if reason is not None:
                warn(f"{label} was not checked in blocks, but site by site: {reason}")
            advance()
    return checks
