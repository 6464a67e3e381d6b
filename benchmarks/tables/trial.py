"""One seed: draw, render, read, and set what was read against what was drawn."""

from __future__ import annotations

import collections
import random
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path
from typing import Literal

import harvest
from benchmarks.tables.draw import CASE, Drawn, draw
from benchmarks.tables.render import FORMATS
from harvest.published.tables.read import TableFile


@dataclass(frozen=True)
class Trial:
    outcome: Literal["read", "refused", "misread"]
    path: Path
    layout: str
    detail: str = ""


def load_case(folder: Path) -> harvest.Case:
    (folder / "fishery.toml").write_text(CASE, encoding="utf-8")
    return harvest.load(folder / "fishery.toml")


def _key(name: str, printed: Decimal, inputs: object) -> tuple[object, ...]:
    return name, printed, printed.as_tuple().exponent, inputs  # the last digit must be right too


def _plausible(kind: str, table: Drawn, rng: random.Random) -> bool:
    if kind == "frame":
        return not {"panels", "page break", "transposed", "error rows"} & set(table.features)
    # Pasting loses an empty cell beyond recall, so such a table tests only the refusal. One in four is kept.
    lossy = kind == "pasted" and not all(map(all, [*table.heads, *table.body]))
    return not lossy or rng.random() < 0.25


def trial(seed: int, case: harvest.Case, folder: Path) -> Trial:
    rng = random.Random(seed)
    kind = rng.choice(list(FORMATS))
    suffix, render, marks = FORMATS[kind]
    mark, count, tables = rng.choice(marks), rng.choice([1, 1, 1, 1, 2]), []
    while len(tables) < count:
        table = draw(rng, mark)
        if _plausible(kind, table, rng):
            tables.append(table)
    (path := folder / f"{seed}{suffix}").write_bytes(render(tables, rng))
    layout = ", ".join([kind, *(feature for table in tables for feature in dict.fromkeys(table.features))])
    try:
        reading = TableFile(path, case).read()
    except harvest.CaseError as error:
        return Trial("refused", path, layout, str(error))
    rows = [value.row for value in reading.values]
    found = collections.Counter(
        _key(
            row.quantity.text,
            Decimal(row.printed.text),
            tuple(sorted((k, Decimal(v)) for k, v in row.set.items())),
        )
        for row in rows
    )
    expected = collections.Counter(_key(*item) for table in tables for item in table.expected)
    if found == expected:
        return Trial("read", path, layout)
    left_out = [column.heading for column in reading.columns if column.role == "left out"]
    if found <= expected and len(left_out) > sum(table.extras for table in tables):
        return Trial("refused", path, layout, f"in part: it says that it left out {left_out}")
    return Trial(
        "misread", path, layout, f"lost {list(expected - found)[:2]}; made up {list(found - expected)[:2]}"
    )
