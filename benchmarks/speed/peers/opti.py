"""A plain CasADi Opti script: Radau collocation of degree 3, one effort per interval, and IPOPT.

python -m benchmarks.speed.peers.opti halibut 500
"""

from __future__ import annotations

import itertools
import math
import sys

import casadi as ca

from benchmarks.speed.peers.problems import PROBLEMS, Problem


def solve(problem: Problem, intervals: int) -> float:
    nodes = ca.collocation_points(3, "radau")
    slopes, ends, weights = ca.collocation_coeff(nodes)
    n, scale = len(problem.start), ca.DM(problem.scale)
    y, share = ca.SX.sym("y", n), ca.SX.sym("u")
    arguments = (*ca.vertsplit(y * scale), share * problem.limit)
    flows = ca.Function(
        "f", [y, share], [ca.vertcat(*problem.rates(*arguments)) / scale, problem.profit(*arguments)]
    )

    opti, mesh, value = ca.Opti(), problem.mesh(intervals), 0
    state = first = ca.DM(problem.start) / scale
    for start, end in itertools.pairwise(mesh):
        effort, inner = opti.variable(), opti.variable(n, 3)
        opti.subject_to([opti.bounded(0, effort, 1), ca.vec(inner) >= 0])
        opti.set_initial(effort, 0.4)
        opti.set_initial(inner, ca.repmat(first, 1, 3))
        rates, profit = flows(inner, effort)
        points = ca.horzcat(state, inner)
        opti.subject_to(points @ slopes == (end - start) * rates)
        discount = ca.DM([math.exp(-problem.discount * (start + node * (end - start))) for node in nodes])
        value += (end - start) * profit @ (weights * discount)
        state = points @ ends
    opti.minimize(-100 * value / problem.worth)
    options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0}
    opti.solver("ipopt", {"expand": True, "print_time": False}, options)
    return float(opti.solve().value(value))


if __name__ == "__main__":
    print(solve(PROBLEMS[sys.argv[1]], int(sys.argv[2])))
