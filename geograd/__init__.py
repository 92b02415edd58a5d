"""Bayesian spatial gradients: where a response follows the terrain, and how surely.

The names in `__all__` and the `.spgrad` accessors are the public interface. Other modules are
private. Each name is loaded when it is first used.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from geograd import accessor as _accessor  # noqa: F401  (registers `.spgrad`)
from geograd.common.errors import GeogradError, GeogradWarning
from geograd.common.version import __version__

if TYPE_CHECKING:
    from geograd import theory
    from geograd.fitted import Fit, Fits, Validation, fit, fit_by, load
    from geograd.read.points import read_points
    from geograd.read.rasters import open_raster
    from geograd.simulation import Simulation, simulate

__all__ = [
    "Fit",
    "Fits",
    "GeogradError",
    "GeogradWarning",
    "Simulation",
    "Validation",
    "__version__",
    "fit",
    "fit_by",
    "load",
    "open_raster",
    "read_points",
    "simulate",
    "theory",
]

_HOMES = {
    "fitted": ("Fit", "Fits", "Validation", "fit", "fit_by", "load"),
    "read.points": ("read_points",),
    "read.rasters": ("open_raster",),
    "simulation": ("Simulation", "simulate"),
}


def __getattr__(name: str) -> object:
    if name == "theory":
        return _import_module("geograd.theory")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(_import_module(f"geograd.{module}"), name)
    raise AttributeError(f"module 'geograd' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
