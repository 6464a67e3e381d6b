"""Long work says what it is doing; whoever listens decides how to show it."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from contextvars import ContextVar

# Called with what is happening and, where the work can be counted, how much is done of how much.
Listener = Callable[[str, int | None, int | None], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def progress(text: str, done: int | None = None, total: int | None = None) -> None:
    if listener := _listener.get():
        listener(text, done, total)


@contextlib.contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
