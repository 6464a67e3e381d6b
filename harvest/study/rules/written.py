"""A rule as the user wrote it: what it sees, when it is revised, and how far it may move.

It knows the case's own parameters, and not those that were drawn for a path.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from harvest.case.access import own_states, spec_of
from harvest.case.case import Case
from harvest.case.schema.rules import Rule
from harvest.economics.trial import catch_of
from harvest.model import TINY, Array, column, model_of
from harvest.model.equations import SWITCHES
from harvest.model.graph import uses
from harvest.model.loop.arrays import Rows, Vectorised, stacked
from harvest.model.loop.follow import Policy, Step
from harvest.model.loop.world import ROUNDING, Numbers

_NEWTON_STEPS = 12  # to the efforts that give a catch; one is enough where it is in proportion to them


def revised_every(case: Case, rule: Rule, period: float) -> float | None:
    """An error, a limit on change and a last effort all need dates, which are by default a period apart."""
    equations = model_of(case).equations
    remembers = ca.depends_on(column(map(equations.symbolic, rule.efforts.values())), equations.u)
    dated = rule.error or rule.change or remembers or equations.kind == "discrete"
    return float(rule.every) if rule.every else period if dated else None


class Written(Policy):
    """`tuned` gives the rule's own values of some free parameters, path by path. It serves for one run."""

    def __init__(self, case: Case, rule: Rule, period: float, tuned: Mapping[str, Any]) -> None:
        self.model = model = model_of(case)
        equations, self.rule, self.every = model.equations, rule, revised_every(case, rule, period)
        super().__init__(list(model.held))
        given = {name: equations.symbolic(formula) for name, formula in rule.efforts.items()}
        formulas = column(
            given.get(name, ca.SX(held)) for name, held in zip(case.efforts, model.held, strict=True)
        )
        self.formulas, self.p = (
            Vectorised(equations.inputs, [formulas]),
            list((model.by_parameter() | dict(tuned)).values()),
        )
        self.memory, self.dated = float(rule.lag or 0.0), bool(self.every or rule.lag)
        self.jumps = not self.dated and bool(uses(formulas, SWITCHES))
        errors = rule.error if isinstance(rule.error, dict) else dict.fromkeys(own_states(case), rule.error)
        self.errors = np.sqrt(np.log1p(np.square([errors.get(name) or 0.0 for name in case.states])))[:, None]
        catch = (
            catch_of(case)(equations)
            if rule.change and rule.change_of != "effort" and catch_of(case)
            else None
        )
        self.catch = (
            None if catch is None else Vectorised(equations.inputs, [catch, ca.gradient(catch, equations.u)])
        )
        self.planned: Any = None  # the catch, or the efforts, last decided
        self.begun = all(spec_of(case).efforts[name].value is not None for name in rule.efforts)

    def decide(self, step: Step, last: Rows | Array) -> Rows | Array:
        if not self.dated:
            return self.p
        if self.every and (step.mark is None or abs(math.remainder(step.t / self.every, 1)) > ROUNDING**0.5):
            return self.held
        t = step.t if self.every else step.t + step.length / 2
        seen = step.past(t - self.memory)[0] if self.memory else step.x
        if self.errors.any() and step.mark is not None:
            seen = seen * np.exp(self.errors * (step.chance.errors(len(seen), step.mark) - self.errors / 2))
        self.held = self.formulas(seen, last, [np.float64(t)], self.p)
        if self.rule.change:
            self.held = list(self._limited(seen, t))
        return self.held

    def efforts(self, x: Array, t: Any, decided: Rows | Array, numbers: Numbers) -> Rows | Array:
        return decided if self.dated else self.formulas(x, self.held, [np.float64(t)], decided)

    def _limited(self, seen: Array, t: float) -> Array:
        """No share of nothing is anything, so a closed fishery may open at any level."""
        model, change, every = self.model, float(self.rule.change or 0.0), self.every or 1.0
        least, most, count = model.u_min[:, None], model.u_max[:, None], seen.shape[1]

        def measured(u: Array) -> Array:
            return stacked(self.catch(seen, u, [np.float64(t)], model.p), count) if self.catch else u

        u = np.clip(stacked(self.held, count), least, most)
        if self.planned is None:
            self.planned = measured(stacked(model.held, count)) * self.begun
        rows = slice(1 if self.catch else None)
        last, now = self.planned[rows], measured(u)
        ends = np.sort([last * max(1 - change, 0.0) ** every, last * (1 + change) ** every], axis=0)
        wanted = np.where(last == 0, now[rows], np.clip(now[rows], *ends))
        if not self.catch:
            self.planned = wanted
            return wanted
        # The efforts keep their proportions, or else take up those that they last had.
        way = np.where(u.any(axis=0), u, getattr(self, "_last", 1.0))
        for _ in range(_NEWTON_STEPS):
            if not (np.abs(gap := wanted[0] - now[0]) > ROUNDING * np.abs(wanted[0])).any():
                break
            slope = (now[1:] * way).sum(axis=0)
            u = np.clip(u + way * np.where(np.abs(slope) > TINY, gap / slope, 0.0), least, most)
            now = measured(u)
        self.planned, self._last = now, u
        return u
