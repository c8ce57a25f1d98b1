"""Run tasks on joblib's workers, and bring any error of theirs back to the caller.

An error leaves a worker as a pickle. Some refuse to be pickled, as patsy's do, and others cannot be
rebuilt, as when a class's arguments differ from its `args`. Left to joblib, such an error kills the
worker or hangs Dask.
"""

from __future__ import annotations

import pickle
import traceback
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, TypeVar

from gof_gee._errors import GofError

Done = TypeVar("Done")


def run_tasks(
    tasks: Iterable[Callable[[], Done]], n_jobs: int | None, collect: Callable[[Done], None]
) -> None:
    """Hand each task's result to `collect`, in order. An error in a task is raised here."""
    from joblib import Parallel, delayed

    try:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:  # a backend that hands back its results only at the end
        parallel = Parallel(n_jobs=n_jobs)
    try:
        for done in parallel(delayed(_guarded)(task) for task in tasks):
            collect(done)
    except _TaskError as carrier:
        failure = carrier.args[0]
    else:
        return
    # Raised outside the handler, so that the carrier is not in the user's traceback.
    raise failure.error


def _guarded(task: Callable[[], Done]) -> Done:
    try:
        return task()
    except KeyboardInterrupt:
        raise
    except BaseException as error:  # even SystemExit, which would end a worker
        failure = _Failure(error, _trace(error))
    # Raised outside the handler, or the error would be its context, which Dask pickles too.
    raise _TaskError(failure)


class _TaskError(Exception):
    """Carries a `_Failure` through joblib, which stops the other tasks when it sees an error."""


class WorkerTracebackError(Exception):
    """Shows, as the cause of an error, where in a worker it was raised."""


@dataclass(repr=False)  # Dask logs the repr, and the error's own may fail
class _Failure:
    """A task's error, which can always be pickled. Within one process it stays as it is."""

    error: BaseException
    trace: str

    def __reduce__(self) -> tuple[Any, ...]:
        # Dask makes pickle follow an error's chain, which may hold patsy's. The trace has it all.
        self.error.__cause__ = None
        self.error.__context__ = None
        return _received, (_pickled(self.error), _described(self.error), self.trace)


def _received(pickled: bytes | None, description: str, trace: str) -> _Failure:
    """The error itself if it comes back unchanged, and otherwise a GofError that quotes it."""
    error: BaseException = GofError(f"A worker raised {description}")
    if pickled is not None:
        with suppress(Exception):
            rebuilt = pickle.loads(pickled)
            if _described(rebuilt) == description:
                error = rebuilt
    error.__cause__ = WorkerTracebackError(f"\n{trace}")
    return _Failure(error, trace)


def _pickled(error: BaseException) -> bytes | None:
    from joblib import wrap_non_picklable_objects

    with suppress(Exception):
        return pickle.dumps(error)
    # A class from a script or a notebook reached the worker by value, and must go back that way.
    with suppress(Exception):
        return pickle.dumps(wrap_non_picklable_objects(error, keep_wrapper=False))
    return None


def _trace(error: BaseException) -> str:
    try:
        return "".join(traceback.format_exception(error))
    except Exception:  # looking for a name like a misspelt one fails in patsy's namespace
        return "".join([*traceback.format_tb(error.__traceback__), _described(error)])


def _described(error: BaseException) -> str:
    """The name of the error's type, and its message."""
    name = type(error).__name__
    try:
        return f"{name}: {error}"
    except Exception:  # its __str__ is broken
        return f"{name}: {error.args}"
