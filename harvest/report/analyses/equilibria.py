"""The equilibria and their stability."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from harvest.model import model_of, scales_of
from harvest.model.algebraic import held_instead
from harvest.model.stability import routh_hurwitz
from harvest.report.shared import style
from harvest.report.shared.document import Block, Cell, Figure, Section, Shown, Table
from harvest.report.shared.ecology import holding, without
from harvest.report.shared.meaning import ROUNDING
from harvest.report.shared.phrases import levels, noun
from harvest.report.shared.units import money_label
from harvest.report.shared.words import capital, count, listing, number

if TYPE_CHECKING:
    from harvest.case.case import Case
    from harvest.ecology.equilibria.analysis import EquilibriaResult, Equilibrium

_MOST_DRAWN = 14
_MOST_SHIFTED = 12  # states; beyond that the exact determinants are too slow to work out twice more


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


def _shape(point: Equilibrium) -> str:
    if not point.smooth:
        return "singular" if point.singular else "no Jacobian"
    if not point.isolated:
        return "on a continuum"
    real = [value.real for value in point.eigenvalues]
    if point.stability == "marginal":
        return "imaginary pair" if point.eigenvalues[0].imag else "zero eigenvalue"
    turning = any(value.imag for value in point.eigenvalues)
    if min(real) < 0 < max(real):
        return "saddle-focus" if turning else "saddle"
    return "focus" if turning else "node"


def _which(case: Case, point: Equilibrium) -> str:
    if len(case.states) == 1:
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


def _noise(case: Case, point: Equilibrium) -> float:
    """The rate below which a part of an eigenvalue is only rounding."""
    return ROUNDING * max([scales_of(model_of(case)).rate, *map(abs, point.eigenvalues)])


def _eigenvalues(case: Case, point: Equilibrium) -> list[complex]:
    noise = _noise(case, point)
    return [complex(*(x if abs(x) > noise else 0.0 for x in (z.real, z.imag))) for z in point.eigenvalues]


def _jacobian(case: Case, point: Equilibrium) -> list[list[Cell]]:
    size = scales_of(model_of(case)).x
    noisy = np.abs(point.jacobian) * size / size[:, None] < _noise(case, point)
    return [
        [Shown(value, "0") if noisy[i, j] else value for j, value in enumerate(row)]
        for i, row in enumerate(point.jacobian)
    ]


def _criteria(case: Case, point: Equilibrium) -> list[list[Cell]]:
    """The coefficients and the determinants. One is noise if moving the eigenvalues by theirs swamps it."""
    n = len(point.eigenvalues)
    columns = [[*values, *[None] * (n - len(values))] for values in (point.characteristic, point.hurwitz)]
    if n > _MOST_SHIFTED:
        return [list(column) for column in columns]
    plain, shifted = (routh_hurwitz(point.jacobian + s * np.eye(n)) for s in (0.0, _noise(case, point)))
    for column, before, after in zip(columns, plain, shifted, strict=True):
        for i, (a, b) in enumerate(zip(before, after, strict=False)):
            if abs(a) < abs(b - a) and (value := column[i]):
                column[i] = Shown(value, "0")
    return [list(column) for column in columns]


def section(result: EquilibriaResult) -> Section:
    case, numbered = result._case, list(enumerate(result.points, 1))
    if not numbered:
        return Section("Equilibria", [])
    priced = any(point.profit for point in result.points)
    profit = [money_label(case, "Profit", flow=True)] if priced else []
    columns = ["No.", "Stability", "Type", "Leading eigenvalue", *profit, *case.states, *result.solved_for]
    rows = [
        [
            k,
            p.stability,
            _shape(p),
            next(iter(_eigenvalues(case, p)), None),
            *[p.profit] * priced,
            *_unknowns(p).values(),
        ]
        for k, p in numbered
    ]
    shown = sorted(sorted(numbered, key=lambda item: item[1].stability == "unstable")[:_MOST_DRAWN])
    caption = "An equilibrium is stable when every eigenvalue lies to the left of the line."
    blocks: list[Block] = [
        Table("points", "The equilibria." if result.complete else "The equilibria found.", columns, rows),
        Figure("eigenvalues", caption, lambda canvas: _draw(canvas, result, shown), 1.4 + 0.32 * len(shown)),
    ]
    smooth = [(k, p) for k, p in numbered if p.smooth]
    tests = [
        [k, i, *cells]
        for k, p in smooth
        for i, cells in enumerate(zip(_eigenvalues(case, p), *_criteria(case, p), strict=True), 1)
    ]
    caption = (
        "Eigenvalues, the coefficients of λⁿ + a₁λⁿ⁻¹ + … + aₙ, and the Hurwitz determinants, "
        "which are all positive exactly when the equilibrium is stable."
    )
    headings = ("No.", "k", "Eigenvalue k", "Coefficient k", "Determinant k")
    jacobians: list[list[Cell]] = [
        [k, name, *row] for k, p in smooth for name, row in zip(case.states, _jacobian(case, p), strict=True)
    ]
    if smooth:
        slopes = ["No.", "Rate of", *(f"∂/∂{name}" for name in case.states)]
        blocks.append(Table("routh_hurwitz", caption, headings, tests, show="folded"))
        blocks.append(
            Table("jacobians", "The Jacobian at each equilibrium.", slopes, jacobians, show="folded")
        )
    return Section("Equilibria", blocks)
