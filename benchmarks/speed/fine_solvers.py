"""The NLP with named arcs, by Harvest's interior-point method, by IPOPT and by Fatrop.

python -m benchmarks.speed.fine_solvers [SEEDS]

Each takes the place of `solve_fine` in turn, and everything else stays as it is. The peers get the same warm
start, and the problem in current value: an interval's variables and constraints are both multiplied by the
square root of its discount factor, which leaves every block of Newton's equations of order one. Their
barrier would still bias a late singular effort, so that gets no bounds, and the checks see to them. They are
charged for solving alone, and not for building their functions.
"""

from __future__ import annotations

import functools
import math
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import casadi as ca
import numpy as np

import harvest
from benchmarks.robustness.generate import generate
from benchmarks.speed.peers.problems import PROBLEMS
from harvest.model.solvers import solver_call
from harvest.optimal.dynamic.arcs import polish
from harvest.optimal.dynamic.deadline import TimeLimit
from harvest.optimal.dynamic.nlp.fine import ArcNLP
from harvest.optimal.dynamic.nlp.interior import Outcome, solve_fine
from harvest.optimal.dynamic.nlp.settings import INTERIOR

_COMMON = {"print_level": 0, "max_iter": 200, "bound_push": 1e-8, "bound_frac": 1e-8}
_IPOPT = {"sb": "yes", "bound_relax_factor": 0.0, "nlp_scaling_method": "none", "acceptable_tol": 1e-9}
OPTIONS = {
    "ipopt": {**_COMMON, **_IPOPT, "tol": 1e-13},
    "fatrop": {**_COMMON, "tol": 1e-12, "tol_acceptable": 1e-9},
}
_MOST_SOLVES, _MOST_SECONDS, _MOST_INTERVALS = (
    12,
    5,
    300,
)  # in place of a time limit, which would count the building
_LATE = 1e-3  # a discount factor
_solving, _rounds = [0.0], [0]  # seconds of CPU, and solves, in one trial


def _staged(nlp: ArcNLP, w: np.ndarray, root: np.ndarray) -> tuple[dict[str, Any], dict[str, Any], Any]:
    """The NLP stage by stage, its start and bounds, and the expression for w.

    A stage's state is (y₀, t₀, the last length), and its control the rest of w that is free.
    """
    layout, head, rows, cost = nlp.layout, nlp.n + 2, [], 0
    evaluate, state, variables, guess, whole = nlp._values.function, ca.SX.sym("x", head), [], [], []
    for k, row in enumerate(w):
        free = np.flatnonzero(np.concatenate([np.zeros(nlp.length), [1], layout.free[k], np.ones(5 * nlp.n)]))
        control, following, own = ca.SX.sym("u", len(free)), ca.SX.sym("x", head), ca.SX(row)
        own[: nlp.length], own[free.tolist()] = state[:-1] / root[k], control / root[k]
        t0, length = own[nlp.n], own[nlp.length]
        reward, defects, slacks = (item.T for item in evaluate(own, nlp._local[k], nlp._theta))
        ahead = ca.vertcat(own[-nlp.n :], t0 + layout.share[k] * length, length)
        if layout.movable[k]:
            on_length = (length / nlp.lengths[k] - INTERIOR.vanished / 2, np.inf)
        else:
            change = (
                t0 + length - row[nlp.n] - row[nlp.length]
                if layout.opens[k]
                else length - state[-1] / root[k]
            )
            on_length = (change, 0.0)
        used = np.flatnonzero(nlp.inequality[k] | nlp.equality[k])
        rows += [
            (following - root[k + 1] * ahead, 0.0),
            (root[k] * defects, 0.0),
            (root[k] * slacks[used.tolist(), 0], np.where(nlp.equality[k, used], 0.0, np.inf)),
            (root[k] * on_length[0], on_length[1]),
            (state - row[:head] if k == 0 else ca.SX(0, 1), 0.0),
        ]
        variables += [state, control]
        guess += [root[k] * np.append(row[: nlp.length], w[max(k - 1, 0), nlp.length]), root[k] * row[free]]
        cost, state = cost + root[k] ** 2 * reward, following
        whole.append(own)
    end = np.append(w[-1, -nlp.n :], [nlp.path.t[-1] / nlp.path.units.time, w[-1, nlp.length]])
    problem = {"x": ca.vertcat(*variables, state), "f": cost, "g": ca.vertcat(*(g for g, _ in rows))}
    upper = [np.broadcast_to(high, g.numel()) for g, high in rows]
    return problem, {"x0": np.concatenate([*guess, root[-1] * end]), "upper": upper}, ca.horzcat(*whole)


