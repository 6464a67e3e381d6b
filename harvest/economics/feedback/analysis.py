"""The optimal feedback rule: solved with noise and without, simulated, and set against the optimal policy."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from harvest.case.access import error_at, require, spec_of
from harvest.case.case import Case
from harvest.case.schema.rules import Feedback
from harvest.economics.feedback.result import Calm, FeedbackResult, FeedbackRule, Piece, Spread, Target
from harvest.economics.feedback.shape import pieces_of
from harvest.economics.trial import Outcome, Settled, Trial, require_plain, standard_error
from harvest.errors import Failure
from harvest.model import Array, model_of
from harvest.model.loop.chance import Chance
from harvest.model.loop.follow import follow
from harvest.model.spans import require_horizon
from harvest.optimal.bellman.feedback.axes import points
from harvest.optimal.bellman.feedback.settings import FEEDBACK
from harvest.optimal.bellman.feedback.solve import Answer, Solution, Solver
from harvest.optimal.bellman.feedback.table import Tabled
from harvest.optimal.dynamic.result import DynamicResult
from harvest.optimal.problem import NO_LIMIT
from harvest.progress import progress
from harvest.registry import function_of
from harvest.results import Check, analysis, is_added, verdict

_COLLAPSED = 0.1  # of the unfished level, as fisheries have been called collapsed (Worm and others 2009)
_ROWS = (201, 41, 15)  # of the table, along each state
_ERRORS = 4  # standard errors, which chance passes once in 16,000 times
_LOOSEST = 0.05  # of the gross value: a simulation that is less sure than this confirms nothing
_KEPT = 20_000  # samples of the long run, for its figure
_AT_REST = 0.01  # of a state's scale: how far it may still move at its target
_STILL = 1e-10  # a state is at its target once it moves by this share
_SPANS = 12  # of 1/δ, for which it is followed there
_ROUGH, _MOST = 10, 0.9  # over this share of the table, the value's error is within so many tolerances


def _require_stationary(case: Case, trial: Trial) -> None:
    world, table = trial.world, spec_of(case).dynamic
    lacking = {
        "a finite horizon, over which the best rule changes with time": bool(table and table.ends),
        "formulas or constraints that depend on t": world.timed,
        "max_change; write the effort as a state, and its change as the control": np.isfinite(
            world.model.max_change
        ).any(),
        f"more than {len(_ROWS)} states, counting one for each period of a lag": world.n > len(_ROWS),
    }
    for what in [what for what, found in lacking.items() if found][:1]:
        raise Failure(f"The feedback analysis does not support {what}.")


class _Solved:
    """One problem, with noise or without."""

    def __init__(self, trial: Trial, wanted: dict[int, tuple[float, float]]) -> None:
        self.trial, self.world = trial, trial.world
        self.answer: Answer = Solver(trial.world, wanted).answer()
        self.start = np.asarray(self.world.model.initial)[:, None]
        self.value = float(self.answer.fine.at(self.start)[0])
        self.error = (self.answer.error + self.answer.edges) * self.answer.gross

    @functools.cached_property
    def rule(self) -> FeedbackRule:
        answer, world, fine = self.answer, self.world, self.answer.fine
        x = points([np.linspace(low, high, _ROWS[world.n - 1]) for low, high in answer.region])
        error = np.abs(fine.at(x) - answer.coarse.at(x)) + np.abs(answer.wide.at(x) - answer.narrow.at(x))
        # JSON and reports hide a state that stands for a lag, and a rule is nothing without it.
        names = [name.replace("(t-", "(t - ") if is_added(name) else name for name in world.equations.states]
        endless = np.where(
            np.isinf(world.model.u_max), world.rest + NO_LIMIT * world.effort_scale / 2, np.inf
        )
        nodes, states = np.vstack([fine.efforts, fine.values]), dict(zip(names, x, strict=True))
        rule = FeedbackRule(
            states, dict.fromkeys(world.equations.efforts, x[0]), fine.at(x), error, fine.grid, nodes, endless
        )
        return replace(rule, efforts=rule(states))

    @functools.cached_property
    def pieces(self) -> dict[str, tuple[Piece, ...]]:
        """Those that the coarser grid has too."""
        world, answer, found = self.world, self.answer, {}
        for j, name in enumerate(world.equations.efforts if world.n == 1 else ()):
            fine, coarse = (
                pieces_of(world, self.trial.catches, each, answer.region[0], j) for each in answer[:2]
            )
            if fine and [piece.kind for piece in fine] == [piece.kind for piece in coarse]:
                found[name] = tuple(
                    replace(
                        piece,
                        precision=max(piece.precision, abs(piece.start - other.start)),
                        first=piece.first if piece.first < self.rule._endless[j] else math.inf,
                        last=piece.last if piece.last < self.rule._endless[j] else math.inf,
                    )
                    for piece, other in zip(fine, coarse, strict=True)
                )
        return found

    @property
    def escapement(self) -> float | None:
        each = [
            piece.level for pieces in self.pieces.values() for piece in pieces if piece.kind == "escapement"
        ]
        return each[0] if len(each) == 1 else None

    def target(self, calm: Trial) -> Target | None:
        def late(solution: Solution) -> Array:
            policy = Tabled(calm.world, solution.grid, solution.efforts)
            path = [self.start[:, 0]]
            for now in follow(world, policy, world.numbers, marks, Chance((0,), 1)):
                path.append(now.x[:, 0])
                if (np.abs(path[-1] - path[-2]) <= _STILL * np.abs(path[-1])).all():
                    return np.array(path[-2:])
            return np.array(path)[marks >= marks[-1] / 2]

        world, marks = calm.world, calm.marks[calm.marks <= max(calm.window, _SPANS * calm.span)]
        fine, coarse = late(self.answer.fine), late(self.answer.coarse)
        if not (np.ptp(fine, axis=0) <= _AT_REST * np.maximum(world.scales.x, np.abs(fine[-1]))).all():
            return None
        precision = np.ptp(fine, axis=0) + np.abs(fine[-1] - coarse[-1])
        for i, axis in enumerate(() if world.discrete else self.answer.fine.grid.axes):
            precision[i] += np.diff(axis.nodes)[min(int(axis.place(fine[-1, i])), len(axis.nodes) - 2)]
        return Target(world.model.by_state(fine[-1]), world.model.by_state(precision))

    def checks(self) -> Iterator[Check]:
        answer, tolerance, rule = self.answer, FEEDBACK.tolerance[self.world.n - 1], self.rule
        yield Check("The value has converged under refinement", answer.error + answer.fine.change, tolerance)
        yield Check("Moving the grid's edges leaves the value as it was", answer.edges, tolerance)
        spread = float(np.quantile(rule.error / (answer.gross + np.abs(rule.value)), _MOST))
        yield Check("Both hold over nine tenths of the table", spread, _ROUGH * tolerance)


def _simulated(solved: _Solved, table: Feedback, floors: dict[str, Array]) -> Settled:
    trial, world, fine = solved.trial, solved.world, solved.answer.fine
    policy, count = (
        Tabled(world, fine.grid, fine.efforts),
        table.paths + table.paths % 2 if world.random else 1,
    )

    def run(halvings: int) -> Outcome:
        chance = Chance((table.seed,), count, paired=world.random)
        return trial.run(policy, world.numbers, floors, chance, halvings, late=True)

    return trial.settled(run, True, 1.0, paired=world.random)


def _exact_target(policy: DynamicResult, target: Target | None) -> Target | None:
    """Without noise the rule leads to the optimal policy's steady state, which is known to every digit."""
    run = policy.long_run
    if not (target and run and run.kind == "steady" and target.state.keys() <= run.state.keys()):
        return target
    return Target({name: run.state[name] for name in target.state}, dict.fromkeys(target.state, 0.0))


