"""Lists the public interface of whichever geograd is imported.

Each `COMMIT.json` here is the listing of a release, and is never edited. It was written by

    PYTHONPATH=A_CHECKOUT_OF_THAT_COMMIT python tests/released/survey.py COMMIT

Each entry is a list under one of three rules, which say where a later version may add to it.
"""

import dataclasses
import inspect
import json
import sys
import tempfile
import warnings
from pathlib import Path

import click
import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import rasterio
import shapely
import xarray as xr
from click.testing import CliRunner

import geograd
from geograd.cli import main

FOLDER = Path(__file__).parent
RULES = {
    # What callers reach by position: additions go at the end.
    "first": lambda released, now: now[: len(released)] == released,
    # What they reach by name but see in order: additions go anywhere.
    "in order": lambda released, now: [item for item in now if item in released] == released,
    "among": lambda released, now: all(item in now for item in released),
}

WEST, SOUTH, CRS = 600_000, 4_000_000, 32617
BOUNDS = (WEST, SOUTH, WEST + 160, SOUTH + 120)
ROAD = shapely.LineString([(WEST + 30, SOUTH + 30), (WEST + 90, SOUTH + 70)])
QUICK = {"phi_y": 0.03, "sigma2_y": 0.2, "phi_x": 0.05}
ROUGH = QUICK | {"phi_y": 0.15}
# Named in full, so that a listing does not depend on which model the data would choose.
PLAIN = {"effect": "linear", "ranges": 1, "anisotropy": False}
CURVATURES = ["covariate_curvature", "response_curvature"]
SPECIAL_METHODS = ("__getitem__", "__iter__", "__len__", "_repr_html_")


def calls():
    """Names, members and signatures."""
    yield "geograd", "among", list(geograd.__all__)
    yield "geograd.theory", "among", list(geograd.theory.__all__)
    for name, thing in public_objects().items():
        if inspect.isclass(thing):
            bases = [base.__name__ for base in thing.__mro__[1:] if is_public(base)]
            yield f"{name} is a", "among", bases
            yield f"{name} members", "among", list(members(thing))
            for member, value in members(thing).items():
                if inspect.isroutine(value) and not member.startswith("_"):
                    yield from signature(f"{name}.{member}", value)
        else:
            yield from signature(name, thing)
    # The one public class that users make themselves.
    yield from signature("theory.BivariateProcess", geograd.theory.BivariateProcess)


def is_public(kind):
    inside = kind.__module__.startswith("geograd")
    return kind.__name__ in geograd.__all__ if inside else not kind.__name__.startswith("_")


def public_objects():
    objects = {name: getattr(geograd, name) for name in geograd.__all__}
    objects |= {f"theory.{name}": getattr(geograd.theory, name) for name in geograd.theory.__all__}
    objects |= {"raster.spgrad": xr.DataArray.spgrad, "maps.spgrad": xr.Dataset.spgrad}
    return {name: thing for name, thing in objects.items() if callable(thing)}


def members(kind):
    """The public members that geograd gives a class. A field of a dataclass maps to `None`."""
    names = [
        name
        for base in kind.__mro__
        if base.__module__.startswith("geograd")
        for name in vars(base)
        if not name.startswith("_") or name in SPECIAL_METHODS
    ]
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return {name: getattr(kind, name) for name in sorted(names)} | {
        field.name: None for field in fields if not field.name.startswith("_")
    }


def signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    written = [(str(each.replace(annotation=each.empty)), each) for each in parameters]
    positional = [text for text, each in written if each.kind <= each.POSITIONAL_OR_KEYWORD]
    keywords = [text for text, each in written if each.kind != each.POSITIONAL_ONLY]
    required = [text for text, _ in written if "=" not in text and "*" not in text]
    yield f"{name}() by position", "first", positional
    yield f"{name}() by keyword", "in order", ["**" if "**" in t else t for t in keywords]
    yield f"{name}() requires", "first", [" ".join(required)]


