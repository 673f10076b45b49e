"""Describe the public interface. `python -m tests.interface` adds today's to the released one."""

import argparse
import dataclasses
import inspect
import json
from pathlib import Path
from unittest import mock

import openmm_mdgle as mdgle
from openmm_mdgle import limits, molecules
from openmm_mdgle.cli import main

RELEASED = Path(__file__).with_name("released_interface.json")


def _is_ours(thing):
    return getattr(thing, "__module__", "").startswith(mdgle.__name__)


def _arguments(function):
    """As they are written: "a", "b=1", and after "*" those that go by keyword alone."""
    words = []
    for p in inspect.signature(function).parameters.values():
        if p.kind == p.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        stars = {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        words.append(stars + p.name + ("" if p.default is p.empty else f"={p.default!r}"))
    return words


def _describe(name, thing):
    if inspect.isfunction(thing):
        return {name: _arguments(thing)}
    if not inspect.isclass(thing):
        return {name: None}
    found = {
        name: _arguments(thing) if _is_ours(thing.__init__) or hasattr(thing, "_fields") else None
    }
    if dataclasses.is_dataclass(thing):
        found |= {f"{name}.{field.name}": None for field in dataclasses.fields(thing)}
    for base in filter(_is_ours, thing.__mro__):
        for member in [*vars(base), *vars(base).get("__annotations__", ())]:
            if not member.startswith("_"):
                value = getattr(thing, member, None)
                method = inspect.isfunction(value) or inspect.ismethod(value)
                found[f"{name}.{member}"] = _arguments(value) if method else None
    return found


def names():
    """Every public name, with the arguments of those that can be called."""
    things = {name: getattr(mdgle, name) for name in mdgle.__all__}
    for module in (limits, molecules):
        prefix = module.__name__.rpartition(".")[2]
        for name, thing in vars(module).items():
            own = getattr(thing, "__module__", None) == module.__name__ or name.startswith("MAX_")
            if own and not name.startswith("_"):
                things[f"{prefix}.{name}"] = thing
    return {
        key: value
        for name, thing in things.items()
        for key, value in _describe(name, thing).items()
    }


def flags():
    """Every flag of every command, with what it takes."""
    with mock.patch.object(
        argparse.ArgumentParser, "parse_args", autospec=True, side_effect=StopIteration
    ) as parse:
        try:
            main([])
        except StopIteration:
            parsers = [parse.call_args.args[0]]
    found = {}
    for parser in parsers:
        for action in parser._actions:
            if isinstance(action.choices, dict):
                parsers += action.choices.values()
                continue
            for flag in action.option_strings or [action.dest.upper()]:
                found[f"{parser.prog} {flag}"] = {
                    "nargs": action.nargs,
                    "default": action.default,
                    "required": action.required,
                    "choices": list(action.choices or ()),
                }
    return found


if __name__ == "__main__":
    released = json.loads(RELEASED.read_text("utf-8")) if RELEASED.exists() else {}
    # A signature that has grown is kept beside the earlier one: both were released.
    for key, today in (names() | flags()).items():
        if today not in released.setdefault(key, []):
            released[key].append(today)
    rows = sorted(released.items())
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in rows)
    RELEASED.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
