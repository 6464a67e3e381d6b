"""A model whose equality constraints set some of its efforts: dx/dt = f(x, u), 0 = g(x, u).

The zero-profit models of open access are of this kind. With v the efforts so set, an equilibrium is a root of
(f, g) in z = (x, v), so `Algebraic` is a model with those states and those "rates", and any search for roots
serves it. It must never be integrated. Where ∂g/∂v is regular the system has index 1, and disturbances follow

    J = ∂f/∂x − ∂f/∂v (∂g/∂v)⁻¹ ∂g/∂x.

Where ∂g/∂v is singular an eigenvalue has gone through infinity, which is the singularity-induced bifurcation
(Venkatasubramanian, Schättler and Zaborszky 1995). z is (n + k,) for k equalities.
"""

from __future__ import annotations

import itertools
from collections.abc import Container
from dataclasses import dataclass

import casadi as ca
import numpy as np

from harvest.case.access import spec_of
from harvest.case.case import Case
from harvest.model.batch import TINY, Array, Mask
from harvest.model.coordinates import nudged
from harvest.model.equations import Equations, column, equations_of
from harvest.model.model import Model
from harvest.model.scaling import Scales

_SINGULAR = 1e-7  # of ∂g/∂v, against its size nearby: just above the √ε to which a double root is known
_NEARBY = 0.1  # the relative move of each unknown that shows that size


@dataclass(frozen=True, eq=False)
class Algebraic(Model):
    plain: Model  # the same case with every effort held
    solved: Mask  # which of its efforts the equalities set

    def split(self, z: Array) -> tuple[Array, Array]:
        """The states and all the efforts."""
        u = self.plain.held.copy()
        u[self.solved] = z[self.plain.n :]
        return z[: self.plain.n], u

    def joined(self, x: Array, u: Array) -> Array:
        return np.append(x, u[self.solved])

    def extended(self, scales: Scales) -> Scales:
        """From those of the plain model."""
        return Scales(self.joined(scales.x, scales.u), scales.u[~self.solved], scales.rate)

    def reduced(self, z: Array, size: Array) -> Array | None:
        """J, or None at a singular point."""
        n, unit = self.plain.n, np.where(z == 0, size, np.abs(z))
        at = z if np.isfinite(self.linearisation(z)).all() else nudged(z, size)
        full, nearby = self.linearisation(at), self.linearisation(at + _NEARBY * np.diag(unit))
        terms = np.nan_to_num(np.abs(np.vstack([nearby, full[None]])[:, n:, n:]), posinf=0.0).max(axis=0)
        rows = (terms * unit[n:]).max(axis=1, keepdims=True) + TINY
        scale = rows * ((terms / rows).max(axis=0) + TINY)
        if np.linalg.svd(np.nan_to_num(full[n:, n:] / scale), compute_uv=False).min() < _SINGULAR:
            return None
        return full[:n, :n] - full[:n, n:] @ np.linalg.solve(full[n:, n:], full[n:, :n])


def _equalities(equations: Equations) -> ca.SX:
    return column(itertools.compress(equations.slack.elements(), equations.equalities))


def tied_efforts(equations: Equations) -> tuple[str, ...]:
    """The efforts that appear in an equality."""
    return tuple(e for e in equations.efforts if ca.depends_on(_equalities(equations), equations.symbols[e]))


def algebraic(model: Model, given: Container[str] = ()) -> Algebraic | None:
    """None unless the equalities are free of t, and set exactly the efforts in them that are not `given`."""
    equations = model.equations
    tied = equations.cached("tied efforts", lambda: tied_efforts(equations))
    if not (names := tuple(name for name in tied if name not in given)):
        return None
    g, v = _equalities(equations), column(equations.symbols[name] for name in names)
    if equations.depends_on_time(g):
        return None
    if not len(names) == g.numel() == ca.sprank(ca.jacobian(g, v).sparsity()):
        return None
    solved = np.isin(equations.efforts, names)
    return Algebraic(
        case=model.case,
        equations=equations_of(model.case, names),
        p=model.p,
        initial=None,
        x_min=np.append(model.x_min, model.u_min[solved]),
        x_max=np.append(model.x_max, model.u_max[solved]),
        held=model.held[~solved],
        u_min=model.u_min[~solved],
        u_max=model.u_max[~solved],
        plain=model,
        solved=solved,
    )


def held_instead(case: Case, subject: str = "This analysis") -> tuple[str, ...]:
    """What must be said, if the case has an equality, of anything that is computed with the efforts held."""
    names = [f"'{name}'" for name, rule in spec_of(case).plain_constraints.items() if rule.sign == "=="]
    which = f"the {'equalities' if len(names) > 1 else 'equality'} {', '.join(names)}"
    return (f"{subject} holds the efforts constant, and does not adjust them to keep {which}.",) * bool(names)
