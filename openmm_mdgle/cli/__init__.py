"""The ``mdgle`` command: thin commands over the public functions."""

from .main import main

__all__ = ["main"]
