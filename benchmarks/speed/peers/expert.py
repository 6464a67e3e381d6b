"""What a CasADi expert would write: Radau collocation, written once for an interval and mapped, without Opti.

The discount rate is a parameter, so that a sweep builds one solver, and starts each point from the last.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.speed.peers.problems import Problem

_IPOPT = {"print_level": 0, "sb": "yes", "tol": 1e-9, "bound_relax_factor": 0, "mu_strategy": "adaptive"}
# The NLP is scaled and banded, so MUMPS need neither scale nor reorder it.
_BANDED = {
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 0,
    "min_refinement_steps": 0,
}
_TUNINGS: dict[str, dict[str, Any]] = {
    "IPOPT": {"ipopt": _IPOPT | _BANDED, "no_nlp_grad": True, "calc_lam_p": False},
    "Fatrop": {"fatrop": {"print_level": 0, "tol": 1e-9, "mu_init": 1e-2}, "calc_lam_p": False},
    "untuned": {"ipopt": _IPOPT | {"tol": 1e-10}, "expand": True},
}
_DEGREE = 3


class Script:
    """The variables are a column (state, effort, inner states) for each interval, and the last state."""

    def __init__(self, problem: Problem, intervals: int, tuning: str, expand: bool = False) -> None:
        """To `expand` takes longer than one solve, and makes each of many faster."""
        nodes = ca.collocation_points(degree := _DEGREE, "radau")
        slopes, _, weights = ca.collocation_coeff(nodes)
        n, scale = len(problem.start), ca.DM(problem.scale)
        y, share, inner = ca.SX.sym("y", n), ca.SX.sym("u"), ca.SX.sym("Y", n, degree)
        h, discounts = ca.SX.sym("h"), ca.SX.sym("discounts", degree)
        arguments = [(*ca.vertsplit(column * scale), share * problem.limit) for column in ca.horzsplit(inner)]
        rates = ca.horzcat(*(ca.vertcat(*problem.rates(*each)) / scale for each in arguments))
        earned = h * ca.dot(weights * discounts, ca.vertcat(*(problem.profit(*each) for each in arguments)))
        defects, after = ca.vec(ca.horzcat(y, inner) @ slopes - h * rates), ca.SX.sym("after", n)
        w, data = ca.vertcat(y, share, ca.vec(inner)), ca.vertcat(h, discounts)
        step = ca.Function("step", [w, after, data], [ca.vertcat(after - inner[:, -1], defects), earned])

        x, p = ca.MX.sym("x", w.numel() * intervals + n), ca.MX.sym("p", data.numel() * intervals)
        w, last, data = ca.reshape(x[:-n], -1, intervals), x[-n:], ca.reshape(p, -1, intervals)
        g, earned = step.map(intervals)(w, ca.horzcat(w[:n, 1:], last), data)
        f = -100 * ca.sum2(earned) / problem.worth
        first = np.divide(problem.start, problem.scale)
        g = ca.vertcat(g[:, 0], w[:n, 0] - first, ca.vec(g[:, 1:]))
        options = {"print_time": False, "expand": expand} | _TUNINGS[tuning]
        if (solver := "fatrop" if "fatrop" in options else "ipopt") == "fatrop":
            stages = {"nx": [n] * (intervals + 1), "nu": [1 + n * degree] * intervals + [0]}
            rows = [n * degree + n, *[n * degree] * (intervals - 1), 0]
            options |= {"structure_detection": "manual", "N": intervals, "ng": rows, **stages}
        self.solver = ca.nlpsol("expert", solver, {"x": x, "f": f, "g": g, "p": p}, options)

        def stacked(state: Any, effort: float, nodes: Any) -> Any:
            state, nodes = np.broadcast_to(state, n), np.broadcast_to(nodes, n)
            return np.append(np.tile([*state, effort, *np.tile(nodes, degree)], intervals), state)

        self.guess, self.intervals, self.nodes = stacked(first, 0.4, first), intervals, np.array(nodes)
        self.bounds = {"lbx": stacked(-np.inf, 0, 0), "ubx": stacked(np.inf, 1, np.inf), "lbg": 0, "ubg": 0}

    def solve(self, problem: Problem) -> float:
        mesh = np.array(problem.mesh(self.intervals))
        h = np.diff(mesh)[:, None]
        data = np.hstack([h, np.exp(-problem.discount * (mesh[:-1, None] + h * self.nodes))])
        answer = self.solver(x0=self.guess, p=data.ravel(), **self.bounds)
        if not self.solver.stats()["success"]:
            raise RuntimeError("The solver stopped short.")
        self.guess = answer["x"]
        return -float(answer["f"]) * problem.worth / 100


def solve(problem: Problem, intervals: int, tuning: str) -> float:
    return Script(problem, intervals, tuning).solve(problem)


def sweep(problems: Sequence[Problem], intervals: int, tuning: str) -> list[float]:
    return list(map(Script(problems[0], intervals, tuning, expand=True).solve, problems))
