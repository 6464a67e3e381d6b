"""Models with rival optima: Allee effects, predator–prey cycles and bistability, beside ordinary draws.

No hard draw is thrown away, so some start beyond rescue and some are best left alone.
"""

from __future__ import annotations

import math
import random
from dataclasses import replace

import numpy as np

from benchmarks.robustness.brute_dynamic import constant, trajectory
from benchmarks.robustness.fishery import Fishery, Fleet
from benchmarks.robustness.generate import Draw, generate, rounded


def _grower(draw: Draw, size: float, allee: bool = False) -> str:
    """A logistic stock, or one that dies out below a threshold and often starts close to it."""
    pace = draw.fishery.tempo * draw.between(0.4, 1.3)
    x, i = draw.stock(size, pace)
    stock, capacity = draw.stocks[x], draw.parameter(f"K{i}", size)
    stock.rate = f"{draw.parameter(f'r{i}', pace)}*{x}*(1 - {x}/{capacity})"
    if allee:
        share = draw.between(0.05, 0.35)
        stock.rate = f"3*{stock.rate}*({x} - {draw.parameter(f'A{i}', share * size)})/{capacity}"
        if draw.draws.random() < 0.5:
            stock.initial = rounded(share * size * draw.between(0.95, 1.6))
    draw.growers.append(x)
    return x


def _allee(draw: Draw, size: float) -> None:
    _grower(draw, size, allee=True)


def _grazing(draw: Draw, size: float) -> None:
    """Sigmoid losses to a fixed number of predators, which leave a low and a high stable state."""
    x, half = _grower(draw, size), draw.between(0.04, 0.1)
    most = draw.parameter("G", draw.between(2.1 * half, 0.25) * draw.pace[x] * size)
    draw.stocks[x].rate += f" - {most}*{x}^2/({draw.parameter('H', half * size)}^2 + {x}^2)"
    draw.stocks[x].initial = rounded(size * draw.between(0.05, 0.9))


def _predation(draw: Draw, size: float, allee: bool = False) -> None:
    """Rosenzweig–MacArthur. Unfished, the prey would rest below the hump of its isocline, so it cycles."""
    x, half = _grower(draw, size, allee), draw.between(0.15, 0.6)
    rest = draw.between(0.5, 0.7) if allee else draw.between(0.35, 0.98) * (1 - half) / 2
    y, _ = draw.stock(draw.size_near(x, -2, 0), draw.pace[x] * draw.between(0.12, 0.35))
    attack = draw.between(0.8, 2) * draw.pace[x] * size / draw.stocks[y].size
    eaten = f"{draw.parameter('a', attack)}*{x}*{y}/({draw.parameter('h', half * size)} + {x})"
    gain = draw.parameter("e", draw.pace[y] * (half + rest) / (rest * attack))
    draw.stocks[x].rate += f" - {eaten}"
    draw.stocks[y].rate = f"{gain}*{eaten} - {draw.parameter('m', draw.pace[y])}*{y}"
    draw.stocks[y].initial = rounded(draw.stocks[y].size * draw.between(0.05, 0.3 if allee else 0.8))


def _exclusion(draw: Draw, size: float) -> None:
    """Each competitor harms the other more than itself, so that either can hold the ground alone."""
    x = _grower(draw, size)
    y = _grower(draw, draw.size_near(x, -2, 2))
    for one, other in ((x, y), (y, x)):
        strength = draw.between(1.1, 1.8) * draw.pace[one] / draw.stocks[other].size
        draw.stocks[one].rate += f" - {draw.parameter(f'g{one[1]}{other[1]}', strength)}*{one}*{other}"


