"""The rule of every reader: what holds for many files is said once, when all have been read."""

from __future__ import annotations

from ..core.findings import Finding, collecting_warnings, warn


class WarningOnce:
    """A context that lists its warnings, and raises them merged at its end, even after an error.

    Those with the `unsaid` codes are not raised. It is a class so that no frame of contextlib
    stands between the user's line and the warning.
    """

    def __init__(self, *unsaid: str) -> None:
        self._unsaid, self._collecting = unsaid, collecting_warnings()

    def __enter__(self) -> list[Finding]:
        self._found = self._collecting.__enter__()
        return self._found

    def __exit__(self, *_: object) -> None:
        self._collecting.__exit__(None, None, None)
        warn(*(finding for finding in self._found if finding.code not in self._unsaid))
