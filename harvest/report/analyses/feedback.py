"""The feedback rule in words, as a figure and as a table, with what the noise does."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from harvest.case.access import own_states, spec_of
from harvest.report.shared import style
from harvest.report.shared.document import Block, Cell, Figure, Finding, Paragraph, Section, Table
from harvest.report.shared.meaning import efforts_harvest, role
from harvest.report.shared.phrases import called, chance, levels, noun, rows_of
from harvest.report.shared.units import axis_label, duration, money, money_label, unit
from harvest.report.shared.words import joined, listing, number, percent

if TYPE_CHECKING:
    from harvest.case.case import Case
    from harvest.economics.feedback.result import FeedbackResult, FeedbackRule, Piece, Target
    from harvest.study.run import Results

_POINTS = (600, 90, 90)  # along an axis of the figure, by the number of states


def _digits(value: float, error: float, most: int = 4) -> int:
    """Those of which the last is worth about as much as the error, or more."""
    if not (value and error):
        return most
    return min(most, max(2, math.floor(math.log10(abs(value))) - round(math.log10(error)) + 1))


def _level(case: Case, name: str, value: float, error: float = 0.0) -> str:
    digits = _digits(value, error)
    return f"{number(float(f'{value:.{digits}g}'), digits)} {unit(case, name)}".rstrip()


def _act(case: Case, name: str, piece: Piece, *, after: bool) -> str:
    """`after`: the piece begins where the sentence has just said."""
    state, alone = case.states[0], len(case.efforts) == 1
    first, last = (number(value, 3) for value in (piece.first, piece.last))
    level = piece.level or 0.0
    if piece.kind == "none" and alone and efforts_harvest(case) and role(case, name) == "effort":
        return "no fishing"
    if math.isinf(piece.first):
        return (
            "take the excess at once"
            if alone and after and efforts_harvest(case)
            else f"{name} without limit"
        )
    if piece.kind == "escapement":
        exact = after and piece.start == piece.level
        return "take the excess" if exact else f"take all but {_level(case, state, level)}"
    return {
        "none": f"{name} = 0" if piece.last == 0 else "no catch",
        "min": f"{name} at its least, {_level(case, name, piece.first)}",
        "max": f"{name} at its most, {_level(case, name, piece.first)}",
        "limit": f"{name} at the limit that the constraints or the {noun(case)} set",
        "target": f"whatever brings {state} to {_level(case, state, level)} a period later"
        + ", were each shock at its mean" * spec_of(case).noisy,
        "constant": f"{name} = {_level(case, name, level)}",
        "proportional": f"{name} = {number(level)} × {state}",
    }.get(piece.kind, f"{name} {piece.kind} from {first} to {last}")


def _shape(case: Case, name: str, pieces: tuple[Piece, ...]) -> str:
    state = case.states[0]
    acts = [_act(case, name, piece, after=bool(k)) for k, piece in enumerate(pieces)]
    marks = [_level(case, state, piece.start, piece.precision) for piece in pieces[1:]]
    if not marks:
        start, end = (number(level, 3) for level in (pieces[0].start, pieces[0].end))
        return f"{acts[0]}, for {state} from {start} to {end} {unit(case, state)}".rstrip()
    middle = [f"from there to {mark}, {act}" for act, mark in zip(acts[1:-1], marks[1:], strict=True)]
    comma = "," * (acts[0] != "no fishing")
    return "; ".join([f"{acts[0]}{comma} below {state} = {marks[0]}", *middle, f"above, {acts[-1]}"])


def _rule(result: FeedbackResult) -> str:
    case = result._case
    if len(result.pieces) == len(case.efforts):
        return " ".join(
            f"The best rule{f' for {name}' * (len(case.efforts) > 1)}: {_shape(case, name, pieces)}."
            for name, pieces in result.pieces.items()
        )
    now = ", ".join(
        f"{name} = {_level(case, name, u, abs(u) / 30)}" if math.isfinite(u) else f"{name} without limit"
        for name, u in result.efforts.items()
    )
    return f"The best rule is in the figure and the table. At the initial state it sets about {now}."


def _value(result: FeedbackResult) -> str:
    assert result.value is not None
    digits = _digits(result.value, result.error or 0.0, 6)
    worth = money(result._case, float(f"{result.value:.{digits}g}"), digits)
    return f"Its {'expected ' * bool(result.without_noise)}present value is {worth}."


def _at(case: Case, target: Target) -> str:
    return listing(
        f"{name} = {_level(case, name, target.state[name], target.precision[name])}"
        for name in own_states(case)
    )


def _target(result: FeedbackResult) -> str:
    case, calm, target = result._case, result.without_noise, result.target
    if calm and result.escapement and calm.escapement:
        old, new = (_level(case, case.states[0], level) for level in (calm.escapement, result.escapement))
        same = old == new or math.isclose(calm.escapement, result.escapement, rel_tol=1e-4)
        moves = "raises" if result.escapement > calm.escapement else "lowers"
        return (
            f"It leaves the escapement at {new}."
            if same
            else f"It {moves} the escapement from {old} to {new}."
        )
    if not target:
        when = "Even in a calm, the" if calm else "The"
        return f"{when} rule had led to no state of rest by the end of the simulation."
    if not calm:
        return f"The rule leads to {_at(case, target)}."
    if not (before := calm.target):
        return f"In a calm the rule leads to {_at(case, target)}."
    if all(
        abs(target.state[n] - before.state[n]) <= target.precision[n] + before.precision[n]
        for n in target.state
    ):
        return f"As far as the grid can tell, it leaves the target at {_at(case, target)}."
    moved = f"from {_at(case, before)} to {_at(case, target)}"
    return f"It moves the target, where the rule leads in a calm, {moved}."


def _noise(result: FeedbackResult) -> str:
    case, calm, cost = result._case, result.without_noise, result.noise_cost or 0.0
    if not calm:
        return _target(result)
    error = (result.error or 0.0) + calm.error
    if abs(cost) <= 3 * error + 1e-6 * abs(calm.value):
        return joined("The noise changes the value by less than the grid can tell.", _target(result))
    digits = _digits(cost, error, 3)
    amount, share = (
        money(case, float(f"{abs(cost):.{digits}g}"), digits),
        abs(cost / calm.value) if calm.value else math.inf,
    )
    of = f", or {percent(share)} of the value without it" * (share < 10)
    return joined(f"The noise {'costs' if cost > 0 else 'adds'} {amount}{of}.", _target(result))


def _long_run(result: FeedbackResult) -> str:
    case, spans = result._case, []
    if not (result.without_noise and result.long_run_times):
        return ""
    for name in own_states(case):
        spread = result.long_run[name]
        mean, low, high = (
            number(float(f"{level:.3g}"), 3) for level in (spread.mean, spread.low, spread.high)
        )
        spans.append(
            f"{called(case, name)} averages {f'{mean} {unit(case, name)}'.rstrip()}, "
            f"and is between {low} and {high} nine times in ten"
        )
    first, last = result.long_run_times
    return f"In the long run (t = {number(first)} to {number(last)}), {'; '.join(spans)}."


def _collapse(result: FeedbackResult) -> str:
    if result.collapse is None:
        return ""
    within = f"within {duration(result._case, result.window or 0.0)}"
    if not result.without_noise:
        return f"The limit {result.limit} is {'breached' if result.collapse else 'kept'} {within}."
    share = f"{chance(result.collapse)} of {result.paths:,} paths"
    return f"The limit {result.limit} is breached {within} on {share}."


def summary(result: FeedbackResult) -> list[str]:
    return [
        joined(_rule(result), _value(result)),
        _noise(result),
        joined(_long_run(result), _collapse(result)),
    ]


def leading(results: Results) -> list[Finding]:
    result = results["feedback"]
    label = "Noise" if result.without_noise else f"{noun(result._case).title()}s"
    return [(label, _noise(result)), ("Long run", _long_run(result)), ("Collapse", _collapse(result))]


def _label(case: Case, name: str, width: int = 40) -> str:
    return style.axis(case, name, width) if name in case.states or name in case.efforts else name


def _curves(canvas: style.Canvas, result: FeedbackResult, rule: FeedbackRule) -> None:
    case, ((state, column),) = result._case, rule.states.items()
    x, panels = (
        np.linspace(column[0], column[-1], _POINTS[0]),
        style.row(canvas, len(rule.efforts) + 1, sharex=True),
    )
    looks: list[tuple[FeedbackRule, style.Look]] = [(rule, {"color": style.BLUE})]
    if result.without_noise:
        looks[0][1]["label"] = "With noise"
        looks.append(
            (result.without_noise.rule, {"color": style.GREY, "ls": "--", "lw": 1.2, "label": "Without"})
        )
    for each, look in looks:
        for axes, (name, u) in zip(panels, each({state: x}).items(), strict=False):
            axes.plot(x, np.where(np.isinf(u), np.nan, u), **look)
            axes.set_title(_label(case, name))
            if np.isinf(u).any() and each is rule:
                axes.fill_between(
                    x,
                    0,
                    1,
                    where=np.isinf(u),
                    transform=axes.get_xaxis_transform(),
                    color=style.SKY,
                    alpha=0.3,
                    lw=0,
                    label="Without limit",
                )
        panels[-1].plot(x, each.value_at({state: x}), **look)
    panels[-1].set_title(style.wrap(money_label(case, "Present value"), 40))
    for axes in panels:
        axes.set_xlabel(_label(case, state))
        axes.locator_params(axis="x", nbins=5)
    style.legend(canvas)


def _section_at(result: FeedbackResult, rule: FeedbackRule) -> dict[str, float]:
    """A third state is held at its long-run median."""
    spreads = list(result.long_run.values())
    return {
        name: float(np.clip(spreads[2].median, x.min(), x.max())) for name, x in list(rule.states.items())[2:]
    }


def _maps(canvas: style.Canvas, result: FeedbackResult, rule: FeedbackRule) -> None:
    case, names = result._case, list(rule.states)[:2]
    lines = [np.linspace(rule.states[name].min(), rule.states[name].max(), _POINTS[1]) for name in names]
    at: dict[str, Any] = dict(zip(names, np.meshgrid(*lines), strict=True)) | _section_at(result, rule)
    fields = [*((_label(case, name), u) for name, u in rule(at).items())][:3]
    fields.append((style.wrap(money_label(case, "Present value"), 30), rule.value_at(at)))
    panels = style.row(canvas, len(fields), sharex=True, sharey=True)
    for axes, (title, field) in zip(panels, fields, strict=True):
        top = (
            np.quantile(field[np.isfinite(field)], 0.98)
            if np.isinf(field).any() and np.isfinite(field).any()
            else None
        )
        image = axes.pcolormesh(
            *lines, np.minimum(field, top or 1.0) if np.isinf(field).any() else field, rasterized=True
        )
        canvas.colorbar(
            image, ax=axes, location="top", label=title, extend="max" if np.isinf(field).any() else "neither"
        ).ax.locator_params(nbins=4)
        if result.target:
            axes.plot(
                *list(result.target.state.values())[:2], "o", color="white", mec=style.INK, label="Target"
            )
        axes.set(xlabel=_label(case, names[0], 26), xlim=lines[0][[0, -1]], ylim=lines[1][[0, -1]])
        axes.locator_params(nbins=4)
    panels[0].set_ylabel(_label(case, names[1], 30))
    style.legend(canvas)


def _histograms(canvas: style.Canvas, result: FeedbackResult) -> None:
    case, names = result._case, own_states(result._case)
    assert result._late is not None
    for axes, name, row in zip(panels := style.row(canvas, len(names)), names, result._late, strict=False):
        ends = np.quantile(row, [0.001, 0.999])
        axes.hist(
            row,
            40,
            ends if ends[1] - ends[0] > 1e-9 * abs(ends[1]) else None,
            weights=np.full(len(row), 100 / len(row)),
            color=style.SKY,
        )
        if result.target:
            axes.axvline(result.target.state[name], color=style.INK, ls="--", lw=1, label="Target")
        axes.set_xlabel(_label(case, name))
    panels[0].set_ylabel("Share of the time (%)")
    style.legend(canvas)


def section(result: FeedbackResult) -> Section:
    case, rule, calm = result._case, result.rule, result.without_noise
    assert rule is not None
    draw, held = _curves if len(rule.states) == 1 else _maps, _section_at(result, rule)
    caption = "The best rule and its value" + (f", with {levels(case, held)}." if held else ".")
    blocks: list[Block] = [Figure("rule", caption, lambda canvas: draw(canvas, result, rule), 3.4)]
    if calm:
        spreads: list[list[Cell]] = [
            [axis_label(case, name), s.mean, s.low, s.median, s.high]
            for name in own_states(case)
            for s in [result.long_run[name]]
        ]
        columns = (noun(case).title(), "Mean", "5th percentile", "Median", "95th percentile")
        blocks += [
            Figure(
                "long_run", "The long-run distribution under the rule.", lambda c: _histograms(c, result), 2.8
            ),
            Table("long_run", f"The long run, over {result.paths:,} paths.", columns, spreads, 3),
        ]
    error = f", with a standard error of {number(result.standard_error, 2)}" * bool(calm)
    own = [*rule.states, *rule.efforts]
    value, moved = (name + "_" * (name in own) for name in ("value", "error"))
    table = {**rule.states, **rule.efforts, value: rule.value, moved: rule.error}
    blocks += [
        Paragraph(f"Simulated, the rule earns {number(result.simulated_value, 6)}{error}.", "note"),
        Table(
            "rule",
            "The rule, and the present value from each state.",
            list(table),
            rows_of(table),
            show="file",
        ),
    ]
    return Section("The feedback rule", blocks)
