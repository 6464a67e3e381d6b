"""What kind of bifurcation an event is.

At a Hopf point, with Jq = iωq, Jᵀp = −iωp and ⟨q, q⟩ = ⟨p, q⟩ = 1, the first Lyapunov coefficient is

    l₁ = Re ⟨p, C(q, q, q̄) − 2B(q, J⁻¹B(q, q̄)) + B(q̄, (2iω − J)⁻¹B(q, q))⟩ / 2ω,

where B and C are the second and third derivatives of f (Kuznetsov, Elements of Applied Bifurcation Theory).
The cycles that it gives birth to attract within their plane when l₁ < 0.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any, Literal

import casadi as ca
import numpy as np

from harvest.ecology.continuation.arclength import Crossing
from harvest.model import Array, Batch, Equations, Model, nudged
from harvest.model.newton import solve_each
from harvest.results import Record

_COMPLEX = 1e-7  # an imaginary part, over the largest exponent, that a double real one can get by rounding
_DEGENERATE = 1e-8  # l₁ against its terms, which is as well as the point itself is located

PointKind = Literal["hopf", "fold", "branch", "corner"]
Criticality = Literal["supercritical", "subcritical", "degenerate"]


@dataclass(frozen=True)
class BifurcationPoint(Record):
    kind: PointKind
    value: float
    state: dict[str, float]
    eigenvalues: tuple[complex, ...]
    changes_stability: bool  # a stable equilibrium is lost or gained here
    stocks: tuple[str, ...] = ()  # those that enter or vanish at a branch point
    period: float | None = None  # of the cycles born at a Hopf point
    lyapunov_coefficient: float | None = None
    criticality: Criticality | None = None


def kind_of(event: Crossing) -> PointKind:
    eigenvalues = event.node.eigenvalues
    if event.smooth and abs(eigenvalues[event.rank].imag) > _COMPLEX * np.abs(eigenvalues).max():
        return "hopf"
    return "fold" if event.turns else "branch" if event.smooth else "corner"


def critical_vector(model: Model, event: Crossing, size: Array) -> Any:
    """The eigenvector that crosses, in units of `size`, with its largest entry 1."""
    values, vectors = np.linalg.eig(model.balanced(event.node.x, size))
    vector = vectors[:, np.abs(values - event.node.eigenvalues[event.rank]).argmin()]
    return vector / vector[np.abs(vector).argmax()]


def _derivatives(equations: Equations) -> Batch:
    directions = [ca.SX.sym(name, equations.x.numel()) for name in "abc"]
    forms = [equations.rate]
    for direction in directions:
        forms.append(ca.jtimes(forms[-1], equations.x, direction))
    return Batch([*equations.inputs, *directions], forms[2:])


def first_lyapunov(model: Model, x: Array, omega: float, size: Array) -> tuple[float, Criticality]:
    """l₁ in the user's units, on which its size depends and its sign does not."""
    x, free = nudged(x, size), (x != 0) | (model.x_min < 0)
    derivatives = model.equations.cached("third derivatives", lambda: _derivatives(model.equations))

    def form(*vectors: Any) -> Any:
        """B or C within the face, in units of `size`, by linearity in the real and imaginary parts."""
        picks = np.array(list(itertools.product((0, 1), repeat=len(vectors))))
        parts = np.zeros((3, len(picks), model.n))
        for k, vector in enumerate(vectors):
            parts[k][:, free] = np.where(picks[:, k, None], vector.imag, vector.real) * size[free]
        values = derivatives(x, model.held, 0.0, model.p, *parts)[len(vectors) - 2]
        return (1j ** picks.sum(axis=1) @ values / size)[free]

    jacobian = model.balanced(x, size)[np.ix_(free, free)]
    identity = np.eye(len(jacobian))
    left, _, right = np.linalg.svd(jacobian - 1j * omega * identity)
    q = right[-1].conj()
    p = left[:, -1] / np.vdot(q, left[:, -1])
    cubic = np.vdot(p, form(q, q, q.conj()))
    by_mean = -2 * np.vdot(p, form(q, solve_each(jacobian, form(q, q.conj()).real)))
    by_harmonic = np.vdot(p, form(q.conj(), solve_each(2j * omega * identity - jacobian, form(q, q))))
    total = (cubic + by_mean + by_harmonic).real
    coefficient = float(total / (2 * omega * np.linalg.norm(q * size[free]) ** 2))
    if not abs(total) > _DEGENERATE * (abs(cubic) + abs(by_mean) + abs(by_harmonic)):
        return coefficient, "degenerate"
    return coefficient, "supercritical" if total < 0 else "subcritical"
