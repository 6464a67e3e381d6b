"""Writing to a terminal of any encoding. Answers go to standard output, and all else to standard error."""

from __future__ import annotations

import codecs
import contextlib
import io
import json
import os
import shutil
import sys
import textwrap
import time
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any

import typer

from harvest.errors import greek_by_name
from harvest.progress import listening
from harvest.report.shared.words import one_line

_ASCII = {"−": "-", "–": "-", "—": "-", "…": "...", "×": "*", "·": "*", "→": "->", "±": "+/-", "∞": "inf"}
_ASCII |= {"≤": "<=", "≥": ">=", "≈": "~", "∂": "d", "‘": "'", "’": "'", "“": '"', "”": '"'}
_QUIET = 2.0  # seconds between lines of progress in a log


def _spelt(character: str) -> str:
    bare = unicodedata.normalize("NFKD", greek_by_name(character)).encode("ascii", "ignore").decode()
    return bare or character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(_ASCII.get(c) or _spelt(c) for c in error.object[error.start : error.end]), error.end


def tolerate_encoding() -> None:
    """Where the console lacks a character, spell it: σ1 becomes sigma1."""
    codecs.register_error("harvest.spell", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="harvest.spell")


def _write(text: str) -> None:
    try:
        print(text, flush=True)
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough; the report is still wanted.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def say(text: str = "", *, indent: int = 0, hanging: int = 0, wrap: bool = True, **style: Any) -> None:
    """One paragraph on standard output. `style` is as for `typer.style`, and is used on a terminal only."""
    text, margin = one_line(text), " " * indent
    if not sys.stdout.isatty():
        return _write(margin + text)
    width = min(shutil.get_terminal_size().columns - 1, 100) if wrap else sys.maxsize
    lines = textwrap.TextWrapper(width, margin, margin + " " * hanging, break_long_words=False)
    text = lines.fill(text)
    coloured = style and not os.environ.get("NO_COLOR") and (os.name != "nt" or "WT_SESSION" in os.environ)
    return _write(typer.style(text, **style) if coloured else text)


def say_rows(rows: Sequence[Sequence[str]], right: Sequence[bool] = ()) -> None:
    """Aligned columns; those marked in `right` are set flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (t.rjust(widths[i]) if right and right[i] else t.ljust(widths[i]) for i, t in enumerate(row))
        say("  ".join(cells).rstrip(), indent=2, wrap=False)


def say_json(data: Any) -> None:
    _write(json.dumps(data, allow_nan=False))


def complain(text: str) -> None:
    print("\n".join(map(one_line, text.split("\n"))), file=sys.stderr, flush=True)


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    """Show `progress` calls on standard error: a live line on a terminal, an occasional one in a log."""
    stream, last = sys.stderr, time.monotonic()

    def log(text: str, done: int | None, total: int | None) -> None:
        nonlocal last
        if time.monotonic() - last >= _QUIET:
            last = time.monotonic()
            print(one_line(text) + (f" ({done or 0}/{total})" if total else ""), file=stream, flush=True)

    if not stream.isatty():
        with listening(log):
            yield
        return

    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    text_column = TextColumn("{task.description}", markup=False)
    columns = (TimeElapsedColumn(), BarColumn(20), TaskProgressColumn(), text_column)
    with Progress(*columns, console=Console(file=stream), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=None)

        def show(text: str, done: int | None, total: int | None) -> None:
            bar.tasks[0].total, bar.tasks[0].finished_time = total, None
            bar.update(task, description=one_line(text), completed=done or 0)

        with listening(show):
            yield
