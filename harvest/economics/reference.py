"""The reference points: long runs under no harvest, current effort, MSY, MEY, discounting and open access.

MSY and MEY are static optima, of the catch and of the profit. The definitions follow Clark, Mathematical
Bioeconomics (1976). Where a constant effort leads to a cycle, its averages stand for the long run. States are
(n,) and efforts (m,).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from harvest.case.access import spec_of, with_tables
from harvest.ecology.attractors import settle
from harvest.ecology.cycles.cycle import CLOSES
from harvest.ecology.equilibria.local import judge
from harvest.ecology.equilibria.roots import find_equilibria, holding, require_autonomous
from harvest.economics.accounts import amounts, no_effort, rents, total, vector, working
from harvest.economics.cycling import CycleCurve, Cycling, cycle_round
from harvest.economics.discounting import best_steady_state, unsteady
from harvest.economics.fishery import bare, beneath, completed, within
from harvest.economics.golden_rule import golden_rule_miss
from harvest.economics.open_access import open_access
from harvest.economics.result import PointName, ReferencePoint
from harvest.economics.roles import roles_of
from harvest.errors import Failure
from harvest.model.batch import Array
from harvest.model.coordinates import nudged
from harvest.model.model import Model, model_of
from harvest.model.scaling import scales_of
from harvest.optimal.dynamic.result import DynamicResult, LongRun
from harvest.optimal.pontryagin.result import SteadyState
from harvest.optimal.static.analysis import optimum, searched
from harvest.optimal.static.lasting import lasting
from harvest.optimal.static.points import Points
from harvest.optimal.static.problem import StaticProblem, profit
from harvest.optimal.static.result import StaticResult
from harvest.results import Check, is_added

Optimum = StaticResult | LongRun | SteadyState

_CANCELLED = 1e-12  # the share of the revenue below which a rent is only rounding
_RICHER = 1.5  # a rent of zero is measured against the rent from this multiple of the stocks
_NAMED = 3  # stocks in one remark
_ARRIVED = 1e-3  # the share of its scale within which a path has come to an equilibrium
# Of one period, for the midpoint rule: a jump in effort then costs about 1e-5 of an average.
_SAMPLES = 40_000
_CYCLES = "the stocks cycle at this effort, and these are their averages"


def long_run(model: Model, dynamic: DynamicResult | None) -> LongRun | SteadyState:
    """Of the discounted problem without an end."""
    if dynamic and dynamic.horizon is None and dynamic.long_run:
        if dynamic.long_run.kind == "none":
            raise Failure("the optimal policy was not found to settle to a steady state or a cycle")
        return dynamic.long_run
    return best_steady_state(model)


def _qualified(result: StaticResult) -> str | None:
    if result.vanishing:
        gone = [name for name in result.vanishing if not is_added(name)]
        named = f"{gone[0]}, with others," if len(gone) > _NAMED else ", ".join(gone)
        return f"it is only approached as {named} vanishes"
    held = [name for name in result.binding if result.marginal_values[name]]
    return f"it is held back by {', '.join(held)}" if held else None


def _stability(model: Model, x: Array, u: Array) -> str:
    return judge(holding(model, u), x, scales_of(model)).stability


class References:
    def __init__(self, model: Model, static: StaticResult, dynamic: DynamicResult | None) -> None:
        self.model, self.scales = model, scales_of(model)
        self.fishery, self.roles = beneath(model), roles_of(model.case)
        self.optima: dict[PointName, Optimum] = {}
        self._misses: list[float] = []  # of the cycles, by another route
        makers: dict[PointName, Callable[[PointName], ReferencePoint]] = {
            "no harvest": self._unharvested,
            "current effort": self._current,
            "MSY": self._msy,
            "MEY": lambda name: self._static(self.model, name, static),
            "discounted optimum": lambda name: self._discounted(name, dynamic),
            "open access": self._open_access,
        }
        self.points: dict[PointName, ReferencePoint] = {}
        for name, make in makers.items():
            try:
                self.points[name] = make(name)
            except Failure as failure:
                self.points[name] = ReferencePoint(name, reason=str(failure))

    def _point(
        self, name: PointName, x: Array, u: Array, stability: str | None = None, note: str | None = None
    ) -> ReferencePoint:
        model = self.model
        at = x if np.isfinite(model.profit(x, u)) else nudged(x, self.scales.x)
        catch, revenue, cost = (None if flow is None else float(flow) for flow in amounts(model, at, u))
        seasonal, rent = model.equations.depends_on_time(model.equations.profit), float(model.profit(at, u))
        terms = abs(revenue or float(np.nan_to_num(model.profit(_RICHER * at, u), posinf=0.0, neginf=0.0)))
        return ReferencePoint(
            name,
            state=model.by_state(x),
            efforts=model.by_effort(u),
            catch=catch,
            revenue=None if seasonal else revenue,
            cost=None if seasonal else cost,
            rent=None if seasonal else rent if abs(rent) > _CANCELLED * terms else 0.0,
            stability=stability or _stability(model, x, u),
            note=note,
        )

    def _from(
        self, model: Model, name: PointName, x: Array, u: Array, stability: str | None, *remarks: str | None
    ) -> ReferencePoint:
        """A point of the model, or of the fishery beneath it with the instruments that keep it there."""
        unsettled: tuple[str, ...] = ()
        if model is not self.model:
            held = stability or _stability(model, x, u)
            x, u, unsettled = completed(self.model, model.by_state(x) | model.by_effort(u))
            stability = held if unsettled else None
            beyond = self.model.by_effort((u < self.model.u_min) | (u > self.model.u_max))
            remarks += tuple(
                f"that {key} is outside its limits"
                for key, out in beyond.items()
                if out and key not in unsettled
            )
        point = self._point(name, x, u, stability, "; ".join(filter(None, remarks)) or None)
        state, efforts = (
            {k: v for k, v in part.items() if k not in unsettled} for part in (point.state, point.efforts)
        )
        return replace(point, state=state, efforts=efforts)

    def _averaged(self, name: PointName, found: Cycling, *remarks: str | None) -> ReferencePoint:
        found = found.sharpened()
        self._misses.append(found.miss)
        equations, known = self.model.equations, found.cycle.mean | found.model.by_effort(found.model.held)
        revenue, cost, rent = found.amount("revenue"), found.amount("cost"), found.cycle.profit
        if equations.depends_on_time(equations.profit):
            revenue = cost = rent = None
        return ReferencePoint(
            name,
            state={key: known[key] for key in equations.states if key in known},
            efforts={key: known[key] for key in equations.efforts if key in known},
            catch=found.amount("catch"),
            revenue=revenue,
            cost=cost,
            rent=rent and (rent if abs(rent) > CLOSES * abs(revenue or 0.0) else 0.0),
            stability="cycle",
            note="; ".join(filter(None, remarks)),
            period=found.cycle.period,
        )

    def _held(self, model: Model, name: PointName, u: Array, note: str | None) -> ReferencePoint:
        """Where the initial state leads; or else the stable equilibrium with the most stocks, or a cycle."""
        require_autonomous(model)
        scales = scales_of(model)
        start, size = model.initial, scales.x
        if start is not None and not model.rate(start, u).any():
            return self._from(model, name, start, u, None, note)
        for state, symbol in zip(model.equations.states, model.equations.x.elements(), strict=True):
            if not ca.depends_on(model.equations.rate, symbol):
                raise Failure(f"no rate depends on {state}, so it has no level of its own to come to")
        found = find_equilibria(model, u, scales)
        stable = np.array([_stability(model, x, u) == "stable" for x in found], dtype=bool)
        fate = None if start is None else settle(holding(model, u), start, scales)[0]
        if fate and fate.cycle:
            others = "other starts lead to a stable equilibrium" * bool(stable.any())
            return self._averaged(name, Cycling(holding(model, u), fate.cycle), note, _CYCLES, others)
        if not len(found):
            raise Failure("no equilibrium was found at this effort")
        missed, remarks = np.zeros(len(found), dtype=bool), [note]
        if fate:
            missed |= (np.abs(found - vector(fate.state)) > _ARRIVED * size).any(axis=1)
            missed |= fate.kind not in ("equilibrium", "unknown")
        k = np.lexsort([-(found / size).sum(axis=1), (found == 0).sum(axis=1), missed & stable, ~stable])[0]
        if start is None and not stable.any() and (cycling := cycle_round(holding(model, u), found[k])):
            return self._averaged(name, cycling, note, _CYCLES)
        if missed[k]:
            remarks.append("the initial state was not found to lead to it")
        if stable.sum() != 1:
            several = f"it is one of {stable.sum()} stable equilibria found"
            remarks.append(several if stable.any() else "no stable equilibrium was found at this effort")
        return self._from(model, name, found[k], u, None, *remarks)

    def _unharvested(self, name: PointName) -> ReferencePoint:
        u = no_effort(self.fishery)
        return self._held(
            self.fishery, name, u, "the limits allow no less effort than this" if u.any() else None
        )

    def _current(self, name: PointName) -> ReferencePoint:
        given = any(effort.value is not None for effort in spec_of(self.model.case).efforts.values())
        note = (
            None
            if given
            else f"no {'control' if self.roles.instruments else 'effort'} has a value, so the least is used"
        )
        return self._held(self.model, name, self.model.held, note)

    def _static(self, model: Model, name: PointName, result: StaticResult) -> ReferencePoint:
        if result.status == "failed":
            raise Failure(result.message)
        for effort, limit in model.by_effort(model.u_max).items():
            if f"{effort}.max" in result.binding and np.isinf(limit):
                raise Failure(f"it is only approached as {effort} grows without limit")
        self.optima[name] = result
        x, u = vector(result.state), vector(result.efforts)
        return self._from(model, name, x, u, result.stability, _qualified(result))

    def _msy(self, name: PointName) -> ReferencePoint:
        """A biological point: the efforts' limits hold, and no other does."""
        model, catch = self.fishery, total(self.model, "catch")
        if not catch:
            raise Failure("no effort has a catch in the case")
        waived = [f"{state}.{end}" for state in model.equations.states for end in ("min", "max")]
        if spec_of(model.case).constraints:  # the static problem would refuse one in t
            model = model_of(with_tables(model.case, bare(model.case)))
        try:
            search = searched(model, catch, frozenset(waived))
            search.prove()
            result = optimum(search)
        except Failure as failure:
            raise Failure(str(failure).replace("profit", "catch")) from None
        return self._static(self.fishery, name, result)

    def _discounted(self, name: PointName, dynamic: DynamicResult | None) -> ReferencePoint:
        found = self.optima[name] = long_run(self.model, dynamic)
        x, u = vector(found.state), vector(found.efforts)
        if isinstance(found, SteadyState):
            note = "it is the best steady state found without an end; an optimal policy need not lead to it"
            return self._point(name, x, u, note=note)
        if found.kind == "steady":
            return self._point(name, x, u)
        point = self._point(name, x, u, "cycle", "the optimal policy cycles, and these are its averages")
        catch, revenue, cost = _cycle_flows(self.model, dynamic)
        return replace(point, catch=catch, revenue=revenue, cost=cost, rent=found.profit, period=found.period)

    def _open_access(self, name: PointName) -> ReferencePoint:
        model, remarks = self.fishery, []
        require_autonomous(model)
        x, u = open_access(model)
        for end, limit, words in (("max", model.u_max, "entry"), ("min", model.u_min, "exit")):
            if held := [f"{key}.{end}" for key, at in model.by_effort((u == limit) & (u != 0)).items() if at]:
                remarks.append(f"{words} stops at {', '.join(held)}, so the rent need not be zero")
        if not u.any():
            remarks.append("at these stocks, the first unit of effort would earn no rent")
        if _stability(model, x, u) == "unstable":
            remarks.append("with effort held the stocks do not stay here, and effort may pay elsewhere")
        if u.any() and model is not self.model and "investment" in self.roles.controls.values():
            remarks.append("revenue just covers the running cost, and leaves nothing for investment")
        return self._from(model, name, x, u, None, *remarks)

    def consider(self, cycling: list[CycleCurve]) -> None:
        """Take in the cycles along the yield curve, if only one effort can vary."""
        model = self.model
        if not cycling or self.fishery is not model or (model.u_min < model.u_max).sum() > 1:
            return
        self._open_access_on(cycling[0])
        goals: list[tuple[PointName, PointName, str, Callable[[Cycling], float | None]]] = [
            ("MSY", "MSY on a cycle", "catch", lambda found: found.amount("catch")),
            ("MEY", "MEY on a cycle", "rent", lambda found: found.cycle.profit if found.allowed else None),
        ]
        for name, other, key, goal in goals:
            steady = self.points[name]
            least = getattr(steady, key)

            def worth(found: Cycling, goal: Callable[[Cycling], float | None] = goal) -> float:
                return -math.inf if (value := goal(found)) is None else value

            if best := cycling[0].best(worth, -math.inf if least is None else least + CLOSES * abs(least)):
                remark = f"of the constant efforts found, it gives the greatest average {key}"
                self.points[other] = self._averaged(other, best, remark)
                remarks = steady.note, "it is the best equilibrium, but a cycle does better"
                self.points[name] = (
                    replace(steady, note="; ".join(filter(None, remarks))) if steady.state else steady
                )

    def _open_access_on(self, curve: CycleCurve) -> None:
        """Unless effort comes to rest at a stable equilibrium, it enters until the average rent is gone."""
        point, pairs = self.points["open access"], rents(self.model)
        if not pairs or (point.stability == "stable" and any(point.efforts.values())):
            return
        j = int((self.model.u_min < self.model.u_max).argmax())
        (revenue, cost), name = pairs[j], self.model.equations.efforts[j]

        def rent(found: Cycling) -> float:
            return found.mean(revenue) - found.mean(cost)

        least, most = (curve.found.get(float(end[j])) for end in (self.model.u_min, self.model.u_max))
        if found := curve.first_zero(rent):
            remark = "it is the constant effort at which the rent averages zero over the stocks' cycle"
        elif (found := most) and rent(found) > 0:
            remark = f"{_CYCLES}; entry stops at {name}.max, so the rent need not be zero"
        elif (
            (found := least)
            and point.efforts.get(name) == self.model.u_min[j]
            and all(rent(each) <= 0 for each in curve.found.values() if each)
        ):
            remark = f"{_CYCLES}; no greater constant effort was found to earn a rent on average"
        else:
            return
        self.points["open access"] = replace(self._averaged("open access", found, remark), _at_rest=point)

    def checks(self) -> Iterator[Check]:
        if self._misses:
            yield Check("cycles under constant effort, by another route", max(self._misses), CLOSES)
        low, high = self.fishery.u_min, self.fishery.u_max
        resting = [p for p in self.points.values() if p.state and p.stability != "cycle"]
        if attained := [p for p in resting if not getattr(self.optima.get(p.name), "vanishing", ())]:
            yield Check("reference points are equilibria", max(map(self._imbalance, attained)), 1e-6)
        if (msy := self.points["MSY"]).catch:
            # With coexistence asked for, a point that has lost a stock does not count.
            stable = [p for p in resting if p.stability == "stable" and all(p.state.values())]
            allowed = [p for p in stable if ((low <= (u := self.beneath(p)[1])) & (u <= high)).all()]
            most = max((p.catch or 0.0 for p in allowed), default=0.0)
            yield Check("no point yields more than MSY", max(0.0, (most - msy.catch) / abs(msy.catch)), 1e-6)
        if (point := self.points["open access"]).state and point.stability != "cycle":
            yield from self._rent_left(*self.beneath(point))

    def beneath(self, point: ReferencePoint | Optimum) -> tuple[Array, Array]:
        return within(self.fishery, {**point.state, **point.efforts})

    def controls(self, name: PointName) -> Array | None:
        """None unless the point has them all."""
        efforts = self.points[name].efforts
        return vector(efforts) if len(efforts) == self.model.m else None

    def price_checks(self, curve: Mapping[float, SteadyState]) -> Iterator[Check]:
        """Of the optima that taxes are worked out for, and of the steady state at each discount rate."""
        rates: dict[PointName, float] = {
            "MEY": 0.0,
            "discounted optimum": self.model.case.parameters.get("discount", 0.0),
        }
        optima: list[tuple[float, Optimum]] = [*curve.items()]
        for name, rate in rates.items():
            # The edge of stability is a limit with a price of its own.
            if (
                (found := self.optima.get(name))
                and getattr(found, "attained", True)
                and self.points[name].stability != "cycle"
                and not (rate and unsteady(self.model))
            ):
                optima.append((rate, found))
        misses = []
        for rate, found in optima:
            model = model_of(self.model.case.with_overrides({"discount": rate})) if rate else self.model
            x, u, model = vector(found.state), vector(found.efforts), lasting(model)
            misses.append(golden_rule_miss(model, self.scales, x, u, found.shadow_prices, rate))
        if known := [miss for miss in misses if miss is not None]:
            yield Check("shadow prices meet the golden rule", float(np.max(known)), 1e-4)

    def _imbalance(self, point: ReferencePoint) -> float:
        whole = len(point.state) + len(point.efforts) == self.model.n + self.model.m
        model = self.model if whole else self.fishery
        (x, u), scales = within(model, {**point.state, **point.efforts}), scales_of(model)
        problem = StaticProblem(model, profit, (x == 0) & (model.x_min >= 0), scales.x, scales.u, scales.rate)
        return float(Points.one(problem, nudged(x, scales.x), u).imbalance[0])

    def _rent_left(self, x: Array, u: Array) -> Iterator[Check]:
        model, scales, shares = self.fishery, scales_of(self.fishery), []
        for j, (revenue, cost) in enumerate(rents(model) or ()):
            at = working(u, j, scales.u)
            here, richer = (
                revenue.at(model, y, at) - cost.at(model, y, at) for y in (nudged(x, scales.x), _RICHER * x)
            )
            # A rent draws effort in, if there is room for more; and a loss drives it out.
            pull = max(here * (u[j] < model.u_max[j]), -here * (u[j] > model.u_min[j]))
            shares.append(float(pull) / (np.fmax(abs(richer), abs(revenue.at(model, x, at))) or 1.0))
        if shares:
            yield Check("open access earns no rent", max(0.0, float(max(shares))), 1e-8)


def _cycle_flows(model: Model, dynamic: DynamicResult | None) -> list[float | None]:
    """Catch, revenue and cost averaged over the last whole period of the path."""
    assert dynamic and dynamic.path and dynamic.long_run and dynamic.long_run.period
    path, period = dynamic.path, dynamic.long_run.period
    if path.t[-1] - path.t[0] < period:
        return [None] * 3
    times = path.t[-1] - period * (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    times = path.t[-round(period) :] if model.kind == "discrete" else times
    columns = [np.interp(times, path.t, c) for c in (*path.states.values(), *path.efforts.values())]
    x, u = np.hsplit(np.column_stack(columns), [model.n])
    return [None if flow is None else float(flow.mean()) for flow in amounts(model, x, u, times)]