def commands(command=main, name="geograd"):
    """Subcommands, arguments, flags, their defaults and their choices."""
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    required = [each.opts[-1] for each in command.params if each.required]
    yield f"$ {name}: arguments", "first", [each.name for each in arguments]
    yield f"$ {name}: requires", "first", [" ".join(required)]
    with command.make_context(name, [], resilient_parsing=True) as context:
        defaults = context.params
    for option in (each for each in command.params if isinstance(each, click.Option)):
        default = defaults.get(option.name)
        given = isinstance(default, str | int | float | Path) and not option.is_flag
        facts = [*option.opts, "is a switch" if option.is_flag else "takes a value"]
        facts += [f"default {default if given else None}"] + ["repeats"] * option.multiple
        facts += [f"takes {choice}" for choice in getattr(option.type, "choices", ())]
        yield f"$ {name} {option.opts[-1]}", "among", facts
    for subname, subcommand in getattr(command, "commands", {}).items():
        yield from commands(subcommand, f"{name} {subname}")


def results(folder):
    """The columns, variables and attributes of what the calls give, and the files written."""
    with warnings.catch_warnings(action="ignore", category=geograd.GeogradWarning):
        yield from _of_sites(folder)
        yield from _of_patterns(folder)
        yield from _of_families()
        yield from _of_effects(folder)
        yield from _of_two_scales(folder)


def _simulated(count, family, **truth):
    return geograd.simulate(count, family=family, window=BOUNDS, resolution=10, crs=CRS, **truth)


def _of_sites(folder):
    for family in ("probit", "poisson", "gaussian"):
        world = _simulated(40, family, beta1=1.5)
        fit = world.covariate.spgrad.fit(world.points, "response", family=family, priors=QUICK)
        yield from _of_fit(family, fit)
    dem, points, road = world.covariate, world.points, gpd.GeoSeries([ROAD], crs=CRS)
    east = xr.ones_like(dem) * (dem.x - WEST)
    adjusted = dem.spgrad.fit(points, "response", priors=QUICK, adjust={"east": east})
    fixed = QUICK | {"sigma2_x": 1, "tau2_x": 0.01, "tau2": 0.1}
    sampled = geograd.fit(points[:12], "response", covariate=dem, priors=fixed, method="mcmc")
    alone = geograd.fit(points, "response", resolution=20, priors={"phi_y": 0.03})
    maps, validation = fit.maps(), fit.validate()
    yield "Simulation.parameters", "among", list(world.parameters)
    for name, result in {
        "Simulation.points": points,
        "Simulation.true_values()": world.true_values(),
        "Simulation.true_maps()": world.true_maps(),
        "adjusted: summary()": adjusted.summary(),
        "mcmc: summary()": sampled.summary(),
        "no covariate: summary()": alone.summary(),
        "no covariate: maps()": alone.maps(),
        "at()": fit.at(points[:2]),
        "sample()": fit.sample(points[:2], 4),
        "womble()": fit.womble(road),
        "womble(segment_length)": fit.womble(road, segment_length=40),
        "zones()": maps.spgrad.zones(),
        "gradient()": dem.spgrad.gradient(),
        "gradient(fit)": dem.spgrad.gradient(fit),
        "sensitivity(fit)": dem.spgrad.sensitivity(fit),
        "discrepancy(fit)": dem.spgrad.discrepancy(fit),
        "Validation.scores": validation.scores,
        "Validation.residuals": validation.residuals,
    }.items():
        yield from _of_table(name, result)
    yield from _run(folder, "sites", "analyze", points, dem, "--response", "response")
    yield from _run(folder, "raster", "gradient", None, dem)


