"""The problems of papers and textbooks: instruments, seasons, deadlines, budgets, free time and impulses.

Each is an ordinary draw with one to three stocks, given one such feature, and a second in a quarter of the
seeds. A limit is drawn so that closing the fishery meets it, and so there is always an answer.
"""

from __future__ import annotations

import math
import random
from dataclasses import dataclass, field, fields
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.robustness.fishery import Array, Fishery, Fleet, Stock
from benchmarks.robustness.generate import generate, rounded


class Rule(NamedTuple):
    """high ≥ low, over `size`, while `when` holds."""

    high: str
    low: str
    size: float
    when: str = ""
    sign: str = ">="


@dataclass
class Problem(Fishery):
    rules: dict[str, Rule] = field(default_factory=dict)
    budget: tuple[str, float] | None = None  # a flow, and the most that it may add up to
    final: dict[str, float] = field(default_factory=dict)  # the least at the end
    slow: dict[str, float] = field(default_factory=dict)  # max_change
    signed: tuple[str, ...] = ()  # the states that may be zero
    unlimited_efforts: tuple[str, ...] = ()  # whose `max` is only their size
    profit: str = ""  # in place of the fleets' own
    free: bool = False
    season: float = math.inf
    phases: tuple[float, ...] = ()  # of the jumps within a season
    steps: tuple[float, ...] = ()  # the times of the others

    def jumps(self, end: float) -> Array:
        turns = np.arange(math.ceil(end / self.season))[:, None] + np.array(self.phases)
        times = np.append(self.steps, turns * self.season)
        return np.unique(times[(times > 0) & (times < end)])

    def _formulas(self) -> list[str]:
        *rates, profit = super()._formulas()
        return [*rates, self.profit or profit]

    def toml(self) -> str:
        text = super().toml()
        for name, fleet in self.fleets.items():
            head = f"[efforts.{name}]\n"
            if name in self.unlimited_efforts:
                text = text.replace(f"{head}max = {fleet.max!r}\n", head)
            if name in self.slow:
                text = text.replace(head, f"{head}max_change = {self.slow[name]!r}\n")
        lines = [f'budget = "total({self.budget[0]}) <= {self.budget[1]!r}"'] if self.budget else []
        for name, (high, low, _, when, sign) in self.rules.items():
            holds = f'"{high} {sign} {low}"'
            lines.append(f'{name} = {{ holds = {holds}, when = "{when}" }}' if when else f"{name} = {holds}")
        text = text.replace("[constraints]\n", "\n".join(["[constraints]", *lines, ""]))
        if self.profit:
            text = text.replace("[economics]\n", f'[economics]\nprofit = "{self.profit}"\n')
        if self.free:
            text = text.replace(f"horizon = {self.horizon!r}", 'horizon = "free"')
        return text + "".join(f'final.{name} = ">= {level!r}"\n' for name, level in self.final.items())


