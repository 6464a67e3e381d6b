"""One interval of the collocation NLP, in CasADi. Both NLPs are assembled from it.

On [t₀, t₀ + h] the state is the polynomial through y₀ and its values Y (n, d) at the Radau nodes, and each
effort a sum of Legendre polynomials with coefficients a (m, terms). The interval contributes the defects
dy/dt − f at the nodes, which must vanish, the limits' slacks at the nodes, and its reward.

The multiplier of a defect, over its node's quadrature weight, is the costate there (Hager, Numerische
Mathematik 87, 2000).
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import casadi as ca
import numpy as np

from harvest.model.batch import Array
from harvest.model.equations import column
from harvest.optimal.dynamic.discretise.path import Piecewise, Sample
from harvest.optimal.dynamic.discretise.radau import Radau, basis, fitting
from harvest.optimal.dynamic.discretise.scaling import ScaledEquations
from harvest.optimal.dynamic.nlp.settings import TERMINAL


class Interval:
    """`length` is that of the whole arc, and `share` this interval's part of it: h = share · length.

    The reward is discounted to the time `reference`, so that it is about one however late the interval.
    `terminal` is a row of `TerminalValue.rows`.
    """

    def __init__(self, equations: ScaledEquations, scheme: Radau, terms: int) -> None:
        n, d, discount = equations.n, scheme.degree, equations.discount
        self.t0, self.length, self.share, self.reference = ca.SX.sym("time", 4).elements()
        self.y0, self.terminal = ca.SX.sym("y0", n), ca.SX.sym("terminal", 2 * n + 1)
        a, states = ca.SX.sym("a", equations.m, terms), ca.SX.sym("Y", n, d)
        self.a, self.states = ca.vec(a), ca.vec(states)

        h = self.share * self.length
        self.efforts = ca.mtimes(a, ca.DM(basis(scheme.nodes, terms).T))
        times = (self.t0 + h * ca.DM(scheme.nodes).T) * equations.inside
        speed, profit, self.slacks, salvage = equations.flows.map(d)(
            states, self.efforts, times, equations.theta
        )
        # A step effort can meet a limit only once in an interval: on average, or else at the end.
        mean = ca.mtimes(self.slacks, ca.DM(scheme.weights))
        self.step_slacks = equations.mixed * mean + (1 - equations.mixed) * self.slacks[:, -1]
        self.defects = ca.vec(ca.mtimes(ca.horzcat(self.y0, states), ca.DM(scheme.slopes.T)) - h * speed)
        running = h * ca.mtimes(profit, ca.vertcat(*scheme.discounted_weights(discount * h)))
        prices, powers, y = self.terminal[1 : n + 1], self.terminal[n + 1 :], states[:, -1]
        # No constant is added: times the price of a stock that is all but gone, it would drown all else.
        raised = ca.if_else(ca.fabs(powers) > TERMINAL.logarithm, ca.exp(powers * y) / powers, y)
        amounts = column(raised[i] if equations.kinds[i] == "log" else y[i] for i in range(n))
        left = ca.if_else(self.terminal[0], salvage[-1], 0) + ca.dot(prices, amounts)
        self.reward = ca.exp(discount * (self.reference - self.t0)) * (running + ca.exp(-discount * h) * left)


@dataclass(frozen=True)
class TerminalValue:
    """What is left at a path's end is worth the case's salvage or, where a horizon is cut off, `prices`.

    A stock s, over its scale, is then worth price · s^power / power.
    """

    prices: Array | None = None
    powers: Array | float = 1.0

    def rows(self, count: int, n: int) -> Array:
        """(N, 2n + 1): whether an interval earns the salvage, its prices, and the powers."""
        rows = np.zeros((count, 2 * n + 1))
        rows[-1, 0], rows[-1, 1 : n + 1] = (1.0, 0.0) if self.prices is None else (0.0, self.prices)
        rows[:, n + 1 :] = self.powers
        return rows


SALVAGE = TerminalValue()


def prices_at(path: Piecewise, time: float) -> TerminalValue:
    """The terminal value that prices the stocks as `path` does at some time.

    A stock that is dying out will have fallen much further by then, and its price may rise as it does, so its
    power is read from the way that its worth has been falling.
    """
    units, (lowest, highest) = path.units, TERMINAL.logs
    times = np.array([max(path.t[0], time - TERMINAL.look_back * units.time), time])
    point, (earlier, y), costate = path.sample(time), path.at(path.y, times), path.at(path.costate, times)
    dying = units.logarithmic & (y < earlier - TERMINAL.fall) & (lowest < y) & (y < highest)
    dying &= (costate > 0).all(axis=0)
    powers = np.where(dying, np.log(costate[1] / costate[0]) / (y - earlier), 1.0)
    powers = np.select(
        [powers < TERMINAL.snap, powers < 1 - TERMINAL.snap], [TERMINAL.logarithm, powers], 1.0
    )
    shares = np.where(dying, point.x / units.x_scale, 1.0)
    # What is left of a stock that is gone is so little that its price is only rounding.
    # One that is used up may have any price above the highest bid, and a barrier makes it enormous.
    used_up = (path.problem.model.x_min == 0) & (y < TERMINAL.used_up) & (point.prices > 0)
    if extension := path.problem.extension:
        spent = list(extension.totals)
        used_up[spent] = (units.to_y(path.problem.model.x_max) - y)[spent] < TERMINAL.used_up
    prices = np.where(np.where(units.logarithmic, y < lowest, used_up), 0.0, point.prices)
    return eked(TerminalValue(prices * units.x_scale / units.value * shares ** (1 - powers), powers), point)


def eked(terminal: TerminalValue, point: Sample) -> TerminalValue:
    """With each stock of which a share is caught worth the same power of itself as its catch is.

    Its price is that at which the catch at `point` is the best.
    """
    problem, units = point.scaled.problem, point.scaled.units
    if terminal.prices is None or not problem.form.shares:
        return terminal
    prices, powers = terminal.prices.copy(), terminal.powers * np.ones(problem.model.n)
    _, _, slope, _, curvature = dataclasses.replace(
        point, prices=0 * point.prices, multipliers=0 * point.multipliers
    ).flow()
    effect = problem.model.equations.linearised(point.x, point.u, point.t, problem.model.p)[2]
    for j, i, *_ in problem.form.shares:
        power = 1 + point.u[j] * curvature[j, j] / slope[j]
        powers[i] = power if abs(power) > TERMINAL.least_power else TERMINAL.logarithm
        worth = slope[j] * point.x[i] / -effect[i, j]
        prices[i] = worth / units.value * (point.x[i] / units.x_scale[i]) ** -powers[i]
    return TerminalValue(prices, powers)


def node_weights(path: Piecewise, scheme: Radau) -> Array:
    """(N, nodes, 1): the discounted quadrature weights."""
    return np.stack(scheme.discounted_weights(path.problem.discount * path.h), axis=1)[:, :, None]


def with_multipliers(path: Piecewise, scheme: Radau, on_defects: Array, on_limits: Array) -> Piecewise:
    """The path with costates and limit multipliers, from the NLP's own at each node.

    Both arguments have the shape (N, nodes, components), in value at their interval's start.
    """
    problem, weights = path.problem, node_weights(path, scheme)
    # The costate runs backwards, so its accurate points are the Radau nodes in mirror image. At an interval's
    # start it is the gradient of the value in y₀.
    mirror = 1 - scheme.points[::-1]
    costate = basis(mirror) @ scheme.from_nodes @ (on_defects / weights)
    costate[:, 0] = -np.einsum("j,kjn->kn", scheme.slopes[:, 0], on_defects)
    jumps = np.any(path.active & ~problem.mixed, axis=1)
    continuous = np.flatnonzero(~jumps[:-1] & ~jumps[1:])
    costate[continuous, -1] = costate[continuous + 1, 0]

    # A limit on the states alone may have a point mass: what the last node has beyond the others' trend.
    durations = weights * path.h[:, None, None] / problem.span
    density = on_limits / durations
    smooth = basis(1.0) @ fitting(scheme.nodes[:-1]) @ density[:, :-1]
    excess = (density[:, -1] - smooth[:, 0]) * ~problem.mixed
    density[:, -1] -= excess
    atoms = excess * durations[:, -1] * np.exp(problem.discount * path.h)[:, None]
    return path.replace(costate=fitting(mirror) @ costate, density=scheme.from_nodes @ density, atoms=atoms)
