"""Why no static optimum was found. The evidence is a search, so nothing here is said to be proved.

If it is infeasible, the limits to blame are found by the deletion filter, which drops each one that the
conflict survives (Chinneck and Dravnieks 1991). It is unbounded if the gain from going further does not die
away.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from harvest.case.access import spec_of
from harvest.errors import Failure
from harvest.model.model import Model
from harvest.optimal.static.climb import SPENT, tail_gain
from harvest.optimal.static.kkt import Candidate, stable_neighbour
from harvest.optimal.static.search import Search

_UNDIMINISHED = 0.9  # the share of `tail_gain` that is left after a thousandfold move, where it has no limit


def _limits(model: Model) -> dict[str, str]:
    """Each limit as the case states it, in the order of `Points.breaches`."""
    states, constraints = model.equations.states, spec_of(model.case).plain_constraints
    bounds = {
        f"{name}.{end}": f"states.{name}.{end} = {level:g}"
        for end, levels in (("min", model.x_min), ("max", model.x_max))
        for name, level in zip(states, levels, strict=True)
    }
    return bounds | {name: f"the constraint '{name}' ({rule.text})" for name, rule in constraints.items()}


def _conflict(search: Search, free: Search) -> list[str]:
    """Limits that cannot hold together, though they can once any one of them is waived."""
    names = list(_limits(search.model))
    breached = np.zeros(len(names), dtype=bool)
    for points in free.known.values():
        limited = points.within(replace(points.problem, ignored=search.ignored))
        breached |= (limited.breaches > 0).any(axis=0)
    conflict = [name for name, broken in zip(names, breached, strict=True) if broken]
    for name in tuple(conflict):
        waived = frozenset(names).difference(conflict) | {name}
        if len(conflict) > 1 and Search(search.model, search.goal, search.coexist, waived).answer() is None:
            conflict.remove(name)
    return conflict


def infeasible(search: Search) -> Failure:
    limits = _limits(search.model)
    free = Search(search.model, search.goal, search.coexist, frozenset(limits))
    if free.answer() is not None:
        faults = [limits[name] for name in _conflict(search, free)]
        fault = " together with ".join(faults) or "the case's limits"
        which = "stable equilibrium with every stock present" if search.coexist else "stable equilibrium"
        return Failure(f"The problem seems infeasible: no {which} was found that meets {fault}.")
    points = list(free.known.values())
    if any(np.isinf(found.breach[found.stable]).any() for found in points):
        return Failure(
            "The profit is not a finite number at any stable equilibrium found. Check its expression."
        )
    if not search.coexist:
        return Failure("No stable equilibrium was found at the efforts allowed.")
    cause = "none has every stock present"
    if points:
        cause = "those with every stock present are all unstable, or only neutrally stable"
    return Failure(
        f"At the efforts allowed, no stable coexistence was found: of the equilibria found, {cause}. "
        "To allow extinction, set coexist = false under [static]."
    )


def require_bounded(search: Search, best: Candidate) -> None:
    """Where the profit has a limit, the gain from going further dies away."""
    if tail_gain(best) < SPENT * search.typical:
        return
    if (inside := stable_neighbour(best)) is None or tail_gain(best) < _UNDIMINISHED * tail_gain(inside):
        return
    name, _, end = best.names[int(np.argmax(best.gains * best.artificial))].rpartition(".")
    model = search.model
    table = "efforts" if name in model.equations.efforts else "states"
    vanishes = table == "states" and end == "min" and model.x_min[model.equations.states.index(name)] == 0
    course = "vanishes" if vanishes else "rises" if end == "max" else "falls"
    raise Failure(
        f"The problem seems unbounded: the profit keeps growing, as far as was followed, as {name} {course}. "
        f"Set {table}.{name}.{end}, or check the revenue and cost."
    )
