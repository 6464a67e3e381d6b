"""One analysis of one generated model, judged by brute force."""

from __future__ import annotations

import time
import traceback
from pathlib import Path
from typing import NamedTuple

import numpy as np

import harvest
from benchmarks.robustness.brute_dynamic import refute_dynamic
from benchmarks.robustness.brute_global import refute_global
from benchmarks.robustness.brute_policies import refute_policies
from benchmarks.robustness.brute_reference import refute_failure, refute_points
from benchmarks.robustness.brute_safety import refute_safety
from benchmarks.robustness.brute_static import refute_static
from benchmarks.robustness.brute_textbook import refute_textbook
from benchmarks.robustness.generate import generate
from benchmarks.robustness.generate_awkward import generate_awkward
from benchmarks.robustness.generate_global import generate_global
from benchmarks.robustness.generate_textbook import generate_textbook

# For each kind of trial: its models, the function of Harvest that it runs, and the judges of the answer.
KINDS = {
    "static": (generate, "static", [refute_static]),
    "dynamic": (generate, "dynamic", [refute_dynamic]),
    "safety": (generate_awkward, "static", [refute_static, refute_safety]),
    "economics": (generate_awkward, "appraise", [refute_policies, refute_points]),
    "textbook": (generate_textbook, "dynamic", [refute_textbook]),
    "global": (generate_global, "dynamic", [refute_dynamic, refute_global]),
}


class Trial(NamedTuple):
    seed: int
    analysis: str
    # verified, unverified, failed or traceback; wrong, if refuted; "no answer", if brute force has none too
    outcome: str
    message: str = ""
    seconds: float = 0.0  # of CPU, in Harvest
    features: str = ""


def trial(seed: int, analysis: str, folder: Path) -> Trial:
    draw, function, judges = KINDS[analysis]
    fishery = draw(seed)
    path = folder / f"seed-{seed}-{analysis}.toml"
    path.write_text(fishery.toml(), encoding="utf-8")
    started = time.process_time()
    try:
        answer = getattr(harvest, function)(harvest.load(path)).to_dict()
    except Exception:
        answer = {"status": "traceback", "message": traceback.format_exc()}
    seconds = time.process_time() - started
    outcome, message = answer["status"], answer["message"] or ""
    if outcome == "failed" and analysis == "safety":
        outcome, judges = "no answer", [refute_failure]
    if outcome in ("verified", "no answer"):
        with np.errstate(all="ignore"):
            if refutation := next(filter(None, (judge(fishery, answer) for judge in judges)), None):
                outcome, message = "wrong", refutation
    return Trial(seed, analysis, outcome, message, seconds, ", ".join(fishery.features))
