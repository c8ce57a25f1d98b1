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
    shared = inspect.signature(_shared).parameters
    signature = _signature(test)

    def method(self: Any, *args: Any, **given: Any) -> Any:
        if test.positional:
            # The method's order is not that of __init__, so every argument is passed on by name.
            given = dict(signature.bind(self, *args, **given).arguments)
            del given["self"]
            args = ()
        common = {name: given.pop(name, each.default) for name, each in shared.items()}
        return self._run(test(*args, **given), **common)

    # With these, help() and Sphinx show the method as if it had been written out.
    cast(Any, method).__signature__ = signature
    method.__name__ = test.name
    method.__qualname__ = f"GofAccessor.{test.name}"
    method.__doc__ = inspect.cleandoc(test.__doc__ or test.null) + _SHARED_DOC
    setattr(owner, test.name, cast(Callable[..., Any], method))
    TESTS[test.name] = test


def _signature(test: type[GofTest]) -> inspect.Signature:
    """The options of the test's ``__init__``, and then those that every test takes."""
    shared = inspect.signature(_shared).parameters
    own = inspect.signature(test).parameters
    for name in shared:
        if name in own:
            raise GofError(f"Every test takes {name!r} already. Rename {test.__name__}'s option.")

    options = {**own, **shared}
    by_position_or_name = inspect.Parameter.POSITIONAL_OR_KEYWORD
    leading = [options.pop(name).replace(kind=by_position_or_name) for name in test.positional]
    # Python requires the kinds in order: positional, *args, keyword-only, **kwargs.
    parameters = sorted([*leading, *options.values()], key=lambda each: each.kind)
    # So `self` must be positional-only if the first option is.
    kind_of_self = min(by_position_or_name, parameters[0].kind)
    return inspect.Signature(
        [inspect.Parameter("self", kind_of_self), *parameters],
        return_annotation=inspect.signature(test.conclude).return_annotation,
    )


for _test in BUILT_IN:
    add_method(TestMethods, _test)
