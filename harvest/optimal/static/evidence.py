"""The checks on a static optimum, and what a reader should know of it.

The optimum must be an equilibrium by the model's own equations, be feasible and stable, meet the KKT
conditions of first and second order, and earn no less than any point scanned. One on the edge of the stable
region is a supremum, so a strictly stable equilibrium must come close to it. Masks and states are (n,).
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from harvest.ecology.equilibria.criteria import count_growing
from harvest.ecology.equilibria.faces import MAX_FACES
from harvest.model.algebraic import held_instead
from harvest.model.batch import Array, Mask
from harvest.model.stability import Stability, classify
from harvest.optimal.static.kkt import CURVATURE, TOLERANCE, Candidate, stable_neighbour
from harvest.optimal.static.local import KINK
from harvest.optimal.static.problem import RARE
from harvest.optimal.static.search import BALANCED, TIE, Search, only_approached
from harvest.results import Check

# Of the fastest rate: on the edge of stability, the part of an eigenvalue that counts as zero.
_ON_EDGE = 1e-7


def vanishing(candidate: Candidate) -> Mask:
    """Which stocks go to zero in the limit: those on the floor, and those that they take with them."""
    problem, local = candidate.local.problem, candidate.local
    floored = (candidate.artificial & (candidate.sides < 0))[local.rows : local.rows + local.n]
    rare = RARE * candidate.point.x[0] < problem.floor * problem.size
    return problem.stocks & (floored | (rare & ~problem.absent & candidate.artificial.any()))


def state_of(candidate: Candidate) -> Array:
    problem = candidate.local.problem
    gone = problem.absent | vanishing(candidate)
    return np.where(gone, 0.0, np.clip(candidate.point.x[0], *problem.x_range))


def shadow_prices(candidate: Candidate) -> dict[str, float]:
    """By stock that is present."""
    local, problem = candidate.local, candidate.local.problem
    per_head = (candidate.multipliers[: local.rows] * local.weights)[: local.n]
    prices = 0.0 - local.profit_unit * per_head / problem.chart.unit(candidate.point.x[0])
    present = ~(problem.absent | vanishing(candidate))
    return dict(itertools.compress(problem.model.by_state(prices).items(), present))


def stability_of(candidate: Candidate) -> tuple[tuple[complex, ...], Stability]:
    eigenvalues = candidate.point.linear[0].spectrum()
    error = _ON_EDGE * candidate.local.problem.rate if only_approached(candidate) else 0.0
    return eigenvalues, classify(eigenvalues, error)


def _growth(candidate: Candidate) -> Check:
    if only_approached(candidate):
        eigenvalues = np.array(stability_of(candidate)[0] or [np.nan])
        own = eigenvalues if candidate.local.problem.model.kind == "continuous" else eigenvalues[:1]
        fastest = max(candidate.local.problem.rate, np.abs(own).max())
        return Check("stability", max(float(eigenvalues[0].real / fastest), 0.0), 1e-9)
    return Check("stability", max(float(candidate.point.growth[0]), 0.0), 0.0)


def checks(search: Search, best: Candidate) -> Iterator[Check]:
    yield Check("equilibrium", float(best.point.imbalance[0]), BALANCED)
    yield Check("limits and constraints", float(best.point.breach[0]), TOLERANCE)
    yield _growth(best)
    yield Check("KKT conditions", best.residual + 0.0, TOLERANCE)
    yield Check("second-order condition", float(np.max(-best.curvatures, initial=0.0)) + 0.0, CURVATURE)
    inside = stable_neighbour(best) if only_approached(best) else best
    if inside and search.model.kind != "continuous":
        growing = count_growing(inside.point.linear[0])
        name = "Jury's conditions" if search.model.kind == "discrete" else "the argument principle"
        yield Check(f"stability by {name}", np.nan if growing is None else growing, 0)
    if only_approached(best):
        gap = abs(search.excess(inside.profit, best)) if inside else np.inf
        yield Check("approached by stable equilibria", float(gap), 1e-3)
    if (scanned := search.best_scanned) is not None:
        yield Check("independent scan", max(float(search.excess(scanned.profit[0], best)), 0.0), TIE)


def doubts(search: Search, best: Candidate) -> Iterator[str]:
    if len(search.problems) >= MAX_FACES:
        yield f"Only {MAX_FACES:,} of the ways in which stocks could be absent were searched."
    if best not in search.maxima:
        yield "The NLP could not be solved from the best equilibrium scanned, which is given instead."


def notes(best: Candidate) -> Iterator[str]:
    if gone := [*itertools.compress(best.local.problem.model.equations.states, vanishing(best))]:
        yield (
            f"Here the best profit is only approached as a stock vanishes: {', '.join(gone)}. The figures "
            "are that limit, which no effort found attains with every stock present. To keep a stock, give "
            "it a min; to allow extinction, set coexist = false under [static]."
        )
    for index in np.flatnonzero(best.artificial):
        name = best.names[int(index)].rpartition(".")[0]
        if name not in gone:
            yield f"The best profit is only approached as {name} grows in size without limit."
    if "stability" in best.names.values():
        frequency = abs(stability_of(best)[0][0].imag)
        beyond = "oscillates" if frequency > _ON_EDGE * best.local.mode_unit else "tips to another state"
        yield (
            "Stability binds: the optimum lies on the edge of the stable region, beyond which the system "
            f"{beyond}. Stable equilibria come as close to its profit as one likes."
        )
    yield from held_instead(best.local.problem.model.case, "The test of stability")
    if KINK in best.names.values():
        yield "The optimum lies at a kink of a min, max or abs; it was solved for on each side."
    if best.flat and not best.artificial.any():
        yield "The optimum may not be unique: the profit is level along some change in the efforts."