def _of_patterns(folder):
    world = _simulated(None, "lgcp", beta0=-4.8, beta1=1.0, sigma2_y=0.1)
    dem, trees = world.covariate, world.points
    trees = trees.assign(species=np.resize(["ash", "elm"], len(trees)))
    fits = dem.spgrad.fit_by(trees, "species", window=world.window, priors=QUICK)
    yield from _of_fit("lgcp", fits["ash"])
    yield from _of_table("Validation.l_function", fits["ash"].validate().l_function)
    yield from _of_table("Fits.summary()", fits.summary())
    yield from _of_table("Fits.maps()", fits.maps())
    yield from _of_table("Fits.maps(scale)", fits.maps(scale=40))
    yield "Fits.validate()", "among", list(fits.validate())
    yield from _of_table("lgcp: curve()", fits["ash"].curve())
    window, road = folder / "window.gpkg", folder / "road.gpkg"
    gpd.GeoSeries([shapely.box(*BOUNDS).buffer(-10)], crs=CRS).to_file(window)
    gpd.GeoSeries([ROAD], crs=CRS).to_file(road)
    yield from _run(folder, "pattern", "analyze", trees, dem, "--window", window, "--womble", road)
    few = ["--quantities", "sensitivity,p_positive,response_slope,response_bearing,covariate"]
    yield from _run(folder, "groups", "analyze", trees, dem, "--by", "species", *few)


def _of_families():
    for family, sizes in {
        "lognormal": {},
        "student": {},
        "negbin": {"exposure": 3},
        "binomial": {"trials": 8},
    }.items():
        world = _simulated(40, family, beta1=0.5, **sizes)
        columns = {name: name for name in sizes}
        options = {"family": family, "priors": QUICK, **columns, **PLAIN}
        yield f"{family}: Simulation.parameters", "among", list(world.parameters)
        yield from _of_table(f"{family}: Simulation.points", world.points)
        yield from _of_fit(family, world.covariate.spgrad.fit(world.points, "response", **options))


def _of_effects(folder):
    """Curved and varying effects, ranges, classes, scales, and a saved fit mapped again."""
    world = _simulated(40, "gaussian", effect="both", tau2=0.1)
    dem, road = world.covariate, gpd.GeoSeries([ROAD], crs=CRS)
    points = world.points.assign(observer=np.resize(["Ana", "Ben"], 40))
    points.loc[points.index[5], "response"] += 30

    def fitted(priors=QUICK, **options):
        return geograd.fit(points, "response", covariate=dem, priors=priors, **PLAIN | options)

    fit = fitted(effect="both")
    yield from _of_fit("both effects", fit)
    yield from _of_fit("ranges", fitted({"phi_x": 0.05}, ranges=2, anisotropy=True))
    named = fit.named(response_name="height", response_units="m", covariate_name="elevation")
    yield "named(): attrs", "among", list(named.attrs)
    yield "optimum()", "first", list(fit.optimum().index)
    yield "both effects: Simulation.parameters", "among", list(world.parameters)
    maps = fit.maps(scale=40)
    for name, result in {
        "classes: summary()": fitted(adjust={"observer": "observer"}).summary(),
        "Simulation.true_maps() of an effect": world.true_maps(),
        "curve()": fit.curve(),
        "curve(link)": fit.curve([0.0], link=True),
        "maps(scale)": maps,
        "maps(curvatures)": fit.maps(CURVATURES, scale=40),
        "at(scale)": fit.at(points[:2], scale=40),
        "sample(scale)": fit.sample(points[:2], 4, scale=40),
        "womble(scale)": fit.womble(road, scale=40),
        "zones(of)": maps.spgrad.zones(of="effect"),
        "gradient(scale)": dem.spgrad.gradient(scale=40),
        "sensitivity(fit, scale)": dem.spgrad.sensitivity(fit, scale=40),
        "discrepancy(fit, scale)": dem.spgrad.discrepancy(fit, scale=40),
        "Validation.outliers": fit.validate().outliers,
    }.items():
        yield from _of_table(name, result)
    yield from _results_of(folder / "again", "map", fit.save(folder / "fit.nc"), "--scale", 40)


