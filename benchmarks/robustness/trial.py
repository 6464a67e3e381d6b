"""One analysis of one generated model, judged by brute force."""

from __future__ import annotations

import time
import traceback
from pathlib import Path
from typing import NamedTuple

import harvest
from benchmarks.robustness.brute_dynamic import refute_dynamic
from benchmarks.robustness.brute_static import refute_static
from benchmarks.robustness.generate import generate

JUDGES = {"static": refute_static, "dynamic": refute_dynamic}


class Trial(NamedTuple):
    seed: int
    analysis: str
    outcome: str  # verified, unverified, failed, traceback, or wrong: verified and yet refuted
    message: str = ""
    seconds: float = 0.0  # of CPU, in Harvest
    features: str = ""


def trial(seed: int, analysis: str, folder: Path) -> Trial:
    fishery = generate(seed)
    path = folder / f"seed-{seed}-{analysis}.toml"
    path.write_text(fishery.toml(), encoding="utf-8")
    started = time.process_time()
    try:
        answer = getattr(harvest, analysis)(harvest.load(path)).to_dict()
    except Exception:
        answer = {"status": "traceback", "message": traceback.format_exc()}
    seconds = time.process_time() - started
    outcome, message = answer["status"], answer["message"] or ""
    if outcome == "verified" and (refutation := JUDGES[analysis](fishery, answer)):
        outcome, message = "wrong", refutation
    return Trial(seed, analysis, outcome, message, seconds, ", ".join(fishery.features))
