"""GEKKO in local mode: collocation with three nodes an interval, and the value as a final state."""

from __future__ import annotations

from gekko import GEKKO

from benchmarks.speed.peers.problems import Problem


def solve(problem: Problem, intervals: int) -> float:
    model = GEKKO(remote=False)
    model.time = mesh = problem.mesh(intervals)
    share = model.MV(0.4, lb=0, ub=1, fixed_initial=False)
    share.STATUS, share.DCOST = 1, 0
    states = [
        model.Var(start / scale, lb=0) for start, scale in zip(problem.start, problem.scale, strict=True)
    ]
    time, value = model.Var(0), model.Var(0)
    arguments = (*(y * scale for y, scale in zip(states, problem.scale, strict=True)), share * problem.limit)
    for y, rate, scale in zip(states, problem.rates(*arguments), problem.scale, strict=True):
        model.Equation(y.dt() == rate / scale)
    model.Equation(time.dt() == 1)
    model.Equation(
        value.dt() == model.exp(-problem.discount * time) * problem.profit(*arguments) / problem.worth
    )
    model.Maximize(100 * value * model.Param([0] * (len(mesh) - 1) + [1]))
    model.options.IMODE, model.options.NODES, model.options.SOLVER = 6, 3, 3
    model.options.OTOL = model.options.RTOL = 1e-10
    model.options.MAX_ITER, model.options.MAX_TIME = 500, 30
    try:
        model.solve(disp=False)
        return float(value.value[-1]) * problem.worth
    finally:
        model.cleanup()
