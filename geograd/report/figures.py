"""The pictures of one analysis, each drawn once for both the folder and the report."""

from dataclasses import dataclass, field

from PIL.Image import Image

from geograd.derived.groups import Groups
from geograd.fitting.analysis import Analysis
from geograd.plots.canvas import DPI, rendered
from geograd.plots.change import plot_first_and_last, plot_series
from geograd.plots.curve import plot_curve, plot_group_curves
from geograd.plots.forest import plot_forest, plot_optima, plot_shifts
from geograd.plots.maps import Page, group_page, headline, map_page
from geograd.plots.predictors import part_labels, plot_leaders, plot_predictor_curves
from geograd.plots.signs import plot_signs
from geograd.plots.validation import plot_validation
from geograd.quantities.definitions import EFFECT, SUPPORT
from geograd.report.broad import signs
from geograd.report.results import Results


@dataclass(frozen=True)
class Figures:
    """`maps` has a picture for each main quantity. `others` are those that go with a fit."""

    overview: Image
    maps: dict[str, Image]
    others: dict[str, Image] = field(default_factory=dict)


def draw_figures(results: Results) -> Figures:
    """Draw whatever the results can show, at the scale that they lead with."""
    lead = results.lead
    names = [name for name in results.names if name in lead.stored_units]
    stacked = [name for name in names if name not in lead.sheets[None].values]
    overview, maps = _group_maps(results, stacked) if stacked else _single_maps(results, names)
    return Figures(overview, maps, {} if results.fit is None else _of_the_fit(results))


def _of_the_fit(results: Results) -> dict[str, Image]:
    fit, attrs, figures = results.fit, results.attrs, {}
    if isinstance(fit, Groups) and "covariate_name" in attrs:
        figures["curve"] = plot_group_curves(fit, attrs)
        figures["optima"] = plot_optima(fit, attrs)
        figures["forest"] = plot_forest(fit, shown=False, attrs=attrs)
    elif results.shape is not None:
        figures["curve"] = plot_curve(results.fits[None], results.shape, attrs)
    if (
        isinstance(fit, Groups)
        and "shift" in results.table
        and results.table["shift"].notna().any()
    ):
        figures["shifts"] = plot_shifts(fit, attrs)
    elif isinstance(fit, Analysis) and fit.has_time:
        figures["series"] = plot_series(fit, attrs)
        if fit.covariate is not None:
            figures["ends"] = plot_first_and_last(fit, attrs)
    if (drivers := results.drivers.get(None)) is not None:
        leaders, labels = results.leaders[None], part_labels(drivers, attrs)
        figures["leaders"] = plot_leaders(
            leaders.grid, leaders.numbers, leaders.unsupported, drivers.importance, labels
        )
        figures["predictor_curves"] = plot_predictor_curves(drivers, attrs)
    if previews := signs(results):
        figures["signs"] = plot_signs(previews)
    if results.validation is not None:
        figures["check"] = plot_validation(results.validation, shown=False)
    return {name: rendered(figure) for name, figure in figures.items()}


def _group_maps(results: Results, stacked: list[str]) -> tuple[Image, dict[str, Image]]:
    stacked.sort(key=lambda name: name == SUPPORT)
    names = [name for name in ("sensitivity", "p_positive", "trend") if name in stacked] or stacked[
        :1
    ]
    names = names if results.fit is not None else names[:1]
    maps = {name: rendered(group_page(results.lead, name)) for name in names}
    return maps[names[0]], maps


def _single_maps(results: Results, held: list[str]) -> tuple[Image, dict[str, Image]]:
    fit, names = results.fits.get(None), headline(held)
    overview, maps = _cut_up(map_page(results.lead, fit, names, results.boundaries))
    # Where a straight line would do, the maps of the effect only repeat that of the response.
    effect_maps = [name for name in EFFECT if name in held and name not in names]
    shape = results.shape
    if effect_maps and shape is not None and (shape.is_curved or shape.variation is not None):
        maps |= _cut_up(map_page(results.lead, fit, effect_maps, after=len(names)))[1]
    return overview, maps


def _cut_up(page: Page) -> tuple[Image, dict[str, Image]]:
    """The whole page, and each of its panels."""
    whole, rows = rendered(page.figure), -(-len(page.names) // page.columns)
    width, height = whole.width / page.columns, (whole.height - page.foot * DPI) / rows
    panels = {}
    for index, name in enumerate(page.names):
        left, top = index % page.columns * width, index // page.columns * height
        panels[name] = whole.crop((left, top, left + width, top + height))
    return whole, panels
