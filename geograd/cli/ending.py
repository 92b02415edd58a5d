"""What a command prints when it is done: in brief for a person, or with the whole table."""

import math
import shutil
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from geograd.report.statements import SKIPPED, Statement

# What a terminal of ordinary height shows without scrolling.
MOST_LINES = 30
# About a line of names. summary.csv has them all.
_MOST_SKIPPED_NAMED = 5
_BRIEF_COLUMNS = ["points", "median", "lower", "upper"]


@dataclass(frozen=True)
class Ending:
    """The table, what was assumed, what was found, and the files to open."""

    caption: str
    table: pd.DataFrame
    notes: Sequence[str]
    findings: Sequence[Statement]
    project: Path

    def for_program(self) -> str:
        """The table first, then every finding."""
        return "\n" + self._page(self._findings(), before=self._whole_table())

    def for_person(self, table: bool, notes: Sequence[str], above: Sequence[str]) -> str:
        """The findings first. With no table, they fit on one screen with the lines `above` them."""
        shown = [*self._findings(), *(Statement("Note", [note]) for note in notes)]
        if table or self._has_groups:
            return self._page(shown, after=self._whole_table() if table else self._brief_groups())
        page, left_out = self._page(shown), 0
        # Only what the report repeats may go.
        spare = _spare(shown) if self._report.exists() else []
        while spare and _screen_lines("\n".join([*above, page])) > MOST_LINES:
            index = spare.pop()
            shown[index] = shown[index]._replace(passages=shown[index].passages[:-1])
            left_out += 1
            page = self._page(shown, after=f"And {left_out} more in the report.")
        return page

    def _page(self, statements: Sequence[Statement], before: str = "", after: str = "") -> str:
        paragraphs = [
            # A flag such as --family must not be split at its hyphens.
            textwrap.fill(str(one), _width(), subsequent_indent="  ", break_on_hyphens=False)
            for one in statements
            if one.passages
        ]
        parts = [before, "\n".join(paragraphs), after, "\n".join(self._files())]
        return "\n\n".join(filter(None, parts))

    @property
    def _report(self) -> Path:
        return self.project.with_name("report.html")

    def _files(self) -> list[str]:
        report = [f"Report:        {self._report}"] if self._report.exists() else []
        return [*report, f"Open in QGIS:  {self.project}"]

    @property
    def _has_groups(self) -> bool:
        return "skipped" in self.table

    def _findings(self) -> list[Statement]:
        """All but the one on skipped groups, which have their line under the table."""
        return [one for one in self.findings if one.label != SKIPPED]

    def _whole_table(self) -> str:
        if not self._has_groups:
            return f"{self.caption}\n{_numbers(self.table)}"
        fitted, reasons = self._groups()
        skipped = "; ".join(f"{label}: {reason.rstrip('.')}" for label, reason in reasons.items())
        return f"{self.caption}\n{_numbers(fitted)}" + (f"\nSkipped {skipped}" if skipped else "")

    def _brief_groups(self) -> str:
        fitted, reasons = self._groups()
        lines = [self.caption, _numbers(fitted[_BRIEF_COLUMNS])]
        if len(reasons):
            unnamed = len(reasons) - _MOST_SKIPPED_NAMED
            names = ", ".join(reasons.index[:_MOST_SKIPPED_NAMED])
            names += f" and {unnamed} more" if unnamed > 0 else ""
            lines.append(f"Skipped {names} (summary.csv says why)")
        return "\n".join(lines)

    def _groups(self) -> tuple[pd.DataFrame, pd.Series]:
        """The fitted groups from the highest effect to the lowest, and why others were skipped."""
        skipped = self.table["skipped"] != ""
        fitted = self.table[~skipped].drop(columns="skipped")
        fitted = fitted.sort_values("median", ascending=False, kind="stable")
        return fitted, self.table.loc[skipped, "skipped"]


def _spare(statements: Sequence[Statement]) -> list[int]:
    """For each passage that may be left out, its statement's index. The first to go is last.

    The first statement's opening always stays. Notes go first, then the later passages of each
    statement from the bottom up, but those of a warning last. Then the openings go.
    """
    ranked = [
        (one.label == "Note", depth > 0, not one.is_warning, depth, index)
        for index, one in enumerate(statements)
        for depth in range(len(one.passages))
    ]
    return [rank[-1] for rank in sorted(ranked)[1:]]


def _screen_lines(text: str) -> int:
    """How many rows of the terminal a text takes."""
    columns = shutil.get_terminal_size().columns
    return sum(max(1, math.ceil(len(line) / columns)) for line in text.split("\n"))


def _width() -> int:
    """The terminal's, within what is comfortable to read."""
    return min(100, max(40, shutil.get_terminal_size().columns - 1))


def _numbers(table: pd.DataFrame) -> str:
    filled = table.dropna(axis=1, how="all")
    return filled.to_string(float_format=_number, na_rep="", index_names=False)


def _number(value: float) -> str:
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e8 else f"{value:.4g}"
