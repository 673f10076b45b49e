"""The fit of a Markovian embedding to the mean squared displacements."""
