"""CasADi's expressions worked out by NumPy, one operation at a time on whole arrays.

A `Batch` runs the whole formula for one point after another. Over thousands of paths this is many times
faster, and arguments broadcast, so that what depends on no path is worked out once.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from harvest.model.batch import Array
from harvest.model.equations import column

Rows = Sequence[Any]  # one for each symbol of a column: arrays or NumPy's numbers, which broadcast together

_OPERATIONS: dict[int, Callable[..., Any]] = {
    ca.OP_ADD: operator.add,
    ca.OP_SUB: operator.sub,
    ca.OP_MUL: operator.mul,
    ca.OP_DIV: np.divide,
    ca.OP_NEG: operator.neg,
    ca.OP_POW: np.power,
    ca.OP_CONSTPOW: np.power,
    ca.OP_SQ: np.square,
    ca.OP_TWICE: lambda a: a + a,
    ca.OP_INV: lambda a: np.divide(1.0, a),
    ca.OP_LT: lambda a, b: 1.0 * (a < b),
    ca.OP_LE: lambda a, b: 1.0 * (a <= b),
    ca.OP_EQ: lambda a, b: 1.0 * (a == b),
    ca.OP_NE: lambda a, b: 1.0 * (a != b),
    ca.OP_NOT: lambda a: 1.0 * (a == 0),
    ca.OP_AND: lambda a, b: 1.0 * np.logical_and(a, b),
    ca.OP_OR: lambda a, b: 1.0 * np.logical_or(a, b),
    ca.OP_IF_ELSE_ZERO: lambda a, b: np.where(a, b, 0.0),
    **{
        getattr(ca, f"OP_{name.upper()}"): getattr(np, name)
        for name in "exp log sqrt sin cos tanh floor fabs sign fmin fmax log1p expm1 copysign".split()  # noqa: SIM905
    },
}


class Vectorised:
    """A function of columns of symbols, whose value is a list with a row for each expression.

    A row that depends on no array is a number, and a row may be one of the arguments itself.
    """

    def __init__(self, inputs: Sequence[Any], expressions: Iterable[Any]) -> None:
        outputs = ca.densify(column(expressions))
        function = ca.Function("rows", [column(inputs)], [outputs], {"cse": True})
        self.size, self._registers = outputs.numel(), function.sz_w()
        self._program: list[tuple[Any, int, Any, int | None]] = []
        for k in range(function.n_instructions()):
            op, sources, targets = (
                getattr(function, f"instruction_{part}")(k) for part in ("id", "input", "output")
            )
            if op == ca.OP_CONST:
                self._program.append((op, targets[0], np.float64(function.instruction_constant(k)), None))
            elif op in (ca.OP_INPUT, ca.OP_OUTPUT):
                self._program.append((op, targets[-1], sources[-1], None))
            else:
                self._program.append((_OPERATIONS[op], targets[0], sources[0], [None, *sources[1:]][-1]))

    def __call__(self, *arguments: Rows | Array) -> list[Any]:
        given = [row for argument in arguments for row in argument]
        work: list[Any] = [None] * self._registers
        found: list[Any] = [None] * self.size
        for operation, target, first, second in self._program:
            if second is not None:
                work[target] = operation(work[first], work[second])
            elif callable(operation):
                work[target] = operation(work[first])
            elif operation == ca.OP_OUTPUT:
                found[target] = work[first]
            else:
                work[target] = given[first] if operation == ca.OP_INPUT else first
        return found


def stacked(rows: Rows | Array, shape: int | tuple[int, ...]) -> Array:
    """A new array, with each row spread to the shape."""
    found = np.empty((len(rows), *([shape] if isinstance(shape, int) else shape)))
    for i, row in enumerate(rows):
        found[i] = row
    return found


def taken(rows: Rows | Array, some: Any) -> list[Any]:
    """Some of the paths of each row."""
    return [row[some] if np.ndim(row) else row for row in rows]
