"""The judge of a textbook problem: the answer replayed by SciPy, and a rival from a plain CasADi script.

The rival is multiple shooting with the classical Runge–Kutta rule, from a neutral guess. It covers the first
part of a long horizon, and must then arrive where the answer does. Only its own accurate replay can win.

A point z holds the states, most as logarithms, then the value and the budget's total.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.robustness.brute_dynamic import TOLERANCE, Policy
from benchmarks.robustness.fishery import Array
from benchmarks.robustness.generate_textbook import Problem, Rule

_FUNCTIONS = {"exp": ca.exp, "log": ca.log, "where": ca.if_else, "mod": ca.fmod}
_INTERVALS, _STEPS = 60, 6  # of the rival's mesh, and of Runge–Kutta in each
_MARGIN = 2e-5  # by which the rival keeps off each limit at its nodes, so as not to break it between them


class Outcome(NamedTuple):
    z: Array
    slack: float


class _Model:
    """Compiled from the generator's own formulas. `inside` is a time on the right side of every jump."""

    def __init__(self, problem: Problem) -> None:
        self.problem, n = problem, len(problem.stocks)
        self.logs = np.array([name not in problem.signed for name in problem.stocks])
        self.worth = 1.0 if problem.profit == "-1" else problem.income
        z, u, t, inside = (
            ca.SX.sym("z", n + 2),
            ca.SX.sym("u", len(problem.fleets)),
            *ca.SX.sym("t", 2).elements(),
        )
        shares = [ca.exp(ca.fmax(z[i], -200)) if self.logs[i] else z[i] for i in range(n)]
        x = [share * size for share, size in zip(shares, problem.sizes, strict=True)]
        names = dict(zip([*problem.stocks, *problem.fleets], [*x, *u.elements()], strict=True))

        def read(formula: str, time: Any = t) -> Any:
            source = formula.replace("^", "**").replace("if(", "where(")
            source = source.replace("where(t", "where(inside").replace("mod(t", "mod(inside")
            return ca.SX(
                eval(source, {**_FUNCTIONS, **problem.parameters, **names, "t": time, "inside": inside})
            )

        *rates, profit = map(read, problem._formulas())
        speeds = [rate / (x[i] if self.logs[i] else problem.sizes[i]) for i, rate in enumerate(rates)]
        spent = read(problem.budget[0]) / problem.budget[1] if problem.budget else 0
        earned = profit * ca.exp(-problem.discount * t) * problem.tempo / self.worth
        self.closed = [rule for rule in problem.rules.values() if rule.sign == "=="]
        slacks = [
            ca.if_else(read(rule.when or "1", inside), (read(rule.high) - read(rule.low)) / rule.size, 1)
            for rule in [
                *problem.rules.values(),
                *map(_cleared, problem.constraints.values(), itertools.repeat(problem)),
            ]
            if rule.sign != "=="
        ]
        inputs = [z, u, t, inside]
        self.slope = ca.Function("slope", inputs, [ca.vertcat(*speeds, earned, spent)])
        self.slack = ca.Function("slack", inputs, [ca.vertcat(*slacks, 1)])
        self.shut = ca.Function(
            "shut", [inside], [sum((read(rule.when, inside) for rule in self.closed), ca.SX(0))]
        )
        self.start = np.append(
            np.where(self.logs, np.log(problem.initial / problem.sizes), problem.initial / problem.sizes),
            [0, 0],
        )
        self.floors = [
            (list(problem.stocks).index(name), math.log(level / problem.stocks[name].size))
            for name, level in problem.final.items()
        ]

    def follow(self, z: Array, slope: Callable[[float, Array], Any], span: tuple[float, float]) -> Any:
        return solve_ivp(lambda t, z: slope(t, z).full()[:, 0], span, z, "DOP853", rtol=1e-10, atol=1e-11)

    def replay(self, policy: Policy, impulses: list[dict[str, Any]], end: float) -> Outcome:
        """Up to `end`, with any impulse there."""
        problem, z, slack = self.problem, self.start, math.inf
        quick = [time + width * np.linspace(-2, 2, 9) for time, width in problem.moments]
        stops = np.concatenate(
            [policy.t, problem.jumps(end), *quick, [kick["t"] for kick in impulses], [0, end]]
        )
        stops = np.unique(stops[(stops >= 0) & (stops <= end)])
        stops = stops[np.append(np.diff(stops) > 1e-12 * end, True)]
        for t0, t1 in itertools.pairwise([*stops, end]):
            for kick in (kick for kick in impulses if abs(kick["t"] - t0) <= 1e-12 * end):
                z, slack = self._kicked(z, kick, end, slack)
            if t1 > t0:
                inside, thirds = (t0 + t1) / 2, policy.at(t0 + (t1 - t0) * np.array([1, 2]) / 3)

                def efforts(t: float, t0: float = t0, t1: float = t1, u: Array = thirds) -> Array:
                    return np.maximum(u[:, 0] + (3 * (t - t0) / (t1 - t0) - 1) * (u[:, 1] - u[:, 0]), 0)

                run = self.follow(z, lambda t, z, at=inside, u=efforts: self.slope(z, u(t), t, at), (t0, t1))
                z = run.y[:, -1] if run.success else np.nan * z
                rows = self.slack(run.y, np.array([efforts(t) for t in run.t]).T, run.t[None], inside)
                slack = min(
                    slack, rows.full().min(), -float(self.shut(inside)) * thirds[0].max() / problem.limits[0]
                )
        return Outcome(z, min(slack, 1 - z[-1]))

    def _kicked(self, z: Array, kick: dict[str, Any], end: float, slack: float) -> tuple[Array, float]:
        """At a jump the fisher may choose the side, and takes the better one that is open."""
        amounts, t = np.array([kick["amounts"].get(name, 0.0) for name in self.problem.fleets]), kick["t"]
        sides = [at for at in (t - 1e-9 * end, t + 1e-9 * end) if 0 < at < end and not float(self.shut(at))]
        runs = [
            self.follow(
                z,
                lambda _, z, at=at: self.slope(z, amounts, t, at) - self.slope(z, 0 * amounts, t, at),
                (0, 1),
            )
            for at in sides
        ]
        return max((run.y[:, -1] for run in runs), key=lambda z: z[-2], default=z), slack if sides else -1.0

    def rival(self, end: float, target: Array | None, last: Array) -> Policy | None:
        """With a `target`, it ends there, and with its slow efforts at their `last`."""
        problem, opti = self.problem, ca.Opti()
        mesh = np.union1d(end * np.linspace(0, 1, _INTERVALS + 1) ** 1.5, problem.jumps(end))
        count, limits = len(mesh) - 1, problem.limits
        z, v = opti.variable(len(self.start), count + 1), opti.variable(len(limits), count + 1)
        slow = np.array([name in problem.slow for name in problem.fleets])
        ends, slacks = self._step(slow).map(count)(
            z[:, :-1], v[:, :-1], v[:, 1:], mesh[None, :-1], np.diff(mesh)[None]
        )
        opti.subject_to([z[:, 0] == self.start, ca.vec(z[:, 1:] - ends) == 0, ca.vec(slacks) >= _MARGIN])
        for j, name in enumerate(problem.fleets):
            shut = np.append(self.shut(mesh[None, :-1] + np.diff(mesh) / 2).full(), 0) * (j == 0)
            opti.subject_to(
                opti.bounded(
                    1e-9, v[j, :].T, np.where(shut, 1e-9, 50 if name in problem.unlimited_efforts else 1)
                )
            )
            if slow[j]:
                most = problem.slow[name] * np.diff(mesh) / limits[j]
                opti.subject_to([v[j, 0] <= 2e-9, opti.bounded(-most, ca.diff(v[j, :]).T, most)])
                if target is not None:
                    opti.subject_to(v[j, -1] == max(last[j] / limits[j], 2e-9))
        opti.subject_to(z[-1, -1] <= (1 if target is None else target[-1]))
        for ending in (
            [z[i, -1] >= floor for i, floor in self.floors] if target is None else [z[:-2, -1] == target[:-2]]
        ):
            opti.subject_to(ending)
        opti.minimize(-z[-2, -1])
        opti.set_initial(z, np.tile(self.start[:, None], count + 1))
        opti.set_initial(v, 0.2)
        opti.solver(
            "ipopt",
            {"print_time": False, "show_eval_warnings": False},
            {"print_level": 0, "sb": "yes", "max_iter": 120, "bound_relax_factor": 0},
        )
        try:
            levels = np.atleast_2d(opti.solve().value(v)).T * limits
        except RuntimeError:
            return None
        pieces = np.stack([levels[:-1], np.where(slow, levels[1:], levels[:-1])], axis=1)
        return Policy("multiple shooting", np.repeat(mesh, 2)[1:-1], pieces.reshape(2 * count, -1))

    def _step(self, slow: Array) -> Any:
        z, (t, h) = ca.SX.sym("z", len(self.start)), ca.SX.sym("t", 2).elements()
        first, last = ca.SX.sym("v", len(slow)), ca.SX.sym("w", len(slow))

        def at(function: Any, z: Any, share: float) -> Any:
            efforts = (first + share * (1.0 * slow) * (last - first)) * self.problem.limits
            return function(z, efforts, t + share * h, t + h / 2)

        ahead, slacks, d = z, [], 1 / _STEPS
        for s in np.arange(_STEPS) * d:
            k1 = at(self.slope, ahead, s)
            k2 = at(self.slope, ahead + d * h / 2 * k1, s + d / 2)
            k3 = at(self.slope, ahead + d * h / 2 * k2, s + d / 2)
            ahead = ahead + d * h / 6 * (k1 + 2 * k2 + 2 * k3 + at(self.slope, ahead + d * h * k3, s + d))
            slacks.append(at(self.slack, ahead, s + d)[:-1, :])
        slacks += [at(self.slack, z, 0.0)[:-1, :] + _MARGIN, 1 + 0.01 * ca.tanh(z[0])]
        return ca.Function("step", [z, first, last, t, h], [ahead, ca.vertcat(*slacks)])


