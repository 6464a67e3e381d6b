"""No verdict on a row that ignores an equality constraint, since the source's system is then another."""

from __future__ import annotations

import cmath
from collections.abc import Sequence

from harvest.case.schema.published import Published
from harvest.errors import Failure
from harvest.model.algebraic import algebraic, held_instead, tied_efforts
from harvest.model.model import Model
from harvest.published.points import PlacedPoint


def require_equalities_kept(row: Published, model: Model, points: Sequence[PlacedPoint]) -> None:
    """Raise Failure unless the row's number allows for the case's equalities. `points` are those it means."""
    if not (held := held_instead(model.case, "The computation for this row")):
        return
    spectral, tied = row.quantity is None, set(tied_efforts(model.equations))
    if row.at == "equilibrium" and algebraic(model, row.set):
        if spectral and any(cmath.isnan(point.eigenvalues[0]) for point in points):
            raise Failure("The constrained system is singular at that point, or has no derivative there.")
        return
    # An optimum meets the equalities. Where the row gives their efforts, the stocks at rest are the same.
    located = row.at in ("static", "dynamic", "singular", "msy", "bound")
    if spectral or not (located or (row.at == "equilibrium" and tied and tied <= row.set.keys())):
        raise Failure(held[0])