class _Draw:
    """Each feature acts on the first fleet, or on the stock that it is after."""

    def __init__(self, base: Fishery, draws: random.Random) -> None:
        self.base, self.draws, self.between = base, draws, draws.uniform
        self.problem = Problem(**{item.name: getattr(base, item.name) for item in fields(base)})
        self.fleet = base.fleets["E1"]
        self.x, self.catch = next(iter(self.fleet.catch.items()))
        self.size, self.tempo = base.stocks[self.x].size, base.tempo
        # A slow predator may go on building up long after the rest has settled.
        self.times = np.append(np.linspace(0, 45, 31), [90, 180, 450]) / base.tempo
        self.unfished = np.array([self._unfished(time) for time in self.times])
        self.usual = base.evaluate([self.catch, self.fleet.revenue], base.sizes / 2, base.limits / 2)

    def _unfished(self, time: float) -> float:
        return float(states_at(self.base, time)[list(self.base.stocks).index(self.x)])

    def time(self, early: float, late: float) -> float:
        return rounded(min(self.between(early, late) / self.tempo, 0.8 * self.problem.horizon))

    def attainable(self, early: float, late: float) -> float:
        """A level that the unfished stock stays above between two times."""
        first, last = np.searchsorted(self.times, [early, late])
        return rounded(self.unfished[max(first - 1, 0) : last + 1].min() * self.between(0.6, 0.9))

    def finite(self) -> float:
        if math.isinf(self.problem.horizon):
            self.problem.horizon = rounded(self.between(8, 40) / self.tempo)
        return self.problem.horizon

    def _as_state(self, rate: str, instrument: str, fleet: Fleet) -> None:
        problem, limit = self.problem, self.fleet.max
        problem.profit = " + ".join(f"{f.revenue} - ({f.cost})" for f in [*problem.fleets.values(), fleet])
        problem.stocks = {**problem.stocks, "E1": Stock(limit, rounded(limit * self.between(0.1, 0.8)), rate)}
        problem.fleets = {instrument: fleet} | {n: f for n, f in problem.fleets.items() if n != "E1"}

    def tax(self) -> None:
        """The fleet grows with its rent after a tax on landings."""
        entry = rounded(self.between(0.2, 1) * self.tempo * self.fleet.max / self.usual[1] / 2)
        rent = f"{self.fleet.revenue} - ({self.fleet.cost}) - tau*{self.catch}"
        price = self.usual[1] / self.usual[0]
        self._as_state(
            f"{entry!r}*({rent})", "tau", Fleet(rounded(price * self.between(0.9, 1.5)), {}, "0", "0")
        )

    def _investment(self, capital: str) -> tuple[str, Fleet]:
        wear, most = rounded(self.between(0.05, 0.3) * self.tempo), self.fleet.max * self.tempo
        price = rounded(self.between(0.1, 0.8) * self.usual[1] / most)
        return f"I - {wear!r}*{capital}", Fleet(rounded(most * self.between(0.5, 5)), {}, "0", f"{price!r}*I")

    def investment(self) -> None:
        rate, fleet = self._investment("E1")
        self._as_state(rate, "I", fleet)

    def capacity(self) -> None:
        problem, (rate, fleet), limit = self.problem, self._investment("K"), self.fleet.max
        problem.stocks = {**problem.stocks, "K": Stock(limit, rounded(limit * self.between(0.02, 0.6)), rate)}
        problem.fleets, problem.signed = {**problem.fleets, "I": fleet}, ("K",)
        problem.rules["capacity"] = Rule("K", "E1", limit)

    def inertia(self) -> None:
        self.problem.slow["E1"] = rounded(self.fleet.max * self.tempo * self.between(0.05, 1))

    def impulse(self) -> None:
        self.problem.unlimited_efforts = ("E1",)

    def _season(self) -> str:
        if math.isinf(self.problem.season):
            self.problem.season = rounded(self.between(0.5, 3) / self.tempo)
        self.problem.phases += (0.0, phase := round(self.between(0.3, 0.8), 2))
        return f"mod(t, {self.problem.season!r}) >= {phase}*{self.problem.season!r}"

    def closed_season(self) -> None:
        self.problem.rules["season"] = Rule("E1", "0", self.fleet.max, self._season(), "==")

    def _priced(self, condition: str) -> None:
        priced = f"if({condition}, {round(self.between(0.6, 1.6), 2)}, 1)*({self.fleet.revenue})"
        self.problem.profit = self.problem.profit.replace(self.fleet.revenue, priced, 1)
        self.fleet.revenue = priced

    def seasonal_price(self) -> None:
        self._priced(self._season())

    def price_step(self) -> None:
        self.problem.steps += (time := self.time(2, 15),)
        self._priced(f"t >= {time!r}")

    def deadline(self) -> None:
        self.problem.steps += (time := self.time(3, 15),)
        level = self.attainable(time, self.problem.horizon)
        self.problem.rules["rebuilt"] = Rule(self.x, repr(level), self.size, f"t >= {time!r}")

    def moving_floor(self) -> None:
        time, width = self.time(4, 15), rounded(self.between(0.3, 2) / self.tempo)
        self.problem.moments.append((time, width))
        peak = self.attainable(time - 2 * width, time + 2 * width)
        self.problem.rules["bump"] = Rule(self.x, f"{peak!r}*exp(-((t - {time!r})/{width!r})^2)", self.size)

    def final_floor(self) -> None:
        self.problem.final[self.x] = self.attainable(end := self.finite(), end)

    def budget(self) -> None:
        length = self.finite() if self.draws.random() < 0.7 else 1 / self.problem.discount
        flow, usual = self.draws.choice([(self.catch, self.usual[0]), ("E1", self.fleet.max / 2)])
        self.problem.budget = flow, rounded(usual * length * self.between(0.1, 0.6))

    def rebuilding(self) -> None:
        """The least time in which a depleted stock reaches a level."""
        problem, stock = self.problem, self.problem.stocks[self.x]
        problem.final[self.x] = level = self.attainable(30 / self.tempo, 45 / self.tempo)
        start, stock.initial = stock.initial, rounded(level * self.between(0.5, 0.8))
        if self._unfished(30 / self.tempo) <= level:  # it is beyond rescue from there
            stock.initial = min(start, rounded(0.95 * level))
        problem.free, problem.profit, problem.discount, problem.constraints = True, "-1", 0.0, {}

    def closing_down(self) -> None:
        """A fixed cost that grows, until the fishery is best given up."""
        profit = " + ".join(f"{f.revenue} - ({f.cost})" for f in self.problem.fleets.values())
        rise = rounded(self.usual[1] * self.tempo / self.between(15, 60))
        self.problem.free, self.problem.profit = True, f"{profit} - {rise!r}*t"


