"""Whether every stock survives from every positive start, and where paths end, with the efforts held.

`invasion` gives the verdict from the boundary, and paths from scattered starts (k, n) test it.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from harvest.case.access import spec_of
from harvest.case.case import Case
from harvest.case.schema import ecology as schema
from harvest.ecology.attractors import BUDGET, Attractor, merged, same, settle
from harvest.ecology.chart import chart_at
from harvest.ecology.equilibria import roots
from harvest.ecology.equilibria.continua import dimension_at, split_continua
from harvest.ecology.equilibria.faces import MAX_FACES, exhausted
from harvest.ecology.persistence.conditions import ConditionVerdict, Facts, evaluate_conditions
from harvest.ecology.persistence.invasion import Boundary, BoundarySet
from harvest.model import Array, Model, Scales, model_of
from harvest.model.algebraic import held_instead
from harvest.model.integrate import ROUGH, Flow
from harvest.progress import progress
from harvest.results import Check, Record, Result, analysis, verdict

_SHORT_BUDGET = 8_000  # integrator steps for a path, once three have failed to settle
_GROWTH_ERROR = 1e-5  # in the logarithm of a rare invader, over a period or a natural time
_DRAWN, _STRETCHES = 10, (0.002, 0.03, 0.5)  # paths in the phase portrait, and shares of their time to settle
_DRAWN_STEPS, _DRAWN_TURNS = 1500, 40  # beyond these, a path would be drawn as a scribble


@dataclass(frozen=True)
class Basin(Record):
    attractor: Attractor
    share: float  # of the sampled starts
    _starts: Array = field(repr=False, compare=False)
    _continuum: bool = False  # the attractor stands for many equilibria, one for each start


@dataclass(frozen=True, kw_only=True)
class PersistenceResult(Result):
    persistent: bool | None = None  # None when undecided
    grounds: str | None = None
    efforts: dict[str, float] | None = None
    boundary: tuple[BoundarySet, ...] = ()
    samples: int = 0
    basins: tuple[Basin, ...] = ()  # the largest first
    conditions: tuple[ConditionVerdict, ...] = ()
    _equilibria: Array | None = field(default=None, repr=False, compare=False)
    _paths: tuple[Array, ...] = field(default=(), repr=False, compare=False)


@analysis(PersistenceResult)
@np.errstate(all="ignore")
def persistence(case: Case) -> PersistenceResult:
    """Invasion rates, a verdict on persistence, a sample of the basins, and the case's [conditions]."""
    model = model_of(case)
    roots.require_autonomous(model)
    count = (spec_of(case).persistence or schema.Persistence()).samples
    scales = roots.checked_scales(model)
    found = roots.search([model], scales.x, count=roots.THOROUGH)[0]
    equilibria = split_continua(model, found, scales)[0]
    progress("Finding the invasion rates")
    boundary = Boundary(model, found, scales)
    starts = roots.sample_starts(model, roots.stock_sizes(equilibria, scales), count)
    fates, times = _fates(model, starts, scales)
    persistent, grounds = _judgement(boundary, fates)
    facts = Facts(model, scales, equilibria, starts, fates, persistent)
    paths = tuple(_portrait(model, x, times[i], scales) for i, x in enumerate(starts[:_DRAWN]))
    basins = []
    for item in merged(fates, scales.x):
        members = np.array([same(item, fate, scales.x) for fate in fates])
        basins.append(Basin(item, float(members.mean()), starts[members], _on_continuum(model, item, scales)))
    # Neutral cycles and endless growth are findings about the model. A path of unknown fate is a gap.
    unsettled = persistent is None and any(fate.kind == "unknown" for fate in fates)
    doubts = ["Persistence is undecided, and some paths did not settle."] * unsettled
    return PersistenceResult(
        **verdict(_checks(boundary, facts), doubts),
        notes=held_instead(case),
        persistent=persistent,
        grounds=grounds,
        efforts=model.by_effort(model.held),
        boundary=tuple(boundary.sets),
        samples=count,
        basins=tuple(sorted(basins, key=lambda basin: -basin.share)),
        conditions=tuple(evaluate_conditions(facts)),
        _equilibria=equilibria,
        _paths=paths,
        _case=case,
    )


def _on_continuum(model: Model, fate: Attractor, scales: Scales) -> bool:
    return fate.kind == "equilibrium" and bool(dimension_at(model, fate._x, scales.x))


