"""The equilibria and limit cycles as one parameter or effort varies, and the points at which they change.

`diagram` follows the equilibria and `cycle_families` the cycles of an ODE; `orbits` samples the oscillations
of the other kinds of model. This module lists and checks what they find.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from harvest.case.access import require, spec_of
from harvest.case.case import Case
from harvest.case.schema import ecology as schema
from harvest.ecology.continuation.arclength import Crossing, End, Node
from harvest.ecology.continuation.cycle_families import CycleAt, CycleBranch, CyclePoint, Cycles
from harvest.ecology.continuation.diagram import Diagram, TracedBranch
from harvest.ecology.continuation.family import SPAN, Line, natural_range, untied
from harvest.ecology.continuation.orbits import OrbitAt, Orbits
from harvest.ecology.continuation.points import SWINGING, BifurcationPoint, first_lyapunov, kind_of
from harvest.ecology.cycles.cycle import CLOSES
from harvest.ecology.equilibria.criteria import count_growing
from harvest.ecology.equilibria.faces import names_of
from harvest.ecology.equilibria.local import UNRESOLVED, judge, linear_at, shown
from harvest.ecology.equilibria.roots import AT_REST, checked_scales, imbalance, require_autonomous
from harvest.errors import Failure
from harvest.model import Array, Scales, Stability, classify
from harvest.model.algebraic import held_instead
from harvest.results import Check, Record, Result, analysis, verdict

_LOCATED = 1e-8  # of the range: the error allowed in a point's value
_TWINS, _AT_LIMIT = 1e-6, 1e-4  # of the range: one point found twice, by bisection and by extrapolation
_CHECKED, _PROBED = 7, 4  # one node in so many is checked, or simulated where the rates have no derivative
_MOST_DOUBTS = 5  # that a message lists

Crossings = list[tuple[TracedBranch, Crossing]]


@dataclass(frozen=True)
class Branch(Record):
    """Equilibria in order along a branch, which may turn back."""

    absent: tuple[str, ...]
    ends: tuple[End, End]
    values: Array
    states: dict[str, Array]
    stability: tuple[Stability, ...]


@dataclass(frozen=True, kw_only=True)
class BifurcationResult(Result):
    parameter: str | None = None
    range: tuple[float, float] | None = None
    current: float | None = None  # the case's own value
    efforts: dict[str, float] | None = None  # those held, at the case's own value of what is varied
    points: tuple[BifurcationPoint, ...] = ()
    corners: tuple[BifurcationPoint, ...] = ()  # where min, max or abs makes an eigenvalue jump across zero
    branches: tuple[Branch, ...] = ()
    cycles: tuple[CycleAt, ...] = ()  # at the range's ends, the case's own value and those in `at`
    cycle_points: tuple[CyclePoint, ...] = ()
    cycle_branches: tuple[CycleBranch, ...] = ()
    orbits: tuple[OrbitAt, ...] = ()  # for a map or with delays, in place of the branches of cycles


@analysis(BifurcationResult, kinds=("discrete", "delay"))
def bifurcation(case: Case) -> BifurcationResult:
    """Every branch of equilibria and of cycles over a range, with its bifurcation points."""
    require(case, "bifurcation")
    settings = spec_of(case).bifurcation or schema.Bifurcation()
    name = settings.parameter or case.efforts[0]
    if settings.efforts:
        case = case.with_overrides({effort: float(value) for effort, value in settings.efforts.items()})
    low, high = map(float, settings.range or natural_range(case, name))
    line = Line(untied(case, name), name, low, high)
    require_autonomous(line.model)
    line.require_delays(("bifurcation", "range"), (low, high))
    ode = line.model.kind == "continuous"
    with np.errstate(all="ignore"):
        scales = checked_scales(line.model if low < line.current < high else line.at((low + high) / 2))
        diagram = Diagram(line, scales.x)
        if not diagram.tracks:
            cause = "The equilibria are not isolated" if diagram.continuum else "No equilibrium was found"
            raise Failure(f"{cause} for {name} from {low:g} to {high:g}, so no branch could be followed.")
        events = _distinct(diagram)
        points = [_point(diagram, track, event) for track, event in events]
        points = sorted([*points, *_exits(diagram, points)], key=lambda point: point.value)
        wanted = [float(v) for v in (low, high, line.current, *settings.at) if low <= v <= high]
        cycles = Cycles(diagram, scales, wanted, events) if settings.cycles and ode else None
        orbits = Orbits(line, scales, wanted) if settings.cycles and not ode else None
        doubts = list(dict.fromkeys(_doubts(diagram, cycles)))[:_MOST_DOUBTS]
        return BifurcationResult(
            **verdict(_checks(diagram, events, cycles or orbits), doubts),
            notes=(*held_instead(case), *_notes(diagram, points, cycles)),
            parameter=name,
            range=(low, high),
            current=line.current,
            efforts={key: u for key, u in line.model.by_effort(line.model.held).items() if key != name},
            points=tuple(point for point in points if point.kind != "corner"),
            corners=tuple(point for point in points if point.kind == "corner"),
            branches=tuple(_branch(line, track, scales) for track in diagram.tracks),
            cycles=tuple(found.wanted) if (found := cycles or orbits) else (),
            cycle_points=tuple(sorted(cycles.points, key=lambda point: point.value)) if cycles else (),
            cycle_branches=tuple(cycles.branches) if cycles else (),
            orbits=tuple(orbits.found) if orbits else (),
            _case=case,
        )


def _near(diagram: Diagram, x: Array, value: float, other: Array, at: float, tolerance: float) -> bool:
    apart = abs(value - at) / (diagram.line.high - diagram.line.low)
    same_state = (np.abs(x - other) <= 10 * tolerance * (diagram.size + np.abs(x))).all()
    return bool(apart < tolerance and same_state)


def _distinct(diagram: Diagram) -> Crossings:
    """Two branches that cross both report the crossing."""
    kept: Crossings = []
    for track in sorted(diagram.tracks, key=lambda track: -track.curve.chart.absent.sum()):
        for event in track.events:
            node, hopf = event.node, kind_of(event) in SWINGING
            alike = (e for t, e in kept if t is not track or not hopf)
            twins = (e.node for e in alike if (kind_of(e) in SWINGING) == hopf)
            if not any(_near(diagram, node.x, node.value, twin.x, twin.value, _TWINS) for twin in twins):
                kept.append((track, event))
    return kept


def _point(diagram: Diagram, track: TracedBranch, event: Crossing) -> BifurcationPoint:
    node, kind = event.node, kind_of(event)
    model = diagram.line.at(node.value)
    eigenvalues = shown(model.kind, node.eigenvalues)
    stocks = names_of(model, diagram.entering(track.curve, event) > 0) if kind == "branch" else ()
    point = BifurcationPoint(kind, node.value, model.by_state(node.x), eigenvalues, event.rank == 0, stocks)
    point = replace(point, multipliers=eigenvalues) if model.kind == "discrete" else point
    if kind in SWINGING:
        period = 2.0 if kind == "flip" else float(2 * np.pi / abs(event.exponent.imag))
        coefficient, criticality = first_lyapunov(model, node.x, 2 * np.pi / period, diagram.size)
        return replace(point, period=period, lyapunov_coefficient=coefficient, criticality=criticality)
    return point


def _limits(track: TracedBranch) -> Iterator[tuple[Node, Array, float]]:
    """For each end on the boundary: the last node, and the state and value that it tends to."""
    for end, node, inner in zip(track.ends, (track.nodes[0], track.nodes[-1]), (1, -2), strict=True):
        if end == "boundary":
            outward = len(track.nodes) < 2 or node.tangent @ (node.y - track.nodes[inner].y) > 0
            yield node, *track.curve.limit(node if outward else replace(node, tangent=-node.tangent))


def _exits(diagram: Diagram, points: list[BifurcationPoint]) -> list[BifurcationPoint]:
    """Branch points that no eigenvalue reveals, where a branch ends at a point with no Jacobian."""
    line, extra = diagram.line, list[BifurcationPoint]()
    for track in diagram.tracks:
        for node, x, value in _limits(track):
            known = ((np.array(list(p.state.values())), p.value) for p in [*points, *extra])
            inside = _TWINS < (value - line.low) / (line.high - line.low) < 1 - _TWINS
            if inside and not any(_near(diagram, x, value, *other, _AT_LIMIT) for other in known):
                state, lost = line.model.by_state(x), names_of(line.model, (x == 0) & (node.x != 0))
                extra.append(BifurcationPoint("branch", value, state, (), node.unstable == 0, lost))
    return extra


def _branch(line: Line, track: TracedBranch, scales: Scales) -> Branch:
    nodes, critical = track.nodes, [event.node for event in track.events if event.rank == 0]
    rows = [(n.value, n.x, "marginal" if n in critical else classify(list(n.eigenvalues))) for n in nodes]
    if not track.smooth:
        probed = [judge(line.at(node.value), node.x, scales) for node in nodes[::_PROBED]]
        rows = [(value, x, probed[i // _PROBED].stability) for i, (value, x, _) in enumerate(rows)]
    for node, x, value in _limits(track):
        place, value = 0 if node is nodes[0] else len(rows), float(np.clip(value, line.low, line.high))
        rows.insert(place, (value, x, "unstable" if node.unstable else "marginal"))
    values, states, stability = zip(*rows, strict=True)
    absent = names_of(line.model, track.curve.chart.absent)
    columns = dict(zip(line.model.equations.states, np.array(states).T, strict=True))
    return Branch(absent, track.ends, np.array(values), columns, stability)


def _counted(track: TracedBranch, node: Node, move: float = 0.0) -> int | None:
    """The growing modes a little way along the branch, counted without their exponents."""
    y, line, chart = node.y + move * node.tangent, track.curve.line, track.curve.chart
    return count_growing(linear_at(line.model_at(y[-1]), chart.x(y[:-1]), chart.size))


def _recounts(diagram: Diagram, events: Crossings) -> Iterator[Check]:
    """That count must change across each point, and agree with the exponents between the points."""
    route = "Jury's table" if diagram.line.model.kind == "discrete" else "The argument principle"
    step = _LOCATED * SPAN  # along the branch, so that it serves at a fold too
    if sides := [[_counted(t, e.node, move) for move in (-step, step)] for t, e in events if e.smooth]:
        misses = sum(None in counts or counts[0] == counts[1] for counts in sides)
        yield Check(f"{route} finds a change within 1e-8 of the range from each point", misses, 0)
    agree = []
    for track in (track for track in diagram.tracks if track.smooth):
        cuts = sorted({0, *(track.nodes.index(event.node) for event in track.events), len(track.nodes) - 1})
        neutral = _LOCATED * np.nanmax([0.0, *(abs(node.eigenvalues[0]) for node in track.nodes)])
        for node in (track.nodes[(a + b) // 2] for a, b in itertools.pairwise(cuts) if b > a + 1):
            if np.abs(node.eigenvalues.real).min() > neutral:
                agree.append(_counted(track, node) == node.unstable)
    if agree:
        yield Check(f"{route} agrees on stability between the points", agree.count(False), 0)


def _checks(diagram: Diagram, events: Crossings, cycles: Cycles | Orbits | None) -> list[Check]:
    nodes = [node for track in diagram.tracks for node in track.nodes[_CHECKED // 2 :: _CHECKED]]
    nodes += [event.node for _, event in events]
    worst = max((float(imbalance(diagram.line.at(n.value), n.x, diagram.size)) for n in nodes), default=0.0)
    checks = [Check("The rates vanish along the branches", worst, AT_REST)]
    if not diagram.unfinished:
        checks.append(Check("A fresh search finds no equilibrium off the branches", diagram.missed(), 0))
    if events:
        error = max(event.error for _, event in events)
        checks.append(Check("Each point is located, as a share of the range", error, _LOCATED))
    if (kind := diagram.line.model.kind) != "continuous":
        checks += _recounts(diagram, events)
    if cycles and cycles.gaps:
        route = "The formulas as written follow" if kind == "discrete" else "A second integrator follows"
        checks.append(Check(f"{route} the cycles", max(cycles.gaps), CLOSES))
    return checks


def _doubts(diagram: Diagram, cycles: Cycles | None) -> Iterator[str]:
    name = diagram.line.names[0]
    if diagram.unfinished:
        yield f"There are too many branches; the {len(diagram.tracks)} most nearly stable are given."
    for track in diagram.tracks:
        if (
            diagram.line.model.kind == "delay"
            and track.smooth
            and any(np.isnan(n.eigenvalues[0]) for n in track.nodes)
        ):
            yield f"On part of a branch, stability is not known. {UNRESOLVED}"
        for end, node in zip(track.ends, (track.nodes[0], track.nodes[-1]), strict=True):
            if end == "stalled":
                yield f"A branch of equilibria could not be followed beyond {name} = {node.value:.6g}."
    for branch in cycles.branches if cycles else ():
        if not branch.cycles and "stalled" in branch.ends:
            yield "The cycles from one Hopf point could not be started."
        for reason, last in zip(branch.ends, (*branch.cycles[:1], *branch.cycles[-1:]), strict=False):
            if reason == "stalled":
                yield f"A branch of cycles could not be followed beyond {name} = {last.value:.6g}."


def _notes(diagram: Diagram, points: list[BifurcationPoint], cycles: Cycles | None) -> Iterator[str]:
    if cycles and any("limit" in branch.ends for branch in cycles.branches):
        yield "A branch of cycles winds to and fro, as they do beside chaos, and was not followed to its end."
    if diagram.continuum:
        yield "Some equilibria form a continuum at each value. They are left out of the diagram."
    if not all(track.smooth for track in diagram.tracks):
        yield "On one branch the rates have no derivative. Its stability is judged from paths close by."
    if any(point.kind == "corner" for point in points):
        yield "At a corner, min, max or abs switches, and an eigenvalue jumps across zero."
    if not diagram.line.matters:
        yield f"The rates do not depend on {diagram.line.names[0]}."
