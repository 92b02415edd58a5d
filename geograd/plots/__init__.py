"""Figures, and the colours and words that they share with the QGIS styles."""
