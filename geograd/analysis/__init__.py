"""Geography joined to models: fits, maps and checks."""
