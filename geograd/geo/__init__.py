"""Geography: clean inputs, grids, windows and ground metres."""
