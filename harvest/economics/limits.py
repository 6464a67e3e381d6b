"""What a policy must keep to: the limits on states and efforts, the constraints and the final states.

A limit's room is how far it is from being broken, as a share of its scale. An equality's has either sign.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from harvest.economics.accounts import no_effort
from harvest.model import Array, Model, Scales
from harvest.optimal.problem import problem_of


class Limits:
    """The arrays have a column for each of `names`, which are keys of the case file."""

    def __init__(self, model: Model, scales: Scales, final: Mapping[str, float]) -> None:
        self.model, self.scales, equations = model, scales, model.equations
        x, u = scales.x, no_effort(model)
        corners = [model.slack(a * x, u + b * scales.u) for a in (0.3, 1.0) for b in (0.0, 0.1)]
        sizes = np.nan_to_num(np.abs(corners), posinf=0.0).max(axis=0)
        self._slack_sizes = np.where(sizes > 0, sizes, 1.0)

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
        bounds += [(f"dynamic.final.{key}", equations.states.index(key), at, 1) for key, at in final.items()]
        self.names = [*(b[0] for b in bounds), *(f"constraints.{name}" for name in equations.constraints)]
        self._places = np.array([b[1] for b in bounds], dtype=int)
        self._levels = np.array([b[2] for b in bounds], dtype=float)
        self._units = np.array([b[3] for b in bounds]) * np.append(scales.x, scales.u)[self._places]
        self.final = np.array([name.startswith("dynamic.") for name in self.names], dtype=bool)
        self.equal = self.final | np.append(np.zeros(len(bounds), bool), np.array(equations.equalities, bool))
        # Those that a search must mind: it keeps to the efforts' own, and most stocks cannot turn negative.
        stated = {limit.name for limit in problem_of(model).limits}
        self.minded = np.array([name in stated for name in self.names], dtype=bool)

    def room(self, x: Array, u: Array, t: Array) -> Array:
        bounds = (np.concatenate([x, u], axis=-1)[..., self._places] - self._levels) / self._units
        return np.concatenate([bounds, self.model.slack(x, u, t) / self._slack_sizes], axis=-1)

    def margins(self, x: Array, u: Array, t: Array) -> Array:
        """Negative where a limit is broken. A final state has no margin to lose along the way."""
        room = self.room(x, u, t)
        return np.where(self.final, 0.0, np.where(self.equal, -np.abs(room), room))

    def watched(self, x: Array, u: Array, t: Array) -> Array:
        """The margins, and then the stocks, whose lowest levels are reported."""
        return np.concatenate([self.margins(x, u, t), x / self.scales.x], axis=-1)
