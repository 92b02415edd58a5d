"""How the user wants the results shown. Nothing here changes a stored value."""

from dataclasses import dataclass
from typing import Any, Literal

from geograd.common.errors import GeogradError
from geograd.fitting.metadata import WORDS
from geograd.plots.labels import Attrs

Shading = bool | Literal["auto"]


@dataclass(frozen=True)
class Wording:
    """Names and units for sentences, figures and legends, and whether to shade the relief.

    A name or unit that is left out is the one kept with the fit, or else that of the inputs.
    """

    response_name: str | None = None
    response_units: str | None = None
    covariate_name: str | None = None
    covariate_units: str | None = None
    hillshade: Shading = "auto"

    def __post_init__(self) -> None:
        if not (isinstance(self.hillshade, bool) or self.hillshade == "auto"):
            raise GeogradError(f'hillshade must be True, False or "auto", not {self.hillshade!r}.')

    def applied(self, attrs: Attrs) -> dict[str, Any]:
        """The attributes, with each text that was given as ``shown_<its name>``."""
        given = {f"shown_{key}": vars(self)[key] for key in WORDS if vars(self)[key] is not None}
        return {**attrs, **given}
