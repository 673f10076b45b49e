"""Free-energy landscapes."""
