"""What a fit is to find: its unknowns, what is believed of them, and the model's formulas that it watches.

An unknown that starts above zero stays there, as θ = eʷ. Any other is θ = unit·sinh w, so that every unknown
is free of units. An estimated initial state becomes a parameter, and whatever is tied to it follows.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from harvest.case.access import error_at, formulas_of, layout_of, own_states, spec_of, with_only
from harvest.case.case import Case
from harvest.case.expressions.expression import Expression
from harvest.case.expressions.spelling import family_of
from harvest.case.schema.document import STATEMENT
from harvest.case.schema.fit import INITIAL, Fit
from harvest.estimation.records import Records, table_of
from harvest.model import Array, Batch, Model, column, model_of, scales_of

_MOST_STOCKS = 4  # caught states that are reported one by one; more are ages or patches of one stock


@dataclass(frozen=True)
class Coordinate:
    unit: float = 0.0  # of one that may cross zero; none for a logarithm

    def level(self, w: Any) -> Any:
        """Of a symbol or of numbers."""
        maths = ca if isinstance(w, ca.SX) else np
        return self.unit * maths.sinh(w) if self.unit else maths.exp(w)

    def of(self, level: Any) -> Any:
        if isinstance(level, ca.SX):
            return ca.asinh(level / self.unit) if self.unit else ca.log(level)
        with np.errstate(divide="ignore"):
            return np.arcsinh(level / self.unit) if self.unit else np.log(np.maximum(level, 0.0))


class Unknown(NamedTuple):
    name: str  # as `estimate` has it
    parameter: str
    coordinate: Coordinate
    first: float  # these three are in that coordinate
    low: float
    high: float


class Stock(NamedTuple):
    name: str
    biomass: Any  # in x, u, t and p
    catch: Any  # zero where the case does not say what is taken from it


def _freed(case: Case, table: Fit) -> tuple[Case, dict[str, str]]:
    """The case with a free parameter for each estimate, and their names."""
    spec, values, names, changes = spec_of(case), case.parameters, {}, dict[str, Any]()
    taken = {*formulas_of(case), *case.states, *case.efforts}
    for k, name in enumerate(table.estimate):
        if name in layout_of(case).fixed:
            raise error_at(
                case, ("fit", "estimate"), f"'{name}' decides which states there are; use scenarios"
            )
        if name.endswith(INITIAL):
            names[name] = next(new for i in range(len(taken) + 1) if (new := f"initial{k}_{i}") not in taken)
            changes["parameters"] = {
                **changes.get("parameters", {}),
                names[name]: float(spec.states[name.removesuffix(INITIAL)].initial or 0.0),
            }
            changes[f"states.{name}"] = names[name]
        else:
            names[name], changes[name] = name, values[name]
    return with_only(case, STATEMENT).with_overrides(changes), names


def _unknown(case: Case, table: Fit, name: str, parameter: str, value: float) -> Unknown:
    low, high = table.limits.get(name, (-math.inf, math.inf))
    if prior := table.priors.get(name):
        low, high = (
            max(low, -math.inf if prior.min is None else prior.min),
            min(high, math.inf if prior.max is None else prior.max),
        )
    if low >= high:
        raise error_at(case, ("fit", "limits", name), "leaves none of the range of its prior")
    state = spec_of(case).states.get(name.removesuffix(INITIAL)) if name.endswith(INITIAL) else None
    below = low < 0 and (name in table.limits or math.isfinite(low))
    signed = below or (state.min < 0 if state else value <= 0 and low < 0)
    sizes = [abs(end) for end in (value, low, high) if 0 < abs(end) < math.inf]
    if not signed:
        low = max(low, 0.0)
    if not low < value < high:  # the first value moves inside
        inset = min(min(sizes, default=1.0), high - low) / 2
        value = low + inset if value <= low else high - inset
    coordinate = Coordinate(min(sizes, default=1.0) if signed else 0.0)
    return Unknown(name, parameter, coordinate, *(float(coordinate.of(end)) for end in (value, low, high)))


class Problem:
    def __init__(self, case: Case, records: Records) -> None:
        self.case, self.records, self.table = case, records, table_of(case)
        freed, names = _freed(case, self.table)
        self.model: Model = model_of(freed)
        self.equations = equations = self.model.equations
        self.discrete = equations.kind == "discrete"
        self.unknowns = [_unknown(case, self.table, n, p, freed.parameters[p]) for n, p in names.items()]
        self._places = [equations.parameters.index(unknown.parameter) for unknown in self.unknowns]
        spec = spec_of(freed)
        starts = [state.initial for state in spec.states.values() if state.initial is not None]
        self.initial = column(equations.symbolic(start.expression) for start in starts)
        self.held = column(equations.symbolic(effort.held.expression) for effort in spec.efforts.values())
        self.driven = [case.efforts.index(track.name) for track in (*records.catches, *records.efforts)]
        self.observed = [self._formula(s.equals, "series", n, "equals") for n, s in self.table.series.items()]
        self.catches = [sum(self._terms(j).values(), ca.SX(0)) for j in self.driven]
        for track, catch in zip(records.catches, self.catches, strict=False):
            if not ca.depends_on(catch, equations.symbols[track.name]):
                cause = f'must say what {track.name} takes, for fit.catches: as in "q*{track.name}*x"'
                raise error_at(case, ("efforts", track.name, "catch"), cause)
        self.cautions: list[str] = []
        self.stocks = self._stocks()
        self.shown = list(own_states(case)[:_MOST_STOCKS])  # in their place, where nothing is caught
        self.priors = self._priors(names)
        self.scales = scales_of(self.model)
        self.states = [
            Coordinate(0.0 if low >= 0 and (start > 0 or name + INITIAL in names) else size)
            for name, low, start, size in zip(
                case.states, self.model.x_min, self.at(self.initial, self.first), self.scales.x, strict=True
            )
        ]
        self._require_effects()

    def _formula(self, formula: Expression, *key: str) -> Any:
        if "lag" in formula.operations:
            raise error_at(self.case, ("fit", *key), "looks back in time; put that part in [definitions]")
        return self.equations.symbolic(formula)

    def _terms(self, j: int) -> dict[str | None, Any]:
        """An effort's catch, by the stock that the case names for it."""
        catch = spec_of(self.model.case).efforts[self.case.efforts[j]].catch
        terms = catch if isinstance(catch, dict) else {None: catch} if catch else {}
        return {stock: self.equations.symbolic(term) for stock, term in terms.items()}

    def _entered(self, expression: Any) -> list[str]:
        return [
            name for name in own_states(self.case) if ca.depends_on(expression, self.equations.symbols[name])
        ]

    def _taken(self, j: int) -> list[tuple[list[str], Any]]:
        """Each part of an effort's catch, with the states that it may come from."""
        rates = zip(own_states(self.case), self.equations.rate.elements(), strict=False)
        acted = [name for name, rate in rates if ca.depends_on(rate, self.equations.u[j])]
        return [
            ([stock] if stock else [name for name in self._entered(term) if name in acted] or acted, term)
            for stock, term in self._terms(j).items()
        ]

    def _stocks(self) -> list[Stock]:
        parts = [part for j in self.driven for part in self._taken(j)]
        caught = [name for name in self.case.states if any(name in sources for sources, _ in parts)]
        given = {each.text: self._formula(each, "stocks") for each in self.table.stocks}
        if not given and caught:
            families = {family_of(name) for name in caught}
            one = len(caught) > _MOST_STOCKS or all(len(sources) == len(caught) for sources, _ in parts)
            if one and len(families) == 1 and len(caught) > 1:
                given = {(name := families.pop()): sum(self.equations.symbols[n] for n in caught)}
                self.cautions.append(
                    f"The stock is taken to be the sum of {name}; fit.stocks can name a biomass."
                )
            else:
                given = {name: self.equations.symbols[name] for name in caught}
        holds = {name: set(self._entered(biomass)) for name, biomass in given.items()}
        owners = [[name for name in given if len(given) == 1 or holds[name] & set(s)] for s, _ in parts]
        mixed = {name for names in owners if len(names) > 1 for name in names}
        return [
            Stock(
                name,
                biomass,
                sum(
                    (t for o, (_, t) in zip(owners, parts, strict=True) if o == [name] and name not in mixed),
                    ca.SX(0),
                ),
            )
            for name, biomass in given.items()
        ]

    @functools.cached_property
    def fisheries(self) -> list[list[int]]:
        """The efforts that catch, grouped by the stocks that they take from."""
        groups: dict[frozenset[str], list[int]] = {}
        for j in (j for j in self.driven if self._terms(j)):
            sources = {name for names, _ in self._taken(j) for name in names}
            key = (
                s.name
                for s in self.stocks
                if len(self.stocks) == 1 or sources & set(self._entered(s.biomass))
            )
            groups.setdefault(frozenset(key), []).append(j)
        return list(groups.values())

    def _priors(self, names: dict[str, str]) -> Any:
        """Their standardised residuals, in p. A lognormal prior is a normal one on the logarithm."""
        residuals = []
        for name, law in self.table.priors.items():
            key, state = ("fit", "priors", name), name.removesuffix(INITIAL)
            initial = name.endswith(INITIAL)
            value = self.initial[self.case.states.index(state)] if initial else self.equations.symbols[name]
            if not ca.depends_on(value, self.equations.p[self._places]):
                raise error_at(self.case, key, "is neither estimated nor tied to an estimate")
            if name not in names and (law.min is not None or law.max is not None):
                raise error_at(self.case, key, "only an estimate can have a min or a max")
            own = spec_of(self.case).states[state].initial if initial else self.case.parameters[name]
            mean, sd = (own or 0.0) if law.mean is None else law.mean, law.sd or 0.0
            if law.distribution == "normal":
                residuals.append((value - mean) / sd)
            elif law.distribution == "lognormal":
                if mean <= 0:
                    raise error_at(self.case, key, f"a lognormal prior needs a mean above zero, not {mean:g}")
                variance = math.log1p((sd / mean) ** 2)
                residuals.append((ca.log(value / mean) + variance / 2) / math.sqrt(variance))
        return column(residuals)

    def _require_effects(self) -> None:
        idle = [j for j in range(self.model.m) if j not in self.driven]
        fleets = self.catches[: len(self.records.catches)]
        used = column(
            [self.equations.rate, self.initial, self.held[idle, 0], *fleets, *self.observed, self.priors]
        )
        for unknown in self.unknowns:
            if not ca.depends_on(used, self.equations.symbols[unknown.parameter]):
                cause = f"nothing that is fitted depends on '{unknown.name}', so no data can tell it"
                raise error_at(self.case, ("fit", "estimate"), cause)

    @property
    def first(self) -> Array:
        return np.array([unknown.first for unknown in self.unknowns])

    def p(self, w: Any) -> Any:
        """The model's parameters, from the unknowns' coordinates: a column of symbols, or (..., unknowns)."""
        symbolic = isinstance(w, ca.SX)
        p = ca.SX(self.model.p) if symbolic else np.tile(self.model.p, (*w.shape[:-1], 1))
        for k, (place, unknown) in enumerate(zip(self._places, self.unknowns, strict=True)):
            p[place if symbolic else (..., place)] = unknown.coordinate.level(w[k] if symbolic else w[..., k])
        return p

    def at(self, expression: Any, w: Array) -> Array:
        """The value of a column in p."""
        return Batch([self.equations.p], [expression])(self.p(w))[0]

    def values(self, w: Sequence[float] | Array) -> dict[str, float]:
        return {u.name: float(u.coordinate.level(level)) for u, level in zip(self.unknowns, w, strict=False)}

    def changes(self, w: Array) -> dict[str, float]:
        """Those values, named as for --set."""
        return {"states." * name.endswith(INITIAL) + name: value for name, value in self.values(w).items()}

    def takes(self, j: int, stock: Stock) -> bool:
        return bool(ca.depends_on(stock.catch, self.equations.u[j]))

    @functools.cached_property
    def watched(self) -> Any:
        """A column in x, u, t and p: the series, the driven efforts' catches, the stocks, and theirs."""
        stocks = self.stocks
        return column(
            [*self.observed, *self.catches, *(s.biomass for s in stocks), *(s.catch for s in stocks)]
        )

    def parts(self, watched: Any) -> list[Any]:
        """Those four, of anything whose first axis is as `watched`."""
        ends = np.cumsum(
            [0, len(self.observed), len(self.catches), len(self.stocks), len(self.stocks)]
        ).tolist()
        return [
            watched[a:b, :] if isinstance(watched, ca.SX) else watched[a:b]
            for a, b in itertools.pairwise(ends)
        ]

    @functools.cached_property
    def flows(self) -> Batch:
        """(x, u, t, p) to the rate, or a map's next state, and to what is watched."""
        law = self.equations.next if self.discrete else self.equations.rate
        return Batch(self.equations.inputs, [law, self.watched])
