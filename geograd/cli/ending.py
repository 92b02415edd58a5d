"""What a command prints when it is done."""

import shutil
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd


@dataclass(frozen=True)
class Ending:
    """The table, what was assumed, what was found, and the files to open."""

    caption: str
    table: pd.DataFrame
    notes: Sequence[str]
    findings: Sequence[str]
    project: Path

    def text(self) -> str:
        width = min(100, max(40, shutil.get_terminal_size().columns - 1))
        parts = [f"{self.caption}\n{_table(self.table)}"]
        parts += [textwrap.fill(finding, width) for finding in self.findings]
        report = self.project.with_name("report.html")
        files = [f"Report:        {report}"] if report.exists() else []
        parts.append("\n".join([*files, f"Open in QGIS:  {self.project}"]))
        return "\n" + "\n\n".join(parts)


def _table(table: pd.DataFrame) -> str:
    """The numbers, then a line for each group that was skipped and so has none."""
    reasons = table["skipped"][table["skipped"] != ""] if "skipped" in table else pd.Series()
    numbers = table.drop(index=reasons.index).drop(columns="skipped", errors="ignore")
    text = numbers.dropna(axis=1, how="all").to_string(
        float_format=_number, na_rep="", index_names=False
    )
    return "\n".join([text, *(f"Skipped {label}: {reason}" for label, reason in reasons.items())])


def _number(value: float) -> str:
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e8 else f"{value:.4g}"
