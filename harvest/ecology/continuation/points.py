"""What kind of bifurcation an event is.

At a Hopf point, with Jq = iωq, Jᵀp = −iωp and ⟨q, q⟩ = ⟨p, q⟩ = 1, the first Lyapunov coefficient is

    l₁ = Re ⟨p, C(q, q, q̄) − 2B(q, J⁻¹B(q, q̄)) + B(q̄, (2iω − J)⁻¹B(q, q))⟩ / 2ω,

where B and C are the second and third derivatives of f (Kuznetsov, Elements of Applied Bifurcation Theory).
The cycles that it gives birth to attract within their plane when l₁ < 0.

The same formula serves the other kinds of time, with their characteristic matrix Δ(λ) for λI − J and with
⟨p, Δ′(iω)q⟩ = 1. With delays, a mode's past is an argument of B and C too. A map's flip has ω = π.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any, Literal

import casadi as ca
import numpy as np

from harvest.ecology.chart import mode_of
from harvest.ecology.continuation.arclength import Crossing
from harvest.model import Array, Batch, Equations, Model, nudged
from harvest.model.newton import solve_each
from harvest.results import Kind, Record

_COMPLEX = 1e-7  # an imaginary part, over the largest exponent, that a double real one can get by rounding
_RESONANT = 1e-6  # the angle from a third or a quarter of a turn at which the formula does not hold for a map
_DEGENERATE = 1e-8  # l₁ against its terms, which is as well as the point itself is located

PointKind = Literal["hopf", "fold", "branch", "corner", "flip", "torus"]
SWINGING = ("hopf", "flip", "torus")  # the kinds at which an oscillation is born
Criticality = Literal["supercritical", "subcritical", "degenerate"]


@dataclass(frozen=True)
class BifurcationPoint(Record):
    kind: PointKind
    value: float
    state: dict[str, float]
    eigenvalues: tuple[complex, ...]  # for a map, its multipliers
    changes_stability: bool  # a stable equilibrium is lost or gained here
    stocks: tuple[str, ...] = ()  # those that enter or vanish at a branch point
    period: float | None = None  # of the oscillation that is born there
    lyapunov_coefficient: float | None = None
    criticality: Criticality | None = None
    multipliers: tuple[complex, ...] = ()


def kind_of(event: Crossing) -> PointKind:
    if not event.smooth:
        return "fold" if event.turns else "corner"
    size = np.pi if event.time == "discrete" else np.abs(event.node.eigenvalues).max()
    exponent = event.exponent
    return kind_at(event.time, exponent if abs(exponent.imag) > _COMPLEX * size else 0j, event.turns)


def kind_at(time: Kind, exponent: complex, turns: bool) -> PointKind:
    """Where this exponent has no real part. `turns` says that the input turns back there."""
    if not exponent.imag:
        return "fold" if turns else "branch"
    if time != "discrete":
        return "hopf"
    return "flip" if abs(exponent.imag) > np.pi * (1 - _COMPLEX) else "torus"


def critical_vector(model: Model, event: Crossing, size: Array) -> Any:
    """The eigenvector that crosses, in units of `size`, with its largest entry 1."""
    return mode_of(model, event.node.x, event.exponent, size)


def _derivatives(equations: Equations) -> Batch:
    states, forms = equations.x, [equations.rate]
    if lagged := equations.lagged if equations.kind == "delay" else None:
        states, forms = ca.vertcat(lagged.x, ca.vec(lagged.past_x)), [lagged.rate]
    directions = [ca.SX.sym(name, states.numel()) for name in "abc"]
    for direction in directions:
        forms.append(ca.jtimes(forms[-1], states, direction))
    return Batch([*equations.inputs, *directions], [lagged.at_rest(f) if lagged else f for f in forms[2:]])


def first_lyapunov(model: Model, x: Array, omega: float, size: Array) -> tuple[float, Criticality]:
    """l₁ in the user's units, on which its size depends and its sign does not."""
    x, free = nudged(x, size), (x != 0) | (model.x_min < 0)
    derivatives = model.equations.cached("third derivatives", lambda: _derivatives(model.equations))

    linear, lags = model.linear(x).scaled(size).block(free), np.append(0.0, model.delays)

    def form(*modes: Any) -> Any:
        """B or C within the face, in units of `size`, by linearity in the real and imaginary parts."""
        picks = np.array(list(itertools.product((0, 1), repeat=len(modes))))
        parts = np.zeros((3, len(picks), len(lags), model.n))
        for k, mode in enumerate(modes):
            parts[k][..., free] = np.where(picks[:, k, None, None], mode.imag, mode.real) * size[free]
        values = derivatives(x, model.held, 0.0, model.p, *parts.reshape(3, len(picks), -1))[len(modes) - 2]
        return (1j ** picks.sum(axis=1) @ values / size)[free]

    def with_past(vector: Any, harmonic: int) -> Any:
        return np.exp(-1j * harmonic * omega * lags)[:, None] * vector

    def response(force: Any, harmonic: int) -> Any:
        matrix: Any = linear.characteristic(1j * harmonic * omega)
        return with_past(solve_each(matrix, force), harmonic)

    left, _, right = np.linalg.svd(linear.characteristic(1j * omega))
    q = with_past(right[-1].conj(), 1)
    slope = q[0] + np.einsum("k,kij,kj->i", lags[1:], linear.past, q[1:])
    p = left[:, -1] / np.vdot(slope * (np.exp(1j * omega) if model.kind == "discrete" else 1), left[:, -1])
    cubic = np.vdot(p, form(q, q, q.conj()))
    by_mean = 2 * np.vdot(p, form(q, response(form(q, q.conj()).real, 0)))
    by_harmonic = np.vdot(p, form(q.conj(), response(form(q, q), 2)))
    total = (cubic + by_mean + by_harmonic).real
    kind = kind_at(model.kind, 1j * omega, False)
    divisor = {"flip": 6, "torus": 2}.get(kind, 2 * omega)
    coefficient = float(total / (divisor * np.linalg.norm(q[0] * size[free]) ** 2))
    resonant = kind == "torus" and min(abs(omega - 2 * np.pi / k) for k in (3, 4)) < _RESONANT
    if resonant or not abs(total) > _DEGENERATE * (abs(cubic) + abs(by_mean) + abs(by_harmonic)):
        return coefficient, "degenerate"
    return coefficient, "supercritical" if total < 0 else "subcritical"
