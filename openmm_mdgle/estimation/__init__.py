"""From correlations to the terms of the equation, and to a model that can be simulated."""
