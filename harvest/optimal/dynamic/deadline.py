"""The time limit of the solve in progress. Solvers look at it between iterations."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Iterator
from contextvars import ContextVar

_deadline = ContextVar("deadline", default=math.inf)


class TimeLimit(Exception):
    """The time limit has passed."""


@contextlib.contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    token = _deadline.set(time.monotonic() + seconds)
    try:
        yield
    finally:
        _deadline.reset(token)


def time_left() -> float:
    return _deadline.get() - time.monotonic()


def out_of_time() -> bool:
    return time.monotonic() > _deadline.get()


def check_time() -> None:
    if out_of_time():
        raise TimeLimit
