"""What a Q-Q plot is drawn from. This module does not import matplotlib."""

from __future__ import annotations

from dataclasses import dataclass

from gof_gee._arrays import Array


@dataclass(frozen=True)
class QQ:
    """Sorted cluster residuals: q if all clusters have one size (`df`), else normalized."""

    expected: Array
    observed: Array
    labels: Array
    df: int | None
    outlying: Array  # which points lie too high
    lower: Array | None = None  # the envelope, if there is one
    upper: Array | None = None
    refits: int = 0  # simulated data sets behind the envelope
    failed: int = 0  # those left out of it

    @property
    def leaves_envelope(self) -> bool:
        if self.lower is None or self.upper is None:
            return False
        return bool(((self.observed > self.upper) | (self.observed < self.lower)).any())
