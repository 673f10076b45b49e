"""H1: time-dependent forces, and the protocols that they follow."""
