"""How many threads can run at once."""

from __future__ import annotations

import os


def available_cores() -> int:
    """The cores that this process may use."""
    # On a cluster the job may own only some of the machine's cores.
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
