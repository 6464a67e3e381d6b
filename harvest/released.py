"""Where the classes in a release's pickles are now, so that a plain `pickle.load` still opens them.

A pickle names each class by its module. A module that is gone is made up when it is asked for, by a finder
that comes after all of Python's own. One that is still there calls `answer_for(__name__)`. Neither imports
anything until a released name is looked up.
"""

from __future__ import annotations

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

# The released module, the present one, and the classes. "Old:New" is one that was renamed.
_MOVES = (
    ("errors", "errors", "Problem:Diagnostic"),
    ("case.expression", "case.expressions.expression", "Expression Relation"),
    ("case.origin", "case.text.origin", "Origin"),
    ("case.printed", "case.text.printed", "Printed"),
    ("case.source", "case.text.source", "Source"),
    ("ecology.attractors", "ecology.persistence.attractors", "Attractor"),
    ("ecology.bifurcation", "ecology.continuation.bifurcation", "BifurcationResult Branch"),
    ("ecology.chart", "model.coordinates", "Chart"),
    ("ecology.conditions", "ecology.persistence.conditions", "Comparison ConditionVerdict"),
    ("ecology.continua", "ecology.equilibria.continua", "Continuum"),
    ("ecology.cycle", "ecology.cycles.cycle", "Cycle"),
    ("ecology.cycles", "ecology.continuation.cycle_families", "CycleAt CycleBranch CyclePoint"),
    ("ecology.equilibria", "ecology.equilibria.analysis", "EquilibriaResult Equilibrium"),
    ("ecology.invasion", "ecology.persistence.invasion", "BoundarySet Invasion"),
    ("ecology.orbit", "ecology.cycles.orbit", "Orbit"),
    ("ecology.persistence", "ecology.persistence.analysis", "Basin PersistenceResult"),
    ("ecology.points", "ecology.continuation.points", "Point:BifurcationPoint"),
    ("ecology.simulate", "ecology.simulate", "Path:SimulatedPath"),
    ("ecology.stability_map", "ecology.continuation.stability_map", "Outcome Region StabilityMapResult"),
    ("optimal.dynamic_result", "optimal.dynamic.result", "Arc DynamicResult LongRun Path:OptimalPath Policy"),
    ("optimal.dynamic_result", "optimal.dynamic.result", "Sensitivities Start Threshold"),
    ("optimal.dynamic_result", "optimal.pontryagin.result", "Conditions FormulaVerdict"),
    ("optimal.dynamic_result", "optimal.pontryagin.result", "SingularPathResult SteadyState"),
    ("optimal.static_result", "optimal.static.result", "CriticalPoint StaticResult"),
    ("optimal.static_result", "optimal.static.result", "StaticSensitivities Surface"),
)


def answer_for(module: str) -> None:
    """Let an imported module give the classes that it was released with, and no longer has."""

    def moved(name: str) -> type:
        for released, present, classes in _MOVES:
            for old, _, new in (item.partition(":") for item in classes.split()):
                if (f"harvest.{released}", old) == (module, name):
                    return getattr(importlib.import_module(f"harvest.{present}"), new or old)
        raise AttributeError(f"module '{module}' has no attribute '{name}'")

    vars(sys.modules[module])["__getattr__"] = moved


class GoneModules:
    """A finder and loader for `sys.meta_path`."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        gone = any(name == f"harvest.{released}" for released, _, _ in _MOVES)
        return ModuleSpec(name, self) if gone else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """The default module will do."""

    def exec_module(self, module: ModuleType) -> None:
        answer_for(module.__name__)
