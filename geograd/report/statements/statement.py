"""One labelled statement of what was found."""

import re
from typing import NamedTuple

EFFECT, PATTERN, MAP, CHECK = "The effect", "The pattern", "The map", "Model check"

_KEYWORD = re.compile(r'\b(family|effect|method|per)="(\w+)"(?! \(--)')


class Statement(NamedTuple):
    """Passages under a label. The first must be true alone, since a short screen drops the rest.

    A `warning` bears on all the other statements, so it comes before them.
    """

    label: str
    passages: list[str]
    is_warning: bool = False

    def __str__(self) -> str:
        return f"{self.label}: {' '.join(self.passages)}"


def as_flags(text: str) -> str:
    """For the command line: ``family="negbin"`` becomes ``--family negbin``."""
    return _KEYWORD.sub(r"--\1 \2", text)
