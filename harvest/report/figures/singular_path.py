"""The steady states of Pontryagin's conditions: what each earns, and whether it is feasible."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from harvest.report import style
from harvest.report.document import Figure
from harvest.report.words import assignments, money_label

if TYPE_CHECKING:
    from harvest.optimal.pontryagin.result import SingularPathResult


def steady_figure(result: SingularPathResult) -> list[Figure]:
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

    return (
        [Figure("steady_states", "The profit at each steady state.", draw, 1.2 + 0.4 * len(states))]
        if states
        else []
    )
