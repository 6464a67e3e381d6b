"""The model: its equations, its numbers and what was assumed."""

from __future__ import annotations

import math

from harvest.case.access import formulas_of, own_states, spec_of
from harvest.case.case import Case
from harvest.report.shared.document import Block, Bullets, Equation, Equations, Paragraph, Section, Table
from harvest.report.shared.phrases import noun
from harvest.report.shared.units import label, unit


def _equations(case: Case) -> list[Block]:
    spec, profit = spec_of(case), formulas_of(case).get("profit")
    limits = [(rule.holds, rule.when.text if rule.when else "") for rule in spec.rules.values()]
    states = {name: spec.states[name] for name in own_states(case)}
    final = spec.dynamic.final if spec.dynamic else {}
    groups = {
        f"The {noun(case)}s change as": [
            Equation(name, (s.next or s.rate).text, rate=not s.next, step=bool(s.next))
            for name, s in states.items()
        ],
        "where": [Equation(name, formula.text) for name, formula in spec.definitions.items()],
        "Before t = 0": [Equation(name, s.history.text) for name, s in states.items() if s.history],
        "The flow of profit is": [Equation("profit", profit.text)] if profit else [],
        "The constraints are": [Equation(c.left.text, c.right.text, c.sign, when=when) for c, when in limits],
        "Either way, and from their held values, the efforts change no faster than": [
            Equation(name, e.max_change.expression.text, "<=", rate=True)
            for name, e in spec.efforts.items()
            if e.max_change
        ],
        "At the horizon": [
            Equation(name, level.expression.text, level.sign) for name, level in final.items()
        ],
    }
    return [block for lead, items in groups.items() if items for block in (Paragraph(lead), Equations(items))]


def section(case: Case) -> Section:
    spec = spec_of(case)
    starts = {name: (spec.states[name], spec.states[name].initial) for name in own_states(case)}
    held = {name: (effort, effort.held) for name, effort in spec.efforts.items()}
    variables = [
        (n, item.label, unit(case, n), value, item.min, item.max if math.isfinite(item.max) else None)
        for n, (item, value) in {**starts, **held}.items()
    ]
    tied = {name: formula.text for name, formula in formulas_of(case).items() if formula.names}
    parameters = [
        (n, label(case, n) if label(case, n) != n else "", value, unit(case, n), tied.get(n, ""))
        for n, value in case.parameters.items()
    ]
    columns = ("Name", "Meaning", "Unit", "Initial or held value", "Minimum", "Maximum")
    blocks: list[Block] = [
        *_equations(case),
        Table("variables", f"{noun(case).title()}s and efforts.", columns, variables, 8),
        Table("parameters", "Parameters.", ("Name", "Meaning", "Value", "Unit", "Tied to"), parameters, 8),
    ]
    if spec.assumptions:
        blocks.append(Section("Assumptions", [Bullets(spec.assumptions)]))
    return Section("The model", blocks, name="model")
