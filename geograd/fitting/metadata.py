"""What a fit records about itself. Outputs carry it as their attributes."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from geograd.common.errors import GeogradError
from geograd.terms import COVARIATE_SURFACE

WORDS = ("response_name", "response_units", "covariate_name", "covariate_units")
"""The keywords of `Fit.named`."""


class InputRecord(NamedTuple):
    """Of one input surface. `sd` is over the data, and the last two are from `Fit.named`."""

    name: str
    units: str | None
    digest: str | None
    sd: float | None
    shown_name: str | None = None
    shown_units: str | None = None


_OF_COVARIATE = (
    *(f"covariate_{field}" for field in ("name", "units", "digest", "sd")),
    *(f"shown_covariate_{field}" for field in ("name", "units")),
)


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
    predictors: str | None = None
    """An `InputRecord` for each input beside the covariate, by its key, as JSON."""
    shown_response_name: str | None = None
    shown_response_units: str | None = None
    shown_covariate_name: str | None = None
    shown_covariate_units: str | None = None

    @property
    def attrs(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    @property
    def inputs(self) -> dict[str, InputRecord]:
        """By the keys of `Analysis.inputs`."""
        if self.covariate_name is None:
            return {}
        others = json.loads(self.predictors or "{}")
        covariate = InputRecord(*(getattr(self, field) for field in _OF_COVARIATE))
        return {COVARIATE_SURFACE: covariate} | {k: InputRecord(**v) for k, v in others.items()}

    def with_inputs(self, inputs: Mapping[str, InputRecord]) -> "Metadata":
        others = {key: each._asdict() for key, each in inputs.items() if key != COVARIATE_SURFACE}
        fields: dict[str, Any] = dict(zip(_OF_COVARIATE, inputs[COVARIATE_SURFACE], strict=True))
        return replace(self, **fields, predictors=json.dumps(others, ensure_ascii=False))

    def named(self, words: Mapping[str, Any]) -> "Metadata":
        """With the text that is given for any of `WORDS`, to be shown in place of the data's."""
        given = {key: text for key, text in words.items() if text is not None}
        for key, text in given.items():
            if not isinstance(text, str):
                raise GeogradError(f"{key} must be text, not {text!r}.")
        shown: dict[str, Any] = {f"shown_{key}": text for key, text in given.items()}
        return replace(self, **shown)
