"""Results that a release pickled still open, whole. `make.py` made the pickles, which are never remade."""

import functools
import importlib
import io
import lzma
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

import harvest

FOLDER = Path(__file__).parent
STORED = pickle.loads(lzma.decompress((FOLDER / "0.1.0.pickle.xz").read_bytes()))


@functools.cache
def opened(name):
    return pickle.loads(STORED[name][0])


def as_released(now, then):
    """Without the keys that were added since."""
    if isinstance(then, dict):
        return {key: as_released(now[key], item) for key, item in then.items()}
    if isinstance(then, list):
        return [as_released(*pair) for pair in zip(now, then, strict=True)]
    return now


@pytest.mark.parametrize("name", STORED)
def test_every_released_class_is_found(name):
    class Naming(pickle.Unpickler):
        def find_class(self, module, name):
            try:
                return getattr(importlib.import_module(module), name)
            except (ImportError, AttributeError):
                pytest.fail(f"{module}.{name} has moved: say where to in harvest/released.py")

    Naming(io.BytesIO(STORED[name][0])).load()


def test_a_plain_load_needs_no_import_first():
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).static.profit)"
    command, root = [sys.executable, "-c", code], FOLDER.parents[1]
    done = subprocess.run(command, input=STORED["fishery"][0], cwd=root, capture_output=True, check=True)
    assert float(done.stdout) == pytest.approx(800)


@pytest.mark.parametrize("name", ["fishery", "cycles"])
def test_released_results_are_whole_and_can_be_shown(name, tmp_path):
    results, data = opened(name), STORED[name][1]
    assert as_released(results.to_dict(), data) == data
    assert as_released(pickle.loads(pickle.dumps(results)).to_dict(), data) == data
    assert "[verified]" in repr(results)
    assert len(results.tables()["bifurcation-branches"]) > 2
    assert results.simulate.plot().axes
    # A figure that cannot be drawn is a warning, and so a failure.
    assert results.write_report(tmp_path).is_file()


def test_a_released_cycle_still_has_its_orbit():
    """dr/dt = r(a + r² − r⁴) about (2, 2) has its stable cycle at r² = 0.8 when a = −0.16."""
    points = opened("cycles").simulate.long_run._points()
    assert ((points - 2) ** 2).sum(axis=1) == pytest.approx(0.8, rel=1e-4)


def test_a_released_case_can_be_changed_and_run():
    case = opened("fishery").case
    assert harvest.run(case.with_overrides({"p": 20}), "static").static.profit == pytest.approx(2025)
    assert harvest.run(case, "published").published.rows[0].verdict == "agrees"
    with pytest.raises(harvest.CaseError, match=r"fishery\.toml: --set rr: .*did you mean 'r'"):
        case.with_overrides({"rr": 1})


def test_a_released_error_still_says_what_was_wrong():
    assert str(opened("error")) == STORED["error"][1]


def test_a_case_pickled_before_the_schema_gained_a_key_has_its_default(case_from):
    case = case_from('model = "schaefer"\n[static]')
    del vars(case._spec.static)["coexist"], vars(case._spec)["constraints"]
    assert harvest.static(pickle.loads(pickle.dumps(case))).profit == pytest.approx(800)


def test_other_names_are_still_missing():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("harvest.ecology.nothing")
    assert not hasattr(importlib.import_module("harvest.ecology.points"), "Path")
