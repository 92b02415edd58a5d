"""The Python that makes a set of results again, written from what its fit and maps record."""

import json
from typing import Any

from geograd.derived.groups import Groups, first_member
from geograd.fitting.analysis import Analysis
from geograd.fitting.focus import focused
from geograd.fitting.metadata import WORDS
from geograd.fitting.surfaces import RasterSurface
from geograd.plots.labels import QUANTITIES
from geograd.quantities.directions import undescribed
from geograd.report.results import Results

_DEFAULTS: tuple[Any, ...] = (None, "auto", {}, [])
# The line length of Python's usual formatters.
_WIDTH = 88


def python_call(results: Results) -> str:
    """A short program. Inputs that the fit has no file name for are left as variables."""
    analysis, fit = first_member(results.fit), results.fit
    assert analysis is not None
    options, focus = json.loads(analysis.attrs["options"]), analysis.metadata.covariate_name
    if "predictors" in options:
        analysis = focused(analysis, options["covariate"])
    if "effect" not in options:  # A fit saved in format 1, which had only the paper's model.
        options |= {"effect": "linear", "ranges": 1, "anisotropy": False}
    elif "detail" not in options:  # One saved in format 2, which had none.
        options["detail"] = False
    inputs = {"points": "the points"}
    arguments = ["points", *([repr(fit.by)] if isinstance(fit, Groups) else [])]
    if (response := options.pop("response", None)) is not None:
        arguments.append(repr(response))
    keywords = _inputs(analysis, options, inputs) | _priors(options.pop("priors", {}))
    keywords |= {name: repr(value) for name, value in options.items() if value not in _DEFAULTS}
    if isinstance(fit, Groups):
        keywords["min_points"] = repr(_fewest(fit))
    lines = [_call(f"fit = geograd.fit{'_by' * isinstance(fit, Groups)}", arguments, keywords)]
    if focus != analysis.metadata.covariate_name:
        lines.append(_call("fit = fit.focus", [repr(focus)], {}))
    shown = {
        key: repr(results.attrs[f"shown_{key}"]) for key in WORDS if f"shown_{key}" in results.attrs
    }
    if shown:
        lines.append(_call("fit = fit.named", [], shown))
    lines.append(_call("maps = fit.maps", [], _map_options(results, analysis, inputs)))
    lines.append(_call("maps.spgrad.to_qgis", ["'results'"], _folder_options(results, inputs)))
    imports = ["import geograd"] + ["from scipy import stats"] * (
        "stats." in keywords.get("priors", "")
    )
    given = [f"# {name}: {what}" for name, what in inputs.items()]
    return "\n".join([*imports, "", *given, *lines])


def _call(function: str, arguments: list[str], keywords: dict[str, str]) -> str:
    parts = [*arguments, *(f"{name}={value}" for name, value in keywords.items())]
    line = f"{function}({', '.join(parts)})"
    if len(line) <= _WIDTH:
        return line
    return "\n".join([f"{function}(", *(f"    {part}," for part in parts), ")"])


def _inputs(analysis: Analysis, options: dict[str, Any], inputs: dict[str, str]) -> dict[str, str]:
    """The keywords that take data. They leave `options`, and their variables join `inputs`."""
    keywords = {}
    if (name := options.pop("covariate", None)) is not None:
        keywords["covariate"] = "covariate"
        if isinstance(analysis.covariate, RasterSurface):
            path = analysis.covariate.raster.path
            inputs["covariate"] = f"the raster {name!r}" + (f", in {path.name!r}" if path else "")
        else:
            keywords["covariate"] = f"(measured, {name!r})"
            inputs["measured"] = f"the places where {name!r} was measured"
    if names := options.pop("predictors", None):
        keywords["predictors"] = "predictors"
        inputs["predictors"] = f"a dict of the rasters {', '.join(map(repr, names))}"
    assumed = any(note.startswith("No window was given") for note in analysis.notes)
    if options.pop("window", None) is not None and not assumed:
        keywords["window"], inputs["window"] = "window", "the surveyed area"
    if analysis.family.is_pattern and (effort := options.pop("exposure", None)) is not None:
        keywords["exposure"], inputs["effort"] = "effort", f"the raster {effort!r}"
    adjust = {side: names for side, names in options.pop("adjust", {}).items() if names}
    if adjust:
        keywords["adjust"] = "adjust"
        inputs["adjust"] = "; ".join(
            f"{', '.join(map(repr, names))} for the {side}" for side, names in adjust.items()
        )
    return keywords


def _priors(priors: dict[str, Any]) -> dict[str, str]:
    """A distribution is recorded as its call in scipy, such as "gamma(2, scale=0.1)"."""

    def source(prior: Any) -> str:
        return f"stats.{prior}" if isinstance(prior, str) and "(" in prior else repr(prior)

    entries = ", ".join(f"{name!r}: {source(prior)}" for name, prior in priors.items())
    return {"priors": f"{{{entries}}}"} if priors else {}


def _fewest(groups: Groups) -> int:
    """A `min_points` that keeps the groups that were kept."""
    return min(groups.counts[label] for label in groups.analyses)


def _map_options(results: Results, analysis: Analysis, inputs: dict[str, str]) -> dict[str, str]:
    attrs = results.preview.attrs
    asked = {
        "direction": (undescribed(attrs.get("direction", "uphill")), "uphill"),
        "link": (bool(attrs.get("link")), False),
        "level": (float(attrs.get("level", 0.95)), 0.95),
        "scale": (float(attrs.get("scale", 0)), 0),
        "time": (attrs.get("time"), analysis.metadata.time),
    }
    keywords = {name: repr(value) for name, (value, usual) in asked.items() if value != usual}
    if set(results.names) != set(analysis.quantities):
        keywords = {"quantities": repr([n for n in results.names if n in QUANTITIES])} | keywords
    if results.preview.grid.shape != analysis.grid.shape:
        keywords["like"], inputs["grid"] = "grid", "the raster on whose grid the maps lie"
    return keywords


def _folder_options(results: Results, inputs: dict[str, str]) -> dict[str, str]:
    keywords = {"fit": "fit"}
    if results.preview.fdr != 0.05:
        keywords["fdr"] = repr(results.preview.fdr)
    if results.boundaries is not None:
        keywords["boundaries"], inputs["boundaries"] = "boundaries", "the result of fit.womble"
    # A group that is too small for the blocks has none, and would fall back in the same way again.
    blocks = {check.blocks for check in results.checks.values()} - {None}
    if len(blocks) == 1:
        keywords["validation"] = f"fit.validate(blocks={blocks.pop()})"
    elif blocks:
        keywords["validation"], inputs["checks"] = "checks", "each group's validate(), by its label"
    if results.hillshade != "auto":
        keywords["hillshade"] = repr(results.hillshade)
    return keywords
