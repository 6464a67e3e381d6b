"""Rebuild the gallery and its index: python gallery/build.py"""

import sys
from pathlib import Path

import harvest
from harvest.report.analyses.published import tally
from harvest.report.formats.escape import markdown
from harvest.report.opening import opening

CASES = ("pratama", "mehta", "daga", "mukherjee", "roy", "fin-whale")
FOLDER = Path(__file__).parent
HEADING = """# Gallery

The reports of the bundled cases, as `harvest run` writes them. `python gallery/build.py` rebuilds them, and
adds the HTML pages, tables and results that are not kept here.
"""


def entry(results: harvest.Results) -> str:
    link = f"## [{markdown(results.case.title)}]({results.case.name}/report.md)"
    published = tally(results.published) if results.published else ""
    return f"{link}\n\n{markdown(f'{opening(results)[0]} {published}')}\n"


def main() -> int:
    finished = []
    for name in CASES:
        finished.append(results := harvest.run(harvest.load(FOLDER.parent / "cases" / f"{name}.toml")))
        print(f"{results.write_report(FOLDER / name)}: {results.status}")
    (FOLDER / "README.md").write_bytes("\n".join([HEADING, *map(entry, finished)]).encode())
    return int(any(results.status != "verified" for results in finished))


if __name__ == "__main__":
    sys.exit(main())
