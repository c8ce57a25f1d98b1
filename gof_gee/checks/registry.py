"""The tests that are known by name, in the order of a report's rows."""

from __future__ import annotations

from gof_gee.checks.base import GofTest

TESTS: dict[str, type[GofTest]] = {}
