"""Bayesian spatial gradients: where a response follows the terrain, and how surely."""

from geograd._errors import GeogradError, GeogradWarning
from geograd._version import __version__

__all__ = ["GeogradError", "GeogradWarning", "__version__"]
