"""A limit on the processor time of pure-Python algebra.

A signal would need POSIX and the main thread, and a worker process would run a user's unguarded script again.
So the limit is a trace function, which the interpreter calls on entering any function in this thread.
"""

from __future__ import annotations

import contextlib
import inspect
import sys
import time
from collections.abc import Iterator
from types import FrameType

_CALLS = 500  # between two readings of the clock, which costs more than most calls


class OutOfTime(BaseException):
    """Not an Exception, so that no library's handler takes it for a failure of its own."""


@contextlib.contextmanager
def deadline(seconds: float, packages: tuple[str, ...]) -> Iterator[None]:
    """Raise OutOfTime from within `packages` once the time is spent."""
    end, calls = time.thread_time() + seconds, 0

    def watch(frame: FrameType, *_: object) -> None:
        nonlocal calls
        calls += 1
        # A generator may be running only to be closed, and an exception there would be lost.
        if calls < _CALLS or frame.f_code.co_flags & inspect.CO_GENERATOR:
            return
        if frame.f_globals.get("__name__", "").startswith(packages):
            calls = 0
            if time.thread_time() > end:
                raise OutOfTime

    previous = sys.gettrace()
    sys.settrace(watch)
    try:
        yield
    finally:
        sys.settrace(previous)
