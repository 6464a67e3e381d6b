"""The rows of a study, kept by column: eight bytes a number, and each distinct text once."""

from __future__ import annotations

import collections
import sys
from collections.abc import Iterator, Mapping, Sequence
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

    def doubts(self, noun: str) -> Iterator[str]:
        """How many of the rows, which are called `noun`, are not verified, and why."""
        for status in ("failed", "unverified"):
            if reasons := collections.Counter(self.messages[self.statuses == status]):
                reason, times = reasons.most_common(1)[0]
                some = f"The reason at {times:,}: " * (len(reasons) > 1)
                yield f"{status.title()} at {reasons.total():,} of {len(self.done):,} {noun}. {some}{reason}"

    def columns(self) -> Columns:
        return dict(zip(self.names, [*self.numbers.T, *self.texts.T], strict=True))
