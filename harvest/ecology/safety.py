"""How safe an equilibrium is when the efforts are held at it.

Each effort is moved both ways, the others being fixed, until the equilibrium folds, starts to oscillate,
loses a stock or is invaded. Other attractors say what a large shock could lead to.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from harvest.ecology.attractors import Attractor, attractor, find_attractors, merged, same, settle
from harvest.ecology.chart import chart_at
from harvest.ecology.continuation.arclength import Curve, Node, trace
from harvest.ecology.continuation.family import Line
from harvest.ecology.continuation.points import PointKind, kind_at, kind_of
from harvest.ecology.equilibria import roots
from harvest.ecology.equilibria.faces import closure, names_of
from harvest.ecology.equilibria.local import Local, judge
from harvest.errors import Failure
from harvest.model import Array, Model, Scales, Stability, nudged
from harvest.results import Record

_ASIDE = 1e-3  # a step along a branch whose square, the bend at a fold, is still far above rounding
_NO_CHANGE = 1e-12  # relative; what rounding alone could do over that step
_AT_REST = 1e-14  # an imbalance that is only rounding; at a fold, Newton's method would magnify it
_EXTINCT, _ROUGHLY_AT_REST = 1e-7, 1e-5  # what an optimiser leaves of a lost stock, and of the imbalance
_ON_EDGE, _BESIDE = 1e-5, 0.05  # a tipping point this near in effort, and then an attractor this near is x
_VERTICAL = 1e-3  # the effort's part in the tangent at a fold
_PATHS = 3  # scattered starts from which other attractors are sought
_UNFOLLOWED = "The equilibrium could not be followed over all of the efforts' range."
_NULL = 1e-6  # a singular value below this share of the fastest rate belongs to a fold


@dataclass(frozen=True)
class TippingPoint(Record):
    effort: str
    kind: PointKind
    value: float
    distance: float  # the change in the effort, with its sign
    relative: float | None  # its size as a share of the effort; None for an effort of zero
    within_limits: bool
    state: dict[str, float]
    lost: tuple[str, ...] = ()  # the stocks that vanish there
    direction: Literal["rise", "fall"] | None = None  # of the effort; known even at no distance
    confirmed: bool = True  # the equilibrium holds short of it, and is seen to change there


@dataclass(frozen=True)
class Safety(Record):
    stability: Stability | None = None
    recovery_time: float | None = None  # for a small shock to shrink by the factor e
    tipping_points: tuple[TippingPoint, ...] = ()  # the first each way in each effort; the nearest first
    searched: dict[str, tuple[float, float]] | None = None  # the range of each effort
    other_attractors: tuple[Attractor, ...] = ()
    reached: bool | None = None  # from the case's initial state; None without one, or if undecided
    reached_instead: Attractor | None = None
    message: str | None = None  # what could not be assessed
    absent: tuple[str, ...] = ()  # the stocks that the equilibrium itself lacks


def safety(model: Model, x: ArrayLike, u: ArrayLike) -> Safety:
    """The safety of the equilibrium x under the efforts u."""
    try:
        with np.errstate(all="ignore"):
            return _assess(roots.holding(model, u), np.asarray(x, dtype=float))
    except (Failure, np.linalg.LinAlgError) as failure:
        return Safety(message=f"Safety could not be assessed. {failure}")


def _polished(model: Model, x: Array, size: Array) -> Array:
    """An optimiser leaves x a little off, and an extinct stock a little above zero."""
    for floor in (_EXTINCT, 0.0):
        guess = np.where(np.abs(x) <= floor * size, 0.0, x)
        if roots.imbalance(model, guess, size) < _AT_REST:
            return guess
        chart = chart_at(model, guess, size)
        for found in (roots.converge(model, chart, chart.z(guess)[None], model.held, model.p)[0], guess):
            close = np.abs((found - x) / size).max() < roots.NEAR
            if close and roots.imbalance(model, found, size) < _ROUGHLY_AT_REST:
                return found
    raise Failure("The state is not an equilibrium at these efforts.")


def _assess(model: Model, x: Array) -> Safety:
    roots.require_autonomous(model)
    scales = roots.checked_scales(model)
    x = _polished(model, x, scales.x)
    local, here = judge(model, x, scales), attractor(model, "equilibrium", x)
    if here.absent and local.smooth and abs(local.eigenvalues[0].real) < _EXTINCT * scales.rate:
        # An optimiser stops just short of the effort at which a stock vanishes, where it could still invade.
        local = replace(local, stability="marginal")
    reach = 2 * np.maximum(scales.u, np.abs(model.held))
    low = np.where(model.u_min >= 0, 0.0, model.held - reach)
    ranges = zip(model.equations.efforts, low, model.held + reach, strict=True)
    # A limit on a state is the manager's, and the stocks go on past it.
    free = replace(model, x_min=np.minimum(model.x_min, 0.0), x_max=np.full(model.n, np.inf))
    lines = [Line(free, *item) for item in ranges]
    points = [point for line in lines for point in _tipping_points(line, x, local, scales)]
    found = [point for point in points if point]
    # On the edge of stability, an effort that moves the equilibrium neither way over it is no danger.
    found = [point for point in found if point.direction] or found
    span = model.by_effort(scales.u)
    found.sort(key=lambda p: abs(p.distance) / span[p.effort] if p.relative is None else p.relative)

    others = find_attractors(model, roots.search([model], scales.x)[0], scales, _PATHS)
    fate = None if model.initial is None else settle(model, model.initial, scales, others)[0]
    # On the edge of stability a path closes in too slowly to be followed to the end.
    edge = any(abs(point.distance) < _ON_EDGE * span[point.effort] for point in found)

    def is_here(item: Attractor) -> bool:
        close = edge and (np.abs(item._points() - x) <= _BESIDE * np.abs(x) + _ON_EDGE * scales.x).all()
        return same(item, here, scales.x) or bool(close)

    fate = fate if fate and (is_here(fate) or fate.kind != "unknown") else None
    rivals = merged((item for item in [*others, fate] if item and not is_here(item)), scales.x)
    recovers = local.stability == "stable" and local.smooth and not edge
    return Safety(
        stability=local.stability,
        recovery_time=-1 / local.eigenvalues[0].real if recovers else None,
        tipping_points=tuple(found),
        searched={line.names[0]: (float(line.low), float(line.high)) for line in lines},
        other_attractors=tuple(rivals),
        reached=is_here(fate) if fate else None,
        reached_instead=fate if fate and not is_here(fate) else None,
        message=None if all(points) else _UNFOLLOWED,
        absent=here.absent,
    )


def _way_off_fold(curve: Curve, y: Array, rate: float) -> float:
    """The sign of the change in effort that leaves no equilibrium, from the fold's normal form.

    With left and right null vectors w and v, ds/dt = (w·g_u)·δu + ½·w·g_zz(v, v)·s², which has no root when
    the two terms share a sign. Where several stocks fold at once, w and v are those that this effort moves.
    """
    g, jacobian, slope = curve.line.field(curve.chart, y[:-1], y[-1])
    left, sizes, right = np.linalg.svd(np.nan_to_num(jacobian) + rate * np.diag(curve.chart.absent))
    null = sizes <= max(sizes[-1], _NULL * rate)
    w = left[:, null] @ (slope @ left[:, null])  # so that w·g_u is positive
    v = (right[null] @ w) @ right[null]
    step = _ASIDE * v / np.linalg.norm(v)
    bend = w @ sum(curve.line.field(curve.chart, y[:-1] + move, y[-1])[0] - g for move in (step, -step))
    return float(np.sign(bend)) if abs(bend) > _NO_CHANGE * rate * np.linalg.norm(slope) else 0.0


def _way_to_instability(curve: Curve, edge: Node) -> float:
    """The sign of the change in effort that raises the leading real part; zero if none does."""
    before, after = (curve.correct(edge.y + step * edge.tangent, edge.tangent) for step in (-_ASIDE, _ASIDE))
    rise = (after.eigenvalues[0] - before.eigenvalues[0]).real if before and after else 0.0
    moved = abs(rise) > _NO_CHANGE * np.abs(edge.eigenvalues).max()
    return float(np.sign(rise * edge.tangent[-1])) if moved else 0.0


def _tipping_points(line: Line, x: Array, local: Local, scales: Scales) -> Iterator[TippingPoint | None]:
    """The first each way, if there is one; None where the branch was lost before any."""
    model, name = line.model, line.names[0]
    j, curve = model.equations.efforts.index(name), Curve(line, chart_at(model, x, scales.x))

    def tipping(kind: PointKind, value: float, state: Array, way: float, nodes: list[Node]) -> TippingPoint:
        distance = value - line.current
        return TippingPoint(
            effort=name,
            kind=kind,
            value=value,
            distance=distance,
            relative=abs(distance / line.current) if abs(line.current) > 1e-9 * scales.u[j] else None,
            within_limits=bool(model.u_min[j] <= value <= model.u_max[j]),
            state=model.by_state(state),
            lost=names_of(model, (state == 0) & (x != 0)),
            direction="rise" if way > 0 else "fall" if way < 0 else None,
            confirmed=not nodes or _confirmed(line, kind, value, state, nodes, scales),
        )

    y = np.append(curve.chart.z(x), line.position(line.current))
    if not np.isfinite(curve.system(y)[1][:, -1]).all():
        # A catch such as √E has no slope at an effort of zero, so the branch is taken up just beyond.
        if (beyond := curve.correct(y + _ASIDE * curve.along, curve.along)) is None:
            yield None
            return
        y = beyond.y
    (tangent,) = curve.null_space(y, 1)[1]
    start = curve.node(y, tangent)
    if local.stability == "marginal" and local.smooth:
        turns = abs(tangent[-1]) < _VERTICAL
        kind = kind_at(model.kind, local.eigenvalues[0], turns)
        way = _way_off_fold(curve, y, scales.rate) if kind == "fold" else _way_to_instability(curve, start)
        yield tipping(kind, line.current, x, way, [])
        return
    for sign in (1, -1):
        path = trace(curve, replace(start, tangent=sign * tangent), first_event=True)
        if path.events:
            event = path.events[0]
            yield tipping(kind_of(event), event.node.value, event.node.x, sign * tangent[-1], path.nodes)
        elif path.end == "boundary":
            state, value = curve.limit(last := path.nodes[-1])
            # Far down a chain of patches a stock is too rare to follow, and yet it is still fed.
            fed = not (closure(model, state == 0, model.held, scales.x) & (x != 0)).any()
            thinning = fed and abs(last.tangent[-1]) > _ON_EDGE
            yield None if thinning else tipping("branch", value, state, sign * tangent[-1], path.nodes)
        elif path.end == "bounds":
            last = path.nodes[-1]
            state = np.where((model.x_min == 0) & (last.x < _ON_EDGE * scales.x), 0.0, last.x)
            yield tipping("branch", last.value, state, sign * tangent[-1], path.nodes)
        elif path.end in ("stalled", "unbounded") or (
            sign * tangent[-1] > 0 and path.nodes[-1].y[-1] < _ASIDE
        ):
            yield None


def _confirmed(
    line: Line, kind: PointKind, value: float, state: Array, nodes: list[Node], scales: Scales
) -> bool:
    """From the model alone, without the continuation's own arithmetic.

    The state is at rest there; an exponent is zero, unless a stock is lost or the rates have a corner; and
    half-way there the equilibrium is as stable as it was.
    """
    there, start = line.at(value), nodes[0]
    middle = min(nodes, key=lambda node: abs(2 * node.value - value - start.value))
    before = [judge(line.at(node.value), node.x, scales).stability == "unstable" for node in (start, middle)]
    if not roots.imbalance(there, state, scales.x) < _ROUGHLY_AT_REST:
        return False
    if before[0] != before[1] and (middle.value - value) * (start.value - value) > 0:
        return False
    if kind == "corner" or ((state == 0) & (start.x != 0)).any():
        return True
    exponents = np.real(there.spectrum(nudged(state, scales.x)))
    # A map's exponents, and a delay's, go down without limit.
    fastest = np.abs([scales.rate, *(exponents if there.kind == "continuous" else ())]).max()
    return bool(np.abs(exponents).min(initial=np.inf) < _ON_EDGE * fastest)
