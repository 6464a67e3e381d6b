"""CasADi functions called on NumPy arrays, for one point or many, without copying through CasADi's types."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.floating[Any]]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]
TINY = 1e-300  # keeps a divisor from being zero, and changes no other
_MOST_BUFFERS = 256  # one for each number of points asked for
_LARGE = 200  # entries of an output, beyond which its zeros are left to NumPy
_BLOCK = 512  # the most points to a call: building a map costs as much as running it, for each new size


class Batch:
    """A function of column vectors, with any number of outputs.

    An argument has the shape (..., size); the leading axes broadcast. An output has those leading axes, then
    (rows,) for a column vector or (rows, columns) for one named in `matrices`. An argument of size one keeps
    its last axis, except that a plain number serves too.
    """

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any], matrices: Sequence[int] = ()) -> None:
        # CasADi stores by column, so the transpose is laid out as NumPy expects.
        self._inputs, self._outputs = list(inputs), [ca.SX(out).T for out in outputs]
        self._sizes = [item.numel() for item in inputs]
        self.shapes = [out.shape if i in matrices else (out.numel(),) for i, out in enumerate(outputs)]
        thin = [out.numel() > max(_LARGE, 2 * out.nnz()) for out in self._outputs]
        given = [out if few else ca.densify(out) for out, few in zip(self._outputs, thin, strict=True)]
        self._thin = [(i, np.array(out.sparsity().find(), np.intp)) for i, out in enumerate(given) if thin[i]]
        self._given = [(out.nnz(),) if thin[i] else self.shapes[i] for i, out in enumerate(given)]
        self._function = ca.Function("batch", self._inputs, given)
        self._buffer = functools.lru_cache(_MOST_BUFFERS)(functools.partial(_buffer, self._function))

    @functools.cached_property
    def function(self) -> Any:
        """For use in other CasADi expressions. Its outputs are dense, and transposed."""
        dense = map(ca.densify, self._outputs)
        return ca.Function("batch", self._inputs, list(dense)) if self._thin else self._function

    def __call__(self, *arguments: ArrayLike) -> list[Array]:
        outputs = self._computed(arguments)
        for i, places in self._thin:
            whole = np.zeros((*outputs[i].shape[:-1], math.prod(self.shapes[i])))
            whole[..., places] = outputs[i]
            outputs[i] = whole.reshape(whole.shape[:-1] + self.shapes[i])
        return outputs

    def entries(self, *arguments: ArrayLike) -> list[tuple[Array, Indices]]:
        """For a stack of points: each output's entries that may not be zero, and their flat places."""
        flat = [output.reshape(len(output), -1) for output in self._computed(arguments)]
        return [(each, dict(self._thin).get(i, np.arange(each.shape[1]))) for i, each in enumerate(flat)]

    def _computed(self, arguments: Sequence[ArrayLike]) -> list[Array]:
        arrays = [np.asarray(argument, dtype=float) for argument in arguments]
        leads = {array.shape[:-1] for array in arrays} - {()}
        lead = leads.pop() if len(leads) == 1 else np.broadcast_shapes(*leads) if leads else ()
        outputs: list[Array] = [np.empty(lead + shape) for shape in self._given]
        if (count := math.prod(lead)) == 0:
            return outputs
        for i, size in enumerate(self._sizes):
            array = arrays[i]
            if array.shape != (*lead, size) or not array.flags.carray:
                arrays[i] = np.empty((*lead, size))
                arrays[i][...] = array
        if count <= _BLOCK:
            self._evaluate(count, arrays, outputs)
            return outputs
        flat = [[array.reshape(count, array.size // count) for array in some] for some in (arrays, outputs)]
        for first in range(0, count, _BLOCK):
            blocks = ([array[first : first + _BLOCK] for array in some] for some in flat)
            self._evaluate(min(_BLOCK, count - first), *blocks)
        return outputs

    def _evaluate(self, count: int, arrays: list[Array], outputs: list[Array]) -> None:
        buffer, evaluate = self._buffer(count)
        for i, array in enumerate(arrays):
            if array.size:
                buffer.set_arg(i, array.data)
        for i, output in enumerate(outputs):
            if output.size:
                buffer.set_res(i, output.data)
        evaluate()


def _buffer(function: Any, count: int) -> Any:
    return (function.map(count) if count > 1 else function).buffer()
