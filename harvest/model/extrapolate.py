"""A quick way across a piece of time: Gragg's midpoint rule, extrapolated to a step of zero.

A multistep method starts each piece at first order, and spends most of a short one gathering speed. This
one-step method has order 10 from the start (Hairer, Nørsett and Wanner, Solving Ordinary Differential
Equations I, section II.9). Its steps are sized by the error of the result of order 8, so it is well within
the tolerance. It is explicit, so it gives up as soon as a piece proves stiff, rough or long.

The whole loop is one CasADi function, of z (n + 1,), whose last entry is a running sum, and of the data p.
"""

from __future__ import annotations

from typing import Any

import casadi as ca

_SUBSTEPS = (2, 4, 6, 8, 10)
_DOUBLINGS = 6  # allow 64 steps, which cost about as much as a stiff solver's start
_SAFETY, _SHRINK, _GROW = 0.8, 0.1, 4.0  # of the next step: its share of the longest, and its limits
_UNEVEN = 0.618  # of a piece: a first step that cannot keep time with a season


def _midpoint(field: Any, z: Any, slope: Any, s: Any, h: Any, count: int) -> Any:
    """The change in z. Gragg's smoothing looks at the step's very end, where a kink might hide."""
    small = h / count
    before, now = 0 * z, small * slope
    for k in range(1, count):
        before, now = now, before + 2 * small * field(z + now, s + k * small)
    return (before + now + small * field(z + now, s + h)) / 2


def _attempt(dae: dict[str, Any]) -> Any:
    """One step, kept or not, of (z, s, the step's length, the steps left, whether to go on)."""
    z, s, p = dae["x"], dae["t"], dae["p"]
    h, left, going, tolerance = ca.SX.sym("control", 4).elements()
    rate = ca.Function("rate", [z, s, p], [ca.densify(dae["ode"])])
    slope, rows = rate(z, s, p), list[list[Any]]()
    for j, count in enumerate(_SUBSTEPS):  # Aitken and Neville's table
        row = [_midpoint(lambda y, at: rate(y, at, p), z, slope, s, h, count)]
        for k in range(j):
            row.append(row[k] + (row[k] - rows[-1][k]) / ((count / _SUBSTEPS[j - k - 1]) ** 2 - 1))
        rows.append(row)
    reached = z + rows[-1][-1]
    sizes = tolerance * (1 + ca.fmin(ca.fabs(z + rows[-1][-1] / 2), ca.fabs(reached)))
    error = ca.norm_2((rows[-1][-1] - rows[-2][-1]) / sizes)
    kept = error <= 1  # and so not NaN
    # The rates may have a kink where a state passes zero, or no meaning beyond it.
    crossed = ca.logic_and(kept, ca.mmin((z * reached)[:-1]) < 0)
    rest = ca.if_else(kept, 1 - s - h, 1 - s)
    factor = ca.fmin(_GROW, ca.fmax(_SHRINK, _SAFETY * error ** (-1 / (2 * len(_SUBSTEPS) - 1))))
    longer = h * ca.if_else(error < ca.inf, factor, _SHRINK)
    onward = ca.logic_and(ca.logic_and(rest > 0, ca.logic_not(crossed)), rest < longer * left)
    after = ca.vertcat(ca.if_else(kept, reached, z), ca.if_else(crossed, 0, 1 - rest), ca.fmin(longer, rest))
    inputs = [ca.vertcat(z, s, h, left, going), ca.vertcat(p, tolerance)]
    return ca.Function("attempt", inputs, [ca.vertcat(after, left - 1, onward)])


def extrapolation(dae: dict[str, Any], timed: bool) -> Any:
    """(z at s = 0, p, tolerance) to z at s = 1, and whether that was reached. `timed` rates depend on t."""
    steps = _attempt(dae)
    w, data = ca.MX.sym("w", steps.size1_in(0)), ca.MX.sym("data", steps.size1_in(1))
    stay = ca.Function("stay", [w, data], [w])
    for _ in range(_DOUBLINGS):  # a loop that stops early, since only the branch chosen is evaluated
        half = steps(w, data)
        steps = ca.Function(
            "steps", [w, data], [ca.Function.if_else("more", steps, stay)(half[-1], half, data)]
        )
    z, p, tolerance = (
        ca.MX.sym("z", dae["x"].numel()),
        ca.MX.sym("p", dae["p"].numel()),
        ca.MX.sym("tolerance"),
    )
    end = steps(ca.vertcat(z, 0, _UNEVEN if timed else 1, 2**_DOUBLINGS, 1), ca.vertcat(p, tolerance))
    return ca.Function("extrapolation", [z, p, tolerance], [end[: z.numel()], end[z.numel()] >= 1])
