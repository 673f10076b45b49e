"""Progress bars."""

from __future__ import annotations

import sys
from typing import Any


def progress_bar(total: int | None, description: str, unit: str, show: bool | None) -> Any:
    """A bar on stderr. With `show` None it appears on a terminal, once work gets long."""
    from tqdm import tqdm

    return tqdm(
        total=total,
        desc=description,
        unit=unit,
        unit_scale=total is not None and total > 9999,
        disable=None if show is None else not show,
        delay=2 if show is None else 0,
        mininterval=0.2 if getattr(sys.stderr, "isatty", bool)() else 5,
    )
