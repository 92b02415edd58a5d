"""Simulated data from the model, with the truth that a fit should recover."""

from geograd.simulation.generate import simulate
from geograd.simulation.truth import Simulation

__all__ = ["Simulation", "simulate"]
