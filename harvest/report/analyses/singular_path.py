"""Pontryagin's conditions and their steady states: what each earns, and whether it is feasible."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from harvest.case.access import layout_of
from harvest.report.shared import style
from harvest.report.shared.document import Block, Equation, Equations, Figure, Paragraph, Section, Table
from harvest.report.shared.phrases import levels, points_table
from harvest.report.shared.units import money_label
from harvest.report.shared.words import assignments, count, joined, listing, number, sentence

if TYPE_CHECKING:
    from harvest.case.case import Case
    from harvest.optimal.pontryagin.result import Conditions, SingularPathResult, SteadyState


_READABLE = 1500  # characters; a longer formula is left to results.json
_ADJOINT = {"delay": ", in which terms from beyond the horizon are left out"}


def _interior(states: Sequence[SteadyState]) -> list[SteadyState]:
    return [s for s in states if not s.absent and set(s.arcs.values()) <= {"singular", "interior"}]


def missing_interior(states: Sequence[SteadyState]) -> str:
    """Says so when no interior singular equilibrium is feasible, unless the only ones lie on a limit."""
    interior = _interior(states)
    if any(s.feasible for s in interior or [s for s in states if s.multipliers and not s.absent]):
        return ""
    missing = "No feasible interior singular equilibrium was found"
    if len(interior) == 1:
        return f"{missing}: at the one solution found, {(interior[0].reason or '').replace(' -', ' −')}."
    return f"{missing}: all {len(interior)} solutions found are ruled out." if interior else f"{missing}."


def _standing(state: SteadyState) -> str:
    if state.second_order:
        return "It meets the necessary conditions for an optimal long run, which do not prove it one."
    return "Whether it is a maximum could not be decided: it meets the first-order conditions."


def _binding(state: SteadyState) -> str:
    return joined(
        *(
            f"It lies on {name}, whose multiplier is {number(worth)}."
            for name, worth in (state.multipliers or {}).items()
        )
    )


def summary(result: SingularPathResult) -> list[str]:
    case, feasible = result._case, [state for state in _interior(result.steady_states) if state.feasible]
    lines = [missing] if (missing := missing_interior(result.steady_states)) else []
    in_periods, interior = layout_of(case).kind == "discrete", _interior(result.steady_states)
    if (
        missing
        and len(interior) == 1
        and interior[0].second_order is False
        and min(interior[0].state.values()) > 0
    ):
        state = interior[0]
        lines.append(
            f"That solution is at {levels(case, state.state)}, with {levels(case, state.efforts)}. "
            f"With effort held it is {state.stability}."
        )
    for state in (feasible or [state for state in result.steady_states if state.feasible])[:3]:
        kind = "singular equilibrium" if "singular" in state.arcs.values() else "steady state"
        kind = "golden-rule steady state" if in_periods and not state.absent else kind
        lines.append(
            f"There is a {kind} at {levels(case, state.state)}, with {levels(case, state.efforts)}. "
            + joined(_binding(state), _standing(state), f"With effort held it is {state.stability}.")
        )
    if result.formulas:
        wrong = [f"'{formula.label}'" for formula in result.formulas if not formula.equal]
        right = len(result.formulas) - len(wrong)
        lines.append(
            f"Of the case's {count(len(result.formulas), 'formula')}, {right} "
            f"{'equals' if right == 1 else 'equal'} the derived form"
            + (f"; {listing(wrong)} {'does' if len(wrong) == 1 else 'do'} not." if wrong else ".")
        )
    return lines


def steady_tables(case: Case, states: Sequence[SteadyState], *, folded: bool) -> list[Block]:
    if not states:
        return []
    rows = [
        (
            (listing(dict.fromkeys(s.arcs.values())),),
            s.state,
            s.efforts,
            (s.profit, s.stability, s.saddle, s.legendre_clebsch, "yes" if s.feasible else f"no: {s.reason}"),
        )
        for s in states
    ]
    profit = money_label(case, "Profit", flow=True)
    tail = (profit, "With effort held", "Saddle", "Legendre–Clebsch", "Feasible")
    caption = "Steady states of Pontryagin's conditions, from the model's derivatives alone."
    caption += " They come from a search, and a feasible one meets necessary conditions only."
    table = points_table(case, "steady_states", caption, (("Arc",), tail), rows, folded=folded)
    return [replace(table, digits=6)]


def _conditions(case: Case, conditions: Conditions) -> list[Block]:
    layout = layout_of(case)
    ago = "A name that ends in _ago_2 is that quantity two periods ago. " * bool(layout.added)
    groups = {
        "The current-value Hamiltonian, with a shadow price λ for each state:": [
            Equation("ℋ", conditions.hamiltonian)
        ],
        f"{ago}The adjoint equations{_ADJOINT.get(layout.kind, '')}:": [
            Equation(f"λ_{n}", text, rate=layout.kind != "discrete") for n, text in conditions.adjoint.items()
        ],
        "The switching function of each effort, which is the derivative of the Hamiltonian in it:": [
            Equation(f"ℋ_{name}", text) for name, text in conditions.switching.items()
        ],
        "The effort on a singular arc:": [
            Equation(n, text) for n, text in conditions.singular_feedback.items()
        ],
    }
    blocks: list[Block] = []
    for lead, equations in groups.items():
        short = [equation for equation in equations if len(equation.right) <= _READABLE]
        blocks += [Paragraph(lead), Equations(short)] if equations else []
        if len(short) < len(equations):
            blocks.append(Paragraph("What is too long to print here is in results.json.", "note"))
    return blocks


def _steady_figure(result: SingularPathResult) -> list[Figure]:
    states = result.steady_states[:12]

    def draw(figure: Any) -> None:
        axes = figure.subplots()
        for feasible, text, colour in ((True, "Feasible", style.BLUE), (False, "Infeasible", "white")):
            if points := [(state.profit, i) for i, state in enumerate(states) if state.feasible == feasible]:
                axes.plot(*zip(*points, strict=True), "o", color=colour, mec=style.BLUE, ms=7, label=text)
        names = [style.wrap(assignments({**state.efforts, **state.state}), 44) for state in states]
        axes.set_yticks(range(len(states)), names)
        axes.set(ylim=(len(states) - 0.5, -0.5), xlabel=money_label(result._case, "Profit", flow=True))
        style.legend(figure)

    caption, height = "The profit at each steady state.", 1.2 + 0.4 * len(states)
    return [Figure("steady_states", caption, draw, height, spare=True)] if states else []


def section(result: SingularPathResult) -> Section:
    blocks = steady_tables(result._case, result.steady_states, folded=False) + _steady_figure(result)
    if result.formulas:
        rows = [
            (f.label, f.equal, f.difference, "; ".join(map(assignments, f.solutions)), sentence(f.note))
            for f in result.formulas
        ]
        columns = ("Formula", "Equals the derived one", "Relative difference", "Holds at", "Note")
        blocks.append(Table("formulas", "The case's formulas against the derived ones.", columns, rows, 2))
    blocks += _conditions(result._case, result.conditions) if result.conditions else []
    return Section("Pontryagin's conditions", blocks)
