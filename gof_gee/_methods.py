"""The accessor's method for each test, made from the test's class.

Editors and type checkers read _methods.pyi, which ``python -m docs.stubs`` writes from the same.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, cast

from gof_gee._arrays import Seed
from gof_gee._errors import GofError
from gof_gee.checks import BUILT_IN
from gof_gee.checks.base import GofTest
from gof_gee.checks.registry import TESTS
from gof_gee.inference.flips import DEFAULT_RESAMPLES, DEFAULT_SEED

_SHARED_DOC = """

Other Parameters
----------------
time, data, n_resamples, rng
    See `GofAccessor`."""


class TestMethods:
    """A base of `GofAccessor`."""


def _shared(
    *,
    time: Any = None,
    data: Any = None,
    n_resamples: int = DEFAULT_RESAMPLES,
    rng: Seed = DEFAULT_SEED,
) -> None:
    """The options that every test takes."""


def add_method(owner: type, test: type[GofTest]) -> None:
    """Register `test`, and give `owner` a method with the test's options and docstring."""
    shared, own = inspect.signature(_shared).parameters, inspect.signature(test).parameters
    if clash := [name for name in shared if name in own]:
        raise GofError(f"Every test takes {clash[0]!r} already. Rename {test.__name__}'s option.")
    options = {**own, **shared}
    either = inspect.Parameter.POSITIONAL_OR_KEYWORD
    leading = [options.pop(name).replace(kind=either) for name in test.positional]
    every = sorted([*leading, *options.values()], key=lambda each: each.kind)
    signature = inspect.Signature(
        [inspect.Parameter("self", min(either, every[0].kind)), *every],
        return_annotation=inspect.signature(test.conclude).return_annotation,
    )

    def method(self: Any, *args: Any, **given: Any) -> Any:
        if test.positional:
            given, args = dict(signature.bind(self, *args, **given).arguments), ()
            del given["self"]
        common = {name: given.pop(name, each.default) for name, each in shared.items()}
        return self._run(test(*args, **given), **common)

    cast(Any, method).__signature__ = signature
    method.__name__, method.__qualname__ = test.name, f"GofAccessor.{test.name}"
    method.__doc__ = inspect.cleandoc(test.__doc__ or test.null) + _SHARED_DOC
    setattr(owner, test.name, cast(Callable[..., Any], method))
    TESTS[test.name] = test


for _test in BUILT_IN:
    add_method(TestMethods, _test)
