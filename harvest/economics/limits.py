"""What a policy must keep to: the limits on states and efforts, the constraints, budgets and final states.

A limit's room is how far it is from being broken, as a share of its scale. An equality's has either sign.
"""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca
import numpy as np

from harvest.case.schema.fields import Target
from harvest.economics.accounts import no_effort
from harvest.model import Array, Batch, Model, Scales, column
from harvest.optimal.problem import problem_of

_INSTANT = 1e-11  # of a time: within this of a jump, an effort may keep to the limit on either side


class Limits:
    """The arrays have a column for each of `names`, which are keys of the case file."""

    def __init__(self, model: Model, scales: Scales, final: Mapping[str, Target]) -> None:
        self.model, self.scales, equations = model, scales, model.equations
        timed, budgets = equations.timed, equations.budgets
        slack = column([equations.slack, *(rule.slack for rule in timed)])
        when = column([ca.SX.ones(len(equations.constraints)), *(rule.when for rule in timed)])
        outputs = [slack, when, column(b.limit for b in budgets), column(b.integrand for b in budgets)]
        self._rules = equations.cached("limits", lambda: Batch(equations.inputs, [*map(ca.densify, outputs)]))
        x, u = scales.x, no_effort(model)
        corners = [self._rules(a * x, u + b * scales.u, 0.0, model.p) for a in (0.3, 1.0) for b in (0.0, 0.1)]
        sizes, flows = (
            np.nan_to_num(np.abs([c[k] for c in corners]), posinf=0.0).max(axis=0) for k in (0, 3)
        )
        self._slack_sizes, self._budgets = np.where(sizes > 0, sizes, 1.0), corners[0][2]
        totals = np.where(self._budgets != 0, np.abs(self._budgets), flows / scales.rate)
        self._budget_units = np.where(totals > 0, totals, 1.0) * [
            -1 if b.sign == "<=" else 1 for b in budgets
        ]

        # Each bound as its name, its place in (x, u), its level and its sign.
        bounds = [
            (f"{table}.{name}.{end}", first + i, levels[i], sign)
            for table, names, first, ends in (
                ("states", equations.states, 0, (model.x_min, model.x_max)),
                ("efforts", equations.efforts, model.n, (model.u_min, model.u_max)),
            )
            for end, levels, sign in zip(("min", "max"), ends, (1, -1), strict=True)
            for i, name in enumerate(names)
            if np.isfinite(levels[i])
        ]
        plain = len(bounds)
        for key, at in final.items():
            bounds.append(
                (f"dynamic.final.{key}", equations.states.index(key), at, -1 if at.sign == "<=" else 1)
            )
        rules = (*equations.constraints, *(rule.name for rule in timed), *(b.name for b in budgets))
        self.names = [*(b[0] for b in bounds), *(f"constraints.{name}" for name in rules)]
        self._places = np.array([b[1] for b in bounds], dtype=int)
        self._levels = np.array([b[2] for b in bounds], dtype=float)
        self._units = np.array([b[3] for b in bounds]) * np.append(scales.x, scales.u)[self._places]
        place = np.arange(len(self.names))
        self.budget = place >= len(place) - len(budgets)
        self.final = self.budget | (place >= plain) & (place < len(bounds))  # those that hold only at the end
        equal = [*(at.sign == "==" for at in final.values()), *equations.equalities]
        equal += [*(rule.equality for rule in timed), *(b.sign == "==" for b in budgets)]
        self.equal = np.array([False] * plain + equal, dtype=bool)
        mixed = [ca.depends_on(item, equations.u) for item in slack.elements()]
        self.mixed = np.array([False] * len(bounds) + mixed + [False] * len(budgets), dtype=bool)
        # Those that a search must mind: it keeps to the efforts' own, and most stocks cannot turn negative.
        safe = np.append(problem_of(model).positive & (model.x_min == 0), np.ones(model.m, dtype=bool))
        self.minded = np.ones(len(place), dtype=bool)
        self.minded[:plain] = [not safe[i] or (i < model.n and sign < 0) for _, i, _, sign in bounds[:plain]]
        self._jumps = model.kind != "discrete" and equations.has_switches and bool(self.mixed.any())

    def room(self, x: Array, u: Array, t: Array, totals: Array | None = None) -> Array:
        """A constraint has a room of one while it does not hold, or none if it is an equality."""
        bounds = (np.concatenate([x, u], axis=-1)[..., self._places] - self._levels) / self._units
        slack, active, _, flows = self._rules(x, u, np.asarray(t, dtype=float)[..., None], self.model.p)
        idle = ~self.equal[len(self._places) :][: slack.shape[-1]]
        spent = 0 * flows if totals is None else (totals - self._budgets) / self._budget_units
        return np.concatenate([bounds, np.where(active > 0, slack / self._slack_sizes, idle), spent], axis=-1)

    def signed(self, room: Array) -> Array:
        """Negative where a limit is broken."""
        return np.where(self.equal, -np.abs(room), room)

    def margins(self, x: Array, u: Array, t: Array) -> Array:
        """Along the way, where a final state or a budget has no margin to lose."""
        margins = self.signed(self.room(x, u, t))
        for side in (-_INSTANT, _INSTANT) if self._jumps else ():
            beside = self.signed(self.room(x, u, t + side * (t + 1 / self.scales.rate)))
            margins = np.where(self.mixed, np.fmax(margins, beside), margins)
        return np.where(self.final, 0.0, margins)

    def watched(self, x: Array, u: Array, t: Array) -> Array:
        """The margins, and then the stocks, whose lowest levels are reported."""
        return np.concatenate([self.margins(x, u, t), x / self.scales.x], axis=-1)