def _of_two_scales(folder):
    """Cells far finer than the data resolve, and an unsampled east: `broad/` and `veil/`."""
    world = geograd.simulate(
        80, window=BOUNDS, resolution=2, crs=CRS, beta1=1, phi_x=0.05, tau2=0.1
    )
    west = world.points[world.points.geometry.x < WEST + 80]
    few = ["--quantities", "response,covariate,sensitivity,p_positive,effect,p_effect_positive"]
    plain = ["--effect", "linear", "--ranges", 1, "--anisotropy", "no"]
    options = ["--response", "response", *few, *plain]
    yield from _run(folder, "fine", "analyze", west, world.covariate, *options, priors=ROUGH)


def _of_fit(family, fit):
    yield f"{family}: attrs", "among", list(fit.attrs)
    yield f"{family}: options", "among", list(json.loads(fit.attrs["options"]))
    for name in ("summary", "maps"):
        yield from _of_table(f"{family}: {name}()", getattr(fit, name)())
    for name in ("points", "dropped"):
        yield from _of_table(f"{family}: {name}", getattr(fit, name))
    yield f"{family}: posterior", "among", [*fit.posterior, *fit.posterior.dims]


def _of_table(name, table):
    if isinstance(table, xr.Dataset):
        layouts = [
            f"{key}{values.dims} {values.dtype} in {values.attrs.get('units')}"
            for key, values in table.items()
        ]
        yield f"{name} variables", "first", layouts
    else:
        yield f"{name} columns", "first", [str(key) for key in table if key != "geometry"]
        if all(isinstance(label, str) for label in table.index) and len(table):
            yield f"{name} rows", "in order", list(table.index)
    yield f"{name} attrs", "among", list(table.attrs)


def _run(folder, name, command, points, dem, *options, priors=QUICK):
    """Run a command, and list its results folder."""
    inputs = [folder / f"{name}.tif"]
    dem.rio.to_raster(inputs[0])
    if points is not None:
        inputs.insert(0, folder / f"{name}.gpkg")
        points.to_file(inputs[0])
        options += tuple(f"--prior={key}={value}" for key, value in priors.items())
    yield from _results_of(folder / name, command, *inputs, *options)


def _results_of(output, *arguments):
    name, arguments = output.name, [*arguments, "-o", output, "--workers", 1]
    run = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert run.exit_code == 0, run.output
    files = {path.relative_to(output).as_posix(): path for path in output.rglob("*.*")}
    yield f"{name}/", "among", sorted(files)
    for label, path in sorted(files.items()):
        yield from _of_file(f"{name}/{label}", path)


def _of_file(name, path):
    if path.suffix == ".tif":
        with rasterio.open(path) as raster:
            bands = zip(raster.descriptions, raster.dtypes, strict=True)
            yield name, "first", [f"{band} {kind}, void {raster.nodata}" for band, kind in bands]
    elif path.suffix == ".gpkg":
        for layer, _ in pyogrio.list_layers(path):
            yield f"{name} {layer}", "first", list(pyogrio.read_info(path, layer)["fields"])
    elif path.suffix == ".csv":
        # The provenance is documented as the last columns, so new ones may come before it.
        yield name, "in order", list(pd.read_csv(path))
    elif path.suffix == ".json":
        yield name, "among", list(json.loads(path.read_text("utf-8")))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        parts = {"calls": calls(), "commands": commands(), "results": results(Path(scratch))}
        blocks = [
            f'"{part}": [\n' + ",\n".join(json.dumps(row, ensure_ascii=False) for row in rows)
            for part, rows in parts.items()
        ]
    listing = FOLDER / f"{sys.argv[1]}.json"
    listing.write_text("{\n" + "\n],\n".join(blocks) + "\n]\n}\n", "utf-8")
