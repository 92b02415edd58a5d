"""Likelihoods, and the posterior that they all give. Arrays only."""
