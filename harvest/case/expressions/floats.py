"""Floating-point operations as IEEE 754 defines them, where Python's would raise.

The compiled model computes this way, so that 1/(1 + exp(1000)) is 0 there, and must be here.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any


def _total(function: Callable[..., float], at_zero: float = math.nan) -> Callable[..., float]:
    def apply(*arguments: float) -> float:
        try:
            return function(*arguments)
        except OverflowError:
            return math.inf
        except ValueError:
            return at_zero if arguments[0] == 0 else math.nan

    return apply


def _divide(a: float, b: float) -> float:
    return a / b if b else a * math.copysign(math.inf, b)


def _choice(choose: Callable[[float, float], float]) -> Callable[[float, float], float]:
    return lambda a, b: math.nan if math.isnan(a) or math.isnan(b) else choose(a, b)


def _floor(a: float) -> float:
    return float(math.floor(a)) if math.isfinite(a) else a


OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: _total(getattr(math, name)) for name in ("exp", "sqrt", "sin", "cos", "tanh")},
    "number": float,
    "pi": lambda: math.pi,
    "/": _divide,
    "^": _total(math.pow, at_zero=math.inf),
    "log": _total(math.log, at_zero=-math.inf),
    "abs": abs,
    "min": _choice(min),
    "max": _choice(max),
    "floor": _floor,
    "mod": lambda a, b: a - b * _floor(_divide(a, b)),
    "if": lambda condition, a, b: a if condition else b,
    "and": operator.and_,
    "or": operator.or_,
    # These are gone, or have been taken apart, before a value is wanted.
    **dict.fromkeys(("total", "sum", "member", ","), lambda first, *_: first),
}
