"""The equilibria and their stability."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from harvest.case.access import layout_of, own_states
from harvest.ecology.equilibria.criteria import criterion
from harvest.model import Scales, model_of, scales_of
from harvest.model.algebraic import held_instead
from harvest.report.shared import families, style
from harvest.report.shared.document import Block, Cell, Figure, Section, Shown, Table
from harvest.report.shared.ecology import holding, is_map, without
from harvest.report.shared.meaning import ROUNDING
from harvest.report.shared.phrases import levels, noun
from harvest.report.shared.units import money_label
from harvest.report.shared.words import capital, count, groups, listing, number

if TYPE_CHECKING:
    from harvest.case.case import Case
    from harvest.ecology.equilibria.analysis import EquilibriaResult, Equilibrium

_MOST_DRAWN = 14
_MOST_PLANES, _ACROSS = 6, 3  # panels of multipliers or roots, and those in a row
_TIED = 1e-9  # the growth of two modes that differ only by rounding
_MOST_SHIFTED = 12  # states; beyond that the exact determinants are too slow to work out twice more
_LEADING = {
    "continuous": ("Type", "Leading eigenvalue"),
    "discrete": ("Leading mode", "Its multiplier", "Modulus"),
    "delay": ("Leading mode", "Its root"),
}
_TESTS = {
    "continuous": (
        "routh_hurwitz",
        "Eigenvalues, the coefficients of λⁿ + a₁λⁿ⁻¹ + … + aₙ, and the Hurwitz determinants, "
        "which are all positive exactly when the equilibrium is stable.",
        "Eigenvalue k",
        "Determinant k",
    ),
    "discrete": (
        "jury",
        "Multipliers, the coefficients of μⁿ + a₁μⁿ⁻¹ + … + aₙ, and the pivots of Jury's table, "
        "which are all positive exactly when the equilibrium is stable.",
        "Multiplier k",
        "Pivot k",
    ),
}


def _unknowns(point: Equilibrium) -> dict[str, float]:
    return {**point.state, **(point.efforts or {})}


def _place(case: Case, point: Equilibrium) -> str:
    return levels(case, _unknowns(point))


def summary(result: EquilibriaResult) -> list[str]:
    case, points = result._case, result.points
    many = count(len(points), "equilibrium", "equilibria") if points else "no equilibrium"
    if result.continua:
        found = f"the equilibria found form {count(len(result.continua), 'continuum', 'continua')}"
        found += f", with {count(sum(p.isolated for p in points), 'other point')}"
    elif result.complete:
        found = f"there {'are' if len(points) > 1 else 'is'} {'exactly ' * bool(points)}{many} (proved)"
    else:
        found = f"a numerical search finds {many}"
    held = holding(case, result.efforts)
    if result.solved_for:
        others = f" and {levels(case, result.efforts)}" if result.efforts else ""
        held = f"with {listing(result.solved_for)} set by the constraints{others}, "
    text = capital(f"{held}{found}.")
    stable = [_place(case, p) for p in points if p.stability == "stable"]
    marginal = sum(p.stability == "marginal" and not p.singular for p in points)
    if len(points) == 1 and not result.continua:
        text += (
            f" It is {'singular' if points[0].singular else points[0].stability}: {_place(case, points[0])}."
        )
    elif len(stable) == 1:
        text += f" One is stable: {stable[0]}."
    elif stable:
        text += f" {len(stable)} are stable: {listing((f'({state})' for state in stable), most=3)}."
    elif points:
        undecided = result.continua or any(p.stability == "marginal" for p in points)
        neutral = f", and {marginal} {'is' if marginal == 1 else 'are'} marginal"
        text += f" None {'is shown to be' if undecided else 'is'} stable{neutral * bool(marginal)}."
        if len(inner := [p for p in points if not p.absent]) == 1 and inner[0].isolated:
            text += f" The one with every {noun(case)} is at {_place(case, inner[0])}."
    if len(points) > 1 and (singular := [f"({_place(case, p)})" for p in points if p.singular]):
        text += f" The system is singular at {listing(singular, most=3)}, where stability is not decided."
    return [" ".join([text, *(() if result.solved_for else held_instead(case))])]


def _growth(case: Case, value: complex) -> float:
    """Positive for an eigenvalue, a root or a multiplier whose mode grows."""
    return abs(value) - 1 if is_map(case) else value.real


def _shape(case: Case, point: Equilibrium) -> str:
    if not point.smooth:
        return "singular" if point.singular else "no Jacobian"
    if not point.isolated:
        return "on a continuum"
    real, leading = [_growth(case, value) for value in point.eigenvalues], point.eigenvalues[0]
    if point.stability == "marginal" and is_map(case):
        return "pair on the unit circle" if leading.imag else f"multiplier {number(round(leading.real))}"
    if point.stability == "marginal":
        return "imaginary pair" if leading.imag else "zero eigenvalue"
    if layout_of(case).kind != "continuous":  # of so many modes, only the leading one is seen
        return (
            "oscillating"
            if leading.imag
            else "alternating"
            if is_map(case) and leading.real < 0
            else "monotone"
        )
    turning = any(value.imag for value in point.eigenvalues)
    if min(real) < 0 < max(real):
        return "saddle-focus" if turning else "saddle"
    return "focus" if turning else "node"


def _which(case: Case, point: Equilibrium) -> str:
    if len(own_states(case)) == 1:
        return _place(case, point)
    return without(case, point.absent) or f"with every {noun(case)}"


def _draw(canvas: style.Canvas, result: EquilibriaResult, shown: list[tuple[int, Equilibrium]]) -> None:
    axes = canvas.subplots()
    for row, (_, point) in enumerate(shown):
        for value in point.eigenvalues:
            sign, colour = ("Negative", style.BLUE) if value.real < 0 else ("Positive", style.RED)
            if point.stability == "marginal" and value.real == point.eigenvalues[0].real:
                sign, colour = "Zero", style.INK
            kind, marker = ("complex pair", "D") if value.imag else ("real", "o")
            axes.plot(value.real, row, marker, color=colour, mec="white", ms=7, label=f"{sign}, {kind}")
    sizes = [abs(value.real) for _, point in shown for value in point.eigenvalues if value.real] or [1.0]
    if max(sizes) > 300 * min(sizes):
        least = 10.0 ** math.floor(math.log10(max(min(sizes), 1e-3 * max(sizes))))
        axes.set_xscale("symlog", linthresh=least, linscale=0.9)
        decades = least * 10.0 ** np.arange(1, math.log10(max(sizes) / least) + 1)
        low, high = axes.get_xlim()
        axes.set_xticks([tick for tick in (*-decades, 0, *decades) if low <= tick <= high])
        axes.xaxis.set_major_formatter(lambda value, _: number(value, 2))
    axes.axvline(0, color=style.INK, lw=0.8)
    names = [f"{k}: {_which(result._case, p)}, {p.stability}" for k, p in shown]
    axes.set_yticks(range(len(shown)), [style.wrap(name, 40) for name in names])
    axes.set_ylim(len(shown) - 0.5, -0.5)
    axes.set_xlabel("Real part of each eigenvalue")
    style.legend(canvas)


def _draw_planes(canvas: style.Canvas, case: Case, shown: list[tuple[int, Equilibrium]]) -> None:
    """Multipliers beside the unit circle, or characteristic roots beside the imaginary axis."""
    across = min(len(shown), _ACROSS)
    panels = canvas.subplots(math.ceil(len(shown) / across), across, squeeze=False).ravel()
    sides = (
        ("Inside the circle", "Outside the circle", "On the circle")
        if is_map(case)
        else ("Decays", "Grows", "Neutral")
    )
    for axes, (k, point) in zip(panels, shown, strict=False):
        values = np.array(point.eigenvalues)
        growth = np.array([_growth(case, value) for value in values])
        side = np.where((point.stability == "marginal") & (growth >= growth[0] - _TIED), 2, growth > 0)
        for i in np.unique(side):
            look: style.Look = {"color": (style.BLUE, style.RED, style.INK)[i], "mec": "white", "mew": 0.5}
            axes.plot(values.real[side == i], values.imag[side == i], "o", label=sides[i], zorder=3, **look)
        if is_map(case):
            circle = np.exp(1j * np.linspace(0, 2 * np.pi, 181))
            axes.plot(circle.real, circle.imag, color=style.INK, lw=0.8)
            axes.set_aspect("equal", adjustable="datalim")
        else:
            axes.axvline(0, color=style.INK, lw=0.8)
        title = style.wrap(f"{k}: {_which(case, point)}, {point.stability}", 90 // across)
        axes.set(title=title, xlabel="Real part")
        axes.margins(0.08)
    for axes in panels[::across]:
        axes.set_ylabel("Imaginary part")
    for axes in panels[len(shown) :]:
        axes.remove()
    style.legend(canvas)


@functools.lru_cache(maxsize=8)
def _scales(case: Case) -> Scales:
    return scales_of(model_of(case))


def _noise(case: Case, point: Equilibrium) -> float:
    """The rate below which a part of an eigenvalue is only rounding."""
    return ROUNDING * max([_scales(case).rate, *map(abs, point.eigenvalues)])


def _eigenvalues(case: Case, point: Equilibrium) -> list[complex]:
    noise = _noise(case, point)
    return [complex(*(x if abs(x) > noise else 0.0 for x in (z.real, z.imag))) for z in point.eigenvalues]


def _jacobian(case: Case, point: Equilibrium, matrix: Any) -> list[list[Cell]]:
    size = _scales(case).x
    noisy = np.abs(matrix) * size / size[:, None] < _noise(case, point)
    return [
        [Shown(value, "0") if noisy[i, j] else value for j, value in enumerate(row)]
        for i, row in enumerate(matrix)
    ]


def _criteria(case: Case, point: Equilibrium) -> list[list[Cell]]:
    """The coefficients and the determinants. One is noise if moving the eigenvalues by theirs swamps it."""
    n = len(point.eigenvalues)
    columns = [
        [*values, *[None] * (n - len(values))]
        for values in (point.characteristic, point.hurwitz or point.jury_pivots)
    ]
    if n > _MOST_SHIFTED:
        return [list(column) for column in columns]
    kind, shifts = layout_of(case).kind, np.array([0.0, _noise(case, point)]) - is_map(case)
    plain, shifted = (criterion(kind, point.jacobian + shift * np.eye(n)) for shift in shifts)
    for column, before, after in zip(columns, plain, shifted, strict=True):
        for i, (a, b) in enumerate(zip(before, after, strict=False)):
            if abs(a) < abs(b - a) and (value := column[i]):
                column[i] = Shown(value, "0")
    return [list(column) for column in columns]


def _spectra(result: EquilibriaResult, numbered: list[tuple[int, Equilibrium]]) -> Iterator[Figure]:
    case, kind = result._case, layout_of(result._case).kind
    ranked = sorted(numbered, key=lambda item: item[1].stability == "unstable")
    if kind == "continuous":
        shown = sorted(ranked[:_MOST_DRAWN])
        caption = "An equilibrium is stable when every eigenvalue lies to the left of the line."
        yield Figure("eigenvalues", caption, lambda c: _draw(c, result, shown), 1.4 + 0.32 * len(shown))
    elif shown := sorted([item for item in ranked if item[1].smooth][:_MOST_PLANES]):
        caption = "An equilibrium is stable when every multiplier lies inside the unit circle."
        if kind == "delay":
            caption = (
                "The rightmost characteristic roots. An equilibrium is stable when all lie left of the line."
            )
        height = 0.6 + 2.7 * math.ceil(len(shown) / _ACROSS)
        yield Figure("eigenvalues", caption, lambda c: _draw_planes(c, case, shown), height)


def _evidence(result: EquilibriaResult, smooth: list[tuple[int, Equilibrium]]) -> Iterator[Table]:
    case, kind = result._case, layout_of(result._case).kind
    if kind == "delay":
        roots = [[k, i, root] for k, p in smooth for i, root in enumerate(_eigenvalues(case, p), 1)]
        caption = "The rightmost roots of det(λI − A₀ − Σ Aₖ·exp(−λτₖ)) = 0."
        yield Table("roots", caption, ("No.", "k", "Root k"), roots, show="folded")
    else:
        name, caption, value, term = _TESTS[kind]
        tests = [
            [k, i, *cells]
            for k, p in smooth
            for i, cells in enumerate(zip(_eigenvalues(case, p), *_criteria(case, p), strict=True), 1)
        ]
        yield Table(name, caption, ("No.", "k", value, "Coefficient k", term), tests, show="folded")
    if layout_of(case).added:  # without the lags' rows and columns it would mislead
        return
    lags = [[lag] for lag in (0.0, *result.delays)] if result.delays else [[]]
    jacobians: list[list[Cell]] = [
        [k, *lag, name, *row]
        for k, p in smooth
        for lag, matrix in zip(lags, (p.jacobian, *p.delayed_jacobians), strict=True)
        for name, row in zip(case.states, _jacobian(case, p, matrix), strict=True)
    ]
    headings = ["No.", *["Delay"] * bool(result.delays), "Next value of" if is_map(case) else "Rate of"]
    yield Table(
        "jacobians",
        f"The Jacobian at each equilibrium{', in the states now and each delay ago' * bool(result.delays)}.",
        [*headings, *(f"∂/∂{name}" for name in case.states)],
        jacobians,
        show="folded" if len(groups(case.states)) == len(case.states) else "file",
    )


def section(result: EquilibriaResult) -> Section:
    case, numbered = result._case, list(enumerate(result.points, 1))
    if not numbered:
        return Section("Equilibria", [])
    priced = any(point.profit for point in result.points)
    profit = [money_label(case, "Profit", flow=True)] if priced else []
    leading = _LEADING[layout_of(case).kind]
    columns = ["No.", "Stability", *leading, *profit, *case.states, *result.solved_for]
    rows = []
    for k, p in numbered:
        value = next(iter(_eigenvalues(case, p)), None)
        modes = [_shape(case, p), value, None if value is None else abs(value)][: len(leading)]
        rows.append([k, p.stability, *modes, *[p.profit] * priced, *_unknowns(p).values()])
    ranked = sorted(numbered, key=lambda item: item[1].stability == "unstable")
    stocked = {f"{k}: {p.stability}": p.state for k, p in ranked if any(p.state.values())}
    blocks: list[Block] = [
        Table("points", "The equilibria." if result.complete else "The equilibria found.", columns, rows),
        *_spectra(result, numbered),
        *families.profile(case, dict(list(stocked.items())[:_MOST_PLANES]), "Each family at equilibrium."),
    ]
    if smooth := [(k, p) for k, p in numbered if p.smooth]:
        blocks += _evidence(result, smooth)
    return Section("Equilibria", blocks)
