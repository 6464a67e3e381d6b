"""The `harvest` command: how it starts and every way in which it ends.

Exit status: 0 when all is verified, 1 when something is not, 2 for bad input, 130 on Ctrl-C.
"""

from __future__ import annotations

import contextlib
import gc
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Sequence

from harvest.errors import CaseError
from harvest.study.faults import debugging, internal_error

_GRACE = 1.3  # seconds for which work may tidy up after Ctrl-C
_YOUNG_OBJECTS = 50_000  # between collections: imports make many objects, and hardly any garbage


def execute(arguments: Sequence[str]) -> int:
    """Run one command line and return its exit status."""
    from harvest.commands.app import app
    from harvest.commands.console import complain

    try:
        app(list(arguments), prog_name="harvest")
    except SystemExit as ending:
        return int(ending.code or 0)
    except CaseError as error:
        for problem in error.problems:
            complain(f"error: {problem}")
        return 2
    except Exception as error:
        if debugging():
            raise
        complain(f"error: {error if isinstance(error, OSError) else internal_error(error)}")
        return 1
    return 0


def _watch_for_interrupt() -> threading.Event:
    """End the process soon after Ctrl-C, even if compiled code is too busy to notice it."""
    interrupted = threading.Event()
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)

    def watch(*_keep_open: socket.socket) -> None:
        while signal.SIGINT not in reader.recv(64):
            pass
        interrupted.set()
        time.sleep(_GRACE)
        if processes := sys.modules.get("multiprocessing"):
            for child in processes.active_children():
                child.kill()
        os._exit(130)

    threading.Thread(target=watch, args=(writer,), daemon=True).start()
    return interrupted


def main() -> None:
    gc.set_threshold(_YOUNG_OBJECTS)
    interrupted = _watch_for_interrupt()
    try:
        from harvest.commands.console import tolerate_encoding

        tolerate_encoding()
        status = execute(sys.argv[1:])
    except KeyboardInterrupt:
        status = 130
    except ImportError:  # what a compiled library makes of Ctrl-C while it loads
        if not interrupted.wait(0.1):
            raise
        status = 130
    if interrupted.is_set() or status == 130:
        status = 130
        with contextlib.suppress(OSError):
            print("Interrupted.", file=sys.stderr)
    gc.freeze()  # or Python would look through every object once more as it ends
    sys.exit(status)
