"""What a user's own potential needs, so that `save` can write it."""

from .core.results import Result, result

__all__ = ["Result", "result"]
