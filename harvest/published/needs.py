"""Whether a case has the data for the points that its rows speak of. Nothing is solved, or compiled."""

from __future__ import annotations

from harvest.case.access import error_at, spec_of
from harvest.case.case import Case
from harvest.case.text.source import dotted
from harvest.case.validation.needs import lacks

ANALYSIS_OF = {
    "static": "static",
    "dynamic": "dynamic",
    "bound": "bound",
    "fit": "fit",
    "feedback": "feedback",
    "rules": "rules",
    "simulation": "simulate",
    "singular": "singular_path",
    **dict.fromkeys(("msy", "open_access"), "economics"),
    **dict.fromkeys(("hopf", "fold", "branch", "flip", "torus"), "bifurcation"),
}


def require_points(case: Case) -> None:
    """Raise CaseError for the first row that could never be recomputed."""
    for index, row in enumerate(spec_of(case).published):
        # A row's own inputs may supply a key that is missing; those rows are left to the comparison.
        if row.at in ANALYSIS_OF and not any("." in name or name == "discount" for name in row.set):
            variant = case.scenario(row.scenario) if row.scenario else case
            for key, cause in lacks(spec_of(variant), ANALYSIS_OF[row.at]):
                raise error_at(case, ("published", index, "at"), f"'{row.at}' needs {dotted(key)}: {cause}")
