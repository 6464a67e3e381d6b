"""Calling CasADi's solvers quietly, and so that Ctrl-C still stops the program."""

from __future__ import annotations

import contextlib
import functools
import signal
import sys
import threading
from collections.abc import Iterator
from typing import Any


def ipopt_options(**ipopt: Any) -> dict[str, Any]:
    """Options for a silent IPOPT that keeps to its bounds. Read `return_status`, never `success`."""
    # Unless it is told of no file, IPOPT obeys an `ipopt.opt` in the working folder.
    own = {"option_file_name": "", "sb": "yes", "print_level": 0, "bound_relax_factor": 0.0, **ipopt}
    return {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "ipopt": own}


class _Muted:
    """A stream that drops what one thread writes."""

    def __init__(self, thread: int) -> None:
        self.thread, self.stream = thread, sys.stdout

    def write(self, text: str) -> int:
        return self.stream.write(text) if self.stream and threading.get_ident() != self.thread else len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


# One for each stream and thread, kept alive: `print`, in another thread, only borrows its stream.
_muted = functools.lru_cache(maxsize=64)(lambda _, thread: _Muted(thread))


@contextlib.contextmanager
def solver_call() -> Iterator[None]:
    """Wrap every call of a CasADi solver or integrator.

    CasADi turns a KeyboardInterrupt into an ordinary failed solve, after which a multistart would carry on;
    here it is raised again. The warnings that CasADi prints through Python's streams are dropped, and what
    other threads print meanwhile is kept.
    """
    interrupted = False

    def note(*_: object) -> None:
        nonlocal interrupted
        interrupted = True
        raise KeyboardInterrupt

    in_main = threading.current_thread() is threading.main_thread()  # only it may handle signals
    watch = in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if watch:
        signal.signal(signal.SIGINT, note)
    streams = sys.stdout, sys.stderr
    muted = [_muted(id(stream), threading.get_ident()) for stream in streams]
    muted[0].stream, muted[1].stream = streams
    try:
        sys.stdout, sys.stderr = muted
        yield
    finally:
        sys.stdout, sys.stderr = streams
        if watch:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if interrupted:
            raise KeyboardInterrupt from None
