"""One point of a study: the optimum of a case with some values changed, as a row of a table."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Protocol

from harvest.case.access import layout_of, own_states, spec_of, with_only
from harvest.case.case import Case
from harvest.case.schema.document import STATEMENT
from harvest.errors import CaseError, Failure
from harvest.model.model import model_of
from harvest.registry import function_of, supports
from harvest.results import THRESHOLDS, Status, unsupported
from harvest.study.faults import debugging, internal_error
from harvest.threads import exclusive

Optimum = Literal["static", "dynamic"]

_POINTS_PER_PROBE, _MOST_PROBES = 100, 5  # a bound usually costs as much as ten points
_LOST = "died while solving this point."


class Row(NamedTuple):
    numbers: tuple[float, ...]  # the varied values, the efforts, the states, and the profit or value
    status: Status
    regime: str  # what binds a static optimum, or the kind of a dynamic one's long run
    message: str

    @property
    def lost(self) -> bool:
        """Whether its workers died, which may be the machine's fault and not the point's."""
        return self.status == "failed" and self.message.endswith(_LOST)


Task = tuple[int, tuple[Any, ...]]  # a point's number and its values
Answer = tuple[int, Any]


class Job(Protocol):
    """What workers do at each point. It must pickle."""

    @property
    def batch(self) -> int: ...

    def lost(self, values: tuple[Any, ...], workers: str, /) -> Any: ...

    def __call__(self, values: tuple[Any, ...], /) -> Any: ...


@dataclass(frozen=True)
class Solver:
    """A job in which every point gets the whole search and all the checks, and none depends on another."""

    case: Case
    names: tuple[str, ...]
    optimum: Optimum
    bounded: bool = False  # whether every static optimum gets the branch and bound too

    @exclusive()
    def probed(self, values: Callable[[int], tuple[float, ...]], count: int) -> Solver:
        """Bounded, if at any of a few of the `count` points that finds a peak which the scans missed."""
        if self.optimum != "static":
            return self
        from harvest.optimal.static.analysis import searched

        probes = min(math.ceil(count / _POINTS_PER_PROBE), _MOST_PROBES)
        for k in range(probes):
            point = values((2 * k + 1) * count // (2 * probes))
            with contextlib.suppress(Exception):  # that point's own row will say what is wrong with it
                if searched(model_of(self.variant(point))).prove():
                    return replace(self, bounded=True)
        return self

    @property
    def batch(self) -> int:
        """About how many points take a tenth of a second."""
        return 8 if self.optimum == "static" and len(self.case.states) <= 8 else 1

    @property
    def _solved(self) -> tuple[str, ...]:
        return (*self.case.efforts, *own_states(self.case))

    @property
    def _free(self) -> bool:
        """Whether each row has a horizon of its own choosing."""
        table = spec_of(self.case).dynamic
        return self.optimum == "dynamic" and table is not None and table.free

    def _levels(self, point: Any) -> list[float]:
        """By name, since a varied number may decide which states there are."""
        found = {**point.efforts, **point.state}
        return [found.get(name, math.nan) for name in self._solved]

    @property
    def columns(self) -> tuple[str, ...]:
        theirs = (*self.names, *self._solved)
        earned, regime = ("profit", "binding") if self.optimum == "static" else ("value", "long_run")
        # The user's names come first, so ours give way.
        return (
            *theirs,
            *(
                _spare(name, theirs)
                for name in (*["horizon"] * self._free, earned, "status", regime, "message")
            ),
        )

    def variant(self, values: tuple[float, ...]) -> Case:
        return self.case.with_overrides(dict(zip(self.names, values, strict=True)))

    def failed(self, values: tuple[float, ...], message: str) -> Row:
        blanks = (math.nan,) * (len(self._solved) + self._free + 1)
        return Row((*values, *blanks), "failed", "", " ".join(message.split()))

    def lost(self, values: tuple[float, ...], workers: str) -> Row:
        return self.failed(values, f"{workers} {_LOST}")

    @exclusive()
    def __call__(self, values: tuple[float, ...]) -> Row:
        try:
            return (self._static if self.optimum == "static" else self._dynamic)(values)
        except (Failure, CaseError) as failure:
            return self.failed(values, str(failure))
        except Exception as error:
            if debugging():
                raise
            return self.failed(values, internal_error(error))

    def _static(self, values: tuple[float, ...]) -> Row:
        from harvest.optimal.static.analysis import optimum, searched

        search = searched(model_of(self.variant(values)))
        if self.bounded:
            search.prove()
        found = optimum(search)
        numbers = (*values, *self._levels(found), found.profit or 0.0)
        if layout_of(self.case).thresholds and found.status == "verified":
            found = replace(found, status="unverified", message=THRESHOLDS)
        return Row(numbers, found.status, " ".join(found.binding), found.message or "")

    def _dynamic(self, values: tuple[float, ...]) -> Row:
        found: Any = function_of("dynamic")(self.variant(values), brief=True)
        if found.value is None or (end := found.long_run) is None:
            return self.failed(values, found.message or "")
        numbers = (*values, *self._levels(end), *[found.horizon or math.nan] * self._free, found.value)
        message = " ".join((found.message or "").split())
        return Row(tuple(map(float, numbers)), found.status, end.kind, message)


def _spare(name: str, taken: tuple[str, ...]) -> str:
    return _spare(f"{name}_", taken) if name in taken else name


def solver_for(case: Case, names: tuple[str, ...], optimum: Optimum) -> Solver:
    """With the case cut down to what the optimum depends on, since every point validates it again."""
    if not supports(optimum, kind := layout_of(case).kind):
        raise unsupported(optimum, kind)
    return Solver(with_only(case, (*STATEMENT, optimum)), names, optimum)
