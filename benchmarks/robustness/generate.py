"""Plausible harvested models from a seed: one to five stocks, one or two fleets, sizes from 1e-3 to 1e9.

Each is drawn without dimensions and then given units. A draw is kept if some constant effort earns a profit
at a stable equilibrium with every stock present, so that both problems have an answer. Harvest has no say.
"""

from __future__ import annotations

import math
import random

import numpy as np

from benchmarks.robustness.brute_dynamic import constant, trajectory
from benchmarks.robustness.brute_static import best_equilibrium
from benchmarks.robustness.fishery import Fishery, Fleet, Stock


def rounded(value: float) -> float:
    return float(f"{value:.4g}")


class Draw:
    def __init__(self, seed: int, draws: random.Random) -> None:
        self.draws, self.between = draws, draws.uniform
        tempo = draws.choice([1, 1, 1, 1, 0.2, 1 / 12, 1 / 365, 10])
        self.fishery = Fishery(seed, tempo, discount=rounded(tempo * self.between(0.02, 0.15)))
        self.stocks = self.fishery.stocks
        self.growers: list[str] = []  # the stocks that grow by themselves
        self.pace: dict[str, float] = {}  # the rate at which each stock can replace its losses

    def parameter(self, name: str, value: float) -> str:
        while name in self.fishery.parameters:
            name += "b"
        self.fishery.parameters[name] = rounded(value)
        return name

    def feature(self, *names: str) -> str:
        self.fishery.features.append(self.draws.choice(names))
        return self.fishery.features[-1]

    def stock(self, size: float, pace: float) -> tuple[str, int]:
        index = len(self.stocks) + 1
        self.stocks[f"x{index}"] = Stock(size, rounded(size * self.between(0.2, 1.1)), "")
        self.pace[f"x{index}"] = pace
        return f"x{index}", index

    def size_near(self, other: str, low: float, high: float) -> float:
        return min(max(self.stocks[other].size * 10 ** self.between(low, high), 1e-3), 1e9)

    def grower(self, size: float) -> str:
        pace = self.fishery.tempo * self.between(0.3, 1.5)
        x, i = self.stock(size, pace)
        r, k = self.parameter(f"r{i}", pace), self.parameter(f"K{i}", size)
        match self.feature("logistic", "logistic", "Gompertz", "Pella-Tomlinson", "Allee", "Ricker", "B-H"):
            case "logistic":
                rate = f"{r}*{x}*(1 - {x}/{k})"
            case "Gompertz":
                rate = f"{r}*{x}*log({k}/{x})"
            case "Pella-Tomlinson":
                rate = f"{r}*{x}*(1 - ({x}/{k})^{self.parameter(f'n{i}', self.between(0.4, 3))})"
            case "Allee":
                threshold = self.parameter(f"A{i}", size * self.between(0.02, 0.18))
                rate = f"3*{r}*{x}*({x} - {threshold})/{k}*(1 - {x}/{k})"
            case "Ricker":
                rate = f"{r}*{x}*(exp(1 - {x}/{k}) - 1)"
            case _:
                rate = f"{r}*{x}*(2/(1 + {x}/{k}) - 1)"
        self.stocks[x].rate = rate
        self.growers.append(x)
        return x

    def competitor(self) -> None:
        x = self.draws.choice(self.growers)
        y = self.grower(self.size_near(x, -2, 2))
        for one, other in ((x, y), (y, x)):
            strength = self.between(0.05, 0.5) * self.pace[one] / self.stocks[other].size
            self.stocks[one].rate += f" - {self.parameter(f'g{one[1]}{other[1]}', strength)}*{one}*{other}"

    def patch(self) -> None:
        x = self.draws.choice(self.growers)
        y = self.grower(self.size_near(x, -0.7, 0.7))
        flow = self.between(0.05, 0.8) * self.fishery.tempo * min(self.stocks[x].size, self.stocks[y].size)
        for one, other in ((x, y), (y, x)):
            leaving = self.parameter(
                f"s{one[1]}{other[1]}", flow * self.between(0.5, 1) / self.stocks[one].size
            )
            self.stocks[one].rate += f" - {leaving}*{one}"
            self.stocks[other].rate += f" + {leaving}*{one}"

    def stage(self) -> None:
        x = self.draws.choice(list(self.stocks))
        y, i = self.stock(self.size_near(x, -1, 0.5), self.pace[x] * self.between(0.3, 1))
        flow = self.between(0.1, 0.4) * self.pace[x]
        ageing = self.parameter(f"v{i}", flow)
        gain = self.parameter(f"w{i}", self.pace[y] * self.stocks[y].size / (flow * self.stocks[x].size))
        death = self.parameter(f"d{i}", self.pace[y])
        births = self.parameter(
            f"f{i}", self.between(0.5, 1) * flow * self.stocks[x].size / self.stocks[y].size
        )
        self.stocks[x].rate += f" + {births}*{y} - {ageing}*{x}"
        self.stocks[y].rate = f"{gain}*{ageing}*{x} - {death}*{y}"

    def predator(self) -> None:
        x = self.draws.choice([*self.growers, *self.stocks])
        y, i = self.stock(self.size_near(x, -2, 0), self.fishery.tempo * self.between(0.1, 0.5))
        prey, own = self.stocks[x].size, self.stocks[y].size
        half = self.between(0.3, 1.2)
        # Each response comes with its value when both stocks are at their sizes.
        match self.feature("Holling I", "Holling II", "Holling III", "Beddington-DeAngelis", "ratio"):
            case "Holling I":
                response, full = x, prey
            case "Holling II":
                response, full = f"{x}/({self.parameter(f'h{i}', half * prey)} + {x})", 1 / (half + 1)
            case "Holling III":
                response, full = (
                    f"{x}^2/({self.parameter(f'h{i}', half * prey)}^2 + {x}^2)",
                    1 / (half**2 + 1),
                )
            case "Beddington-DeAngelis":
                crowd = self.parameter(f"b{i}", 0.4 * prey / own)
                response = f"{x}/({self.parameter(f'h{i}', half * prey)} + {x} + {crowd}*{y})"
                full = 1 / (half + 1.4)
            case _:
                response, full = (
                    f"{x}/({self.parameter(f'h{i}', half * prey / own)}*{y} + {x})",
                    1 / (half + 1),
                )
        attack = self.between(0.15, 0.6) * self.pace[x] * prey / (own * full)
        eaten = f"{self.parameter(f'a{i}', attack)}*{y}*{response}"
        gain = self.parameter(f"e{i}", self.between(1.5, 3) * self.pace[y] / (attack * full))
        self.stocks[x].rate += f" - {eaten}"
        self.stocks[y].rate = f"{gain}*{eaten} - {self.parameter(f'd{i}', self.pace[y])}*{y}"
        if self.draws.random() < 0.4:
            self.stocks[
                y
            ].rate += f" - {self.parameter(f'm{i}', self.between(0.1, 0.6) * self.pace[y] / own)}*{y}^2"

    def catch(self, form: str, effort: str, limit: float, x: str, pressure: float) -> str:
        """`pressure` is the fishing mortality at full effort, over the stock's pace."""
        tag, size, mortality = effort[1] + x[1], self.stocks[x].size, pressure * self.pace[x]
        if form == "Cobb-Douglas":
            a, b = round(self.between(0.6, 0.95), 2), round(self.between(0.7, 1.1), 2)
            return f"{self.parameter(f'q{tag}', mortality * size ** (1 - b) / limit**a)}*{effort}^{a}*{x}^{b}"
        catch = f"{self.parameter(f'q{tag}', mortality / limit)}*{effort}*{x}"
        if form == "congestion":
            return f"{catch}/(1 + {effort}/{self.parameter(f'z{tag}', limit * self.between(1, 3))})"
        if form == "saturation":
            return f"{catch}/(1 + {x}/{self.parameter(f'z{tag}', size * self.between(1, 3))})"
        return catch

    def fleet(self, j: int, target: str, income: float) -> None:
        effort, limit = f"E{j}", rounded(10 ** self.between(-3, 6))
        form = self.feature(*["Schaefer"] * 5, "Cobb-Douglas", "congestion", "saturation")
        pressures = {target: self.between(0.4, 2)}
        if len(self.stocks) > 1 and self.draws.random() < 0.3:
            self.feature("bycatch")
            pressures[self.draws.choice([x for x in self.stocks if x != target])] = self.between(0.1, 0.8)
        market = self.feature("fixed price", "fixed price", "demand curve")
        catches, sales = {}, []
        for x, pressure in pressures.items():
            catch = catches[x] = self.catch(form, effort, limit, x, pressure)
            self.stocks[x].rate += f" - {catch}"
            landed = self.pace[x] * self.stocks[x].size
            price = self.parameter(
                f"p{j}{x[1]}", income / landed * (1 if x == target else self.between(0.1, 1))
            )
            if market == "demand curve":
                price += f"*(1 - {catch}/{self.parameter(f'D{j}{x[1]}', landed * self.between(1, 4))})"
            sales.append(f"{price}*{catch}")
        outlay = income * pressures[target] * self.between(0.05, 0.4)
        cost = f"{self.parameter(f'c{j}', outlay / limit)}*{effort}"
        if self.feature("linear cost", "linear cost", "quadratic cost") == "quadratic cost":
            cost += f" + {self.parameter(f'k{j}', outlay * self.between(0.2, 2) / limit**2)}*{effort}^2"
        self.fishery.fleets[effort] = Fleet(limit, catches, " + ".join(sales), cost)
        self.fishery.income += income

    def rules(self) -> None:
        fishery, chance = self.fishery, self.draws.random
        if chance() < 0.2:
            self.feature("finite horizon")
            fishery.horizon = rounded(self.between(5, 40) / fishery.tempo)
        if chance() < 0.15:
            # Below all that the unfished stock passes through, so that closing the fishery is feasible.
            at = list(self.stocks).index(x := next(iter(fishery.fleets["E1"].catch)))
            _, _, lowest = trajectory(fishery, constant(fishery, 0 * fishery.limits))
            if lowest[at] > 0.01 * self.stocks[x].size:
                self.feature("floor")
                fishery.constraints["floor"] = (
                    x,
                    self.parameter("floor", lowest[at] * self.between(0.6, 0.95)),
                )
        if len(fishery.fleets) == 2 and chance() < 0.2:
            self.feature("shared limit")
            use = " + ".join(f"{name}/{fleet.max!r}" for name, fleet in fishery.fleets.items())
            fishery.constraints["shared"] = self.parameter("cap", self.between(0.3, 1)), use


def generate(seed: int) -> Fishery:
    """The number of stocks goes round with the seed, so that any five seeds in a row cover them all."""
    draws = random.Random(seed)
    while True:
        draw = Draw(seed, draws)
        draw.grower(10 ** draws.uniform(-3, 9))
        for _ in range(seed % 5):
            getattr(draw, draw.feature("predator", "predator", "competitor", "patch", "stage"))()
        targets = draws.sample(list(draw.stocks), min(len(draw.stocks), draws.choice([1, 2])))
        if len(draw.stocks) == 1 and draws.random() < 0.15:
            targets *= 2
        income = 10 ** draws.uniform(-3, 9)
        for j, target in enumerate(targets, 1):
            draw.fleet(j, target, income * math.exp(draws.uniform(-1, 1)))
        with np.errstate(all="ignore"):
            draw.rules()
        best = best_equilibrium(draw.fishery, points=100, zooms=0)
        if best is not None and best.profit > 1e-3 * draw.fishery.income:
            return draw.fishery
