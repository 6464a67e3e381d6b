"""Rewriting a report is all or nothing, and costs the user no file."""

import json
import os
import signal
import threading

import pytest

from harvest.report import folder
from harvest.report.folder import MANIFEST, replace_files, signed

OLD = {"report.html": b"old", "figures/a.svg": b"old a", "tables/gone.csv": b"old"}
NEW = {"report.html": b"new", "figures/a.svg": b"new a", "figures/b.svg": b"new b"}


def contents(root):
    files = (path for path in root.rglob("*") if path.is_file() and path.name != MANIFEST)
    return {path.relative_to(root).as_posix(): path.read_bytes() for path in files}


@pytest.fixture
def report(tmp_path):
    replace_files(tmp_path / "report", OLD)
    return tmp_path / "report"


def test_only_our_own_stale_files_go(report):
    mine = {"notes.txt": b"mine", "figures/mine.svg": b"mine"}
    for name, content in mine.items():
        (report / name).write_bytes(content)
    assert replace_files(report, NEW) == []
    assert contents(report) == NEW | mine


def test_edited_and_foreign_files_are_kept(report):
    for name in ("report.html", "tables/gone.csv", "figures/b.svg", "report.html.bak"):
        (report / name).write_bytes(name.encode())
    assert len(replace_files(report, NEW)) == 2
    assert contents(report) == NEW | {
        "report.html.bak": b"report.html.bak",
        "report.html.1.bak": b"report.html",
        "tables/gone.csv": b"tables/gone.csv",
        "figures/b.svg.bak": b"figures/b.svg",
    }


def test_a_checkout_without_the_manifest_is_still_recognised(tmp_path):
    (tmp_path / "report.md").write_bytes(signed(b"old\n").replace(b"\n", b"\r\n"))
    (tmp_path / "edited.md").write_bytes(signed(b"old\n").replace(b"old", b"own"))
    assert replace_files(tmp_path, {"report.md": b"new", "edited.md": b"new"}) == [tmp_path / "edited.md.bak"]


def test_a_manifest_cannot_reach_outside_its_folder(report):
    (outside := report.parent / "thesis.txt").write_bytes(b"old")
    recorded = json.loads((report / MANIFEST).read_text())
    recorded |= dict.fromkeys(["../thesis.txt", str(outside)], recorded["report.html"])
    (report / MANIFEST).write_text(json.dumps(recorded))
    replace_files(report, NEW)
    assert outside.read_bytes() == b"old"


@pytest.mark.parametrize("step", range(8))
def test_a_failure_at_any_step_leaves_the_old_report(report, monkeypatch, step):
    calls, real = iter(range(99)), os.replace

    def failing(source, target):
        if next(calls) == step:
            raise PermissionError
        real(source, target)

    monkeypatch.setattr(folder.os, "replace", failing)
    with pytest.raises(PermissionError):
        replace_files(report, NEW)
    assert contents(report) == OLD


def test_ctrl_c_waits_until_the_report_is_whole(report, monkeypatch):
    real = os.replace

    def interrupted(source, target):
        signal.raise_signal(signal.SIGINT)
        real(source, target)

    monkeypatch.setattr(folder.os, "replace", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        replace_files(report, NEW)
    signal.signal(signal.SIGINT, before)
    assert contents(report) == NEW


def test_two_writers_take_turns(report, monkeypatch):
    real, second = os.replace, threading.Thread(target=replace_files, args=(report, OLD))

    def overtaken(source, target):
        monkeypatch.setattr(folder.os, "replace", real)
        second.start()
        second.join(0.2)
        real(source, target)

    monkeypatch.setattr(folder.os, "replace", overtaken)
    replace_files(report, NEW)
    second.join()
    assert contents(report) == OLD
