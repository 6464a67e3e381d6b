"""Models for the statements around an optimum: with quotas, limits on the stocks, seasons and brief floors.

No draw is thrown away, so some have no coexistence, no profit, or no policy that is feasible.
"""

from __future__ import annotations

import math
import random

from benchmarks.robustness.fishery import Fishery, Fleet
from benchmarks.robustness.generate import Draw, rounded


def _quota(draw: Draw, j: int, x: str, income: float) -> None:
    """The catch is the control. It is dearer at the margin, so that the best may lie short of the fold."""
    draw.feature("quota")
    quota, landed = f"E{j}", draw.pace[x] * draw.stocks[x].size
    draw.stocks[x].rate += f" - {quota}"
    price = draw.parameter(f"p{j}", income / landed)
    cost = f"{draw.parameter(f'k{j}', draw.between(0.1, 3) * income / landed**2)}*{quota}^2"
    limit = rounded(landed * draw.between(0.2, 1.5))
    draw.fishery.fleets[quota] = Fleet(limit, {x: quota}, f"{price}*{quota}", cost)
    draw.fishery.income += income


def _limit(draw: Draw, x: str) -> None:
    fishery, stock = draw.fishery, draw.stocks[x]
    level = rounded(stock.initial * draw.between(0.3, 0.95))
    match draw.feature("no limit", "no limit", "least stock", "most stock", "floor", "brief floor"):
        case "least stock":
            stock.min = level
        case "most stock":
            stock.max = rounded(stock.initial * draw.between(1.02, 1.6))
        case "floor":
            fishery.constraints["floor"] = x, draw.parameter("level", level)
        case "brief floor":
            when = rounded(draw.between(0.5, 5) / fishery.tempo)
            width = rounded(10 ** draw.between(-3.5, -1) / fishery.tempo)
            fishery.moments.append((when, width))
            peak = f"{draw.parameter('level', level)}*(0.1 + exp(-((t - {when!r})/{width!r})^2))"
            fishery.constraints["floor"] = x, peak


def generate_awkward(seed: int) -> Fishery:
    draws = random.Random(f"awkward {seed}")
    draw = Draw(seed, draws)
    fishery, first = draw.fishery, draw.grower(10 ** draws.uniform(-3, 9))
    for _ in range(seed % 3):
        getattr(draw, draw.feature("predator", "predator", "competitor", "patch", "stage"))()
    if len(draw.stocks) > 1 and draws.random() < 0.15:
        draw.feature("heavy mortality")
        last = list(draw.stocks)[-1]
        draw.stocks[
            last
        ].rate += f" - {draw.parameter('mortality', draw.between(1, 4) * draw.pace[last])}*{last}"
    if draws.random() < 0.15:
        draw.feature("seasons")
        fishery.seasonal, speed = True, rounded(2 * math.pi * fishery.tempo / draw.between(1, 6))
        swing = draw.parameter("swing", draw.between(0.2, 1) * draw.pace[first])
        draw.stocks[first].rate += f" + {swing}*sin({speed!r}*t)*{first}"

    targets, income = draws.choices(list(draw.stocks), k=draws.choice([1, 1, 2])), 10 ** draws.uniform(-3, 9)
    for j, target in enumerate(targets, 1):
        if draws.random() < 0.3:
            _quota(draw, j, target, income)
        else:
            draw.fleet(j, target, income * math.exp(draws.uniform(-1, 1)))
    for fleet in fishery.fleets.values():
        fleet.value = rounded(fleet.max * draw.between(0.05, 0.9))
    _limit(draw, draws.choice([targets[0], *draw.stocks]))
    if draws.random() < (0.7 if fishery.seasonal else 0.3):
        draw.feature("finite horizon")
        fishery.horizon = rounded(draw.between(6, 40) / fishery.tempo)
    return fishery
