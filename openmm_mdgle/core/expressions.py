"""Numbers, sums and names in OpenMM's expressions."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any


def number(value: Any) -> str:
    """A factor in an expression: a float with all its digits, or a parameter's name."""
    return value if isinstance(value, str) else f"({float(value)!r})"


def linear_form(factors: Any, terms: list[str]) -> str:
    """Σ factor × term, without the zeros."""
    return "+".join(f"{number(a)}*{term}" for a, term in zip(factors, terms) if a != 0) or "0"


def substituted(expression: str, meanings: Mapping[str, str]) -> str:
    """An expression with each name replaced by its meaning. A name may hold any characters."""
    names = "|".join(map(re.escape, sorted(meanings, key=len, reverse=True)))

    def meaning(match: re.Match[str]) -> str:
        name = match[1] or match[2]
        parts = re.split(r"[-+*/^]", name)
        readable = all(part in meanings or re.fullmatch(r"[\d.]*", part) for part in parts)
        if match[2] and len(parts) > 1 and readable:
            raise ValueError(
                f"In {expression!r}, {name} could be the CV of that name, or arithmetic. Write "
                f"{{{name}}} for the CV, and put spaces round an operator."
            )
        return f"({meanings[name]})"

    numeric = [name for name in meanings if re.fullmatch(r"[\d.]+", name)]
    bare = "|".join(
        re.escape(n) for n in sorted(meanings, key=len, reverse=True) if n not in numeric
    )
    return re.sub(rf"\{{({names})\}}|(?<![\w.])({bare or '(?!)'})(?![\w.(])", meaning, expression)
