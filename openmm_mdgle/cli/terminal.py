"""Messages in lines that fit a terminal, and never break inside a path or a name."""

from __future__ import annotations

import argparse
import re
from collections.abc import Iterable

from ..core.text import paragraph

_QUOTED = r"""(?<!\w)(?:'(?:[^'\\]|\\.)*'|"[^"']*'[^"]*")(?!\w)"""
"""A name or a cell, as Python quotes it."""
_KEPT_SPACE = "\0"
"""Stands for a space at which no line may break. No path can hold it."""


def for_terminal(message: str, options: argparse.Namespace, paths: Iterable[str] = ()) -> str:
    """Wrap a message. Quoted texts, the `paths` and all that the user typed stay whole."""
    typed = (x for v in vars(options).values() for x in (v if isinstance(v, list) else [v]))
    words = [*paths, *(word for word in typed if isinstance(word, str))]
    # An output's folder, and its default name, are made of pieces of what was typed.
    pieces = {piece for word in words for piece in re.split(r"[/\\]|\.\w+$", word) if " " in piece}
    whole = "|".join([_QUOTED, *map(re.escape, sorted(pieces, key=len, reverse=True))])
    message = re.sub(whole, lambda match: match[0].replace(" ", _KEPT_SPACE), message)
    return paragraph(message).replace(_KEPT_SPACE, " ")
