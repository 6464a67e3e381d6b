"""A stack of large, sparse matrices that serves for an array (N, rows, columns) in products.

It is one block-diagonal matrix. `kept` and `inverse` take either kind, so that an algorithm is written once.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from harvest.model.batch import Array, Indices, Mask


@dataclass(frozen=True)
class Blocks:
    count: int
    matrix: Any

    __array_ufunc__ = None  # so that NumPy leaves `array @ blocks` to this class

    @classmethod
    def of(cls, values: Array, places: Indices, shape: tuple[int, int]) -> Blocks:
        """From the entries (N, k) at the same ascending, flat `places` in each."""
        count, (rows, columns) = len(values), np.divmod(places, shape[1])
        ends = np.cumsum(np.tile(np.bincount(rows, minlength=shape[0]), count))
        layout = (columns + shape[1] * np.arange(count)[:, None]).ravel(), np.append(0, ends)
        return cls(count, sparse.csr_array((values.ravel(), *layout), np.multiply(count, shape).tolist()))

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.count, self.matrix.shape[0] // self.count, self.matrix.shape[1] // self.count

    def __getitem__(self, index: tuple[slice, slice, slice]) -> Blocks:
        """Some columns."""
        columns = np.arange(self.matrix.shape[1]).reshape(self.count, -1)[:, index[2]]
        return Blocks(self.count, self.matrix[:, columns.ravel()])

    def __add__(self, other: Blocks) -> Blocks:
        return Blocks(self.count, self.matrix + other.matrix)

    def __mul__(self, by_row: Array) -> Blocks:
        return Blocks(self.count, sparse.diags_array(by_row.ravel()) @ self.matrix)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Blocks):
            return Blocks(self.count, self.matrix @ other.matrix)
        return (self.matrix @ other.reshape(-1, other.shape[2])).reshape(self.count, -1, other.shape[2])

    def __rmatmul__(self, other: Array) -> Any:
        return (self.swapaxes(1, 2) @ other.swapaxes(1, 2)).swapaxes(1, 2)

    def swapaxes(self, *_: int) -> Blocks:
        return Blocks(self.count, self.matrix.T)

    def sum(self) -> float:
        return float(self.matrix.data.sum())


class _Inverse:
    """Each block is factorised by itself, so that a solve stays in the processor's cache."""

    __array_ufunc__ = None

    def __init__(self, blocks: Blocks) -> None:
        matrix, size = blocks.matrix.tocsc(), blocks.shape[1]
        try:
            self.factors = [splu(matrix[k : k + size, k : k + size]) for k in range(0, matrix.shape[0], size)]
        except RuntimeError as singular:
            raise np.linalg.LinAlgError from singular

    def __matmul__(self, right: Array) -> Array:
        return np.array([lu.solve(each) for lu, each in zip(self.factors, right, strict=True)])

    def __rmatmul__(self, left: Array) -> Array:
        return np.array([lu.solve(each.T, "T").T for lu, each in zip(self.factors, left, strict=True)])


def kept(stack: Any, rows: Mask, columns: Mask) -> Any:
    """With zero in all other rows and columns, whatever was there. Both masks have a row for each matrix."""
    if not isinstance(stack, Blocks):
        return np.where(rows[:, :, None] & columns[:, None], stack, 0.0)
    matrix = stack.matrix.tocoo(copy=True)
    matrix.data[~(rows.ravel()[matrix.row] & columns.ravel()[matrix.col])] = 0.0
    return Blocks(stack.count, matrix.tocsr())


def inverse(stack: Any) -> Any:
    """To be multiplied by arrays, from either side."""
    return _Inverse(stack) if isinstance(stack, Blocks) else np.linalg.inv(stack)
