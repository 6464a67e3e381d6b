"""Coordinates z in which a model has no units: x = a·eᶻ − b·e⁻ᶻ + c·z, so that dz/dt = f(x) / (dx/dz).

    kind      x               for a state that
    log       unit·eᶻ         can die out. dz/dt is its growth per head, which has no root at extinction
    sinh      unit·sinh z     can cross zero: linear within its unit, and logarithmic beyond
    linear    unit·z          can cross zero, and stays near its unit
    absent    0               is held at zero

A `Chart` does this with numbers, and `symbolic` with CasADi's symbols when the kinds are known beforehand.
`charted` takes a chart as data instead, so that one compiled function serves every face of the orthant.
x and z have the shape (..., n).
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import casadi as ca
import numpy as np

from harvest.model.batch import Array, Indices, Mask
from harvest.model.equations import Equations, column

Kind = Literal["log", "sinh", "linear", "absent"]

# An absent stock is given this share of its scale, so that a rate such as xy/(x + y) takes its limit.
TRACE = 1e-40
RAREST = -90.0  # below this z, a stock's growth per head no longer changes, and eᶻ would in the end underflow
LARGEST = 600.0  # the |z| up to which unit·eᶻ neither overflows nor underflows


def nudged(x: Array, size: Array) -> Array:
    """x with a trace of each absent stock."""
    return np.where(x == 0, TRACE * size, x)


@dataclass(frozen=True, eq=False)
class Chart:
    """The arrays are (n,), or have leading axes for many charts at once."""

    a: Array
    b: Array
    size: Array  # each state's scale
    trace: Array  # added to x wherever the model's formulas are evaluated
    c: Array | float = 0.0

    @classmethod
    def of(cls, size: Array, logarithmic: Mask, absent: Mask, trace: Array, *, linear: bool = False) -> Chart:
        """With `size` as the unit. A state that is neither logarithmic nor absent is sinh, or else linear."""
        signed = size * ~(logarithmic | absent)
        b, c = (0 * signed, signed) if linear else (signed / 2, 0.0)
        return cls(size * (logarithmic & ~absent) + b, b, size, trace, c)

    def __getitem__(self, rows: Indices) -> Chart:
        """Some of many charts, none of them linear."""
        return Chart(self.a[rows], self.b[rows], self.size, self.trace[rows])

    @functools.cached_property
    def absent(self) -> Mask:
        return self.a + self.c == 0

    @functools.cached_property
    def logarithmic(self) -> Mask:
        return (self.a > 0) & (self.b == 0)

    @functools.cached_property
    def data(self) -> Array:
        """What stands for this chart in a function built by `charted`: (..., 3n)."""
        return np.concatenate([self.a, self.b, self.trace], axis=-1)

    def x(self, z: Array) -> Array:
        """Without the trace, so that an absent stock is exactly zero."""
        power = np.minimum(np.maximum(z, -LARGEST), LARGEST)
        x = np.where(self.b > 0, 2 * self.a * np.sinh(power), self.a * np.exp(power))
        return x if isinstance(self.c, float) else np.where(self.c > 0, self.c * z, x)

    def z(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            signed = np.where(self.b > 0, np.arcsinh(x / (2 * self.a)), x / self.c)
            z = np.where(self.logarithmic, np.log(np.maximum(x, self.trace) / self.a), signed)
        return np.where(self.absent, 0.0, z)

    def unit(self, x: Array) -> Array:
        """dx/dz at x, which is what a relative change is a share of. For an absent stock, its scale."""
        return np.where(self.logarithmic, x, np.where(self.b > 0, np.hypot(x, 2 * self.a), self.size))


def symbolic(z: Any, size: Any, kinds: Sequence[Kind], trace: float = 0.0) -> tuple[Any, Any]:
    """The columns x and `Chart.unit`. `trace` is the share of its size added to a logarithmic stock."""
    shares = []
    for item, kind in zip(z.elements(), kinds, strict=True):
        level = ca.exp(item) + trace
        forms = {"log": (level, level), "sinh": (ca.sinh(item), ca.cosh(item)), "linear": (item, 1)}
        shares.append(forms.get(kind, (0, 1)))
    x = size * column(share for share, _ in shares)
    return x, column(x[i] if kinds[i] == "log" else size[i] * shares[i][1] for i in range(len(kinds)))


def charted(equations: Equations, rate: Any) -> tuple[Any, Any, Any]:
    """Symbols for z and for the data of a chart with no linear state, and dz/dt in terms of them."""
    n = equations.x.numel()
    z, data = ca.SX.sym("z", n), ca.SX.sym("chart", 3 * n)
    a, b, trace = ca.vertsplit(data, n)
    level = ca.fmax(z, RAREST)
    up, down = a * ca.exp(level), b * ca.exp(-level)
    f = ca.substitute(ca.substitute(rate, equations.t, ca.SX(0)), equations.x, up - down + trace)
    return z, data, ca.if_else(a > 0, f / (up + down + trace), 0)
