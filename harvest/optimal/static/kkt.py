"""The Karush–Kuhn–Tucker conditions: ∇objective + Σ multiplier·∇limit = 0, with the binding limits met.

Newton's method on them takes a solver's answer to full precision, with each limit exactly on or off. A limit
joins the active set when it blocks a step, and leaves when its multiplier has the wrong sign. The
second-order condition is that the Lagrangian's Hessian is positive on the null space of the strongly active
limits (Nocedal and Wright, Numerical Optimization, 2006, chapters 12, 16 and 18).

z is (unknowns,). Multipliers and sides are (limits,), as in `local`, whose scaling makes all of them about
one.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from harvest.model.batch import TINY, Array, Indices, Mask
from harvest.model.stability import noise
from harvest.optimal.static.local import KINK, Local
from harvest.optimal.static.points import Points
from harvest.optimal.static.problem import RARE

Sides = NDArray[np.int_]  # for each limit: −1 on its lower side, +1 on its upper, 0 when it does not bind
TOLERANCE = 1e-8  # of the first-order conditions
CURVATURE = 1e-7  # of the second-order one
NEGLIGIBLE = 1e-9  # a change in z, or in the scaled profit, that no check would see
ZERO = 1e-12  # a multiplier, or a distance to a limit, that is only rounding
_ROUNDING = 1e-14  # the same for a residual, or a relative singular value
_OVERSHOOT = 1e-13  # a step that passes a limit by less has not crossed it
_FLAT = 1e-11  # a slope or a curvature that counts as none
_BARRIER_GAP = 1e-3  # the furthest that an interior-point solver stops from a limit that binds
_EXTREME = 1e6  # the ratio to its scale beyond which a stock or effort is on its way to zero or infinity
_SAME_RATE = 1e-10  # of the fastest rate: an eigenvalue this near to a rate of invasion is that rate
_INSET = 1e-5  # the move in z from the edge of stability to a neighbour that is strictly stable
_ON_AXIS = 5e-9  # the same for a mode; it covers every real part that `model.stability` cannot tell from zero


@dataclass(frozen=True, eq=False)
class Candidate:
    """A point of the NLP, with the limits that are taken to bind there."""

    local: Local
    z: Array
    multipliers: Array
    sides: Sides

    @functools.cached_property
    def _derivatives(self) -> tuple[Array, Array, Array, Array]:
        """The gradient of the Lagrangian, the limits' values and Jacobian, and the Hessian."""
        _, gradient, rows, jacobian, hessian = self.local.derivatives(self.z, self.multipliers)
        slopes = np.vstack([jacobian, np.eye(len(self.z))])
        return gradient + self.multipliers @ slopes, np.concatenate([rows, self.z]), slopes, hessian

    @functools.cached_property
    def point(self) -> Points:
        return Points.one(self.local.problem, *self.local.place(self.z))

    @property
    def profit(self) -> float:
        return float(self.point.profit[0])

    @functools.cached_property
    def active(self) -> Indices:
        return np.flatnonzero(self.sides)

    @property
    def targets(self) -> Array:
        return np.where(self.sides > 0, self.local.upper, self.local.lower)[self.active]

    @functools.cached_property
    def matrix(self) -> Array:
        """The Jacobian of the conditions in z and the active multipliers."""
        _, _, slopes, hessian = self._derivatives
        count = len(self.z)
        matrix = np.zeros((count + len(self.active),) * 2)
        matrix[:count, :count], matrix[count:, :count] = hessian, slopes[self.active]
        matrix[:count, count:] = matrix[count:, :count].T
        return matrix

    def respond(self, change: Array) -> Array:
        """Solve with `matrix`. Least squares copes with limits that repeat and optima that are not unique."""
        return np.linalg.lstsq(self.matrix, change, rcond=_ROUNDING)[0]

    def mismatch(self, inset: Array | float = 0.0) -> Array:
        stationarity, values, _, _ = self._derivatives
        return np.concatenate([stationarity, values[self.active] - self.targets + inset])

    @functools.cached_property
    def gains(self) -> Array:
        """The scaled profit gained by easing each inequality; negative where it should not bind."""
        return np.where(self.local.equal, 0.0, self.sides * self.multipliers)

    @property
    def artificial(self) -> Mask:
        """The binding limits that stand for a vanishing stock, or for infinity."""
        return self.local.artificial[0] & (self.sides < 0) | self.local.artificial[1] & (self.sides > 0)

    def side(self, index: int) -> int:
        """Where the two sides of a limit coincide, it is the one that holds the profit back."""
        if self.local.equal[index]:
            return 1 if self.multipliers[index] > 0 else -1
        return int(self.sides[index])

    @functools.cached_property
    def names(self) -> dict[int, str]:
        """The binding limits, by index."""
        named = {int(i): self.local.limit_name(i, self.side(i)) for i in self.active}
        return {index: name for index, name in named.items() if name}

    @property
    def stationarity(self) -> float:
        return float(np.abs(self.mismatch()).max())

    @property
    def residual(self) -> float:
        """Of all the conditions for a maximum: stationarity, feasibility and the multipliers' signs."""
        missed = self.local.missed(self._derivatives[1])
        return float(np.max([self.stationarity, missed.max(), -self.gains.min()]))

    @functools.cached_property
    def curvatures(self) -> Array:
        """Of the objective along the directions that the binding limits leave free; positive at a maximum."""
        _, _, slopes, hessian = self._derivatives
        if not np.isfinite(self.matrix).all():
            return np.array([np.nan])
        # A limit that costs nothing does not keep the profit from rising on its free side.
        strong = self.local.equal | (np.abs(self.gains) > ZERO) | self.artificial
        _, sizes, directions = np.linalg.svd(slopes[strong])
        free = directions[(sizes > _FLAT).sum() :]
        return np.linalg.eigvalsh(free @ hessian @ free.T)

    @property
    def flat(self) -> bool:
        """Whether the profit is level in some direction that is free."""
        return bool((np.abs(self.curvatures) < _FLAT).any())

    @property
    def kind(self) -> Literal["maximum", "minimum", "saddle", "neither"]:
        signs = np.concatenate([self.gains, self.curvatures])
        if signs.min() >= -CURVATURE:
            return "maximum"
        if signs.max() <= CURVATURE:
            return "minimum"
        return "neither" if self.names else "saddle"

    @property
    def marginal_values(self) -> dict[str, float]:
        """The profit gained by easing each binding limit by one of the user's units."""
        local, values = self.local, dict[str, float]()
        real = (np.abs(self.multipliers) > ZERO) | self.artificial
        worth = self.multipliers * real * local.profit_unit / local.units(self.z)
        worth[local.rows :] *= np.where(local.steep(self.z) & real[local.rows :], np.inf, 1.0)
        for index, name in self.names.items():
            # An equality is eased by raising its right side.
            way = 1 if index < local.rows and local.equal[index] else self.side(index)
            if name != KINK:
                values[name] = values.get(name, 0.0) + float(worth[index] * way)
        return values

    @property
    def modes(self) -> dict[int, complex]:
        """The eigenvalues that the NLP keeps stable, by the index of their limit."""
        local, z = self.local, self.z
        return {local.rows + i: complex(z[i], abs(z[i + 1])) * local.mode_unit for i in local.alphas}

    @property
    def held(self) -> list[complex]:
        """Those of them that are on the axis."""
        return [mode for index, mode in self.modes.items() if self.sides[index]]


