"""Slope, aspect and topographic position, derived from a raster of heights."""
