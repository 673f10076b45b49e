"""The library's messages, reworded for the command line."""

from __future__ import annotations

import re

_ARGUMENT = re.compile(
    r"\b(columns|dt|timestep|time_unit|units|periods|decimal|encoding|temperature|potential|overwrite)="
    r'(True|"[^"]*"|(?=\S*\d))?'
)
_WORDS = {
    "fit()": "mdgle fit",
    "max_lag": "--max-lag",
    "n_walkers": "--walkers",
    "n_steps": "--steps",
}


def in_flags(message: str) -> str:
    """A library message with its Python arguments written as the command's options."""

    def flag(match: re.Match[str]) -> str:
        value = (
            ""
            if match[2] in (None, "True")
            else " " + (match[2] if match[2] in ('","', '"."') else match[2].strip('"'))
        )
        return f"--{match[1].replace('_', '-')}{value}"

    message = _ARGUMENT.sub(
        flag, message.replace('fit(potential="pmf")', "mdgle fit --potential pmf")
    )
    for word, option in _WORDS.items():
        message = re.sub(rf"(?<![\w/.]){re.escape(word)}(?![\w/])", option, message)
    return message
