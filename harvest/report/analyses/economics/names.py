"""What the appraisal's points, policies and parameters are called, in its tables and its figures alike."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from harvest.case.access import spec_of
from harvest.economics.result import Elasticity
from harvest.economics.roles import roles_of
from harvest.report.shared.meaning import efforts_harvest
from harvest.report.shared.phrases import controls_called
from harvest.report.shared.words import (
    capital,
    groups,
    listing,
)

if TYPE_CHECKING:
    from harvest.case.case import Case
    from harvest.economics.result import EconomicsResult


def misfit(case: Case, name: str) -> bool:
    """Whether the least controls leave a harvest. With no harvest, a fleet that is a state is at zero."""
    if name == "no harvest" and roles_of(case).fleets:
        return False
    return name in ("no harvest", "closure") and not efforts_harvest(case)


def named(case: Case, name: str) -> str:
    """A point or a policy in a table. The least tax is no closure."""
    if not misfit(case, name):
        return capital(roles_of(case).worded(name))
    none = not any(effort.min > 0 or effort.max < 0 for effort in spec_of(case).efforts.values())
    word = controls_called(case)
    return f"No {word}" if none and word in ("tax", "investment") else f"Least {listing(case.efforts)}"


def gathered(result: EconomicsResult, analysis: str) -> list[Elasticity]:
    """With one row for a family of parameters: that of all its members moved together."""
    found = {item.parameter: item for item in result.elasticities.get(analysis, ())}

    def summed(values: Iterable[float | None]) -> float | None:
        return None if None in (each := list(values)) else sum(filter(None, each))

    rows = [
        Elasticity(
            name,
            summed(found[member].value for member in members),
            {key: summed(found[m].efforts[key] for m in members) for key in found[members[0]].efforts},
        )
        for name, members in groups(found).items()
    ]
    return sorted(rows, key=lambda item: -round(abs(item.value or 0.0), 8))
