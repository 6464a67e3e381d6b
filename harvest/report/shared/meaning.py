"""What a case's quantities are, as far as words depend on it: which states live, whether its profit is money,
and how small a value of each is only rounding.

All are read from the case, and err towards the plain word and the number as it was computed.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping

import casadi as ca
import numpy as np

from harvest.case.access import own_states, spec_of
from harvest.case.case import Case
from harvest.economics.accounts import total, vector
from harvest.economics.roles import Role, roles_of
from harvest.model import TRACE, Array, Batch, Model, model_of, scales_of, spread
from harvest.model.batch import Mask
from harvest.model.scaling import effort_size
from harvest.results import is_added

ROUNDING = 1e-12  # of a quantity's own size: a few thousand roundings, and below any solver's tolerance
_ALIKE = 1e-7  # relative: slopes that are the same
_RAREST = 1e-20  # a population is followed relatively, so a crash is real down to this share of its size
_PROBES, _LEAST, _MOST = 32, 1e-3, 3.0  # scattered points, with each state between these shares of its size
# At low density a population's growth per head levels off, or rises as a logarithm. That of a capital with
# diminishing returns rises as a power: by more than this from the square root of a trace to a trace.
_LEVELS_OFF = 5.0


class _Probes:
    """The model at scattered points of its natural range."""

    def __init__(self, model: Model) -> None:
        self.model, self.scales = model, scales_of(model)
        size, rate, calm = self.scales.x, self.scales.rate, np.clip(0.0, model.u_min, model.u_max)
        # A limit far beyond any useful effort says nothing of its size.
        self.u_size = np.minimum(
            self.scales.u, [effort_size(model, size, calm, rate, j) for j in range(model.m)]
        )
        cube = spread(_PROBES, model.n + model.m + 1)
        self.x = size * _LEAST * (_MOST / _LEAST) ** cube[:, : model.n]
        self.u = np.minimum(calm + self.u_size * cube[:, model.n : -1] ** 2, model.u_max)
        self.t = cube[:, -1] / rate

    def sizes(self) -> dict[str, float]:
        model, rate = self.model, self.scales.rate
        # A state that starts at zero borrows its scale from the others; how far it moves is its own.
        x = np.minimum(self.scales.x, _typical(model.rate(self.x, self.u, self.t)) / rate)
        profit = float(_typical(model.profit(self.x, self.u, self.t)))
        return model.by_state(x) | model.by_effort(self.u_size) | {"profit": profit}

    def _own(self, share: float) -> tuple[Array, Array]:
        """Each state's rate, and its slope in that state, at a share of its size: (states, probes)."""
        rates, slopes = [], []
        for i, size in enumerate(self.scales.x):
            x = np.where(np.arange(self.model.n) == i, share * size, self.x[:4])
            rates.append(self.model.rate(x, self.u[:4], self.t[:4])[:, i])
            slopes.append(self.model.jacobian(x, self.u[:4], self.t[:4])[:, i, i])
        return np.array(rates), np.array(slopes)

    def living(self) -> Array:
        """The states that breed, by themselves or through other stages, or that live on another state."""
        model, equations = self.model, self.model.equations
        jacobians, both = model.jacobian(self.x, self.u, self.t), ca.vertcat(equations.x, equations.u)
        others = ~np.eye(model.n, dtype=bool)
        feeds = np.asarray((jacobians > 0).any(axis=0))
        reaches = feeds & others
        for _ in range(model.n.bit_length()):
            reaches = reaches | reaches @ reaches
        curved = np.array([not ca.is_linear(rate, both) for rate in equations.rate.elements()])
        rare, rarer = self._own(TRACE**0.5)[1], self._own(TRACE)[1]
        steep = (rarer > _LEVELS_OFF * np.abs(rare)).all(axis=1)
        preys = (self._own(0.0)[0] == 0).all(axis=1) & (feeds & others).any(axis=1)
        return (model.x_min >= 0) & ~steep & (reaches.diagonal() | curved & (feeds.diagonal() | preys))

    def take(self, living: Mask) -> bool:
        """Whether the efforts take from a population, and nothing is caught or earned without them.

        A tax on landings lowers a fleet's growth too, but by an amount that depends on another state.
        """
        model, equations, none = self.model, self.model.equations, np.zeros_like(self.u)
        if catch := total(model, "catch"):
            return not np.nan_to_num(catch.at(model, self.x, none, self.t)).any()
        lowered = (model.rate(self.x, self.u, self.t) < model.rate(self.x, none, self.t)).any(axis=0)
        slopes, states = ca.jacobian(equations.rate, equations.u), equations.x.elements()
        own = [
            not any(ca.depends_on(slopes[i, :], x) for x in states[:i] + states[i + 1 :])
            for i in range(model.n)
        ]
        return bool((living & lowered & own).any() and not (model.profit(self.x, none, self.t) > 0).any())


