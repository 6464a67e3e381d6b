"""Threads take turns.

Compiled functions keep their buffers and statistics, MUMPS is not re-entrant, and the warning filters and
matplotlib's settings belong to the whole process. So one lock is held by whatever solves or draws. What is
left outside it is safe: a case is immutable, a result holds only plain data, and CasADi counts its references
atomically, so the garbage collector may free its objects from any thread.
"""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator

_TURN = threading.RLock()
_PATIENCE = 0.1  # seconds; on Windows, Ctrl-C is noticed only between waits


def _take() -> None:
    while not _TURN.acquire(timeout=_PATIENCE):
        pass


@contextlib.contextmanager
def exclusive() -> Iterator[None]:
    """Wait for this thread's turn. It may be nested, and serves as a decorator too."""
    try:
        _take()
        yield
    finally:
        with contextlib.suppress(RuntimeError):  # Ctrl-C came while it was waiting
            _TURN.release()


@contextlib.contextmanager
def giving_way() -> Iterator[None]:
    """Give up the turn while waiting for workers, which may be threads of this very process."""
    depth = 0
    with contextlib.suppress(RuntimeError):
        while True:
            _TURN.release()
            depth += 1
    try:
        yield
    finally:
        for _ in range(depth):
            _take()
