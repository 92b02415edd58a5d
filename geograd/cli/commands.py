"""The commands that compute: their arguments and help. `work` does the rest."""

import gc
from functools import cache
from types import ModuleType, SimpleNamespace
from typing import Any

import click

from geograd.cli.options import SectionedCommand, section
from geograd.cli.running import running

_COVARIATE = [f"--covariate{part}" for part in ("", "-points", "-layer", "-x", "-y")]
_ADJUST = ["--adjust", "--adjust-covariate", "--categorical"]
_WOMBLE = ["--womble", "--womble-layer", "--segment-length"]


@cache
def _work() -> ModuleType:
    """Libraries live until exit, and searching them for garbage would cost a fifth of the start."""
    gc.disable()
    try:
        from geograd.cli import work

        gc.freeze()
    finally:
        gc.enable()
    return work


def _run(job: str, given: dict[str, Any]) -> None:
    with running(given["progress"], given["workers"]) as console:
        ending = getattr(_work(), job)(SimpleNamespace(**given))
    for message in ending.notes:
        console.say("note", message)
    click.echo(ending.text())
    console.event("done", project=str(ending.project.absolute()))


@click.command(cls=SectionedCommand, short_help="Fit points against a covariate, and map it.")
@click.argument("points")
@click.argument("raster", required=False)
@section("Results", "--output", "--overwrite")
@section("Response", "--response", "--family", "--window", "--window-layer", "--by", "--min-points")
@section("Reading points", "--layer", "--where", "--x", "--y", "--crs", "--encoding", "--decimal")
@section("Reading rasters", "--band", "--nodata", "--raster-crs")
@section("A covariate measured at points, in place of RASTER", *_COVARIATE)
@section("Model", "--resolution", *_ADJUST, "--prior", "--method", "--seed")
@section("Maps", "--direction", "--quantities", "--level", "--link", "--like")
@section("Boundaries, zones and checks", *_WOMBLE, "--fdr", "--validation-blocks")
@section("Running", "--workers", "--scheduler", "--progress")
def analyze(**given: Any) -> None:
    """Map how the response at POINTS changes with RASTER, such as elevation.

    Writes styled maps, a QGIS project and a report. With neither RASTER nor --covariate,
    it maps the gradients of the response alone.

    \b
      geograd analyze nests.gpkg dem.tif --window reserve.gpkg -o results
      geograd analyze stations.csv dem.tif --response tmax -o results
    """
    _run("analyze", given)


@click.command(cls=SectionedCommand, short_help="Map a raster's slope and bearing, with intervals.")
@click.argument("raster")
@section("Results", "--output", "--overwrite")
@section("Reading RASTER", "--band", "--nodata", "--raster-crs")
@section("Model and maps", "--resolution", "--prior", "--seed", "--quantities", "--level")
@section("Running", "--workers", "--scheduler", "--progress")
def gradient(**given: Any) -> None:
    """Map the gradient of RASTER per metre on the ground, with an interval at every cell."""
    _run("gradient", given)


@click.command(cls=SectionedCommand, short_help="Analyse a simulated forest. Needs no files.")
@section("Results", "--output", "--overwrite")
@section("Running", "--seed", "--workers", "--progress")
def demo(**given: Any) -> None:
    """Simulate a forest of two species on a hill, and map how each responds to elevation."""
    _run("demo", given)
