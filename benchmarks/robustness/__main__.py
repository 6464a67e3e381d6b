"""The robustness score. From the top of the checkout:

python -m benchmarks.robustness 200
python -m benchmarks.robustness --seeds 7,31 --only dynamic --keep scratch
python -m benchmarks.robustness 200 --suite statements
python -m benchmarks.robustness 200 --suite global
python -m benchmarks.robustness 100 --suite textbook
"""

from __future__ import annotations

import argparse
import multiprocessing
import os
import statistics
import sys
import tempfile
import traceback
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

from benchmarks.robustness.trial import Trial, trial

SUITES = {
    "optima": ("static", "dynamic"),
    "statements": ("safety", "economics"),
    "global": ("global",),
    "textbook": ("textbook",),
}
TARGETS = {
    "static": 0.95,
    "dynamic": 0.90,
    "safety": 0.95,
    "economics": 0.90,
    "global": 0.98,
    "textbook": 0.95,
}
HEADINGS = {
    "wrong": "Verified, and refuted by brute force",
    "traceback": "Tracebacks",
    "failed": "Failed",
    "unverified": "Unverified",
}


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("count", nargs="?", type=int, default=200, help="run seeds 0 to COUNT - 1")
    parser.add_argument(
        "--seeds", type=lambda text: [int(s) for s in text.split(",")], help="run these instead"
    )
    parser.add_argument("--suite", choices=SUITES, default="optima", help="what is audited")
    parser.add_argument("--only", choices=TARGETS, help="one part of any suite")
    parser.add_argument("--jobs", type=int, help="worker processes; default: one for each core")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="leave the case files here")
    return parser.parse_args()


def _run(work: list[tuple[int, str]], folder: Path, jobs: int | None) -> list[Trial]:
    """On Ctrl-C, the trials that have finished."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    trials: list[Trial] = []
    pool = ProcessPoolExecutor(jobs, mp_context=multiprocessing.get_context("spawn"))
    try:
        futures = {pool.submit(trial, *item, folder): item for item in work}
        for future in as_completed(futures):
            error = future.exception()
            done = (
                Trial(*futures[future], "traceback", "".join(traceback.format_exception(error)))
                if error
                else future.result()
            )
            trials.append(done)
            progress = f"[{len(trials)}/{len(work)}] seed {done.seed} {done.analysis}"
            print(f"{progress}: {done.outcome}, {done.seconds:.1f} s", file=sys.stderr)
    except KeyboardInterrupt:
        print("Interrupted: the score is for the finished trials.", file=sys.stderr)
    finally:
        pool.shutdown(cancel_futures=True)
    return sorted(trials)


def _report(trials: list[Trial]) -> bool:
    """Print the findings and the score, and return whether every target is met."""
    for outcome, heading in HEADINGS.items():
        if found := [t for t in trials if t.outcome == outcome]:
            print(f"\n{heading}")
            for t in found:
                print(f"  seed {t.seed} {t.analysis} ({t.features})\n    {t.message}")
    print()
    met = not any(t.outcome in ("wrong", "traceback") for t in trials)
    for analysis, target in TARGETS.items():
        if not (own := [t for t in trials if t.analysis == analysis]):
            continue
        if unanswerable := sum(t.outcome == "no answer" for t in own):
            print(f"{analysis}: {unanswerable} more have no optimum, and brute force finds none")
            if not (own := [t for t in own if t.outcome != "no answer"]):
                continue
        missed = [str(t.seed) for t in own if t.outcome != "verified"]
        share, seconds = 1 - len(missed) / len(own), [t.seconds for t in own]
        counts = ", ".join(f"{sum(t.outcome == outcome for t in own)} {outcome}" for outcome in HEADINGS)
        print(f"{analysis}: {share:.1%} of {len(own)} verified (target {target:.0%}); {counts}")
        print(f"  CPU seconds: median {statistics.median(seconds):.1f}, most {max(seconds):.1f}")
        if missed:
            print(f"  again: --only {analysis} --seeds {','.join(missed)}")
        met = met and len(own) - len(missed) >= target * len(own)
    return met


def main() -> int:
    arguments = _arguments()
    analyses = [arguments.only] if arguments.only else SUITES[arguments.suite]
    work = [(seed, analysis) for seed in arguments.seeds or range(arguments.count) for analysis in analyses]
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        trials = _run(work, folder, arguments.jobs)
    return 0 if _report(trials) and len(trials) == len(work) else 1


if __name__ == "__main__":
    sys.exit(main())
