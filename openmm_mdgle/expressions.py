"""Numbers and sums in OpenMM's expressions."""

from __future__ import annotations

from typing import Any


def number(value: Any) -> str:
    """A factor in an expression: a float with all its digits, or a parameter's name."""
    return value if isinstance(value, str) else f"({float(value)!r})"


def linear_form(factors: Any, terms: list[str]) -> str:
    """Σ factor × term, without the zeros."""
    return "+".join(f"{number(a)}*{term}" for a, term in zip(factors, terms) if a != 0) or "0"
