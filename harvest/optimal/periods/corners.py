"""The corners of min, max and abs, on which an optimum often sits, as at the bend of a hockey stick.

Each is ±min(a, b). IPOPT sees one more unknown w ≤ a, b, with a penalty on (a − w)(b − w) (Leyffer,
López-Calva and Nocedal, SIAM J. Optim. 17, 2006). In the maximum principle it is θa + (1 − θ)b, where θ is 0
if a > b, 1 if a < b, and on the corner whatever makes H stationary: Clarke's generalised gradient. That is a
maximum only if H rises with min(a, b), so that the corner is a ridge.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from typing import Any

import casadi as ca

from harvest.model.equations import column
from harvest.model.graph import rewritten
from harvest.model.sampling import spread
from harvest.optimal.periods.settings import HORIZON

_SIGNS = {ca.OP_FMIN: 1, ca.OP_FMAX: -1, ca.OP_FABS: -1}
_PROBES = 4  # points at which a − b is sized


class Corners:
    def __init__(self, formulas: Any, unknowns: Any) -> None:
        """`unknowns` are the states and efforts over their scales."""
        self._formulas, self._unknowns = ca.cse(formulas), unknowns
        shares, nudges, gaps = [], [], []

        def mix(_: int, a: Any, b: Any) -> Any:
            shares.append(ca.SX.sym("θ"))
            nudges.append(ca.SX.sym("nudge"))
            gaps.append(a - b)
            return shares[-1] * a + (1 - shares[-1]) * b + nudges[-1]

        self.mixed = self._with(mix)  # with each min(a, b) raised by its nudge
        self.shares, self.nudges = column(shares), column(nudges)
        given, plain = ca.vertcat(unknowns, self.shares), self.unnudged(column(gaps))
        probes = (ca.fabs(ca.substitute(plain, given, ca.SX(at))) for at in spread(_PROBES, given.numel()))
        sizes = functools.reduce(ca.fmax, probes)
        sizes += sizes == 0
        self.gaps = plain / sizes

        self.lifts, rooms, levels = ca.SX.sym("w", len(gaps)), list[Any](), list[Any]()

        def lift(i: int, a: Any, b: Any) -> Any:
            rooms.extend(side / sizes[i] - self.lifts[i] for side in (a, b))
            return self.lifts[i] * sizes[i]

        def note(i: int, a: Any, b: Any) -> Any:
            levels.append((ca.fmin(a, b) / sizes[i], (a - b) / sizes[i]))
            return ca.fmin(a, b)

        self.lifted, self.rooms = self._with(lift), column(rooms)
        self.penalty = HORIZON.penalty * sum(a * b for a, b in zip(rooms[::2], rooms[1::2], strict=True))
        self._with(note)
        self.levels = column(w for w, _ in levels)
        self.true_gaps = column(gap for _, gap in levels)

    def unnudged(self, formulas: Any) -> Any:
        return ca.substitute(formulas, self.nudges, ca.SX.zeros(self.nudges.shape))

    def _with(self, least: Callable[[int, Any, Any], Any]) -> Any:
        count = itertools.count()

        def rule(op: int, parts: list[Any]) -> Any:
            if op not in _SIGNS or not ca.depends_on(column(parts), self._unknowns):
                return None
            a, b = parts if len(parts) == 2 else (parts[0], -parts[0])
            return _SIGNS[op] * least(next(count), _SIGNS[op] * a, _SIGNS[op] * b)

        return rewritten(self._formulas, rule)
