"""Other forms of the same problem, in which an optimum that is awkward as written is an ordinary one.

    awkward as written                                  the form
    a stock eked out, or built up, for ever             the catch c is a share v of the stock: c = v·x
    a stock fished out in a finite time under xᵃ        z = x¹⁻ᵃ falls through zero at a finite rate
    a path that rests on a corner of min, max or abs    max(a, b) = b + w, for an effort w ≥ max(0, a − b)
    increasing returns, so that the optimum chatters    the effort is the mean of a mixture of its two bounds

The first two are changes of variable. The third only adds policies, those that waste something, so an optimum
that earns as much in the model as written is an optimum of that too. The last is the relaxed control of Clark
(Mathematical Bioeconomics, 1990, section 5.4), whose value switching approaches but never reaches.

A form keeps the states and efforts in their order, and adds an effort and a constraint for each corner.
"""

from __future__ import annotations

import dataclasses
import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from harvest.model.batch import Array
from harvest.model.equations import Equations, column
from harvest.model.graph import rewritten, uses
from harvest.model.model import Model
from harvest.optimal.extension import blank

_CORNERS = (ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS)
# A stock that is gone keeps this share of its scale, and z this share of its own, so that no power overflows.
_LEAST_STOCK, _LEAST_ROOT = 1e-40, 1e-10


class Share(NamedTuple):
    effort: int
    stock: int
    unit: float  # the v that takes the stock down at the rate one
    written: bool  # the effort is such a share already


class Root(NamedTuple):
    stock: int
    power: float  # x = z^power
    scale: float  # of x

    @property
    def least(self) -> float:
        """Of z, at which the stock is gone."""
        return float(self.scale ** (1 / self.power) * max(_LEAST_ROOT, _LEAST_STOCK ** (1 / self.power)))


class Corner(NamedTuple):
    number: int  # among `corner_gaps`
    most: float  # a limit on its w that is never reached


def _gap(op: int, parts: list[Any]) -> Any:
    return parts[0] if op == ca.OP_FABS else (parts[0] - parts[1]) * (1 if op == ca.OP_FMAX else -1)


def corner_gaps(equations: Equations) -> Any:
    """A column of what changes sign at each corner of the rates and the profit."""
    return column(_gap(*use) for use in uses(ca.vertcat(equations.rate, equations.profit), _CORNERS))


@dataclass(frozen=True)
class Form:
    shares: tuple[Share, ...] = ()
    roots: tuple[Root, ...] = ()
    corners: tuple[Corner, ...] = ()
    mixed: tuple[int, ...] = ()  # efforts
    # The fastest rate at which a share takes its stock. The catch loses its present value at about that rate.
    haste: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.shares or self.roots or self.corners or self.mixed)

    @property
    def converted(self) -> dict[int, int]:
        """The stock of each catch that becomes a share."""
        return {share.effort: share.stock for share in self.shares if not share.written}

    def model(self, plain: Model) -> Model:
        assert plain.initial is not None
        u_max, initial, x_min = plain.u_max.copy(), plain.initial.copy(), plain.x_min.copy()
        u_max[list(self.converted)] = np.inf
        for i, power, _ in self.roots:
            initial[i], x_min[i] = initial[i] ** (1 / power), -np.inf
        held = [*self.mixed, *self.converted]
        bounds = tuple((j, float(plain.u_min[j]), float(plain.u_max[j])) for j in held)
        none = np.zeros(len(self.corners))
        return dataclasses.replace(
            plain,
            equations=plain.equations.cached((self, bounds), lambda: self._equations(plain)),
            initial=initial,
            x_min=x_min,
            held=np.append(plain.held, none),
            u_min=np.append(plain.u_min, none),
            u_max=np.append(u_max, [corner.most for corner in self.corners]),
        )

    def _equations(self, model: Model) -> Equations:
        plain, equations = model.equations, blank(model.equations)
        flows, added, slacks = self._lifted(plain)
        for j in self.mixed:
            low, high, effort = model.u_min[j], model.u_max[j], plain.u[j]
            least, most = (ca.substitute(flows, effort, ca.SX(level)) for level in (low, high))
            flows = least + (effort - low) / (high - low) * (most - least)
        slacks |= {
            f"max of {plain.efforts[j]}": model.u_max[j] - plain.u[j]
            for j in self.converted
            if np.isfinite(model.u_max[j])
        }
        x, u, dx_dz = ca.SX(plain.x), ca.SX(plain.u), ca.SX.ones(model.n)
        for root in self.roots:
            z = ca.fmax(plain.x[root.stock], root.least)
            x[root.stock], dx_dz[root.stock] = z**root.power, root.power * z ** (root.power - 1)
        for j, i in self.converted.items():
            u[j] = plain.u[j] * x[i]

        def changed(expression: Any) -> Any:
            return ca.substitute(expression, ca.vertcat(plain.x, plain.u), ca.vertcat(x, u))

        equations.rate, equations.profit = changed(flows[:-1]) / dx_dz, changed(flows[-1])
        equations.slack = changed(column([plain.slack, *slacks.values()]))
        equations.constraints = (*plain.constraints, *slacks)
        equations.equalities = (*plain.equalities, *[False] * len(slacks))
        equations.timed = tuple(rule._replace(slack=changed(rule.slack)) for rule in plain.timed)
        equations.symbols = {name: changed(symbol) for name, symbol in plain.symbols.items()}
        equations.efforts = (*plain.efforts, *map(str, added))
        equations.u = column([plain.u, *added])
        equations.inputs = [plain.x, equations.u, plain.t, plain.p]
        return equations

    def _lifted(self, plain: Equations) -> tuple[Any, list[Any], dict[str, Any]]:
        """The rates and the profit with an effort for each corner; those efforts; and their constraints."""
        numbers, added, slacks = itertools.count(), list[Any](), dict[str, Any]()

        def rule(op: int, parts: list[Any]) -> Any:
            if op not in _CORNERS or (number := next(numbers)) not in [c.number for c in self.corners]:
                return None
            added.append(w := ca.SX.sym(name := f"corner {number}"))
            slacks[name] = w - _gap(op, parts)
            return 2 * w - parts[0] if op == ca.OP_FABS else parts[1] + (w if op == ca.OP_FMAX else -w)

        return rewritten(ca.vertcat(plain.rate, plain.profit), rule), added, slacks

    def states(self, z: Array) -> Array:
        """As written, from (..., n) in this form."""
        x = np.array(z, dtype=float)
        for root in self.roots:
            own = x[..., root.stock]
            x[..., root.stock] = np.where(own > root.least, np.abs(own) ** root.power, 0.0)
        return x

    def prices(self, z: Array, prices: Array) -> Array:
        """A stock that is gone has none."""
        x, prices = self.states(z), np.array(prices, dtype=float)
        for i, power, _ in self.roots:
            prices[..., i] *= np.where(x[..., i] > 0, z[..., i] / (power * x[..., i]), np.nan)
        return prices

    def factors(self, z: Array, m: int) -> Array:
        """(..., m): each of the case's efforts over its stand-in here."""
        factors, x = np.ones((*np.shape(z)[:-1], m)), self.states(z)
        for j, i in self.converted.items():
            factors[..., j] = x[..., i]
        return factors
