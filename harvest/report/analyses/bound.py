"""The upper bound in words, tables and a figure. No number is rounded the way that would make it false."""

from __future__ import annotations

import decimal
from typing import TYPE_CHECKING

import numpy as np

from harvest.model.model import model_of
from harvest.report.shared import style
from harvest.report.shared.document import Block, Figure, Finding, Paragraph, Section, Shown, Table
from harvest.report.shared.units import axis_label, money, money_label
from harvest.report.shared.words import joined, number

if TYPE_CHECKING:
    from harvest.optimal.bellman.bound.result import BoundResult
    from harvest.study.run import Results

_DIGITS = 8  # of a value: enough to show a gap of 1e-6
_LEAST_GAP = 1e-6  # that is told, since the optimum's own value is good to about a tenth of that
_POINTS = 200  # along each axis of the figure


def _rounded(value: float, digits: int, way: str = decimal.ROUND_CEILING) -> float:
    return float(decimal.Context(digits, way).create_decimal(repr(float(value))))


def _shown(value: float, digits: int, way: str = decimal.ROUND_CEILING) -> Shown:
    return Shown(value, number(_rounded(value, digits, way), digits))


def _share(gap: float) -> str:
    return f"{number(_rounded(100 * max(gap, _LEAST_GAP), 2), 2)}%"


def _ceiling(result: BoundResult) -> str:
    assert result.upper is not None
    return money(result._case, _rounded(result.upper, _DIGITS), _DIGITS)


def summary(result: BoundResult) -> list[str]:
    if result.upper is None:
        return [result.grounds]
    if result.status != "verified":
        return [f"The bound found is {_ceiling(result)}, but it is not to be relied on."]
    text = f"No policy has a present value above {_ceiling(result)}."
    if result.optimum is None:
        return [text]
    best = f"the best found, {money(result._case, result.optimum, _DIGITS)}"
    if result.gap is None:
        return [joined(text, "The best policy found is worth nothing, or next to it.")]
    return [joined(text, f"That is at most {_share(result.gap)} above {best}.")]


def beside(results: Results, lead: str | None) -> list[Finding] | None:
    result = results["bound"]
    if lead == "dynamic" and result.gap is not None and result.status == "verified":
        return [("Bound", f"No policy earns more than {_share(result.gap)} above this one's present value.")]
    return None


def _draw(canvas: style.Canvas, result: BoundResult) -> None:
    from matplotlib.ticker import MaxNLocator

    from harvest.optimal.bellman.bound.residual import spline

    case, axes, start = result._case, canvas.subplots(), model_of(result._case).initial
    assert result._splines is not None and start is not None
    shown, path = case.states[:2], result._dynamic.path if result._dynamic else None
    lines = [np.linspace(*result.region[name], _POINTS) for name in shown]
    x = np.stack(np.meshgrid(*lines, *start[2:, None], indexing="ij"), axis=-1).reshape(-1, len(start))
    value = spline(result._grid, result._splines)(x)[:, 0] + result._excess
    axes.set_xlabel(style.axis(case, shown[0], 70))
    if len(shown) == 1:
        axes.plot(lines[0], value, color=style.BLUE, label="The bound from each start")
        axes.set_ylabel(money_label(case, "Present value"))
        if result.optimum is not None:
            axes.plot(start[0], result.optimum, "o", color=style.INK, label="The best policy found")
    else:
        if cut := result.cut:
            value[x @ list(cut.weights.values()) > cut.level] = np.nan
        # Far from the path the bound may soar, which would leave one shade for all the rest.
        levels = MaxNLocator(10).tick_values(*np.nanquantile(value, [0, 0.9]))
        shades = axes.contourf(*lines, value.reshape(_POINTS, _POINTS).T, levels, cmap="Blues", extend="max")
        canvas.colorbar(shades, label=style.wrap(money_label(case, "The bound from each start"), 40))
        axes.set_ylabel(style.axis(case, shown[1], 44))
        axes.grid(False)
        if path:
            series = [path.states[name] for name in shown]
            kept = style.thin(*series)
            axes.plot(*(each[kept] for each in series), color=style.ORANGE, label="The best path found")
        axes.plot(*start[:2], "o", color=style.INK, mec="white", label="The start", clip_on=False)
    style.legend(canvas)


def section(result: BoundResult) -> Section:
    case, title = result._case, "The most that any policy could earn"
    if result.upper is None:
        return Section(title, [])
    values = [(_shown(result.upper, _DIGITS), result.optimum, result.gap and _shown(result.gap, 2))]
    columns = (money_label(case, "Upper bound"), money_label(case, "Best policy found"), "Gap")
    ranges = [
        (axis_label(case, name), _shown(low, 6, decimal.ROUND_FLOOR), _shown(high, 6))
        for name, (low, high) in result.region.items()
    ]
    region = "The region, which holds every feasible path from the start."
    if cut := result.cut:
        terms = " + ".join(f"{number(weight)}·{name}" for name, weight in cut.weights.items() if weight)
        region += f" Within this box it is cut off at about {terms} = {number(cut.level)}."
    held = "".join(f", with {name} at its initial value" for name in case.states[2:])
    caption = f"The bound from every start in the region{held}. It is made tight only along the best path."
    blocks: list[Block] = [
        Table(
            "bound",
            "The bound, and its distance from the best value found as a share of that.",
            columns,
            values,
            _DIGITS,
        ),
        Paragraph(result.grounds),
        Table("region", region, ("State", "From", "To"), ranges),
        Figure("bound", caption, lambda canvas: _draw(canvas, result)),
    ]
    return Section(title, blocks)
