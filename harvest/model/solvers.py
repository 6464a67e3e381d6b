"""Calling CasADi's solvers quietly, and so that Ctrl-C still stops the program."""

from __future__ import annotations

import contextlib
import io
import signal
import threading
from collections.abc import Iterator
from typing import Any


def ipopt_options(**ipopt: Any) -> dict[str, Any]:
    """Options for a silent IPOPT that keeps to its bounds. Read `return_status`, never `success`."""
    return {
        "print_time": False,
        "show_eval_warnings": False,
        "calc_lam_p": False,
        "ipopt": {"sb": "yes", "print_level": 0, "bound_relax_factor": 0.0, **ipopt},
    }


@contextlib.contextmanager
def solver_call() -> Iterator[None]:
    """Wrap every call of a CasADi solver or integrator.

    CasADi turns a KeyboardInterrupt into an ordinary failed solve, after which a multistart would carry on;
    here it is raised again. The warnings that CasADi prints through Python's streams are dropped.
    """
    interrupted = False

    def note(*_: object) -> None:
        nonlocal interrupted
        interrupted = True
        raise KeyboardInterrupt

    in_main = threading.current_thread() is threading.main_thread()
    watch = in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if watch:
        signal.signal(signal.SIGINT, note)
    try:
        with contextlib.ExitStack() as stack:
            if in_main:
                stack.enter_context(contextlib.redirect_stdout(io.StringIO()))
                stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
            yield
    finally:
        if watch:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if interrupted:
            raise KeyboardInterrupt from None
