"""A table of a Schaefer fishery from its closed forms, worded and laid out at random."""

from __future__ import annotations

import random
from dataclasses import dataclass, field
from decimal import Decimal

# At equilibrium x = K (1 − E/50), and the profit is p E x/100 − 20 E.
CASE = """
[parameters]
r = 0.5
K = 100000
q = 0.01
p = { value = 10, label = "Price" }
c = 20
[states.x]
label = "Stock"
unit = "tonnes"
rate = "r*x*(1 - x/K) - q*E*x"
[efforts.E]
label = "Effort"
unit = "boats"
max = 60
revenue = "p*q*E*x"
catch = "q*E*x"
cost = "c*E"
[economics]
currency = "$"
"""
HEADINGS = {
    "p": ["p", "Price", "price", "Price p"],
    "E": ["E", "Effort", "E*", "Fishing effort", "Effort E", "e"],
    "x": ["x", "x*", "Stock", "Stock size", "Biomass", "Equilibrium stock"],
    "profit": ["profit", "Profit", "π", "Net revenue", "Rent", "Annual profit"],
    "catch": ["C", "Catch", "Total catch", "Yield"],
    "revenue": ["R", "Revenue"],
}
UNITS = {
    "p": [("$/t", 0)],
    "E": [("boats", 0)],
    "x": [
        ("t", 0),
        ("tonnes", 0),
        ("×10^3 t", 3),
        ("'000 t", 3),
        ("thousand tonnes", 3),
        ("kt", 3),
        ("10³ t", 3),
    ],
    "profit": [("$", 0), ("USD", 0), ("thousand $", 3), ("$ million", 6), ("$000", 3), ("$1,000", 3)],
    "catch": [("t", 0)],
    "revenue": [("$", 0)],
}
CAPTIONS = ["Table 2: Stock x and profit for each effort E", "Table 3. Effort, stock, profit", "Results"]
NOTES = [
    "Note: r = 0.5, K = 100000, q = 0.01",
    "Source: own calculations, 2021",
    "* p < 0.05",
    "a Rounded down.",
]

Expected = tuple[str, Decimal, tuple[tuple[str, Decimal], ...]]  # a name, its printed digits, and its inputs


@dataclass
class Drawn:
    heads: list[list[str]]
    body: list[list[str]]  # a line of one entry lies across the table
    expected: list[Expected]
    extras: int = 0  # columns that name nothing in the case
    caption: str = ""
    note: str = ""
    features: list[str] = field(default_factory=list)


def _written(value: Decimal, marks: str, minus: str) -> str:
    return f"{value:,f}".translate({ord("."): marks[0], ord(","): marks[1:], ord("-"): minus})


def draw(rng: random.Random, marks: str) -> Drawn:
    """`marks` has the decimal mark, and then any thousands mark."""
    features: list[str] = []

    def has(feature: str, chance: float) -> bool:
        if rng.random() < chance:
            features.append(feature)
        return feature in features

    prices = rng.sample([0.02, 8, 12, 15], 2) if has("two prices", 0.35) else [10]
    panels = len(prices) > 1 and has("panels", 0.3)
    names = ["p"] * (len(prices) > 1 and not panels) + [
        "E",
        *rng.sample(["x", "profit"], rng.choice([1, 2, 2])),
    ]
    names += rng.sample(["catch", "revenue"], rng.choice([0, 0, 0, 1, 2]))
    units = {name: rng.choice(UNITS[name]) if has("units", 0.2) else ("", 0) for name in names}
    words = [rng.choice(HEADINGS[name]) for name in names]
    bracketed = [f"({units[name][0]})" if units[name][0] else "" for name in names]
    if any(bracketed) and has("units row", 0.4):
        heads = [words, bracketed]
    elif has("stacked", 0.15):
        heads = [
            [w.rpartition(" ")[0] for w in words],
            [f"{w.split()[-1]} {u}".strip() for w, u in zip(words, bracketed, strict=True)],
        ]
    else:
        heads = [[f"{word} {unit}".strip() for word, unit in zip(words, bracketed, strict=True)]]
    if has("column numbers", 0.12):
        heads.append([f"({i + 1})" for i in range(len(names))])

    efforts = sorted(rng.sample([5, 7.5, 10, 12.5, 20, 25, 30, 36, 42.25], rng.randint(2, 5)))
    places, minus = rng.randint(1, 3), rng.choice("--−")
    grouped, gaps = "p" in names and has("grouped", 0.5), len(names) > 2 and has("gaps", 0.2)
    marked, errors = has("marks", 0.25), has("error rows", 0.08)
    drawn = Drawn(
        [line for line in heads if any(line)],
        [],
        [],
        extras=len({"catch", "revenue"} & set(names)),
        features=features,
    )
    for p in prices:
        drawn.body += [
            [f"Panel {'AB'[prices.index(p)]}: p = {_written(Decimal(str(p)), marks, minus)}"]
        ] * panels
        for effort in efforts:
            x = 100_000 * (1 - effort / 50)
            true = {"x": x, "profit": p * effort * x / 100 - 20 * effort, "catch": effort * x / 100}
            true["revenue"] = p * true["catch"]
            inputs = {"E": Decimal(str(effort))} | ({"p": Decimal(str(p))} if len(prices) > 1 else {})
            line, gap = [], rng.choice(names) if gaps and effort != efforts[0] else None
            for name in names:
                if name in inputs:
                    repeated = name == "p" and grouped and effort != efforts[0]
                    line.append("" if repeated else _written(inputs[name], marks, minus))
                elif name == gap:
                    line.append(rng.choice(["", "", "–", "n/a"]))
                else:
                    shown = Decimal(f"{true[name] / 10 ** units[name][1]:z.{places}f}")
                    mark = (
                        rng.choice(["", "", "*", "**", "a", "ᵇ", "†", f" (1{marks[0]}25)"]) if marked else ""
                    )
                    line.append(_written(shown, marks, minus) + mark)
                    if name in ("x", "profit"):
                        drawn.expected.append(
                            (name, shown.scaleb(units[name][1]), tuple(sorted(inputs.items())))
                        )
            drawn.body.append(line)
            drawn.body += [["" if name in inputs else f"(0{marks[0]}25)" for name in names]] * errors
    if not panels and not errors and has("labels", 0.25):
        labels = rng.choice([["Low", "Average", "High effort", "Status quo", "Open access"], list("ABCDE")])
        drawn.heads = [["Scenario" * (i == 0), *line] for i, line in enumerate(drawn.heads)]
        drawn.body = [[labels[i % len(efforts)], *line] for i, line in enumerate(drawn.body)]
    if has("total", 0.1):
        drawn.body.append(["Total"] + [_written(Decimal("1234.5"), marks, minus)] * (len(drawn.heads[0]) - 1))
    if not panels and not errors and has("transposed", 0.15):
        drawn.heads, drawn.body = [], [list(line) for line in zip(*drawn.heads, *drawn.body, strict=True)]
    elif len(drawn.body) > 3 and not (panels or errors) and has("page break", 0.1):
        drawn.body[2:2] = [["Table 2 (continued)"], *drawn.heads]
    drawn.caption = rng.choice(CAPTIONS) if has("caption", 0.4) else ""
    drawn.note = rng.choice(NOTES) if has("note", 0.3) else ""
    return drawn