def crossing(point: Points, tracked: Iterable[complex] = ()) -> list[complex]:
    """The eigenvalues that are not stable, apart from the `tracked` ones and the rates of invasion."""
    problem, jacobian = point.problem, point.jacobian[0]
    values = point.linear[0].exponents()
    doubt = noise(values, problem.rate)
    # The rate at which a vanishing stock recovers vanishes with it, and may be lost in rounding.
    extreme = np.abs(problem.to_z(point.x, point.u)).max() > np.log(_EXTREME)
    unstable = (values.real > (doubt if extreme else -doubt)) & (values.imag >= 0)
    left = values.copy()
    invasions = np.diag(jacobian)[problem.absent]
    for rate in np.log(np.abs(1 + invasions) + TINY) if problem.model.kind == "discrete" else invasions:
        nearest = np.argmin(np.abs(left - rate))
        if abs(left[nearest] - rate) <= _SAME_RATE * problem.rate:
            unstable[nearest], left[nearest] = False, np.inf
    for mode in tracked:
        nearest = np.argmin(np.abs(left - mode))
        unstable[nearest], left[nearest] = False, np.inf
    return sorted(map(complex, values[unstable]), key=lambda value: -value.real)


def candidate_at(local: Local, z: Array, multipliers: Array | None = None) -> Candidate:
    """The point z, with the limits that it touches and a solver's multipliers, if any."""
    values = np.concatenate([local.derivatives(z, np.zeros(local.rows))[2], z])
    multipliers = np.zeros_like(values) if multipliers is None else multipliers
    # An interior-point solver stops short of a limit by less than that limit's multiplier.
    below = values - local.lower <= np.clip(-multipliers, ZERO, _BARRIER_GAP)
    above = local.upper - values <= np.clip(multipliers, ZERO, _BARRIER_GAP)
    sides = np.where(below | local.equal, -1, np.where(above, 1, 0))
    return Candidate(local, z, np.where(sides != 0, multipliers, 0.0), sides)


