"""Which rest points of the canonical system can be an optimal long run, and why the others cannot."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from harvest.model.batch import Array
from harvest.model.model import Model
from harvest.model.stability import classify, spectrum
from harvest.optimal.pontryagin.hamiltonian import hamiltonian_of
from harvest.optimal.pontryagin.order import higher_order
from harvest.optimal.pontryagin.rest import Rest, canonical, parts, rest_points, units
from harvest.optimal.pontryagin.result import ArcKind, SteadyState
from harvest.optimal.problem import DiscountedProblem, problem_of


@dataclass(frozen=True)
class Candidate:
    """A steady state as arrays, beside its description."""

    rest: Rest
    x: Array
    u: Array
    prices: Array
    steady: SteadyState


def steady_states(model: Model) -> tuple[SteadyState, ...]:
    """Every steady state found, the feasible ones first. A model that depends on time has none."""
    problem = problem_of(model)
    return tuple(item.steady for item in candidates(problem)) if problem.seasons.autonomous else ()


def candidates(problem: DiscountedProblem, rest: Rest | None = None) -> list[Candidate]:
    """With t fixed at zero, where the model depends on it."""
    rest = rest_points(problem) if rest is None else rest
    with np.errstate(all="ignore"):
        steering = higher_order(problem)
        found = [
            item for i in range(len(rest.z)) if (item := _RestPoint(problem, rest[i], steering).candidate())
        ]
    found.sort(key=lambda item: (not item.steady.feasible, len(item.steady.absent), -item.steady.profit))
    return found


class _RestPoint:
    def __init__(self, problem: DiscountedProblem, rest: Rest, steering: NDArray[np.bool_]) -> None:
        self.problem, self.model, self.rest = problem, problem.model, rest
        self.x, self.prices, self.u, self.multipliers = parts(problem, rest.z)
        self.present, _, self.free, self.active = (part > 0 for part in parts(problem, rest.unknown))
        system, self.jacobian = canonical(problem, rest.z)
        *_, self.switching, self.slack = parts(problem, system)
        n, m = self.model.n, self.model.m
        self.ecology = self.jacobian[:n, :n]
        linear = (self.jacobian[2 * n : 2 * n + m, 2 * n : 2 * n + m][:, self.free] == 0).all(axis=1)
        self.singular = self.free & linear
        self.steering = self.singular & steering

    def candidate(self) -> Candidate | None:
        """None for a root of a system with bounds or limits that do not in fact bind."""
        model, reasons = self.model, list(self._out_of_bounds())
        singular = not self.active.any() and self.free[model.u_min < model.u_max].all()
        # A negative stock is of interest only at an interior root, where a paper might have put its optimum.
        unphysical = (self.x < model.x_min).any() and not self.present.all()
        if not self._signs_agree() or unphysical or (reasons and not singular):
            return None
        eigenvalues, (canonical_eigenvalues, attracts) = spectrum(self.ecology), self._canonical_spectrum()
        legendre = self._legendre_clebsch()
        saddle = attracts and legendre is not False
        if not self.free.any():
            saddle = classify(spectrum(self.ecology[np.ix_(self.present, self.present)])) != "unstable"
        reasons += self._unreachable()
        if self._outbid():
            reasons.append("a quite different effort would make the Hamiltonian larger")
        if legendre is False:
            reasons.append("the Legendre–Clebsch condition fails, so it is no maximum")
        elif not saddle:
            reasons.append("it is no saddle point: optimal paths lead away from it")
        steady = SteadyState(
            state=model.by_state(self.x),
            efforts=model.by_effort(self.u),
            shadow_prices=model.by_state(self._all_prices()),
            profit=float(model.profit(self.x, self.u)),
            arcs=dict(zip(model.equations.efforts, self._arcs(), strict=True)),
            absent=tuple(name for name, x in model.by_state(self.x).items() if x == 0),
            feasible=not reasons,
            reason=reasons[0] if reasons else None,
            eigenvalues=eigenvalues,
            stability=classify(eigenvalues),
            canonical_eigenvalues=canonical_eigenvalues,
            saddle=saddle,
            legendre_clebsch=legendre,
        )
        return Candidate(self.rest, self.x, self.u, self.prices, steady)

    def _out_of_bounds(self) -> Iterator[str]:
        model, problem = self.model, self.problem
        names = (*model.equations.states, *model.equations.efforts)
        lows, highs = np.append(model.x_min, model.u_min), np.append(model.x_max, model.u_max)
        rooms = 1e-9 * np.append(problem.x_scale, problem.u_scale)
        for name, value, low, high, room in zip(
            names, np.append(self.x, self.u), lows, highs, rooms, strict=True
        ):
            if value < low - room:
                yield (
                    f"{name} would be {value:.7g}, below {'zero' if low == 0 else f'its minimum of {low:g}'}"
                )
            elif value > high + room:
                yield f"{name} would be {value:.7g}, above its maximum of {high:g}"
        for limit, slack in zip(problem.limits, self.slack / problem.limit_scale, strict=True):
            if limit.kind == "constraint" and slack < -1e-9:
                yield f"it breaks {limit.name}"

    def _signs_agree(self) -> bool:
        """Whether σ holds each bang effort on its bound, and each active limit is worth something."""
        model, size = self.model, units(self.problem)
        outward = np.where(self.u == model.u_max, 1, -1) * self.switching * self.problem.u_scale
        flow = size[model.n] * size[0] * self.problem.rate
        pushed = self.free | (model.u_min == model.u_max) | ~(outward < -1e-9 * flow)
        return bool(
            pushed.all()
            and (self.problem.equal | (self.multipliers >= -1e-9 * parts(self.problem, size)[3])).all()
        )

    def _unreachable(self) -> list[str]:
        names, start = np.array(self.model.equations.states), self.model.initial
        absent = self.problem.absent_from(self.problem.x_scale if start is None else start)
        if (absent & self.present).any():
            return [f"{names[absent & self.present][0]} starts at zero and never arrives"]
        rare = ~self.present & ~absent
        if rare.any() and classify(roots := spectrum(self.ecology[np.ix_(rare, rare)])) == "unstable":
            return [f"{', '.join(names[rare])} would invade it, at the rate {roots[0].real:.4g}"]
        return []

    def _outbid(self) -> bool:
        """Where H is not concave in an effort, its slope does not show that the effort is the best."""
        problem, m = self.problem, self.model.m
        if self.active.any() or not self.present.any():
            return False
        grid = np.vstack([problem.efforts_at(np.linspace(0, 1, 17)[:, None]), problem.u_min, problem.u_max])
        trials = np.vstack([self.u, np.where(np.eye(m, dtype=bool), grid[:, None], self.u).reshape(-1, m)])
        level = hamiltonian_of(problem.statement).level
        value = level(self.x, trials, 0.0, problem.data, self.prices, self.multipliers)[0][:, 0]
        allowed = (problem.slack(self.x, trials)[:, problem.mixed] >= 0).all(axis=1)
        size = np.abs(self.model.profit(self.x, trials)) + abs(value[0])
        return bool((allowed & (value - value[0] > 1e-6 * size)).any())

    def _all_prices(self) -> Array:
        """An absent stock has a price too: what a first unit of it would be worth, where that is finite."""
        n, absent, prices = self.model.n, ~self.present, self.prices.copy()
        if absent.any():
            block = self.jacobian[n : 2 * n, n : 2 * n][np.ix_(absent, absent)]
            pull = canonical(self.problem, self.rest.z)[0][n : 2 * n][absent]
            prices[absent] = (
                -np.linalg.solve(block, pull) if classify(spectrum(-block)) == "stable" else np.nan
            )
        return prices

    def _arcs(self) -> Iterator[ArcKind]:
        problem = self.problem
        grip = problem.grip(self.x, self.u)[self.active]
        for j, u in enumerate(self.u):
            if not self.free[j]:
                yield "min" if u == self.model.u_min[j] else "max"
            elif self.active.any() and (grip[:, j].any() or not grip.any()):
                yield "constrained"
            else:
                yield "singular" if self.singular[j] else "interior"

    def _legendre_clebsch(self) -> bool | None:
        """Also false where H is convex in a free effort."""
        n, problem = self.model.n, self.problem
        if self.active.any() or self.steering.any() or not self.free.any():
            return None
        efforts = slice(2 * n, 2 * n + self.model.m)
        scale = problem.u_scale * problem.u_scale[:, None]
        slope = hamiltonian_of(problem.statement).singular(
            self.x, self.u, 0.0, problem.data, self.prices, self.multipliers, np.zeros_like(self.u)
        )[1]
        for matrix, among in (
            (-self.jacobian[efforts, efforts], self.free & ~self.singular),
            (slope, self.singular),
        ):
            block = np.nan_to_num(matrix * scale)[np.ix_(among, among)]
            roots = np.linalg.eigvalsh(block + block.T)
            if roots.min(initial=0.0) < -1e-9 * np.abs(roots).max(initial=0.0):
                return False
        return True if self.singular.any() else None

    def _canonical_spectrum(self) -> tuple[tuple[complex, ...], bool]:
        """The finite eigenvalues of the canonical system, with σ = 0 and g = 0 as algebraic equations.

        Also whether it is a saddle: half are stable, and their directions move the stocks, not just the
        prices.
        """
        problem, unknown = self.problem, self.rest.unknown
        moving = (np.arange(len(unknown)) < 2 * self.model.n)[unknown]
        size = np.where(self.rest.z != 0, np.abs(self.rest.z), 0.0)[unknown] + 1e-3 * units(problem)[unknown]
        matrix = self.jacobian[np.ix_(unknown, unknown)] * size
        if not moving.any() or not np.isfinite(matrix).all():
            return (), not moving.any()
        matrix /= np.where(moving, size, np.abs(matrix).max(axis=1) + 1e-300)[:, None]
        # The eigenvalues pair off about δ/2. Inverting about a point near it sends the infinite ones to zero.
        shift = problem.discount / 2 + 0.1j * (problem.rate + problem.discount)
        inverse = np.linalg.pinv(matrix - shift * np.diag(moving), rcond=1e-14)
        inverted, vectors = np.linalg.eig(inverse * moving)
        on_states = sum(not limit.mixed for limit, on in zip(problem.limits, self.active, strict=True) if on)
        lost = on_states + max(0, int(self.singular.sum() + self.steering.sum() - self.active.sum()))
        if on_states and not problem.grip(self.x, self.u)[self.active].any():
            lost += 1  # the effort reaches the limit only through another stock
        finite = np.argsort(-np.abs(inverted))[: max(0, int(moving.sum()) - 2 * lost)]
        finite = finite[np.abs(inverted[finite]) * abs(shift) > 1e-4]
        roots = shift + 1 / inverted[finite]
        roots = np.where(np.abs(roots.imag) < 1e-7 * abs(shift), roots.real, roots)
        stable = np.linalg.qr(vectors[moving][:, finite[roots.real < 0]])[0]
        reach = np.linalg.svd(stable[: self.present.sum()], compute_uv=False).min(initial=1.0)
        ordered = sorted(
            map(complex, roots), key=lambda root: (-round(root.real / abs(shift), 9), -root.imag)
        )
        return tuple(ordered), bool(2 * (roots.real < 0).sum() == len(roots) and reach > 1e-9)