def _cleared(pair: tuple[str, str], problem: Problem) -> Rule:
    """One of the ordinary draw's constraints, whose size is that of the parameter on one side."""
    return Rule(*pair, next(problem.parameters[side] for side in pair if side in problem.parameters))


def _faults(problem: Problem, answer: dict[str, Any]) -> Iterator[str]:
    model, plan, claimed = _Model(problem), answer["policy"], answer["value"]
    policy = Policy(
        "the answer", np.array(plan["t"]), np.array([plan["efforts"][n] for n in problem.fleets]).T
    )
    unit, end = model.worth / problem.tempo, answer["horizon"] or float(policy.t[-1])
    margin = TOLERANCE * max(abs(claimed), 1e-3 * unit)
    most = np.where([name in problem.unlimited_efforts for name in problem.fleets], np.inf, problem.limits)
    if (policy.u < 0).any() or (policy.u > most * (1 + 1e-12)).any():
        yield "its policy leaves the limits of effort"
    for name, fastest in problem.slow.items():
        changes = np.abs(np.diff(plan["efforts"][name], prepend=0.0))
        if (
            changes
            > fastest * np.diff(policy.t, prepend=0.0) * (1 + TOLERANCE) + 1e-9 * problem.fleets[name].max
        ).any():
            yield f"its policy changes {name} too fast"
    if answer["replay"] == "segments":  # too unstable for any replay to follow, as it says
        return
    follow = functools.partial(model.replay, policy, plan["impulses"])
    z, slack = follow(end)
    if not abs(z[-2] * unit - claimed) <= margin:
        yield f"its policy earns {z[-2] * unit:.9g}, not {claimed:.9g}"
    if (slack := min([slack, *(z[i] - floor for i, floor in model.floors)])) < -10 * TOLERANCE:
        yield f"its policy breaks a constraint by {-slack:.2g} of its scale"

    near = min(40 / problem.tempo, 15.25 * problem.season)
    if not answer["horizon"] or (end > near and not problem.free):
        z, trials = follow(near).z, [(near, True)]
    else:
        trials = [(end * factor, False) for factor in ((0.7, 0.97, 1.03, 1.4) if problem.free else (1.0,))]
    for until, pinned in trials:
        if rival := model.rival(until, z if pinned else None, policy.at(np.array(until))):
            other, slack = model.replay(rival, [], until)
            slack = min([slack, *(other[i] - floor for i, floor in model.floors if not pinned)])
            # What it misses the answer's states by may be worth ten times as much in value.
            missed = np.abs(other - z)[:-2].max() * pinned - min(slack, 0.0)
            if (other[-2] - z[-2] - 10 * missed) * unit > margin:
                yield f"{z[-2] * unit:.9g} up to t = {until:.6g} is beaten by {other[-2] * unit:.9g}"


def refute_textbook(problem: Problem, answer: dict[str, Any]) -> str | None:
    """What is wrong with an answer, given as its JSON; None if nothing is found."""
    return next(_faults(problem, answer), None)