def _fates(model: Model, starts: Array, scales: Scales) -> tuple[list[Attractor], list[float]]:
    fates, times, continua = list[Attractor](), [], dict[tuple[str, ...], Attractor]()
    for done, start in enumerate(starts):
        progress("Sampling the basins", done, len(starts))
        budget = _SHORT_BUDGET if sum(fate.kind == "oscillation" for fate in fates) > 2 else BUDGET
        fate, time = settle(model, start, scales, merged((f for f in fates if f.cycle), scales.x), budget)
        if _on_continuum(model, fate, scales):
            fate = continua.setdefault(fate.absent, fate)  # one point stands for a continuum
        fates.append(fate)
        times.append(time)
    return fates, times


def _portrait(model: Model, start: Array, time: float, scales: Scales) -> Array:
    """A path for the phase portrait, in stretches that lengthen as it slows down."""
    chart = chart_at(model, start, scales.x)
    flow, path = Flow(model, chart, scales.rate), chart.z(start)[None]
    for share in _STRETCHES:
        stretch = flow.run(path[-1], share * time, tolerance=ROUGH) if flow.steps <= _DRAWN_STEPS else None
        if stretch is None:
            break
        if (np.diff(np.sign(np.diff(stretch, axis=0)), axis=0) != 0).sum(axis=0).max() > _DRAWN_TURNS:
            break
        path = np.vstack([path, stretch])
    return chart.x(path)


def _judgement(boundary: Boundary, fates: list[Attractor]) -> tuple[bool | None, str]:
    if saturated := boundary.saturated():
        reach = "nearby starts" if saturated[0].stable_in_face else "starts on its stable manifold"
        place = f"the {saturated[0].attractor.kind} without {', '.join(saturated[0].attractor.absent)}"
        return False, f"Nothing can invade {place}, so {reach} are drawn into it."
    if (x := exhausted(boundary.model, boundary.scales.x)) is not None:
        name = boundary.model.equations.states[int(np.abs(x / boundary.scales.x).argmin())]
        return False, f"The stock {name} keeps falling as it nears zero, so from a low start it is exhausted."
    lost = [fate for fate in fates if fate.absent or fate.kind == "heteroclinic"]
    # Invasion rates cannot see a stock that reaches zero in finite time.
    undefined = any(invasion.rate is None for item in boundary.sets for invasion in item.invasions)
    blind = undefined or any(fate.kind == "outside" for fate in lost)
    bounded = not boundary.unbounded and not any(fate.kind == "unbounded" for fate in fates)
    if bounded and not (lost and blind) and len(boundary.faces) + 1 < MAX_FACES and boundary.repels():
        if not len(boundary.faces):
            return True, "No stock stays at zero once there, and every sampled path is bounded."
        return True, (
            "Absent stocks invade every equilibrium and cycle found on the boundary, as Hofbauer's criterion "
            "requires. That the boundary holds nothing else, and that paths are bounded, rests on sampling."
        )
    if any(fate.kind == "heteroclinic" for fate in fates):
        return False, "Sampled paths approach a loop of saddles on the boundary: the stocks crash in turn."
    if lost:
        return False, f"{len(lost)} of {len(fates)} sampled paths lose a stock ({', '.join(lost[0].absent)})."
    if not bounded:
        inside = any(fate.kind == "unbounded" for fate in fates)
        cause = "some grow without bound" if inside else "a stock grows without bound when another is absent"
        return None, f"No sampled path loses a stock, but {cause}, so Hofbauer's criterion does not apply."
    return None, (
        "No sampled path loses a stock, but the invasion rates do not meet Hofbauer's criterion: "
        "one is zero, or the boundary holds a loop of saddles that may attract."
    )


def _checks(boundary: Boundary, facts: Facts) -> list[Check]:
    model, size, fates = facts.model, facts.scales.x, facts.fates
    rests = np.reshape([f._x for f in merged(fates, size) if f.kind == "equilibrium"], (-1, model.n))
    unlisted = rests[~roots.matches(rests, facts.equilibria, size, roots.NEAR)]
    strays = sum(not dimension_at(model, x, size) for x in unlisted)
    checks = [Check("Sampled paths stop only at equilibria that the search found", strays, 0)]
    if (error := boundary.growth_error()) is not None:
        checks.append(Check("Rare invaders grow at their invasion rates", error, _GROWTH_ERROR))
    if facts.persistent:
        lost = sum(bool(fate.absent) or fate.kind == "heteroclinic" for fate in fates)
        checks.append(Check("No sampled path loses a stock", lost, 0))
    return checks
