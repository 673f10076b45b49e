"""Potentials, the terms of the Mori equation, and the embedded model."""