def first_guess(local: Local) -> Candidate:
    """The NLP's start, with the multipliers that fit it best and without the limits that they disown."""
    guess = candidate_at(local, local.start)
    gradient, values, slopes, _ = guess._derivatives
    if not np.isfinite(guess.matrix).all() or not np.isfinite(gradient).all():
        return guess
    multipliers = np.zeros_like(values)
    multipliers[guess.active] = np.linalg.lstsq(slopes[guess.active].T, -gradient)[0]
    kept = (local.missed(values) > ZERO) | (Candidate(local, guess.z, multipliers, guess.sides).gains >= 0)
    return Candidate(local, guess.z, multipliers * kept, guess.sides * kept)


def polish(
    start: Candidate, *, steps: int = 80, exchange: bool = True, inset: Array | float = 0.0
) -> Candidate | None:
    """The KKT point that Newton's method reaches. With `exchange`, limits may come and go."""
    here, local, count = start, start.local, len(start.z)
    for _ in range(steps):
        mismatch = here.mismatch(inset)
        if not (np.isfinite(mismatch).all() and np.isfinite(here.matrix).all()):
            return None
        step = here.respond(-mismatch)
        length = np.abs(step[:count]).max()
        share, sides = 1 / max(1.0, length), here.sides.copy()
        if exchange:
            share = _stop_at_limit(here, step[:count], share, sides)
        z, multipliers = here.z + share * step[:count], here.multipliers.copy()
        multipliers[here.active] += share * step[count:]
        settled = (length < NEGLIGIBLE or np.abs(mismatch).max() < _ROUNDING) and (sides == here.sides).all()
        if settled and length > NEGLIGIBLE:
            z, multipliers = here.z, here.multipliers
        if not np.any(inset):
            z = _onto_bounds(local, z, sides)
        here = Candidate(local, z, multipliers, sides)
        if settled:
            wrong = here.gains / np.where(here.artificial, _ROUNDING, _FLAT)
            met = np.abs(here.mismatch(inset)).max() < TOLERANCE
            optional = (sides != 0) & ~local.equal
            if not exchange or not optional.any() or (met and wrong.min() > -1):
                return (_with_touched(here) if exchange else here) if met else None
            # A limit is let go if its multiplier has the wrong sign, or if not all can bind at once.
            kept = np.arange(len(sides)) != np.where(optional, here.gains, np.inf).argmin()
            here = Candidate(local, z, multipliers * kept, sides * kept)
    return None


def _with_touched(found: Candidate) -> Candidate:
    """With every limit that the point touches marked as binding, whatever its multiplier.

    Where the profit would peak on a limit even without it, as a quota's catch does at its fold, the
    multiplier is zero and rounding decides whether Newton's method keeps the limit. The distance to the limit
    is well conditioned there, so it has the last word.
    """
    local, z, sides = found.local, found.z, candidate_at(found.local, found.z).sides
    sides[local.rows :][local.alphas] = z[local.alphas] > -_ON_AXIS
    if ((sides := np.where(found.sides != 0, found.sides, sides)) == found.sides).all():
        return found
    return Candidate(local, _onto_bounds(local, z, sides), found.multipliers, sides)


def _onto_bounds(local: Local, z: Array, sides: Sides) -> Array:
    on = sides[local.rows :]
    return np.where(on < 0, local.lower[local.rows :], np.where(on > 0, local.upper[local.rows :], z))


def _stop_at_limit(here: Candidate, step: Array, share: float, sides: Sides) -> float:
    """The share of the step that crosses no limit. The limit that stops it is marked in `sides`."""
    _, values, slopes, _ = here._derivatives
    change = share * slopes @ step
    under, over = here.local.lower - values - change, values + change - here.local.upper
    crossed = np.flatnonzero((np.maximum(under, over) > _OVERSHOOT) & (sides == 0))
    if not len(crossed):
        return share
    allowed = 1 - np.maximum(under, over)[crossed] / np.maximum(np.abs(change[crossed]), TINY)
    first = crossed[allowed.argmin()]
    sides[first] = 1 if over[first] > 0 else -1
    return share * max(0.0, allowed.min())


def stable_neighbour(edge: Candidate) -> Candidate | None:
    """A strictly stable equilibrium just inside the limits that an optimum only approaches, if any."""
    names = np.array([edge.names.get(int(index)) for index in edge.active])
    sides, marginal = edge.sides[edge.active], names == "stability"
    response = edge.respond(np.concatenate([np.zeros(len(edge.z)), -1.0 * marginal]))
    moved = max(np.abs(response[: edge.local.n + edge.local.m]).max(), RARE)
    inset = sides * (marginal * _INSET / moved - edge.artificial[edge.active] * np.log(RARE))
    inside = polish(edge, exchange=False, inset=inset)
    return inside if inside and inside.point.stable[0] and inside.point.breach[0] < TOLERANCE else None
