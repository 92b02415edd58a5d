"""What the user calls the response and the covariate, kept with the fit."""

from dataclasses import replace
from typing import Any

from geograd.common.errors import GeogradError
from geograd.fitting.analysis import Analysis

WORDS = ("response_name", "response_units", "covariate_name", "covariate_units")
"""The keywords of `Fit.named`."""


def named(analysis: Analysis, **words: Any) -> Analysis:
    """The same analysis, with each text that is given in the attribute ``shown_<keyword>``."""
    given = {key: text for key, text in words.items() if text is not None}
    for key, text in given.items():
        if not isinstance(text, str):
            raise GeogradError(f"{key} must be text, not {text!r}.")
    shown = {f"shown_{key}": text for key, text in given.items()}
    return replace(analysis, attrs={**analysis.attrs, **shown})
