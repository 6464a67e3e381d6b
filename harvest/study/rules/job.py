"""The work of a study of rules, in tasks that depend on nothing but their arguments.

Paths come in blocks of a fixed size, each with its own seed, so the results are the same on any number of
workers. Tuning has a stream of draws to itself. It searches a box that closes in on the best so far, since on
a sample the risk is a step function, and tries all of a round's candidates at once.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, NamedTuple

import numpy as np

from harvest.case.case import Case
from harvest.case.schema.rules import Rule, Rules
from harvest.economics.feedback.result import FeedbackRule
from harvest.economics.trial import Outcome, Settled, Trial, standard_error
from harvest.errors import Failure
from harvest.model import Array, spread
from harvest.model.loop.chance import Chance
from harvest.model.loop.follow import Policy
from harvest.model.loop.world import Numbers
from harvest.optimal.bellman.feedback.table import Tabled
from harvest.optimal.problem import NO_LIMIT
from harvest.study.rules.draws import numbers_for
from harvest.study.rules.written import Written
from harvest.threads import exclusive

LOW = 0.2  # of the unfished level: the usual limit reference point
_BLOCK, _PILOT = 10_000, 1000  # paths: enough that NumPy's overhead is small; and those that choose the step
TUNING = 2000  # the most paths on which a rule is tuned
_STEP_ERROR = 0.25  # of the standard error
_LINE, _EACH = 13, 16  # candidates in a round: for one parameter, and for each of several
_PRECISION, _MOST_ROUNDS, _FINE_ROUNDS, _FINEST = 1e-3, 10, 2, 2  # of the range; and the last, at finer steps
_SPARE, _SLOWEST = 2.5, 0.7  # the next box, in gaps between candidates; and at most this share of the last
_REACH = 4  # a constant effort is sought up to this many times its scale, and further if the best is there

Kind = Literal["rule", "tuned", "optimal", "constant"]


class Entry(NamedTuple):
    name: str
    kind: Kind
    rule: Rule | None = None


class Tuned(NamedTuple):
    levels: dict[str, float]
    value: float = math.nan  # on the draws that it was tuned on
    error: float = math.nan
    risk: float = math.nan


def risks(outcome: Outcome, measure: str) -> Array:
    """Of each copy."""
    low = outcome.low.reshape(len(outcome.yearly), -1)
    worst = outcome.yearly.max(axis=1) / low.shape[1]
    return {"once": (low > 0).mean(axis=1), "average": low.mean(axis=1), "worst": worst}[measure]


@dataclass(frozen=True, eq=False)
class Job:
    case: Case  # what the rules know
    truth: Case  # the same, with what is drawn set free
    table: Rules
    horizon: float
    every: tuple[float, ...]
    paths: int
    draws: tuple[Mapping[str, Array], Mapping[str, Array]]  # for the trial, and for tuning
    optimal: FeedbackRule | None = None
    batch = 1

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}

    @functools.cached_property
    def trial(self) -> Trial:
        return Trial(self.truth, self.table, LOW, self.horizon, self.every)

    @functools.cached_property
    def blocks(self) -> list[range]:
        starts = [0, *range(_BLOCK if self.trial.world.discrete else _PILOT, self.paths, _BLOCK)]
        return [range(*ends) for ends in zip(starts, [*starts[1:], self.paths], strict=True)]

    @functools.cached_property
    def _floors(self) -> dict[Any, dict[str, Array]]:
        return {}

    def setting(self, stream: int, paths: range, copies: int = 1) -> tuple[Numbers, dict[str, Array]]:
        """The numbers of some paths, and the floors of their stocks."""
        columns = {name: column[paths.start : paths.stop] for name, column in self.draws[stream].items()}
        if (key := (stream, paths) if columns else None) not in self._floors:
            self._floors[key] = self.trial.floors(numbers_for(self.trial.world, columns))
        floors = {
            name: np.tile(floor, copies if len(floor) > 1 else 1) for name, floor in self._floors[key].items()
        }
        return numbers_for(
            self.trial.world, {name: np.tile(c, copies) for name, c in columns.items()}
        ), floors

    def policy(self, entry: Entry, levels: Mapping[str, Any]) -> Policy:
        if entry.rule:
            own = {name: self.case.parameters[name] for name in levels}
            return Written(
                self.case.with_overrides(own) if own else self.case, entry.rule, self.trial.period, levels
            )
        if entry.kind == "optimal" and self.optimal:
            return Tabled(self.trial.world, self.optimal._grid, self.optimal._nodes[:-1])
        return Policy([np.float64(level) for level in levels.values()])

    def run(
        self,
        entry: Entry,
        levels: Mapping[str, Any],
        stream: int,
        paths: range,
        halvings: int,
        copies: int = 1,
    ) -> Outcome:
        chance = Chance((self.table.seed, stream, paths.start), len(paths), copies)
        return self.trial.run(
            self.policy(entry, levels), *self.setting(stream, paths, copies), chance, halvings
        )

    def _settled(self, entry: Entry, levels: Mapping[str, float], stream: int, paths: range) -> Settled:
        run = functools.partial(self.run, entry, levels, stream, paths)
        return self.trial.settled(
            run, self.policy(entry, levels).jumps, _STEP_ERROR * math.sqrt(len(paths) / self.paths)
        )

    def first(self, entry: Entry) -> tuple[Tuned, Settled]:
        """Tuned if it is to be, and tried on the first block with a step that is small enough."""
        tuned = self._constant(entry) if entry.kind == "constant" else Tuned({})
        if entry.kind == "tuned" and entry.rule:
            box, paths = np.array(list(entry.rule.tune.values())).T, range(min(self.paths, TUNING))
            tuned = self._tuned(entry, box, lambda levels: levels, 1, paths)
        return tuned, self._settled(entry, tuned.levels, 0, self.blocks[0])

    def _constant(self, entry: Entry) -> Tuned:
        """On the trial's own paths, in a measure that is logarithmic beyond each effort's scale."""
        world = self.trial.world
        rest, scale, limits = world.rest, world.effort_scale, np.array([world.model.u_min, world.model.u_max])

        def placed(z: Array) -> Array:
            return np.clip(rest + scale * np.sinh(z), *limits)

        for reach in (_REACH, NO_LIMIT):
            box = np.arcsinh(np.clip((limits - rest) / scale, -reach, reach))
            tuned = self._tuned(entry, box, placed, 0, self.blocks[0])
            if (np.abs(list(tuned.levels.values()) - rest) < reach * scale * (1 - _PRECISION)).all():
                break
        return tuned

    def _tuned(
        self, entry: Entry, box: Array, placed: Callable[[Array], Array], stream: int, paths: range
    ) -> Tuned:
        names, count = tuple(entry.rule.tune) if entry.rule else self.case.efforts, box.shape[1]
        cube = np.linspace(0, 1, _LINE)[:, None] if count == 1 else spread(_EACH * min(count, 4), count)
        shrink = 2 / (_LINE - 1) if count == 1 else min(_SPARE / len(cube) ** (1 / count), _SLOWEST)
        rounds = min(math.ceil(math.log(_PRECISION) / math.log(shrink)), _MOST_ROUNDS)
        best, width, halvings, safe = box.mean(axis=0), np.ptp(box, axis=0), 0, math.inf
        if entry.rule and (risk := self.table.risk) is not None:
            # Tuning favours candidates whose risk happens to look low, so theirs is kept an error lower.
            safe = max(risk - math.sqrt(risk * (1 - risk) / len(paths)) * (len(paths) > 1), 0.0)
        for turn in range(rounds):
            if turn == rounds - _FINE_ROUNDS and not self.trial.world.discrete:
                so_far = dict(zip(names, placed(best), strict=True))
                halvings = min(self._settled(entry, so_far, stream, paths[:_PILOT]).halvings - 1, _FINEST)
            trials = np.vstack([best, best + width * (cube - 0.5), *([] if turn else box)])
            trials = np.unique(np.clip(trials, *box), axis=0)
            levels = dict(zip(names, np.repeat(placed(trials), len(paths), axis=0).T.copy(), strict=True))
            outcome = self.run(entry, levels, stream, paths, halvings, len(trials))
            values, chances = outcome.value.reshape(len(trials), -1), risks(outcome, self.table.risk_of)
            means = np.nan_to_num(values.mean(axis=1), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)
            k = np.lexsort([-means, np.maximum(chances, safe), np.isinf(means)])[0]
            best, width = trials[k], width * shrink
        found = dict(zip(names, placed(best).tolist(), strict=True))
        return Tuned(found, means[k], standard_error(values[k]), chances[k])

    def lost(self, task: Any, workers: str) -> Failure:
        return Failure(f"{workers} died while simulating '{task[0].name}'.")

    @exclusive()
    @np.errstate(all="ignore")
    def __call__(self, task: tuple[Any, ...]) -> Any:
        """An entry alone, for `first`; or the arguments of `run`."""
        try:
            return self.first(*task) if len(task) == 1 else self.run(*task)
        except Failure as failure:
            return failure
