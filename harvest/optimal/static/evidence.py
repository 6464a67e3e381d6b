"""The checks on a static optimum, and what a reader should know of it."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from harvest.ecology.equilibria.faces import MAX_FACES
from harvest.model.batch import Array, Mask
from harvest.model.stability import Stability, classify, spectrum
from harvest.optimal.static.kkt import CURVATURE, TOLERANCE, Candidate, stable_neighbour
from harvest.optimal.static.local import KINK
from harvest.optimal.static.search import TIE, Search, only_approached
from harvest.results import Check


def vanishing(candidate: Candidate) -> Mask:
    """Which stocks go to zero in the limit: those on the floor, and those that they take with them."""
    problem, local = candidate.local.problem, candidate.local
    floored = (candidate.artificial & (candidate.sides < 0))[
        local.rows : local.rows + local.n
    ] & problem.stocks
    rare = candidate.point.x[0] < 1e3 * problem.floor * problem.size
    return floored | (rare & problem.stocks & ~problem.absent & candidate.artificial.any())


def state_of(candidate: Candidate) -> Array:
    problem = candidate.local.problem
    gone = problem.absent | vanishing(candidate)
    return np.where(gone, 0.0, np.clip(candidate.point.x[0], *problem.x_range))


def shadow_prices(candidate: Candidate) -> dict[str, float]:
    local, problem = candidate.local, candidate.local.problem
    per_head = (candidate.multipliers[: local.rows] * local.weights)[: local.n]
    prices = problem.model.by_state(0.0 - local.money * per_head / problem.unit(candidate.point.x[0]))
    gone = problem.absent | vanishing(candidate)
    return {name: price for (name, price), lost in zip(prices.items(), gone, strict=True) if not lost}


def stability_of(candidate: Candidate) -> tuple[tuple[complex, ...], Stability]:
    eigenvalues = spectrum(candidate.point.jacobian[0])
    margin = 1e-7 * candidate.local.problem.rate if only_approached(candidate) else 0.0
    return eigenvalues, classify(eigenvalues, margin)


def _growth(candidate: Candidate) -> Check:
    if only_approached(candidate):
        eigenvalues = np.array(stability_of(candidate)[0] or [np.nan])
        fastest = max(candidate.local.problem.rate, np.abs(eigenvalues).max())
        return Check("stability", max(float(eigenvalues.real.max() / fastest), 0.0), 1e-9)
    return Check("stability", max(float(candidate.point.growth[0]), 0.0), 0.0)


def checks(search: Search, best: Candidate) -> Iterator[Check]:
    yield Check("equilibrium", float(best.point.imbalance[0]), 1e-10)
    yield Check("limits and constraints", float(best.point.breach[0]), TOLERANCE)
    yield _growth(best)
    yield Check("KKT conditions", best.residual + 0.0, TOLERANCE)
    yield Check("second-order condition", float(np.max(-best.curvatures, initial=0.0)) + 0.0, CURVATURE)
    if only_approached(best):
        inside = stable_neighbour(best)
        gap = abs(search.excess(inside.profit, best)) if inside else np.inf
        yield Check("approached by stable equilibria", float(gap), 1e-3)
    if search.rival is not None:
        yield Check("independent scan", max(float(search.excess(search.rival.profit[0], best)), 0.0), TIE)


def doubts(search: Search, best: Candidate) -> Iterator[str]:
    if len(search.problems) >= MAX_FACES:
        yield f"Only {MAX_FACES:,} of the ways in which stocks could be absent were searched."
    if best not in search.maxima:
        yield "The NLP could not be solved from the best equilibrium scanned, which is given instead."


def notes(best: Candidate) -> Iterator[str]:
    equations = best.local.problem.model.equations
    gone = [name for name, lost in zip(equations.states, vanishing(best), strict=True) if lost]
    if gone:
        yield (
            f"Here the best profit is only approached as a stock vanishes: {', '.join(gone)}. The figures "
            "are that limit, which no effort attains with every stock present. To keep a stock, give it a "
            "min; to allow extinction, set coexist = false under [static]."
        )
    for index in np.flatnonzero(best.artificial):
        name = best.names[int(index)].rpartition(".")[0]
        if name not in gone:
            yield f"The best profit is only approached as {name} grows in size without limit."
    if "stability" in best.names.values():
        eigenvalues = stability_of(best)[0]
        beyond = "oscillate" if abs(eigenvalues[0].imag) > 1e-7 * best.local.pace else "tip to another state"
        yield (
            "Stability binds: the optimum lies on the edge of the stable region, beyond which the stocks "
            f"{beyond}. Stable equilibria come as close to its profit as one likes."
        )
    if KINK in best.names.values():
        yield "The optimum lies at a kink of a min, max or abs; it was solved for on each side."
    if best.flat and not best.artificial.any():
        yield "The optimum may not be unique: the profit is level along some change in the efforts."
