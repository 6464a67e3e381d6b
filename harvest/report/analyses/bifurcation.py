"""The bifurcation diagram: its points in words, its branches, and the cycles' envelopes."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from harvest.model.algebraic import held_instead
from harvest.report.shared import ecology, style
from harvest.report.shared.document import Block, Figure, Section, Shown, Table
from harvest.report.shared.units import axis_label, duration, money_label, time_label
from harvest.report.shared.words import abridged, capital, count, groups, joined, listing, number

if TYPE_CHECKING:
    from harvest.case.case import Case
    from harvest.ecology.continuation.bifurcation import BifurcationResult
    from harvest.ecology.continuation.points import BifurcationPoint
    from harvest.model import Array

_UPRIGHT, _MARGIN = 1e-8, 1.05  # of the range: values that are one; and room above a swing
_MOST_NAMED = 6  # points of one kind in a sentence
_POINTS = {
    "hopf": ("Hopf point", "o", style.RED),
    "fold": ("fold", "^", style.INK),
    "branch": ("branch point", "s", style.GREEN),
    "corner": ("corner", "D", style.PURPLE),
    "flip": ("flip", "v", style.RED),
    "torus": ("torus point", "o", style.RED),
}
_CYCLE_POINTS = {
    "fold": "two cycles meet and vanish",
    "period doubling": "the period doubles",
    "torus": "a second frequency appears",
    "branch": "another cycle branches off",
}


def _all(result: BifurcationResult) -> list[BifurcationPoint]:
    return sorted((*result.points, *result.corners), key=lambda point: point.value)


def _value(result: BifurcationResult, point: BifurcationPoint) -> float:
    """A point at zero is located only so well."""
    return point.value if abs(point.value) > _UPRIGHT * float(np.ptp(result.range or 0)) else 0.0


def _named(result: BifurcationResult, points: Sequence[BifurcationPoint]) -> str:
    """ "a fold at 2 and supercritical Hopf points at 3 and 4"."""
    values: dict[str, dict[str, None]] = {}
    for point in points:
        name = " ".join(filter(None, (point.criticality, _POINTS[point.kind][0])))
        values.setdefault(name, {})[number(_value(result, point), 6)] = None
    return listing(
        f"{f'{name}s' if len(at) > 1 else f'a {name}'} at {listing(at, most=_MOST_NAMED)}"
        for name, at in values.items()
    )


def _meaning(point: BifurcationPoint) -> str:
    if point.kind == "hopf":
        births = {"supercritical": "small cycles grow from it", "subcritical": "unstable cycles surround it"}
        return births.get(point.criticality or "", "oscillations begin or end")
    if point.kind == "flip":
        births = {
            "supercritical": ", and a 2-cycle grows from it",
            "subcritical": ", and an unstable 2-cycle meets it",
        }
        return "a multiplier passes −1" + births.get(point.criticality or "", "")
    if point.kind == "torus":
        births = {
            "supercritical": ", and a closed curve grows from it",
            "subcritical": ", and an unstable closed curve meets it",
        }
        return "a complex pair crosses the unit circle" + births.get(point.criticality or "", "")
    if point.kind == "branch":
        return (
            f"{listing(stocks)} can just persist"
            if (stocks := abridged(point.stocks))
            else "two branches cross"
        )
    if point.kind == "fold":
        return "two equilibria meet and vanish"
    return (
        "a multiplier jumps across the unit circle"
        if point.multipliers
        else "an eigenvalue jumps across zero"
    )


def _bistable(result: BifurcationResult) -> list[tuple[float, float]]:
    """The stretches of the range over which two or more stable branches lie."""
    lines = [(list(b.values), b.stability) for b in result.branches]
    lines += [
        ([c.value for c in b.cycles], tuple(c.stability for c in b.cycles)) for b in result.cycle_branches
    ]
    spans = [
        sorted((values[run][0], values[run][-1]))
        for values, kinds in lines
        for run, stable in _runs(kinds)
        if stable
    ]
    edges = sorted({edge for span in spans for edge in span})
    # A branch of cycles starts a little way from its Hopf point, so slivers and small gaps mean nothing.
    least, found = 1e-4 * float(np.ptp(result.range or 0)), list[tuple[float, float]]()
    for low, high in itertools.pairwise(edges):
        if sum(a <= low and high <= b for a, b in spans) > 1:
            found.append((found.pop()[0] if found and low - found[-1][1] < 10 * least else low, high))
    return [(low, high) for low, high in found if high - low > least]


def _windows(result: BifurcationResult) -> str:
    """Where stability switches to and fro along one branch, the stretches on which it holds."""
    for branch in result.branches:
        spans = [sorted(branch.values[run][[0, -1]]) for run, stable in _runs(branch.stability) if stable]
        if len(spans) > 1 and result.orbits:
            stretches = listing((f"from {number(a, 6)} to {number(b, 6)}" for a, b in sorted(spans)), most=4)
            which = joined("The equilibrium", ecology.without(result._case, branch.absent))
            return f" {which} is stable {stretches}."
    return ""


def summary(result: BifurcationResult) -> list[str]:
    case, name = result._case, result.parameter
    low, high = result.range or (0, 0)
    main = [point for point in _all(result) if point.changes_stability]
    held = ecology.holding(case, result.efforts)
    text = capital(f"{held}as {name} goes from {number(low)} to {number(high)}, ")
    if main:
        text += f"stability changes at {_named(result, main)}."
    else:
        text += "no bifurcation was found that changes the stability of an equilibrium."
    if rest := [point for point in _all(result) if not point.changes_stability]:
        others = _named(result, rest) if len(rest) < 3 else count(len(rest), "further point")
        text += f" Unstable equilibria have {others}."
    if spans := _bistable(result):
        stretches = listing((f"from {number(a, 6)} to {number(b, 6)}" for a, b in spans), most=3)
        text += f" There is more than one attractor {stretches}."
    text += _windows(result)
    if shared := sorted({orbit.value for orbit in result.orbits if orbit.rivals}):
        where = f"{count(len(shared), 'sampled value')} from {number(shared[0])} to " if shared[1:] else ""
        text += f" A stable cycle has a rival attractor at {where}{number(shared[-1])}."
    here = [c for c in result.cycles if c.value == result.current and c.stability == "stable"]
    periods = listing(duration(case, cycle.period, 6) for cycle in here)
    lasts = "takes" if ecology.is_map(case) else "has a period of"
    cycling = f"At {name} = {number(result.current, 6)}, a stable cycle {lasts} {periods}."
    return [" ".join([text, *held_instead(case)]), cycling if here else ""]


def _runs(kinds: Sequence[str]) -> Iterator[tuple[slice, bool]]:
    """The stretches of a branch that are stable or not, each sharing its end with the next."""
    start = 0
    pairs = ("stable" in pair and "unstable" not in pair for pair in itertools.pairwise(kinds))
    for stable, group in itertools.groupby(pairs):
        end = start + len(list(group))
        yield slice(start, end + 1), stable
        start = end


def _line(axes: Any, x: Any, y: Any, kinds: Sequence[str], colour: str, what: str) -> None:
    for run, stable in _runs(kinds):
        look = {"lw": 2.0, "zorder": 3} if stable else {"lw": 1.0, "ls": (0, (4, 2.5))}
        axes.plot(x[run], y[run], color=colour, label=f"{'Stable' if stable else 'Unstable'} {what}", **look)


def _mark_case(axes: Any, result: BifurcationResult, low: float, high: float) -> None:
    if result.current is not None and low < result.current < high:
        axes.axvline(result.current, color=style.GREY, lw=0.9, ls=":", label="This case")
    axes.set_xlim(low, high)


def _span(case: Case, x: Array, k: int) -> tuple[float, float]:
    values = ecology.totals(case, x)[:, k]
    return values.min(), values.max()


def _orbits(axes: Any, result: BifurcationResult, k: int) -> None:
    """A map's orbit diagram; with delays, a bar over each oscillation's range."""
    case = result._case
    for kind, label, colour in (
        ("cycle", "Stable cycle", style.ORANGE),
        ("oscillation", "No period found", style.PURPLE),
    ):
        if not (orbits := [orbit for orbit in result.orbits if orbit.kind == kind]):
            continue
        if ecology.is_map(case):
            values = np.concatenate([np.full(len(orbit._x), orbit.value) for orbit in orbits])
            heights = ecology.totals(case, np.vstack([orbit._x for orbit in orbits]))[:, k]
            ecology.dots(axes, values, heights, colour, label, large=kind == "cycle")
        else:
            values, spans = (
                np.array([o.value for o in orbits]),
                np.array([_span(case, o._x, k) for o in orbits]),
            )
            axes.vlines(values, *spans.T, color=colour, alpha=0.3, lw=1.2)
            axes.plot(values.repeat(2), spans.ravel(), "o", color=colour, ms=2.8, label=label)


def _diagram(canvas: style.Canvas, result: BifurcationResult) -> None:
    case, (low, high) = result._case, result.range or (0, 1)
    panels = ecology.stacked(canvas, case, axis_label(case, result.parameter or ""))
    levels = [ecology.totals(case, np.column_stack(list(b.states.values()))) for b in result.branches]
    for k, axes in enumerate(panels):
        for branch, x in zip(result.branches, levels, strict=True):
            _line(axes, branch.values, x[:, k], branch.stability, style.BLUE, "equilibrium")
        _orbits(axes, result, k)
        for family in result.cycle_branches:
            values, kinds = [c.value for c in family.cycles], [c.stability for c in family.cycles]
            least, most = np.reshape([_span(case, c._path(), k) for c in family.cycles], (-1, 2)).T
            for edge in (least, most):
                _line(axes, values, edge, kinds, style.ORANGE, "cycle")
            for run, stable in _runs(kinds):
                if stable:
                    band = values[run], least[run], most[run]
                    axes.fill_between(*band, color=style.ORANGE, alpha=0.13, lw=0)
        for point in _all(result):
            label, marker, colour = _POINTS[point.kind]
            look = {"color": colour, "mec": "white", "ms": 7, "zorder": 5, "label": capital(label)}
            axes.plot(point.value, ecology.totals(case, list(point.state.values()))[k], marker, **look)
        _mark_case(axes, result, low, high)
        # A branch that runs off to infinity must not flatten the rest.
        if any("unbounded" in branch.ends for branch in result.branches):
            grid = np.linspace(low, high, 40)
            usual = [
                x[np.abs(b.values - value).argmin(), k]
                for b, x in zip(result.branches, levels, strict=True)
                for value in grid
                if np.ptp(b.values) > _UPRIGHT * (high - low)
            ]
            bottom, top = np.percentile(usual or [0.0], [10, 90])
            swings = [_MARGIN * _span(case, orbit._x, k)[1] for orbit in result.orbits]
            if top > bottom:
                axes.set_ylim(bottom - 0.2 * (top - bottom), max([2 * top - bottom, *swings]))
    style.legend(canvas)


def _periods(canvas: style.Canvas, result: BifurcationResult, priced: bool) -> None:
    case = result._case
    titles = [time_label(case, "Period"), *[money_label(case, "Mean profit", flow=True)] * priced]
    for k, (axes, title) in enumerate(zip(style.row(canvas, len(titles)), titles, strict=True)):
        for family in result.cycle_branches:
            heights = [(cycle.period, cycle.profit)[k] for cycle in family.cycles]
            values, kinds = [c.value for c in family.cycles], [c.stability for c in family.cycles]
            _line(axes, values, heights, kinds, style.ORANGE, "cycle")
        _mark_case(axes, result, *axes.get_xlim())
        axes.set(title=title, xlabel=style.axis(case, result.parameter or "", 44))
    style.legend(canvas)


def _cycle_blocks(result: BifurcationResult) -> Iterator[Block]:
    case, name = result._case, result.parameter or ""
    if every := [(c.value, c) for family in result.cycle_branches for c in family.cycles]:
        priced = any(cycle.profit for _, cycle in every)
        yield Figure("cycles", "The cycles along their branches.", lambda c: _periods(c, result, priced), 3.0)
    if result.cycles:
        caption = (
            "Limit cycles. One is stable when its largest multiplier, besides the trivial 1, is below 1."
        )
        caption = (
            "The stable cycles found. Every multiplier is inside the unit circle."
            if ecology.is_map(case)
            else caption
        )
        yield ecology.cycle_table(case, "cycles", caption, name, [(c.value, c) for c in result.cycles])
    if result.cycle_points:
        rows = [(p.value, p.kind, _CYCLE_POINTS[p.kind], p.period) for p in result.cycle_points]
        columns = (name, "Kind", "What happens", "Period")
        yield Table("cycle_points", "Where the cycles change.", columns, rows)
    if every:
        yield ecology.cycle_table(case, "cycle_branches", "Every cycle computed.", name, every, "file")
    if result.orbits:
        ends = [f"{end} {stock}" for stock in case.states for end in ("Least", "Most")]
        ranges = [
            [
                o.value,
                o.kind,
                o.period,
                *(end[stock] for stock in case.states for end in (o.minimum, o.maximum)),
            ]
            for o in result.orbits
        ]
        yield Table("orbits", "The oscillations found.", [name, "Kind", "Period", *ends], ranges, show="file")


def section(result: BifurcationResult) -> Section:
    case, name = result._case, result.parameter or ""
    names = list(groups(case.states))[: ecology.MOST_PANELS]
    caption = f"Equilibria against {name}, with the least and greatest stock on each cycle."
    caption = caption if result.cycle_branches else f"Equilibria against {name}."
    if result.orbits:
        shown = "points" if ecology.is_map(case) else "ranges"
        caption += (
            f" At evenly spaced values, the {shown} of the oscillations that paths were found to settle on."
        )
    caption += f" The first {len(names)} states are shown." * (len(names) < len(groups(case.states)))
    height = ecology.stack_height(len(names)) + 0.4
    blocks: list[Block] = [Figure("diagram", caption, lambda c: _diagram(c, result), height)]
    if _all(result):
        hopf = ["Period", "First Lyapunov coefficient"] * any(p.period for p in _all(result))
        rows = [
            [
                Shown(p.value, number(_value(result, p), 8)),
                _POINTS[p.kind][0],
                _meaning(p),
                p.changes_stability,
                *(p.period, p.lyapunov_coefficient)[: len(hopf)],
                *p.state.values(),
            ]
            for p in _all(result)
        ]
        columns = [name, "Kind", "What happens", "Stability changes", *hopf, *case.states]
        blocks.append(Table("points", "The bifurcation points.", columns, rows, digits=4))
    blocks += _cycle_blocks(result)
    rows = [
        [k, float(value), kind, *map(float, x)]
        for k, b in enumerate(result.branches, 1)
        for value, kind, *x in zip(b.values, b.stability, *b.states.values(), strict=True)
    ]
    columns = ["Branch", name, "Stability", *case.states]
    blocks.append(Table("branches", "The equilibria.", columns, rows, show="file"))
    return Section("Bifurcations", blocks)