@analysis(FeedbackResult, kinds=("discrete",), thresholds=True, noise=True)
@np.errstate(all="ignore")
def feedback(case: Case, *, dynamic: DynamicResult | None = None) -> FeedbackResult:
    """The best efforts, and the expected present value, as functions of the state.

    The case's optimal policy without noise may be passed in, to save solving it again.
    """
    require(case, "feedback")
    require_plain(case, "feedback")
    require_horizon(case)
    table, model = spec_of(case).feedback or Feedback(), model_of(case)
    ends = spec_of(case).dynamic
    trial = Trial(case, table, _COLLAPSED, ends.horizon if ends else math.inf)
    _require_stationary(case, trial)
    wanted = {
        case.states.index(name): (float(low), float(high)) for name, (low, high) in table.region.items()
    }
    for i, (low, high) in wanted.items():
        if low < model.x_min[i] or high > model.x_max[i]:
            raise error_at(
                case, ("feedback", "region", case.states[i]), "must be within the state's min and max"
            )
    world, solved = trial.world, _Solved(trial, wanted)
    calm_trial = Trial(case, table, _COLLAPSED, noisy=False) if world.random else trial
    calm = _Solved(calm_trial, dict(enumerate(map(tuple, solved.answer.region)))) if world.random else solved

    progress("simulating the rule")
    floors = trial.floors(world.numbers)
    run, tolerance, gross = (
        _simulated(solved, table, floors),
        FEEDBACK.tolerance[world.n - 1],
        solved.answer.gross,
    )
    earned, error = float(run.outcome.value.mean()), standard_error(run.outcome.value, paired=world.random)
    allowed = tolerance + (_ERRORS * error + 2 * run.moved + run.outcome.cut) / gross
    checks = [
        *solved.checks(),
        Check(
            "Simulating the rule earns the value", abs(earned - solved.value) / gross, min(allowed, _LOOSEST)
        ),
    ]
    doubts = []
    if broken := float(run.outcome.broken.mean()):
        share = f" on {100 * broken:.3g}% of the paths" * world.random
        doubts.append(f"The rule breaks a constraint{share}: it acts only once the limit is reached.")

    policy = dynamic or function_of("dynamic")(case, brief=True)
    assert isinstance(policy, DynamicResult)
    if policy.value is None:
        doubts.append(f"The rule could not be set against [dynamic]. {policy.message}")
    else:
        gap = abs(policy.value - calm.value) / calm.answer.gross
        checks.append(Check("Without noise it agrees with [dynamic]", gap, tolerance))
    exact = policy.value if policy.status == "verified" and checks[-1].passed else None

    assert run.outcome.late is not None
    times, late = run.outcome.late[0], np.hstack(list(run.outcome.late[1]))
    spreads = (Spread(float(row.mean()), *np.quantile(row, [0.05, 0.5, 0.95]).tolist()) for row in late)
    limit, target = trial.limit_text(floors), calm.target(calm_trial)
    without = (
        Calm(
            exact or calm.value,
            0.0 if exact else calm.error,
            _exact_target(policy, target) if exact else target,
            calm.escapement,
            calm.rule,
        )
        if world.random
        else None
    )
    return FeedbackResult(
        **verdict(checks, doubts),
        notes=tuple(trial.notes()),
        value=solved.value,
        error=solved.error,
        efforts={
            name: float(u)
            for name, u in solved.rule(dict(zip(solved.rule.states, solved.start[:, 0], strict=True))).items()
        },
        rule=solved.rule,
        pieces=solved.pieces,
        escapement=solved.escapement,
        target=solved.target(calm_trial) if world.random else target,
        simulated_value=earned,
        standard_error=error,
        paths=len(run.outcome.value),
        without_noise=without,
        noise_cost=without.value - solved.value if without else None,
        long_run=dict(zip(case.states, spreads, strict=True)),
        long_run_times=(float(times[0]), float(times[-1])),
        collapse=float((run.outcome.low > 0).mean()) if limit else None,
        limit=limit,
        window=trial.window,
        _late=late[:, :: math.ceil(late.shape[1] / _KEPT)],
        _case=case,
    )
