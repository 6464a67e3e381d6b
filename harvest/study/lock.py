"""One writer at a time, across threads and processes.

The lock is the operating system's, so it ends with its holder, even one that was killed.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

from harvest.errors import refusal


@contextlib.contextmanager
def sole_writer(subject: Path, lock_file: Path, busy: str, patience: float = 0.0) -> Iterator[None]:
    """Hold `subject`, waiting `patience` seconds for it at most. `busy` is the cause of a refusal."""
    import filelock

    lock = filelock.FileLock(lock_file, timeout=patience)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise refusal(str(subject), "", busy) from None
    try:
        yield
    finally:
        # While it is still held: filelock starts again if the file that it has locked has no name any more.
        with contextlib.suppress(OSError):
            lock_file.unlink()
        lock.release()