def _typical(values: Array) -> Array:
    return np.median(np.nan_to_num(np.abs(values), posinf=0.0), axis=0)


@functools.lru_cache(maxsize=32)
@np.errstate(all="ignore")
def _read(case: Case) -> tuple[dict[str, float], frozenset[str]]:
    probes, states = _Probes(model_of(case)), spec_of(case).states
    guessed = dict(zip(states, probes.living(), strict=True))
    guessed |= dict.fromkeys([*roles_of(case).fleets, *roles_of(case).capital], False)
    living = (
        name for name, state in states.items() if (guessed[name] if state.living is None else state.living)
    )
    return probes.sizes(), frozenset(living)


def living(case: Case, names: Iterable[str] | None = None) -> bool:
    """Whether these states, by default all, are populations: stocks that can collapse and go extinct."""
    return _read(case)[1].issuperset(n for n in (case.states if names is None else names) if not is_added(n))


def harvested(case: Case) -> bool:
    """Whether words such as "harvest" and "fishery" fit: whether anything in the case lives."""
    return bool(_read(case)[1])


@functools.lru_cache(maxsize=32)
@np.errstate(all="ignore")
def efforts_harvest(case: Case) -> bool:
    """Whether efforts of zero mean no harvest. Under a tax of zero the harvest goes on."""
    alive = np.array([living(case, [name]) for name in case.states])
    return bool(case.efforts and alive.any()) and _Probes(model_of(case)).take(alive)


def role(case: Case, name: str) -> Role:
    """What a control is: an "effort", a "tax", an "investment", or another "control" on a fleet."""
    return roles_of(case).controls[name]


def is_quota(case: Case, name: str) -> bool:
    """Whether a control is itself the catch."""
    model = model_of(case)
    return bool(ca.is_equal(total(model, "catch", name)(model.equations), model.equations.symbols[name]))


def escapement(case: Case, state: Mapping[str, float], efforts: Mapping[str, float]) -> float | None:
    """What is left of a map's lone stock after the catch, where nothing but that has a future."""
    model = model_of(case)
    equations, catch = model.equations, total(model, "catch")
    if model.kind != "discrete" or not len(own_states(case)) == model.m == 1:
        return None
    x, u = (pair := ca.vertcat(equations.x[0], equations.u)).elements()
    onward = ca.jacobian(equations.next, pair)
    # With no catch given, the effort may be a quota, a share or a fishing mortality.
    for left in [x - catch(equations)] if catch else [x - u, x * (1 - u), x * ca.exp(-u)]:
        own = ca.jacobian(left, pair)
        parts = Batch(equations.inputs, [left, onward[:, 0] * own[1], onward[:, 1] * own[0]])
        level, one, other = parts(vector(state), vector(efforts), 0.0, model.p)
        if np.allclose(one, other, _ALIKE, 0.0) and (catch or one.any()):
            return float(level[0])
    return None


def speaks_of_money(case: Case) -> bool:
    """A bare `profit` may as well be a utility, or a penalty to be kept small."""
    spec = spec_of(case)
    return bool(
        spec.economics.currency
        or roles_of(case).fleets
        or any(effort.revenue for effort in spec.accounts.values())
    )


def denoised(case: Case, name: str, value: float) -> float:
    """The value of a state, an effort or "profit"; zero where it is only rounding, for that quantity."""
    sizes, populations = _read(case)
    share = _RAREST if value > 0 and name in populations else ROUNDING
    return 0.0 if abs(value) < share * sizes.get(name, 0.0) else value
