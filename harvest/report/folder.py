"""Replacing a report on disk: all of it or none, and never at the cost of a file that is not ours.

A manifest records the hash of each file written. Only a file that still has its recorded hash is ever
removed or overwritten. Any other that is in the way is renamed with `.bak`. Markdown and SVG files also carry
their own hash, because they are kept in version control, and travel without the manifest.
"""

from __future__ import annotations

import contextlib
import hashlib
import json
import os
import re
import shutil
import signal
import tempfile
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path

from harvest.study.journal import spare_name
from harvest.study.lock import sole_writer

MANIFEST = ".harvest-files.json"
_LOCK = ".harvest-lock"
_PATIENCE = 30.0  # seconds; another run holds the folder only while it moves its files in
_OWN_NAME = re.compile(r"((figures|tables)/)?\w[\w.-]*")


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _holds(path: Path, digest: object) -> bool:
    return path.is_file() and not path.is_symlink() and _digest(path.read_bytes()) == digest


def signed(content: bytes) -> bytes:
    return content + f"\n<!-- Harvest {_digest(content)[:16]} -->\n".encode()


def _signed_and_unedited(path: Path) -> bool:
    readable = path.is_file() and not path.is_symlink()
    content = path.read_bytes().replace(b"\r\n", b"\n") if readable else b""
    return content == signed(content[: -len(signed(b""))])


def _ours(folder: Path) -> set[str]:
    try:
        recorded = dict(json.loads((folder / MANIFEST).read_bytes()))
    except (OSError, ValueError, TypeError):
        return set()
    names = [name for name in recorded if isinstance(name, str) and _OWN_NAME.fullmatch(name)]
    return {MANIFEST, *(name for name in names if _holds(folder / name, recorded[name]))}


@contextlib.contextmanager
def _uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C, and a polite request to end, until the block is done."""
    caught: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, lambda seen, _: caught.append(seen)) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    done = []
    try:
        for source, target in moves:
            target.parent.mkdir(exist_ok=True)
            os.replace(source, target)
            done.append((source, target))
    except BaseException:
        for source, target in reversed(done):
            os.replace(target, source)
        raise


def replace_files(folder: Path, files: Mapping[str, bytes]) -> list[Path]:
    """Make `files` the folder's report. Returns the new names of any files that were set aside."""
    digests = {name: _digest(content) for name, content in files.items()}
    files = {**files, MANIFEST: json.dumps(digests, indent=1).encode()}
    folder.mkdir(parents=True, exist_ok=True)
    busy = "another run is still writing its report here; try again, or choose another --out"
    with sole_writer(folder, folder / _LOCK, busy, _PATIENCE), _uninterrupted():
        stage = Path(tempfile.mkdtemp(prefix=".harvest-", dir=folder))
        try:
            changed = [name for name in files if not _holds(folder / name, digests.get(name))]
            for index, name in enumerate(changed):
                (stage / f"new{index}").write_bytes(files[name])
            ours = _ours(folder) | {name for name in changed if _signed_and_unedited(folder / name)}
            retired = sorted(name for name in ours if name in changed or name not in files)
            foreign = [folder / name for name in changed if name not in ours]
            aside = [(path, spare_name(path)) for path in foreign if os.path.lexists(path)]
            old = [(folder / name, stage / f"old{index}") for index, name in enumerate(retired)]
            _move_all(aside + old + [(stage / f"new{i}", folder / name) for i, name in enumerate(changed)])
        finally:
            shutil.rmtree(stage, ignore_errors=True)
    return [target for _, target in aside]
