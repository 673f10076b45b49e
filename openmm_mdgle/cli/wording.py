"""The library's messages, reworded for the command line. The user's own words stay as they are."""

from __future__ import annotations

import argparse
import re
import textwrap
from collections.abc import Iterable

from ..core.text import WIDTH

_KEYWORDS = (
    "columns dt timestep time_unit units periods decimal encoding temperature potential overwrite "
    "exposure refine energy_unit spring_per biased"
)
_FLAGS = {name: f"--{name.replace('_', '-')}" for name in _KEYWORDS.split()}
_NAMES = {
    "max_lag": "--max-lag",
    "n_modes": "--modes",
    "n_walkers": "--walkers",
    "n_steps": "--steps",
}
"""Arguments that are no English words, and so are known even without their equals sign."""
_PHRASES = {
    "series.with_bias() or read(path, bias=...)": "--windows, --hills or --bias",
    "read_windows() or series.with_bias()": "--windows",
    "half=False": "--no-half",
    "rate()": "mdgle rate",
    "series.without_drive()": "--without-drive",
    "without_drive()": "--without-drive",
    "read(path, units=...)": "--units",
    "read(path, columns=...)": "--columns",
}
_OURS = "|".join(
    [
        rf"(?P<phrase>{'|'.join(map(re.escape, _PHRASES))})",
        r"fit\((?P<call>(?:\w+=[^()]*)?)\)",
        rf"(?P<keyword>{'|'.join([*_FLAGS, *_NAMES])})="
        r"""(?P<value>True\b|False\b|"[^"]*"|'[^']*'|(?=[-+.]?\d))?""",
        rf"(?P<name>{'|'.join(_NAMES)})(?![\w-])",
    ]
)
# The library quotes names and cells as Python does, and leaves paths bare.
_QUOTED = r"""(?<![\w=])(?:'(?:[^'\\]|\\.)*'|"[^"']*'[^"]*")(?!\w)"""
_PATH = r"(?<!\S)(?!energy_unit=|[^\s/\\]*[()])(?:\S*[/\\]\S*|\S+\.[A-Za-z]\S*)"
_KEPT_SPACE = "\0"
"""Stands for a space at which no line may break. No path can hold it."""


def typed_words(options: argparse.Namespace) -> list[str]:
    """The paths, names and other texts on the command line."""
    values = (value if isinstance(value, list) else [value] for value in vars(options).values())
    return [word for words in values for word in words if isinstance(word, str)]


def in_flags(message: str, typed: Iterable[str] = (), *, space: str = " ") -> str:
    """A library message with its Python arguments written as the command's options.

    Paths, quoted texts and the `typed` words are kept, with `space` for each space in them.
    """
    # An output's folder, and its default name, are made of pieces of what was typed.
    pieces = {
        piece
        for word in typed
        for piece in (word, *(p for p in re.split(r"[/\\]|\.\w+$", word) if " " in p))
        if " " in piece or re.search(_OURS, piece)
    }
    own = "|".join(map(re.escape, sorted(pieces, key=len, reverse=True))) or "(?!)"
    typed_text = rf"(?<![\w=])(?:\S*[/\\])?(?:{own})(?!\w)(?:[/\\.-](?:{own}|\S)*)?"
    pattern = rf"(?P<kept>{_QUOTED}|{typed_text}|{_PATH})|(?<![\w-])(?:{_OURS})"

    def reworded(match: re.Match[str]) -> str:
        if match["kept"]:
            return match["kept"].replace(" ", space)
        if match["phrase"]:
            return _PHRASES[match["phrase"]]
        if match["call"] is not None:
            return " ".join(["mdgle fit", *map(in_flags, re.findall(r"[^,\s]+", match["call"]))])
        if match["name"]:
            return _NAMES[match["name"]]
        flag, value = (_FLAGS | _NAMES)[match["keyword"]], match["value"]
        if value in (None, "True"):
            return flag
        if value == "False":
            return "--no-refine" if flag == "--refine" else f"no {flag}"
        bare = value.strip("\"'")
        return f"{flag} {value if bare in ('.', ',') else bare}"

    return re.sub(pattern, reworded, message)


def for_terminal(message: str, options: argparse.Namespace) -> str:
    """A message in the command's words, in lines that never break inside a path or a name."""
    text = textwrap.fill(
        in_flags(message, typed_words(options), space=_KEPT_SPACE),
        WIDTH,
        subsequent_indent="  ",
        break_long_words=False,
        break_on_hyphens=False,
    )
    return text.replace(_KEPT_SPACE, " ")
