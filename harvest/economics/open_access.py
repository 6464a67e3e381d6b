"""The open-access (bionomic) equilibrium: effort enters until it earns no rent.

With ρ_j = (revenue_j − cost_j)/u_j, it solves f(x, u) = 0 and, for each effort, one of
ρ_j = 0;   u_j at its minimum and ρ_j ≤ 0;   u_j at its maximum and ρ_j ≥ 0.
Newton's method starts from scanned equilibria, each keeping to the limits that it lies on. The notion is
Gordon's (1954). For k starts, z = (w, v) and the conditions are (k, n + m).
"""

from __future__ import annotations

import casadi as ca
import numpy as np

from harvest.economics.accounts import FIRST_UNIT, Total, rents
from harvest.errors import Failure
from harvest.model.batch import Array, Batch, Indices, Mask
from harvest.model.equations import Equations, column
from harvest.model.model import Model
from harvest.model.newton import newton
from harvest.optimal.static import scan
from harvest.optimal.static.points import Points
from harvest.optimal.static.problem import profit
from harvest.optimal.static.search import problems_of

_MOST_FACES, _STARTS, _STEPS = 32, 160, 25  # of the orthant; of each one's survey; and of Newton's method
_NO_RENT = 1e-9  # the share of an effort's turnover below which its rent has no sign


def _system(equations: Equations, pairs: tuple[tuple[Total, Total], ...], stocks: tuple[bool, ...]) -> Batch:
    """(x, u, p) to the growth per head and each ρ, their Jacobian, and each effort's turnover per unit."""
    x, u = equations.x, equations.u
    revenue, cost = (column(pair[side](equations) for pair in pairs) / u for side in (0, 1))
    per_head = column(equations.rate[i] / (x[i] if stock else 1) for i, stock in enumerate(stocks))
    rows = ca.vertcat(per_head, revenue - cost)
    if equations.depends_on_time(rows):
        raise Failure("the rent depends on the time t, so effort never comes to rest")
    outputs = [rows, ca.jacobian(rows, ca.vertcat(x, u)), ca.fabs(revenue) + ca.fabs(cost)]
    return Batch([x, u, equations.p], outputs, matrices=(1,))


def _pays(points: Points, system: Batch) -> bool:
    """Whether some effort earns a rent at a stable equilibrium."""
    model, stable = points.problem.model, points[points.stable]
    rows, _, turnover = system(stable.x, stable.u, model.p)
    return bool(((rows[:, model.n :] > _NO_RENT * turnover) & (stable.u > 0)).any())


def _solutions(starts: Points, system: Batch) -> tuple[Points, Mask]:
    """With whether entry stops at each: more effort must lower the rent, once the stocks have adjusted."""
    problem, model, n = starts.problem, starts.problem.model, starts.problem.model.n
    lowest, highest = starts.u == model.u_min, starts.u == model.u_max
    held = np.hstack([np.tile(problem.absent, (len(starts), 1)), lowest | highest])

    def evaluate(z: Array) -> tuple[Array, Array, Array]:
        x, u = problem.from_z(z)
        # An idle effort is judged by what its first unit would earn.
        rows, jacobian, turnover = system(x, np.where(u == 0, FIRST_UNIT * problem.u_scale, u), model.p)
        units = np.hstack([problem.chart.unit(x), problem.du_dv(u)])
        return rows, jacobian * units[:, None, :], turnover

    def conditions(z: Array, which: Indices) -> tuple[Array, Array]:
        rows, jacobian, _ = evaluate(z)
        jacobian = np.where(held[which, :, None] | held[which, None, :], np.eye(z.shape[1]), jacobian)
        size = np.abs(jacobian).max(axis=2)
        return np.where(held[which], 0.0, rows) / size, jacobian / size[..., None]

    z = newton(conditions, problem.to_z(starts.x, starts.u), iterations=_STEPS)
    rows, _, turnover = evaluate(z)
    rent, u = rows[:, n:], np.where(lowest | highest, starts.u, problem.to_u(z[:, n:]))
    outward = np.where(highest, rent, -rent)  # the pull against the limit that an effort lies on
    stays = (lowest == highest) | (outward >= -_NO_RENT * turnover)
    good = (stays & (u >= model.u_min) & (u <= model.u_max)).all(axis=1) & np.isfinite(z).all(axis=1)
    kept = np.flatnonzero(good)
    jacobian = conditions(z[kept], kept)[1]
    # The ratio of these determinants is that of dρ/du, over the efforts that are free.
    signs = np.linalg.slogdet(jacobian)[0] * np.linalg.slogdet(jacobian[:, :n, :n])[0]
    stops = signs * (-1) ** (~held[kept, n:]).sum(axis=1) > 0
    return Points(problem, problem.from_z(z[kept])[0], u[kept], kept), stops


def open_access(model: Model) -> tuple[Array, Array]:
    """States and efforts. Of several: stable, with the most stocks, where entry stops, with least effort."""
    if (pairs := rents(model)) is None:
        raise Failure("the case gives no revenue by effort, so there is no rent to draw effort in")
    system, fallback = _system(model.equations, pairs, tuple(map(bool, model.x_min >= 0))), None
    waived = frozenset(model.equations.constraints)
    for problem in problems_of(model, profit, coexist=False, ignored=waived)[:_MOST_FACES]:
        if problem.absent.all() or not len(known := scan.survey(problem, _STARTS)):
            continue
        known = scan.with_grid(scan.rescaled(known))
        found, stops = _solutions(known, system)
        # Even where effort pays, its first unit may lose: to a fixed cost, or on a depleted stock.
        kept = (found.u != 0).any(axis=1) | (not _pays(known, system))
        found, stops = found[kept], stops[kept]
        if not len(found):
            continue
        best = np.lexsort([np.abs(found.problem.to_v(found.u)).sum(axis=1), ~stops, ~found.stable])[0]
        point = np.where(problem.absent, 0.0, found.x[best]), found.u[best]
        if found.stable[best]:
            return point
        fallback = fallback if problem.absent.any() else point
    if fallback is None:
        raise Failure(
            "no equilibrium free of rent was found with a stock present, so entry may go on to a collapse"
        )
    return fallback
