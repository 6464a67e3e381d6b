"""Which rest points of the canonical system can be an optimal long run, and why the others cannot.

One must be within its limits, with multipliers of the right sign; maximise H; meet the second-order
conditions of `kelley`; and be a saddle, whose stable manifold has a dimension for each stock. All of these
are necessary, and together they do not prove it optimal. The canonical eigenvalues pair off about δ/2 (Kurz
1968). With σ = 0 and g = 0 they are those of a pencil, found by shift and invert.

Here z = (x, λ, u, ν) is one point, and the Jacobian is square in it.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from harvest.model.batch import TINY, Array, Indices, Mask
from harvest.model.model import Model
from harvest.model.stability import classify, growing, spectrum
from harvest.optimal.pontryagin import kelley
from harvest.optimal.pontryagin.hamiltonian import hamiltonian_of
from harvest.optimal.pontryagin.rest import (
    STOCK_CORE,
    Rest,
    canonical,
    parts,
    price_factor,
    rest_points,
    units,
)
from harvest.optimal.pontryagin.result import ArcKind, SteadyState
from harvest.optimal.pontryagin.swings import canonical_multipliers, swings_lose
from harvest.optimal.problem import ROUNDING, DiscountedProblem, problem_of

_SHARES = np.linspace(0, 1, 17)  # of each effort's scale, at which H is tried
_GAIN = 1e-6  # the share by which H must be larger there
_SHIFT = 0.1  # off the real axis, as a share of the fastest rate, so as to lie on no real eigenvalue
_RANK = 1e-14  # a relative singular value that is only rounding
_FASTEST, _REAL = 1e4, 1e-7  # as multiples of the shift: an infinite eigenvalue, and no imaginary part
_TRACE = 1e-8  # of an effort's scale: a best level below this is none
_NAMED = 4  # stocks in a sentence
_SWING = "a small swing in the efforts earns more, so it is no maximum"
_NO_SADDLE = "it is no saddle point, so paths that meet the conditions do not settle at it"


class _Judged(NamedTuple):
    canonical: tuple[complex, ...]
    saddle: bool | None
    second_order: bool | None
    reasons: list[str]
    legendre_clebsch: bool | None = None
    routes_agree: bool | None = None


@dataclass(frozen=True)
class Candidate:
    """A steady state as arrays, beside its description."""

    rest: Rest
    x: Array
    u: Array
    prices: Array
    steady: SteadyState
    routes_agree: bool | None = None  # Kelley's condition and the Π test, where both must give one answer


def steady_states(model: Model) -> tuple[SteadyState, ...]:
    """Every steady state found, the feasible ones first. A model that depends on time has none."""
    problem = problem_of(model)
    return tuple(item.steady for item in candidates(problem)) if problem.seasons.autonomous else ()


def candidates(problem: DiscountedProblem, rest: Rest | None = None) -> list[Candidate]:
    """With t fixed at zero, where the model depends on it."""
    rest = rest_points(problem) if rest is None else rest
    with np.errstate(all="ignore"):
        found = [c for i in range(len(rest.z)) if (c := _RestPoint(problem, rest[i]).candidate())]
    return sorted(found, key=lambda c: (not c.steady.feasible, len(c.steady.absent), -c.steady.profit))


class _RestPoint:
    def __init__(self, problem: DiscountedProblem, rest: Rest) -> None:
        self.problem, self.model, self.rest = problem, problem.model, rest
        self.x, self.prices, self.u, self.multipliers = parts(problem, rest.z)
        self.present, _, self.free, self.active = (part > 0 for part in parts(problem, rest.unknown))
        system, self.jacobian = canonical(problem, rest.z)
        _, self.adjoint, self.switching, self.slack = parts(problem, system)
        n, m = self.model.n, self.model.m
        self.f_x = self.jacobian[:n, :n]
        linear = (self.jacobian[2 * n : 2 * n + m, 2 * n : 2 * n + m][:, self.free] == 0).all(axis=1)
        self.singular = self.free & linear

    def candidate(self) -> Candidate | None:
        """None for a root of a system with bounds or limits that do not in fact bind."""
        model, reasons = self.model, list(self._out_of_bounds())
        singular = not self.active.any() and self.free[model.u_min < model.u_max].all()
        # A negative stock is of interest only at an interior root, where a paper might have put its optimum.
        unphysical = (self.x < model.x_min).any() and not self.present.all()
        if not self._signs_agree() or unphysical or (reasons and not singular):
            return None
        eigenvalues, reasons = model.linear(self.x, self.u).spectrum(), reasons + self._unreachable()
        judged = self._in_continuous_time() if model.kind == "continuous" else self._by_swings()
        reasons += judged.reasons
        steady = SteadyState(
            state=model.by_state(self.x),
            efforts=model.by_effort(self.u),
            shadow_prices=model.by_state(self._all_prices() * price_factor(self.problem)),
            profit=float(model.profit(self.x, self.u)),
            arcs=dict(zip(model.equations.efforts, self._arcs(), strict=True)),
            absent=tuple(name for name, x in model.by_state(self.x).items() if x == 0),
            feasible=not reasons,
            reason=reasons[0] if reasons else None,
            eigenvalues=tuple(np.exp(eigenvalues).tolist()) if model.kind == "discrete" else eigenvalues,
            stability=classify(eigenvalues),
            canonical_eigenvalues=judged.canonical,
            saddle=judged.saddle,
            legendre_clebsch=judged.legendre_clebsch,
            second_order=judged.second_order,
            multipliers={
                self.problem.limits[i].name: float(self.multipliers[i]) for i in np.flatnonzero(self.active)
            },
        )
        return Candidate(self.rest, self.x, self.u, self.prices, steady, judged.routes_agree)

    def _in_continuous_time(self) -> _Judged:
        condition = kelley.at_rest(self.problem, self.rest.z, self.rest.unknown)
        canonical_eigenvalues, attracts = self._canonical_spectrum(condition.orders)
        # Kelley's condition supposes that each free effort can move by itself.
        legendre = None if self.active.any() else condition.holds
        swings = kelley.second_variation(self.problem, self.rest.z, self.rest.unknown)
        second_order = swings if legendre is None else legendre and swings is not False
        compared = attracts and self.free.any() and None not in (legendre, swings)
        saddle = attracts and second_order is not False
        if not self.free.any():
            saddle = classify(spectrum(self.f_x[np.ix_(self.present, self.present)])) != "unstable"
        reasons = []
        if self._h_is_larger_elsewhere():
            reasons.append("a quite different effort would make the Hamiltonian larger")
        if legendre is False:
            name = "Kelley's condition" if condition.orders.max() > 1 else "the Legendre–Clebsch condition"
            reasons.append(f"{name} fails, so it is no maximum")
        elif attracts and second_order is False:
            reasons.append(_SWING)
        elif not saddle:
            reasons.append(_NO_SADDLE)
        shown = None if legendre and not condition.orders.any() else legendre
        agree = legendre == swings if compared else None
        return _Judged(canonical_eigenvalues, saddle, second_order, reasons, shown, agree)

    def _by_swings(self) -> _Judged:
        """With delays the canonical system looks both ways in time, and has no end of modes to count."""
        second_order, roots, saddle = swings_lose(self.problem, self.rest), tuple[complex, ...](), None
        if not self.free.any():
            saddle = classify(self.model.linear(self.x, self.u).block(self.present).spectrum()) != "unstable"
        elif self.model.kind == "discrete":
            roots, saddle = canonical_multipliers(self.problem, self.rest, self.jacobian)
        reasons = [_SWING] * (second_order is False) + [_NO_SADDLE] * (saddle is False)
        return _Judged(roots, saddle and second_order is not False, second_order, reasons)

    def _out_of_bounds(self) -> Iterator[str]:
        model, problem = self.model, self.problem
        names = (*model.equations.states, *model.equations.efforts)
        lows, highs = np.append(model.x_min, model.u_min), np.append(model.x_max, model.u_max)
        rooms = ROUNDING * np.append(problem.x_scale, problem.u_scale)
        values = np.append(self.x, self.u)
        for name, value, low, high, room in zip(names, values, lows, highs, rooms, strict=True):
            if value < low - room:
                yield f"{name} would be {value:.7g}, below {f'its minimum of {low:g}' if low else 'zero'}"
            elif value > high + room:
                yield f"{name} would be {value:.7g}, above its maximum of {high:g}"
        for limit, slack in zip(problem.limits, self.slack / problem.limit_scale, strict=True):
            if limit.kind == "constraint" and slack < -ROUNDING:
                yield f"it breaks {limit.name}"

    def _signs_agree(self) -> bool:
        """Whether σ holds each bang effort on its bound, and each active limit is worth something."""
        model, size = self.model, units(self.problem)
        # The first trace of a power such as √u pays at any price. What counts is whether more than that does.
        z = self.rest.z.copy()
        parts(self.problem, z)[2][:] += _TRACE * self.problem.u_scale * (self.u == 0)
        later = parts(self.problem, canonical(self.problem, z)[0])[2]
        switching = np.where(self.u == model.u_min, np.fmin(self.switching, later), self.switching)
        outward = np.where(self.u == model.u_max, 1, -1) * switching * self.problem.u_scale
        flow = size[model.n] * size[0] * self.problem.rate
        pushed = self.free | (model.u_min == model.u_max) | ~(outward < -ROUNDING * flow)
        worth = self.problem.equal | (self.multipliers >= -ROUNDING * parts(self.problem, size)[3])
        return bool(pushed.all() and worth.all())

    def _unreachable(self) -> list[str]:
        names, start = np.array(self.model.equations.states), self.model.initial
        absent = self.problem.absent_from(self.problem.x_scale if start is None else start)
        if (absent & self.present).any():
            return [f"{names[absent & self.present][0]} starts at zero and never arrives"]
        rare = ~self.present & ~absent
        if (
            rare.any()
            and classify(roots := self.model.linear(self.x, self.u).block(rare).spectrum()) == "unstable"
        ):
            who = (
                ", ".join(names[rare])
                if rare.sum() <= _NAMED
                else f"{names[rare][0]} and {rare.sum() - 1} more"
            )
            return [f"{who} would invade it, at the rate {roots[0].real:.4g}"]
        return []

    def _h_is_larger_elsewhere(self) -> bool:
        """Where H is not concave in an effort, its slope does not show that the effort is the best."""
        problem, m = self.problem, self.model.m
        if self.active.any() or not self.present.any():
            return False
        grid = np.vstack([problem.efforts_at(_SHARES[:, None]), problem.u_min, problem.u_max])
        trials = np.vstack([self.u, np.where(np.eye(m, dtype=bool), grid[:, None], self.u).reshape(-1, m)])
        level = hamiltonian_of(problem.statement).level
        value = level(self.x, trials, 0.0, problem.data, self.prices, self.multipliers)[0][:, 0]
        allowed = (problem.slack(self.x, trials)[:, problem.mixed] >= 0).all(axis=1)
        size = np.abs(self.model.profit(self.x, trials)) + abs(value[0])
        size += (
            ROUNDING * (parts(problem, units(problem))[1] @ problem.x_scale) * problem.rate
        )  # H may be zero
        return bool((allowed & (value - value[0] > _GAIN * size)).any())

    def _all_prices(self) -> Array:
        """An absent stock has a price too: what a first unit of it would be worth, where that is finite."""
        n, absent, prices = self.model.n, ~self.present, self.prices.copy()
        if absent.any():
            block = self.jacobian[n : 2 * n, n : 2 * n][np.ix_(absent, absent)]
            modes = spectrum(-block) if self.model.kind == "continuous" else self._discounted(absent)
            converges = classify(modes) == "stable"
            prices[absent] = -np.linalg.solve(block, self.adjoint[absent]) if converges else np.nan
        return prices

    def _discounted(self, states: Mask) -> list[complex]:
        modes = self.model.linear(self.x, self.u).block(states).spectrum()
        return [mode - self.model.fading(self.problem.discount) for mode in modes]

    def _arcs(self) -> Iterator[ArcKind]:
        problem = self.problem
        effort_gradient = problem.effort_gradient(self.x, self.u)[self.active]
        for j, u in enumerate(self.u):
            if not self.free[j]:
                yield "min" if u == self.model.u_min[j] else "max"
            elif self.active.any() and (effort_gradient[:, j].any() or not effort_gradient.any()):
                yield "constrained"
            else:
                yield "singular" if self.singular[j] else "interior"

    def _canonical_spectrum(self, orders: Indices) -> tuple[tuple[complex, ...], bool]:
        """The finite eigenvalues of the canonical system, with σ = 0 and g = 0 as algebraic equations.

        Also whether it is a saddle: half are stable, and their directions move the stocks, not just the
        prices.
        """
        problem, unknown = self.problem, self.rest.unknown
        moving = (np.arange(len(unknown)) < 2 * self.model.n)[unknown]
        size = (np.abs(self.rest.z) + STOCK_CORE * units(problem))[unknown]
        matrix = self.jacobian[np.ix_(unknown, unknown)] * size
        if not moving.any() or not np.isfinite(matrix).all():
            return (), not moving.any()
        matrix /= np.where(moving, size, np.abs(matrix).max(axis=1) + TINY)[:, None]
        # The eigenvalues pair off about δ/2. Inverting about a point near it sends the infinite ones to zero.
        shift = problem.discount / 2 + 1j * _SHIFT * (problem.rate + problem.discount)
        inverse = np.linalg.pinv(matrix - shift * np.diag(moving), rcond=_RANK)
        inverted, vectors = np.linalg.eig(inverse * moving)
        on_states = sum(not limit.mixed for limit, on in zip(problem.limits, self.active, strict=True) if on)
        lost = on_states + max(0, int(np.maximum(orders, self.singular[self.free]).sum() - self.active.sum()))
        if on_states and not problem.effort_gradient(self.x, self.u)[self.active].any():
            lost += 1  # the effort reaches the limit only through another stock
        finite = np.argsort(-np.abs(inverted))[: max(0, int(moving.sum()) - 2 * lost)]
        finite = finite[np.abs(inverted[finite]) * abs(shift) > 1 / _FASTEST]
        roots = shift + 1 / inverted[finite]
        roots = np.where(np.abs(roots.imag) < _REAL * abs(shift), roots.real, roots)
        decaying = growing(-roots)  # undiscounted, a pair may lie on the axis itself
        # Along a continuum of steady states the path stays where it is put.
        decaying |= np.abs(roots) < _REAL * problem.discount
        stable = np.linalg.qr(vectors[moving][:, finite[decaying]])[0]
        reach = np.linalg.svd(stable[: self.present.sum()], compute_uv=False).min(initial=1.0)
        ordered = sorted(map(complex, roots), key=lambda z: (-round(z.real / abs(shift) / ROUNDING), -z.imag))
        return tuple(ordered), bool(2 * decaying.sum() == len(roots) and reach > ROUNDING)