def states_at(fishery: Fishery, time: float) -> Array:
    """Unfished."""

    def slope(t: float, y: Array) -> Array:
        return np.array(fishery.flows(np.exp(y), 0 * fishery.limits)[:-1]) / np.exp(y)

    return np.exp(solve_ivp(slope, (0, time), np.log(fishery.initial), rtol=1e-6).y[:, -1])


FIRST = (
    *(
        "tax",
        "tax",
        "investment",
        "capacity",
        "inertia",
        "impulse",
        "impulse",
        "closed_season",
        "closed_season",
    ),
    *("seasonal_price", "price_step", "deadline", "moving_floor", "final_floor", "budget", "budget"),
    *("rebuilding", "closing_down"),
)
SECOND = ("price_step", "final_floor", "budget", "deadline")
_UNPAIRED = ("rebuilding", "closing_down")
_SLUGGISH = ("tax", "investment", "inertia")  # a fleet that cannot be stopped at once may miss any limit


def generate_textbook(seed: int) -> Problem:
    """The first feature goes round with the seed."""
    draws, first = random.Random(seed), FIRST[seed % len(FIRST)]
    while True:
        base = generate(5 * draws.randrange(10**6) + draws.choice([0, 0, 1, 1, 2]))
        fleet = base.fleets["E1"]
        linear = not any(mark in fleet.revenue + fleet.cost for mark in ("E1^", "/D", "E1/z"))
        if (first != "impulse" or linear) and not (first in (*_SLUGGISH, "impulse") and base.constraints):
            break
    features = [first]
    if first not in _UNPAIRED and draws.random() < 0.25:
        features.append(draws.choice(SECOND[:1] if first in _SLUGGISH else [s for s in SECOND if s != first]))
    with np.errstate(all="ignore"):
        draw = _Draw(base, draws)
        for feature in sorted(features, key=lambda name: name in ("deadline", "moving_floor", "price_step")):
            getattr(draw, feature)()
    draw.problem.seed, draw.problem.features = seed, [*features, *base.features]
    return draw.problem