def _stages(draw: Draw, size: float) -> None:
    """Adults and their young, with Ricker recruitment that fails when adults are few."""
    tempo, between = draw.fishery.tempo, draw.between
    (adults, _), (young, _) = draw.stock(size, tempo * 0.6), draw.stock(size, tempo * 0.6)
    ageing, few = draw.parameter("v", tempo * between(0.2, 0.5)), size * between(0.02, 0.15)
    births = (
        f"{draw.parameter('b', tempo * between(2, 5))}*{adults}^2/({draw.parameter('A', few)} + {adults})"
    )
    crowding = f"exp(-{adults}/{draw.parameter('K', size * between(0.3, 0.6))})"
    deaths = [draw.parameter(f"d{i}", tempo * between(0.1, 0.25)) for i in (1, 2)]
    draw.stocks[adults].rate = f"{ageing}*{young} - {deaths[0]}*{adults}"
    draw.stocks[young].rate = f"{births}*{crowding} - ({ageing} + {deaths[1]})*{young}"
    draw.growers.append(adults)


FAMILIES = {
    "Allee effect": _allee,
    "predator-prey cycle": _predation,
    "bistable competition": _exclusion,
    "Allee effect in the prey": lambda draw, size: _predation(draw, size, allee=True),
    "bistable grazing": _grazing,
    "Allee effect in recruitment": _stages,
}


def _fleet(draw: Draw, income: float) -> None:
    """One fleet, which takes one stock or two. The second may be worth little."""
    caught = draw.draws.sample(list(draw.stocks), min(len(draw.stocks), draw.draws.choice([1, 1, 2])))
    draw.feature(f"fishing {' and '.join(caught)}")
    limit, pressure = rounded(10 ** draw.between(-3, 6)), draw.between(0.5, 2.5)
    catches, sales = {}, []
    for x in caught:
        share, worth = (1, 1) if x == caught[0] else (draw.between(0.4, 1.6), draw.between(0.03, 0.6))
        catches[x] = draw.catch("Schaefer", "E1", limit, x, pressure * share)
        draw.stocks[x].rate += f" - {catches[x]}"
        price = draw.parameter(f"p{x[1]}", worth * income / (draw.pace[x] * draw.stocks[x].size))
        sales.append(f"{price}*{catches[x]}")
    outlay = income * pressure * draw.between(0.02, 0.2)
    cost = f"{draw.parameter('c', outlay / limit)}*E1"
    if draw.feature("linear cost", "linear cost", "quadratic cost") == "quadratic cost":
        cost += f" + {draw.parameter('k', outlay * draw.between(0.2, 2) / limit**2)}*E1^2"
    draw.fishery.fleets["E1"], draw.fishery.income = Fleet(limit, catches, " + ".join(sales), cost), income


def _floor(draw: Draw) -> None:
    """Below all that the unfished stock passes through, so that closing the fishery is feasible."""
    fishery = draw.fishery
    x = next(iter(fishery.fleets["E1"].catch))
    with np.errstate(all="ignore"):
        lowest = trajectory(fishery, constant(fishery, 0 * fishery.limits))[2][list(draw.stocks).index(x)]
    if lowest > 0.01 * draw.stocks[x].size:
        draw.feature("floor")
        fishery.constraints["floor"] = x, draw.parameter("floor", lowest * draw.between(0.6, 0.95))


def generate_global(seed: int) -> Fishery:
    """Even seeds are hard. Odd ones are fresh draws of the first suite, with one to three stocks."""
    draws = random.Random(f"global {seed}")
    if seed % 2:
        return replace(generate(5 * draws.randrange(10**6, 10**9) + seed % 3), seed=seed)
    draw = Draw(seed, draws)
    draw.fishery.discount = rounded(draw.fishery.tempo * math.exp(draws.uniform(*np.log([0.015, 0.2]))))
    FAMILIES[draw.feature(*FAMILIES, *["predator-prey cycle"] * 2)](draw, 10 ** draws.uniform(-3, 9))
    if draws.random() < 0.15:
        getattr(draw, draw.feature("predator", "competitor", "patch", "stage"))()
    _fleet(draw, 10 ** draws.uniform(-3, 9))
    if draws.random() < 0.2:
        _floor(draw)
    return draw.fishery