def by_peer(name: str, nlp: ArcNLP, barrier: float, *_: Any, **__: Any) -> Outcome:
    nlp.inequality &= ~(nlp.on_singular & (nlp.weight < _LATE)[:, None])
    w, on_defects, on_rows = nlp.start(0.1 * math.sqrt(barrier))
    root = np.exp(-nlp.path.problem.discount * (nlp.path.t - nlp.path.t[0]) / 2)
    problem, start, whole = _staged(nlp, w, root)
    upper = np.concatenate(start["upper"])
    options = {name: OPTIONS[name] | {"mu_init": barrier}, "print_time": False, "show_eval_warnings": False}
    if name == "fatrop":
        options |= {"structure_detection": "auto", "equality": (upper == 0).tolist()}
    solver = ca.nlpsol("fine", name, problem, options)
    began = time.process_time()
    with solver_call():
        answer = solver(x0=start["x0"], lbg=0, ubg=upper)
    _solving[0] += time.process_time() - began
    w = ca.Function("w", [problem["x"]], [whole])(answer["x"]).full().T
    parts = np.split(answer["lam_g"].full().ravel(), np.cumsum([len(part) for part in start["upper"]])[:-1])
    on_defects, on_rows = np.array(parts[1::5]) / root[:-1, None], np.zeros_like(on_rows)
    on_rows[nlp.inequality | nlp.equality] = -np.concatenate(parts[2::5])
    on_rows /= root[:-1, None] * nlp.row_weight
    path = nlp.result(w, on_defects, on_rows, nlp.equality | nlp.inequality & (on_rows > nlp.values(w)[2]))
    if (gone := w[:, nlp.length] < INTERIOR.vanished * nlp.lengths).any():
        return Outcome(path, "vanished", tuple(part for part in nlp.segments if gone[part[0]]), 0.0)
    return Outcome(path, "converged" if solver.stats()["success"] else "stalled", (), 0.0)


def by_harvest(nlp: ArcNLP, *arguments: Any, **options: Any) -> Outcome:
    began = time.process_time()
    outcome = solve_fine(nlp, *arguments, **options)
    _solving[0] += time.process_time() - began
    return outcome


def _trial(solve: Callable[..., Outcome], case: harvest.Case) -> tuple[bool, float]:
    _solving[0], _rounds[0] = 0.0, 0

    def limited(nlp: ArcNLP, *arguments: Any, **options: Any) -> Outcome:
        _rounds[0] += 1
        if _rounds[0] > _MOST_SOLVES or _solving[0] > _MOST_SECONDS or len(nlp.path) > _MOST_INTERVALS:
            raise TimeLimit
        return solve(nlp, *arguments, **options)

    with mock.patch.object(polish, "solve_fine", limited):
        verified = harvest.dynamic(case, brief=True).status == "verified"
    print(f"{case.name}: {verified}, {_solving[0]:.2f} s", file=sys.stderr)
    return verified, _solving[0]


def main(seeds: int = 12) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(seeds):
            Path(folder, f"seed-{seed}.toml").write_text(generate(seed).toml(), encoding="utf-8")
        names = [*PROBLEMS, *(Path(folder, f"seed-{seed}.toml") for seed in range(seeds))]
        cases = [harvest.load(name) for name in names]
    solvers = {"Harvest": by_harvest} | {name: functools.partial(by_peer, name) for name in OPTIONS}
    found = {name: np.array([_trial(solve, case) for case in cases]) for name, solve in solvers.items()}
    print("| Solver | Verified | Solving time where both verify, over Harvest's |\n|---|---|---|")
    for name, (verified, seconds) in ((name, rows.T) for name, rows in found.items()):
        both = (verified > 0) & (found["Harvest"][:, 0] > 0)
        ratio = np.median(seconds[both] / found["Harvest"][both, 1]) if both.any() else math.nan
        print(f"| {name} | {verified.sum():.0f} of {len(cases)} | {ratio:.1f} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
