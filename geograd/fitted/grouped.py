"""`Fits`: a fitted model for each group of the points."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from geograd.checks.groups import validate_groups
from geograd.common.aliases import PathLike
from geograd.common.errors import GeogradError
from geograd.derived import groups
from geograd.fitted.single import Fit, Quantities
from geograd.fitted.validation import Validation
from geograd.fitting.analysis import Analysis
from geograd.fitting.options import whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fits(Mapping[str, Fit]):
    """A `Fit` for each group, by its label as text. Made by `geograd.fit_by`."""

    def __init__(
        self, by: str, fits: dict[str, Analysis], skipped: dict[str, str], counts: dict[str, int]
    ) -> None:
        self._groups = groups.Groups(by, fits, skipped, counts)
        self._fits = {label: Fit(analysis) for label, analysis in fits.items()}

    def __getitem__(self, label: str) -> Fit:
        if label in self._groups.skipped:
            raise KeyError(f"{label} was skipped: {self._groups.skipped[label]}")
        return self._fits[label]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def by(self) -> str:
        """The column that the groups come from."""
        return self._groups.by

    @property
    def skipped(self) -> Mapping[str, str]:
        """Why each group that has no fit was left out."""
        return MappingProxyType(self._groups.skipped)

    def summary(self) -> pd.DataFrame:
        """A row for each group: its `points`, the summary of `beta1`, `range_y` and `skipped`.

        Then comes `Fit.optimum`, as `optimum`, `optimum_lower`, `optimum_upper` and `p_inside`.
        With `time`, `beta_t` and `shift` follow with their limits. That is the `centre` of
        `Fit.shift`, or under the identity link its `optimum`.
        """
        return groups.comparison(self._groups)

    def maps(
        self,
        quantities: Quantities = None,
        *,
        direction: Any = "uphill",
        like: xr.DataArray | xr.Dataset | None = None,
        link: bool = False,
        level: float = 0.95,
        scale: float | str | None = None,
        time: float | str | None = None,
    ) -> xr.Dataset:
        """As `Fit.maps`, stacked along a dimension named after `by`. The covariate's are shared.

        ``scale="auto"`` is one scale for all the groups: the median of their own. So the default
        `time` is one year: the mean of theirs.
        """
        asked = {"direction": direction, "link": link, "level": level, "scale": scale}
        return groups.maps_of(self._groups, quantities, like, time, **asked)

    def named(
        self,
        *,
        response_name: str | None = None,
        response_units: str | None = None,
        covariate_name: str | None = None,
        covariate_units: str | None = None,
    ) -> Fits:
        """`Fit.named`, for every group."""
        words = {"response_name": response_name, "response_units": response_units}
        words |= {"covariate_name": covariate_name, "covariate_units": covariate_units}
        fits = {label: fit.named(**words)._analysis for label, fit in self.items()}
        return wrapped(replace(self._groups, analyses=fits))

    def validate(self, blocks: int | None = None) -> dict[str, Validation]:
        """`Fit.validate` for each group, by its label."""
        count = None if blocks is None else whole("blocks", blocks, 2)
        checks = validate_groups(self._groups, count)
        return {label: Validation(**vars(check)) for label, check in checks.items()}

    def plot(self) -> Figure:
        """A forest plot of `beta1`."""
        from geograd.plots.forest import plot_forest

        return plot_forest(self._groups)

    def to_qgis(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write one QGIS project with a group for each fit, and return its path."""
        from geograd.export.folder import check_folder, write_folder

        check_folder(folder, overwrite)
        return write_folder(self.maps(), folder, fit=self._groups, overwrite=overwrite).project

    def report(self, path: PathLike, *, overwrite: bool = False, **contents: Any) -> Path:
        """Write one HTML file that compares the groups. `contents` may give `maps` and `fdr`."""
        from geograd.report.page import write_report

        return write_report(self._groups, path, overwrite=overwrite, **contents)

    def __repr__(self) -> str:
        return (
            f"<Fits by {self._groups.by}: {len(self)} fitted, {len(self._groups.skipped)} skipped>"
        )

    def _repr_html_(self) -> str:
        from geograd.report.page import fit_html

        return fit_html(self._groups)


def wrapped(inner: groups.Groups) -> Fits:
    """The public face of some groups, with their reviews."""
    fits = Fits(inner.by, dict(inner.analyses), dict(inner.skipped), dict(inner.counts))
    fits._groups = inner
    return fits


def unwrapped(fit: Fit | Fits | None) -> groups.Fitted | None:
    """What lies behind a fit, for the layers that draw and write it."""
    if isinstance(fit, Fit):
        return fit._analysis
    if isinstance(fit, Fits):
        return fit._groups
    if fit is not None:
        raise GeogradError(f"fit must come from fit() or fit_by(); it is a {type(fit).__name__}.")
    return None
