"""The forms of a potential that the compiled engines know."""

from __future__ import annotations

from typing import NamedTuple

from ..core.units import Array


class Quadratic(NamedTuple):
    """U = ½ (A − center)ᵀ spring (A − center)."""

    center: Array
    spring: Array


class Grid(NamedTuple):
    """The interpolant, as all three engines evaluate it."""

    coefficients: Array
    lower: Array
    spacing: Array
    length: Array
    periodic: Array


class Walls(NamedTuple):
    """At a distance x past an edge, U rises by slope·x + ½ spring·x²."""

    slopes: Array
    """Of shape (2, d): at the lower and the upper edges."""
    springs: Array
    """Likewise."""


class Spline(NamedTuple):
    """A cubic spline of one to three CVs, and what confines them beyond it."""

    grid: Grid
    walls: Walls


class Mixture(NamedTuple):
    """U = −kt ln Σ exp(−level − ½ |root (A − center)|²), the short way round for an angle."""

    kt: float
    levels: Array
    centers: Array
    roots: Array
    """Of shape (components, d, d), and lower triangular."""
    periods: Array
    """Zero for a CV that has none."""
