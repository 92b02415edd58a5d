"""What a fit records about itself. Outputs carry it as their attributes."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from geograd.common.errors import GeogradError

WORDS = ("response_name", "response_units", "covariate_name", "covariate_units")
"""The keywords of `Fit.named`."""


@dataclass(frozen=True)
class Metadata:
    """Each field is an attribute of that name. One that does not apply is `None`, and left out."""

    geograd_version: str
    method: str
    seed: int
    distance_unit: str
    covariate_name: str | None = None
    covariate_units: str | None = None
    covariate_digest: str | None = None
    family: str | None = None
    response_name: str | None = None
    points: int | None = None
    data_digest: str | None = None
    options: str | None = None
    """The keywords of the call, as JSON."""
    response_units: str | None = None
    trials_name: str | None = None
    exposure_name: str | None = None
    response_class: str | None = None
    """Of two classes, the one that counts as 1."""
    covariate_sd: float | None = None
    effect_form: str | None = None
    ranges: int | None = None
    anisotropy: int | None = None
    detail: int | None = None
    solver: str | None = None
    decisions: str | None = None
    """The verdict on each optional part of the model, as JSON. See `Decision`."""
    family_choice: str | None = None
    """What ``family="auto"`` picked, and why."""
    time_name: str | None = None
    time: float | None = None
    """The year that the surfaces are of: in a fit, the mean."""
    shown_response_name: str | None = None
    shown_response_units: str | None = None
    shown_covariate_name: str | None = None
    shown_covariate_units: str | None = None

    @property
    def attrs(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def named(self, words: Mapping[str, Any]) -> "Metadata":
        """With the text that is given for any of `WORDS`, to be shown in place of the data's."""
        given = {key: text for key, text in words.items() if text is not None}
        for key, text in given.items():
            if not isinstance(text, str):
                raise GeogradError(f"{key} must be text, not {text!r}.")
        shown: dict[str, Any] = {f"shown_{key}": text for key, text in given.items()}
        return replace(self, **shown)
