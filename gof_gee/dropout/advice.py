"""What a dropout test advises. Stored results look for this class here."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Advice:
    """`call` is empty if no weighted fit works. `cost` then gives the reason."""

    call: str
    cost: str
