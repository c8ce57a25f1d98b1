"""Progress bars for long work."""

from __future__ import annotations

import sys
import warnings
from typing import Any


def progress_bar(total: int, unit: str, shown: bool | None = None, delay: float = 0.0) -> Any:
    """By default it is shown on a terminal or in a notebook, once `delay` seconds have passed."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that a notebook lacks widgets
        from tqdm.auto import tqdm

    if shown is None:
        shown = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=total, unit=unit, disable=not shown, leave=False, delay=delay)
