"""The rows of a study, kept by column: eight bytes a number, and each distinct text once."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from harvest.study.solve import Row

Columns = Mapping[str, NDArray[Any]]  # of numbers, and then the status, the regime and the message


class Rows:
    def __init__(self, columns: Sequence[str], count: int) -> None:
        self.names, self.done = columns, np.zeros(count, dtype=bool)
        self.numbers = np.empty((count, len(columns) - 3))
        self.texts = np.empty((count, 3), dtype=object)

    def add(self, index: int, row: Row) -> None:
        self.numbers[index], self.done[index] = row.numbers, True
        self.texts[index] = [sys.intern(text) for text in row[1:]]

    @property
    def statuses(self) -> NDArray[np.object_]:
        return self.texts[:, 0]

    @property
    def messages(self) -> NDArray[np.object_]:
        return self.texts[:, 2]

    def columns(self) -> Columns:
        return dict(zip(self.names, [*self.numbers.T, *self.texts.T], strict=True))
