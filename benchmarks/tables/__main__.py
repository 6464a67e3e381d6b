"""python -m benchmarks.tables [--first SEED] [--count N] [--keep DIR]"""

from __future__ import annotations

import argparse
import collections
import tempfile
from pathlib import Path

from benchmarks.tables.trial import load_case, trial


def main() -> int:
    parser = argparse.ArgumentParser(description="Read one known table in many layouts.")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=1000, help="how many seeds")
    parser.add_argument("--keep", type=Path, help="a folder in which to leave the files")
    options, tally = parser.parse_args(), collections.Counter[str]()
    with tempfile.TemporaryDirectory() as scratch:
        (folder := options.keep or Path(scratch)).mkdir(parents=True, exist_ok=True)
        case = load_case(folder)
        for seed in range(options.first, options.first + options.count):
            found = trial(seed, case, folder)
            tally[found.outcome] += 1
            if found.outcome != "read":
                print(f"{found.outcome} {found.path.name} ({found.layout}): {found.detail}")
    print(f"{tally['read']} read rightly, {tally['refused']} refused, {tally['misread']} misread")
    return int(tally["misread"] > 0 or tally["read"] < 0.95 * options.count)


if __name__ == "__main__":
    raise SystemExit(main())
