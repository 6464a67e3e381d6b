"""One interval of the collocation NLP, in CasADi. Both solvers are assembled from it.

On [t₀, t₀ + h] the state is the polynomial through y₀ and its values Y at the Radau nodes, and each effort a
sum of Legendre polynomials with coefficients a. The interval contributes the defects dy/dt − f at the nodes,
which must vanish, the limits' slacks at the nodes, and its reward.
"""

from __future__ import annotations

from dataclasses import dataclass

import casadi as ca
import numpy as np

from harvest.model.batch import Array
from harvest.model.equations import column
from harvest.optimal.dynamic.discretise.path import Piecewise
from harvest.optimal.dynamic.discretise.radau import Radau, basis, fitting
from harvest.optimal.dynamic.discretise.scaling import Form, Scaled


class Interval:
    """`length` is that of the whole arc, and `share` this interval's part of it: h = share · length.

    The reward is discounted to the time `reference`, so that it is about one however late the interval.
    `ending` is (1, 0, …) for the last interval of a finite horizon, which earns the salvage value, and
    (0, prices, powers) where an infinite one is cut off and the stocks left are valued as `Ending` says.
    """

    def __init__(self, form: Form, scheme: Radau, terms: int) -> None:
        n, d = form.n, scheme.degree
        self.y0, self.t0, self.length = ca.SX.sym("y0", n), ca.SX.sym("t0"), ca.SX.sym("length")
        a, states = ca.SX.sym("a", form.m, terms), ca.SX.sym("Y", n, d)
        self.a, self.states = ca.vec(a), ca.vec(states)
        self.share, self.reference, self.ending = (
            ca.SX.sym("share"),
            ca.SX.sym("ref"),
            ca.SX.sym("ending", 2 * n + 1),
        )

        h = self.share * self.length
        self.efforts = ca.mtimes(a, ca.DM(basis(scheme.nodes, terms).T))
        times = self.t0 + h * ca.DM(scheme.nodes).T
        speed, profit, self.slacks, salvage = form.flows.map(d)(states, self.efforts, times, form.theta)
        # A step effort can meet a limit only once in an interval: on average, or else at the end.
        mean = ca.mtimes(self.slacks, ca.DM(scheme.weights))
        self.step_slacks = form.mixed * mean + (1 - form.mixed) * self.slacks[:, -1]
        self.defects = ca.vec(ca.mtimes(ca.horzcat(self.y0, states), ca.DM(scheme.slopes.T)) - h * speed)
        running = h * ca.mtimes(profit, ca.vertcat(*scheme.discounted_weights(form.discount * h)))
        prices, powers, y = self.ending[1 : n + 1], self.ending[n + 1 :], states[:, -1]
        amounts = column(
            ca.expm1(powers[i] * y[i]) / powers[i] if form.logarithmic[i] else y[i] for i in range(n)
        )
        left = ca.if_else(self.ending[0], salvage[-1], 0) + ca.dot(prices, amounts)
        self.reward = ca.exp(form.discount * (self.reference - self.t0)) * (
            running + ca.exp(-form.discount * h) * left
        )


@dataclass(frozen=True)
class Ending:
    """How what is left is valued: by the case's salvage and final states, or at given prices."""

    # A stock s, over its scale, is worth price · s^power / power.
    prices: Array | None = None
    powers: Array | float = 1.0

    def rows(self, count: int, n: int) -> Array:
        rows = np.zeros((count, 2 * n + 1))
        rows[-1, : n + 1] = (
            np.append(1.0, np.zeros(n)) if self.prices is None else np.append(0.0, self.prices)
        )
        rows[:, n + 1 :] = self.powers
        return rows


def prices_at(scaled: Scaled, path: Piecewise, time: float) -> Ending:
    """The ending that values the stocks as `path` does at some time.

    A stock that is dying out will have fallen much further by then, and its price may rise as it does, so its
    power is read from the way that its worth has been falling.
    """
    times = np.array([max(path.t[0], time - 2 * scaled.problem.span), time])
    point, y, costate = scaled.natural(path, times), path.at(path.y, times), path.at(path.costate, times)
    dying = scaled.logarithmic & (y[1] < y[0] - 0.3) & (y[1] < -2) & (y[1] > -60) & (costate > 0).all(axis=0)
    powers = np.where(dying, np.log(costate[1] / costate[0]) / (y[1] - y[0]), 1.0)
    powers = np.select([powers < 0.15, powers < 0.85], [1e-9, powers], 1.0)
    shares = np.where(dying, point.x[1] / scaled.problem.x_scale, 1.0)
    return Ending(point.prices[1] * scaled.problem.x_scale / scaled.worth * shares ** (1 - powers), powers)


def with_multipliers(
    scaled: Scaled, path: Piecewise, scheme: Radau, defects: Array, slacks: Array
) -> Piecewise:
    """The path with costates and limit multipliers, from the NLP's own at each node.

    Both arguments have the shape (intervals, nodes, components), in value at their interval's start.
    """
    problem = scaled.problem
    weights = np.stack(scheme.discounted_weights(problem.discount * path.h), axis=1)[:, :, None]
    # The costate runs backwards, so its accurate points are the Radau nodes in mirror image. At an interval's
    # start it is the gradient of the value in y₀.
    mirror = 1 - scheme.points[::-1]
    costate = basis(mirror) @ scheme.from_nodes @ (defects / weights)
    costate[:, 0] = -np.einsum("j,kjn->kn", scheme.slopes[:, 0], defects)
    on_states = ~problem.mixed
    jumps = np.any(path.held & on_states, axis=1)
    continuous = np.flatnonzero(~jumps[:-1] & ~jumps[1:])
    costate[continuous, -1] = costate[continuous + 1, 0]

    # A limit on the states alone may have a point mass, at which the costate jumps.
    durations = weights * path.h[:, None, None] / problem.span
    density = slacks / durations
    smooth = basis(1.0) @ fitting(scheme.nodes[:-1]) @ density[:, :-1]
    excess = (density[:, -1] - smooth[:, 0]) * on_states
    density[:, -1] -= excess
    atoms = excess * durations[:, -1] * np.exp(problem.discount * path.h)[:, None]
    return path.replace(costate=fitting(mirror) @ costate, density=scheme.from_nodes @ density, atoms=atoms)
